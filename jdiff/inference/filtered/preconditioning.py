"""The coordinates that chains move in around one mode, and how draws improve them."""

from typing import NamedTuple

import numpy as np

from jdiff.inference.filtered import metric
from jdiff.inference.filtered.emulator import Emulator
from jdiff.inference.filtered.local_mode import Mode, Tilts
from jdiff.inference.filtered.marginals import Marginals
from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.numerics.roots import ArrowMatrix
from jdiff.posterior.approximation import Whitening
from jdiff.posterior.laplace import Objective
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.runtime.threads import each_of

_MISFIT = 1.5
"""The error of a whitening's quadratic, in log-density, from which it is fitted again. A smaller one hardly slows
the chains."""
_MOST_REFITTED = 500
"""The most draws that a quadratic is fitted to. Each costs a gradient of the filter."""
_LEAST_REFITTED = 100
"""The fewest. With less, the ridge penalty would leave it much as it is."""
_LEAST_GAIN = 1.5
"""The factor by which a new quadratic must cut the error. It is judged on the draws that it was fitted to, so a
small gain may be none."""
_SHARPNESS = 16.0
"""The change in the log-odds of a mode's weight from one mode to the other. At its own centre, each then has all but
0.03% of the weight."""


class Preconditioner(NamedTuple):
    """The coordinates of one mode. The whitened position is `marginals` of `mean + factor @ position`."""

    whitening: Whitening
    marginals: Marginals
    mean: Array
    factor: Array
    """A matrix, or its diagonal."""
    tilts: Tilts
    offset: ArrayLike
    """The constant in this mode's log-density, with the part of the log-Jacobian that is the same everywhere."""
    side: tuple[Array, Array]
    """The slope and the intercept, in the coefficients, of the log-odds of this mode's weight."""
    emulator: Emulator | None = None
    """If there is one, chains run on it in place of the filter's log-likelihood."""

    def _mapped(self, position: Array) -> tuple[Array, Array, Array]:
        moved = position @ self.factor.T if self.factor.ndim == 2 else self.factor * position
        return self.marginals.derivatives(self.mean + moved)

    def point(self, position: Array) -> Point:
        whitened, slopes, _ = self._mapped(position)
        point = self.whitening.constrain(whitened)
        return point._replace(log_weight=point.log_weight + namespace(slopes).log(slopes).sum())

    def whitened(self, positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened positions of some draws, and the gradients of their log-density in those."""
        whitened, slopes, curvatures = self._mapped(positions)
        is_dense = self.factor.ndim == 2
        gradients = np.linalg.solve(self.factor.T, gradients.T).T if is_dense else gradients / self.factor
        return np.asarray(whitened), np.asarray((gradients - curvatures / slopes) / slopes)

    def log_weight(self, point: Point, has_two_modes: bool) -> Array:
        """What the sampler's log-density has on top of the filter's."""
        total = point.log_weight + self.offset + self.tilts(point.coefficients)
        if not has_two_modes:
            return total
        log_odds = self.side[0] @ point.coefficients + self.side[1]
        return total - namespace(log_odds).logaddexp(0.0, -log_odds)

    def position(self, whitened: Array) -> Array:
        away = self.marginals.inverse(whitened) - self.mean
        return (
            namespace(away).linalg.solve(self.factor, away) if self.factor.ndim == 2 else away / self.factor
        )


def _offset(mode: Mode) -> float:
    return mode.offset + mode.favour + mode.log_volume


def first(modes: list[Mode]) -> list[Preconditioner]:
    """Each mode's coordinates for the pilot run: those of its whitening."""
    size = modes[0].whitening.size
    mean, factor = metric.adapted(np.zeros((0, size)), np.zeros((0, size)))
    first, last = modes[0], modes[-1]
    slope = np.zeros(len(first.centre))
    if len(modes) > 1:
        # Fisher's discriminant.
        slope = np.linalg.solve(
            first.root @ first.root.T + last.root @ last.root.T, first.centre - last.centre
        )
        slope *= _SHARPNESS / (slope @ (first.centre - last.centre))
    middle = slope @ (first.centre + last.centre) / 2
    return [
        Preconditioner(
            mode.whitening,
            Marginals.identity(size),
            mean,
            factor,
            mode.tilts,
            _offset(mode),
            (sign * slope, -sign * middle),
        )
        for mode, sign in zip(modes, (1, -1), strict=False)
    ]


def learned(
    mode: Mode, objective: Objective, old: Preconditioner, values: dict[str, np.ndarray]
) -> tuple[Preconditioner, list[np.ndarray]]:
    """Better coordinates for a mode, from the `values` of draws in the `old` ones, and their whitened positions."""
    whitened, gradients = old.whitened(values["the position"], values["the gradient"])
    whitening, marginals = old.whitening, old.marginals
    is_dense = old.factor.ndim == 2
    if is_dense:
        if (found := _refitted(mode, objective, whitening, whitened, values)) is not None:
            whitening, whitened, gradients = found
        marginals = Marginals.fitted(whitened, gradients)
    normal = np.asarray(marginals.inverse(whitened))
    _, slopes, curvatures = marginals.derivatives(normal)
    mean, root = metric.adapted(normal, np.asarray(slopes * gradients + curvatures / slopes))
    volume = np.linalg.slogdet(root)[1] if is_dense else np.log(root).sum()
    offset = _offset(mode) + volume
    new = old._replace(whitening=whitening, marginals=marginals, mean=mean, factor=root, offset=offset)
    return new, list(whitened)


def _refitted(
    mode: Mode,
    objective: Objective,
    whitening: Whitening,
    whitened: np.ndarray,
    values: dict[str, np.ndarray],
) -> tuple[Hierarchical, np.ndarray, np.ndarray] | None:
    """A better whitening, if the draws show one. Also their positions and gradients in it."""
    if not isinstance(whitening, Hierarchical) or isinstance(whitening.hessian, ArrowMatrix):
        return None
    some = slice(None, None, 1 + len(whitened) // _MOST_REFITTED)
    coefficients = values["coefficients"][some]
    log_densities = values["the density"][some] + coefficients @ mode.tilt
    if (
        len(log_densities) < _LEAST_REFITTED
        or (before := metric.misfit(whitening, coefficients, log_densities)) < _MISFIT
    ):
        return None
    slopes = np.array(each_of(lambda draw: objective(draw)[1], coefficients)) + mode.tilt
    better = metric.refitted(whitening, mode.root, coefficients, slopes)
    if not metric.misfit(better, coefficients, log_densities) < before / _LEAST_GAIN:
        return None
    hyper = np.array([whitening.constrain(place).hyper for place in whitened[some]])
    return better, *metric.in_whitening(better, coefficients, hyper, slopes)
