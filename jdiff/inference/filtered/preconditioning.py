"""The coordinates that chains move in around one mode, and how draws improve them."""

from typing import Any, NamedTuple

import numpy as np

from jdiff.inference.filtered import metric
from jdiff.inference.filtered.local_mode import Mode, Tilts
from jdiff.inference.filtered.marginals import Marginals
from jdiff.inference.filtered.reference import CheckedModes
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.roots import ArrowMatrix
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.runtime.threads import each_of

_MISFIT = 1.5
"""In log-density. A whitening whose quadratic misses by less hardly slows the chains."""
_MOST_REFITTED = 500
_LEAST_REFITTED = 100
_SHARPNESS = 16.0
"""The change in the log-odds of a mode's weight from one mode to the other."""


class Preconditioner(NamedTuple):
    """The coordinates of one mode. The whitened position is `marginals` of `mean + factor @ position`."""

    whitening: Any
    marginals: Marginals
    mean: Array
    factor: Array
    """A matrix, or its diagonal."""
    tilts: Tilts
    offset: Array
    """With the part of the log-Jacobian that is the same everywhere."""
    side: tuple[Array, Array]
    """The slope and the intercept, in the coefficients, of the log-odds of this mode's weight."""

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
        return whitened, (gradients - curvatures / slopes) / slopes

    def log_weight(self, point: Point, has_rival: bool) -> Array:
        """What the sampler's log-density has on top of the filter's."""
        total = point.log_weight + self.offset + self.tilts(point.coefficients)
        if not has_rival:
            return total
        log_odds = self.side[0] @ point.coefficients + self.side[1]
        return total - namespace(log_odds).logaddexp(0.0, -log_odds)

    def position(self, whitened: Array) -> Array:
        away = self.marginals.inverse(whitened) - self.mean
        return (
            namespace(away).linalg.solve(self.factor, away) if self.factor.ndim == 2 else away / self.factor
        )


def first(modes: list[Mode]) -> list[Preconditioner]:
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
            peak.whitening,
            Marginals.identity(size),
            mean,
            factor,
            peak.tilts,
            peak.offset + peak.favour + peak.log_volume,
            (sign * slope, -sign * middle),
        )
        for peak, sign in zip(modes, (1, -1), strict=False)
    ]


def learned(
    ready: CheckedModes, number: int, frame: Preconditioner, values: dict[str, np.ndarray]
) -> tuple[Preconditioner, list[np.ndarray]]:
    """A better one than that mode's `frame`, from the `values` of draws in it. Also their whitened positions."""
    whitened, gradients = frame.whitened(values["the position"], values["the gradient"])
    better = first(ready.modes)[number]._replace(whitening=frame.whitening)
    is_dense = frame.factor.ndim == 2
    if is_dense:
        if (found := _refitted(ready, number, frame.whitening, whitened, values)) is not None:
            whitening, whitened, gradients = found
            better = better._replace(whitening=whitening)
        better = better._replace(marginals=Marginals.fitted(whitened, gradients))
    normal = better.marginals.inverse(whitened)
    _, slopes, curvatures = better.marginals.derivatives(normal)
    mean, root = metric.adapted(normal, slopes * gradients + curvatures / slopes)
    volume = np.linalg.slogdet(root)[1] if is_dense else np.log(root).sum()
    return better._replace(mean=mean, factor=root, offset=better.offset + volume), list(whitened)


def _refitted(
    ready: CheckedModes, number: int, whitening: Any, whitened: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[Hierarchical, np.ndarray, np.ndarray] | None:
    """A better whitening, if the draws show one. Also their positions and gradients in it."""
    peak = ready.modes[number]
    if not isinstance(whitening, Hierarchical) or isinstance(whitening.hessian, ArrowMatrix):
        return None
    some = slice(None, None, 1 + len(whitened) // _MOST_REFITTED)
    coefficients = values["coefficients"][some]
    heights = values["the density"][some] + coefficients @ peak.tilt
    if (
        len(heights) < _LEAST_REFITTED
        or (before := metric.misfit(whitening, coefficients, heights)) < _MISFIT
    ):
        return None
    slopes = np.array(each_of(lambda draw: ready.target.objective(draw)[1], coefficients)) + peak.tilt
    better = metric.refitted(whitening, peak.root, coefficients, slopes)
    if not metric.misfit(better, coefficients, heights) < before / 1.5:
        return None
    hyper = np.array([whitening.constrain(place).hyper for place in whitened[some]])
    return better, *metric.seen_through(better, Point(coefficients, hyper, None), slopes)
