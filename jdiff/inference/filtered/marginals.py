"""A monotone map for each coordinate, from a standard normal to its marginal posterior.

A scale of the prior often has a mode beside a plateau, which no linear metric lets a chain cross quickly. The mean
gradient at a given value of a coordinate is the slope of its marginal log-density. So regressing gradients on
positions gives that density wherever chains have been, even if they have not stayed there in the right proportions.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.regression import ridge
from jdiff.posterior.draws import regression_rows

_KNOTS = np.linspace(-2.5, 2.5, 11)
"""The normal quantiles that are matched. A pilot run shows nothing of those further out."""
_ROUNDING = 0.2
"""The width over which a corner is rounded. Sharper ones would need shorter steps."""
_HINGES = 8
"""The knots of the linear spline that is fitted to a coordinate's gradients. A pilot run of 200 draws has 25 for
each."""


class Marginals(NamedTuple):
    """Piecewise linear maps through the `quantiles`, `(coordinate, knot)`, with rounded corners."""

    quantiles: Array

    @classmethod
    def identity(cls, size: int) -> "Marginals":
        return cls(np.tile(_KNOTS, (size, 1)))

    @classmethod
    def fitted(cls, positions: np.ndarray, gradients: np.ndarray) -> "Marginals":
        """To draws, and the log-density's gradients there, both `(draw, coordinate)`."""
        if (rows := regression_rows(positions)) is None:
            return cls.identity(positions.shape[1])
        return cls(np.array(list(map(_quantiles, positions[rows].T, gradients[rows].T))))

    @property
    def _slopes(self) -> Array:
        return (self.quantiles[:, 1:] - self.quantiles[:, :-1]) / np.diff(_KNOTS)

    def derivatives(self, normal: Array) -> tuple[Array, Array, Array]:
        """The map's values, slopes and curvatures."""
        xp, slopes = namespace(normal, self.quantiles), self._slopes
        turns = slopes[:, 1:] - slopes[:, :-1]
        past = (normal[..., None] - _KNOTS[1:-1]) / _ROUNDING
        ramps, steps = _ROUNDING * xp.logaddexp(0.0, past), (1 + xp.tanh(past / 2)) / 2
        return (
            self.quantiles[:, 0] + slopes[:, 0] * (normal - _KNOTS[0]) + (turns * ramps).sum(-1),
            slopes[:, 0] + (turns * steps).sum(-1),
            (turns * steps * (1 - steps)).sum(-1) / _ROUNDING,
        )

    def inverse(self, values: Array) -> Array:
        """By Newton's method, from the inverse of the lines with sharp corners."""
        xp, slopes = namespace(values, self.quantiles), self._slopes
        ramps = xp.maximum(values[..., None] - self.quantiles[:, 1:-1], 0.0)
        normal = _KNOTS[0] + (values - self.quantiles[:, 0]) / slopes[:, 0]
        normal += ((1 / slopes[:, 1:] - 1 / slopes[:, :-1]) * ramps).sum(-1)
        # A fixed number of steps, so that it can be traced.
        for _ in range(8):
            found, slope, _ = self.derivatives(normal)
            normal += (values - found) / slope
        return normal


def _quantiles(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """One coordinate's quantiles at `_KNOTS`. Beyond the draws, its tails are normal with their variance."""
    # This import takes a fifth of a second, which a plain fit need not wait for.
    from scipy.integrate import cumulative_trapezoid

    mean, sd = positions.mean(), positions.std()
    standard = (positions - mean) / sd
    low, high = standard.min(), standard.max()
    hinges = np.linspace(low, high, _HINGES, endpoint=False)
    features = np.maximum(standard[:, None] - hinges, 0.0)
    excess = sd * gradients + standard
    grid = np.linspace(low - 4, high + 4, 400)
    on_grid = np.maximum(grid.clip(low, high)[:, None] - hinges, 0.0) - features.mean(0)
    logs = cumulative_trapezoid(excess.mean() + on_grid @ ridge(features, excess) - grid, grid, initial=0)
    mass = cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    return mean + sd * np.interp(ndtr(_KNOTS), mass / mass[-1], grid)
