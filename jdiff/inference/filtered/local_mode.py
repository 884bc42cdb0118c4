"""One mode of a posterior on the filter, with the correction that its likelihood has there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jdiff.inference.filtered.bias import Bias
from jdiff.inference.filtered.remainder import Remainder
from jdiff.numerics.arrays import Array, namespace
from jdiff.posterior.approximation import PROBES, Whitening, mode
from jdiff.posterior.whitening import Hierarchical

_REACH = 4.0
"""The standard deviations from a mode at which a tilt has faded to half. Hardly any draw lies further out."""
_MORE_REACH = np.array([[2.0], [0.3]])
"""Downhill and uphill, in spreads of the tilt. It has moved the mode uphill by one of those. Were it to fade
before the old mode, that would be a mode again."""
_HYPER_SPREAD = 0.4
"""The share of their spread that hyperparameters have in the probes. Laplace's approximation overstates their upper
tails, where a curve can be wild."""
_ROUGH = 0.5
"""The error of a smooth curve through the log-likelihood, at which neither Laplace's approximation nor a chain can
follow it. That of a filter which keeps track of the state is seldom a tenth of this."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A mode of the posterior. Near it the sampler's log-likelihood is the filter's plus `offset` and a `tilt`."""

    whitening: Whitening
    tilt: np.ndarray
    """The slope, in the coefficients, of the linear correction to the filter's log-likelihood."""
    offset: float = 0.0
    bias: Bias | None = None
    """None if the finer filter has no error that is left to measure."""
    unsettled: float = 0.0
    """The spread of the last change in the tilt, if that was too large to leave unchecked."""
    favour: float = 0.0
    """What the log-prior has on top of the model's near this mode. See `reference.distinct`."""
    remainder: Remainder | None = None
    """What the sampler's likelihood has on top, once a pilot has shown it."""

    @cached_property
    def centre(self) -> np.ndarray:
        return mode(self.whitening)

    @cached_property
    def root(self) -> np.ndarray:
        """A square root of the coefficients' covariance, with any hyperparameters at their mode."""
        axes = np.eye(self.whitening.size)[: len(self.centre)]
        return np.array([self.whitening.constrain(axis).coefficients - self.centre for axis in axes]).T

    @property
    def information(self) -> np.ndarray:
        """Minus the Hessian of the objective, as the whitening has it."""
        if not isinstance(self.whitening, Hierarchical):
            return np.linalg.inv(self.root @ self.root.T)
        return np.array([self.whitening.hessian @ axis for axis in np.eye(len(self.centre))])

    def draws(self, count: int) -> np.ndarray:
        """From Laplace's approximation, and always the same."""
        positions = np.random.default_rng(0).standard_normal((count, self.whitening.size))
        positions[:, len(self.centre) :] *= _HYPER_SPREAD
        return np.array([self.whitening.constrain(z).coefficients for z in positions])

    @cached_property
    def probes(self) -> np.ndarray:
        """Test points for the likelihood: some `draws`, and then their mirror images."""
        some = self.draws(PROBES // 2)
        return np.vstack([some, 2 * self.centre - some])

    @np.errstate(invalid="ignore")
    def is_rough(self, log_likelihood: Callable[[np.ndarray], float]) -> bool:
        """Whether it strays from a quartic along two of three lines through the centre."""
        shares = np.linspace(-0.5, 0.5, 11)
        powers = np.vander(shares, 5)
        lines = self.centre + shares[:, None, None] * (self.draws(3) - self.centre)
        values = np.array([[log_likelihood(place) for place in places] for places in lines])
        errors = values - powers @ np.linalg.pinv(powers) @ values
        return bool(np.sum(errors.std(0) < _ROUGH) < 2)

    @property
    def log_volume(self) -> float:
        """The part of the whitening's log-Jacobian that is the same everywhere."""
        whitening = self.whitening
        return np.linalg.slogdet(
            whitening.hyper_factor if isinstance(whitening, Hierarchical) else whitening.factor
        )[1]

    @property
    def log_mass(self) -> float:
        """What Laplace's evidence has on top of the objective at the centre, up to a constant."""
        return float(self.whitening.constrain(np.zeros(self.whitening.size)).log_weight + self.log_volume)

    def distance(self, coefficients: np.ndarray) -> float:
        """From the centre, in posterior standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, coefficients - self.centre)))

    def spread(self, slope: np.ndarray) -> float:
        """The standard deviation, across the posterior, of an error that has this slope."""
        return float(np.linalg.norm(slope @ self.root))

    @cached_property
    def tilts(self) -> "Tilts":
        """The `tilt` in two parts: toward the finer filter, and against that filter's bias."""
        against = 0 * self.tilt if self.bias is None else -self.bias.score
        slopes = np.stack([self.tilt - against, against])
        spreads = np.array([self.spread(slope) or 1.0 for slope in slopes])
        return Tilts(
            slopes,
            self.centre,
            spreads * (_REACH + _MORE_REACH * spreads),
            self.remainder or Remainder.zero(len(self.centre)),
        )

    def shift(self, slope: np.ndarray) -> float:
        """The most that a tilt of this `slope` moves a coefficient, in posterior standard deviations."""
        return float(np.max(abs(self.root @ (slope @ self.root)) / np.linalg.norm(self.root, axis=1)))


class Tilts(NamedTuple):
    """Linear functions of the coefficients that fade to zero far from where their slopes were measured.

    Where a likelihood levels off, a straight line would draw the posterior away without end.
    """

    slopes: Array
    centre: Array
    reaches: Array
    """The values of each function at which it has faded to half, downhill and uphill."""
    remainder: Remainder
    """It adds to the first."""

    def each(self, coefficients: Array) -> Array:
        """The two corrections: toward the finer filter, and against that filter's bias."""
        rises = self.slopes @ (coefficients - self.centre)
        reaches = namespace(rises).where(rises < 0, *self.reaches)
        return rises / (1 + (rises / reaches) ** 6) + np.array([1.0, 0.0]) * self.remainder(coefficients)

    def __call__(self, coefficients: Array) -> Array:
        return self.each(coefficients).sum()
