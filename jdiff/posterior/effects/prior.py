"""The prior of the effects' weights, beside that of the model's own coefficients.

Each weight is normal, in a unit that comes from the data. Its scale is `amplitude * order ** -decay`. Every effect
has a decay, and an amplitude for each of its targets and families. Their logarithms are normal.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from jdiff.numerics.arrays import Array, namespace
from jdiff.posterior.effects.layout import EffectLayout
from jdiff.posterior.variation import SHIFT, SLOPE, kind_of
from jdiff.posterior.whitening import ScalePrior

WIDE = 100.0
"""The prior scale that the whitening gives a coefficient whose real prior is in the density. Such priors are about
one wide, so this is nearly flat, and the density subtracts it again."""
_AMPLITUDES = {SHIFT: 0.15, SLOPE: 0.04}
"""The prior median of an amplitude, as a share of a large effect. Small ones shrink an effect that is absent."""
_AMPLITUDE = 0.1
"""The median for any other target."""
_AMPLITUDE_SPREAD = 1.5
"""The standard deviation of an amplitude's logarithm. A large effect is then about two of these above the median."""
_DECAY = 2.0
"""The prior median of the decay. Fourier weights that fall so fast give a curve with a square-integrable slope."""
_DECAY_SPREAD = 0.3
"""The standard deviation of its logarithm, which puts 95% of the decays between 1.1 and 3.6."""


class EffectPrior(NamedTuple):
    """A `ScalePrior` for the weights of one effect after another, each in the order `(function, target)`."""

    units: Array
    """Of each weight."""
    amplitudes: Array
    """One-hot, `(hyperparameter, weight)`."""
    log_orders: Array
    """The same shape, with each weight's logarithmic order in the row of its decay."""
    centre: Array
    spread: Array

    @classmethod
    def of(cls, layout: EffectLayout, units: Mapping[str, float]) -> "EffectPrior":
        """`units` holds the size of a large effect on each target."""
        pairs = list(zip(layout.dependence.effects, layout.bases, strict=True))
        size = sum(len(basis.family) * len(effect.targets) for effect, basis in pairs)
        each = np.zeros(size)
        rows = []
        first = 0
        for effect, basis in pairs:
            index = first + np.arange(len(basis.family) * len(effect.targets)).reshape(len(basis.family), -1)
            first += index.size
            for own, target in zip(index.T, effect.targets, strict=True):
                each[own] = units[target]
                for family, relative in enumerate(basis.sizes):
                    chosen = np.isin(np.arange(size), own[basis.family == family])
                    centre = np.log(relative * _AMPLITUDES.get(kind_of(target), _AMPLITUDE))
                    rows.append((1.0 * chosen, 0.0 * chosen, centre, _AMPLITUDE_SPREAD))
            if basis.order.max() > 1:
                orders = np.zeros(size)
                orders[index] = np.log(basis.order)[:, None]
                rows.append((0 * orders, orders, np.log(_DECAY), _DECAY_SPREAD))
        if not rows:
            return cls(each, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        return cls(each, *map(np.array, zip(*rows, strict=True)))

    @property
    def generous(self) -> np.ndarray:
        """Hyperparameters that leave room for large effects, to search from."""
        return np.asarray(self.centre + self.spread * self.amplitudes.any(1))

    def scales(self, hyper: Array) -> Array:
        xp = namespace(hyper, self.centre)
        return xp.exp(hyper @ self.amplitudes - xp.exp(hyper) @ self.log_orders)

    def log_hyperprior(self, hyper: Array) -> Array:
        return -(((hyper - self.centre) / self.spread) ** 2).sum(-1) / 2


class WidePrior(NamedTuple):
    """A `ScalePrior` with nothing to learn."""

    wide: Array
    centre: Array = np.zeros(0)

    def scales(self, hyper: Array) -> Array:
        return self.wide + hyper.sum(-1)[..., None]

    def log_hyperprior(self, hyper: Array) -> Array:
        return hyper.sum(-1)


class CentredPrior(ScalePrior, Protocol):
    @property
    def centre(self) -> Array:
        """The centre of the hyperprior, with an entry for each hyperparameter."""


class JointPrior(NamedTuple):
    """Several `ScalePrior`s, one after another."""

    parts: tuple[CentredPrior, ...]

    def _split(self, hyper: Array) -> list[Array]:
        edges = np.cumsum([0] + [len(part.centre) for part in self.parts])
        return [hyper[..., low:high] for low, high in pairwise(edges)]

    def scales(self, hyper: Array) -> Array:
        each = [part.scales(own) for part, own in zip(self.parts, self._split(hyper), strict=True)]
        return namespace(*each).concatenate(each, axis=-1)

    def log_hyperprior(self, hyper: Array) -> Array:
        each = [part.log_hyperprior(own) for part, own in zip(self.parts, self._split(hyper), strict=True)]
        return sum(each[1:], each[0])
