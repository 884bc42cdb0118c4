"""The transition law of `catalog.cir()` in closed form, for series that come nearer to zero than a grid resolves.

Over a time `t`, with `c = sigma^2 (1 - exp(-rate t)) / (4 rate)`, the value divided by `c` is noncentral chi-square
with `4 rate mean / sigma^2` degrees of freedom and noncentrality `start exp(-rate t) / c`. That holds on both sides
of Feller's condition, `2 rate mean >= sigma^2`.
"""

from dataclasses import dataclass

import numpy as np

from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.bessel import log_scaled_i
from jdiff.sde.closed_form import Parameters

_LEAST_SHAPE = 2.0
"""Twice what Feller's condition asks of `2 rate mean / sigma^2`, the shape of the stationary gamma law. Below
it, that law's density no longer has a finite slope at zero."""


def _chi_square(p: Parameters, start: Array, dt: Array) -> tuple[Array, Array, Array]:
    """The degrees of freedom, the logarithm of the noncentrality, and the scale."""
    xp = namespace(p["rate"])
    scale = -(p["sigma"] ** 2) * xp.expm1(-p["rate"] * dt) / (4 * p["rate"])
    return 4 * p["rate"] * p["mean"] / p["sigma"] ** 2, xp.log(start / scale) - p["rate"] * dt, scale


@dataclass(frozen=True)
class SquareRootLaw:
    """A `TransitionLaw` in the parameters `rate`, `mean` and `sigma`."""

    def is_needed(self, start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> bool:
        """Whether the values spread like a gamma law of small shape, or one is within a step's noise of zero."""
        values = np.append(start[:1], end)
        variance = np.sum((end - start) ** 2 / dt) / start.sum()
        is_skewed = values.mean() ** 2 < _LEAST_SHAPE * values.var()
        return bool(is_skewed or 4 * min(start.min(), end.min()) < variance * np.median(dt))

    def log_densities(self, p: Parameters, start: Array, end: Array, dt: Array) -> Array:
        xp = namespace(p["rate"])
        degrees, log_noncentrality, scale = _chi_square(p, start, dt)
        # After so many relaxation times the start is forgotten, and its weight must not underflow. Both limits are
        # about a third of the exponent at which their precision does.
        forgotten = 200.0 if log_noncentrality.dtype == np.float64 else 30.0
        noncentrality = xp.exp(xp.maximum(log_noncentrality, -forgotten))
        value = end / scale
        order = degrees / 2 - 1
        return (
            order / 2 * (xp.log(value) - xp.log(noncentrality))
            - (xp.sqrt(value) - xp.sqrt(noncentrality)) ** 2 / 2
            + log_scaled_i(order, xp.sqrt(value) * xp.sqrt(noncentrality))
            - xp.log(2 * scale)
        )

    def tails(self, p: Parameters, start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> np.ndarray:
        # It is slow to import, and other parametric fits do not need it.
        from scipy import stats

        degrees, log_noncentrality, scale = _chi_square(p, start, dt)
        law = stats.ncx2(degrees, np.exp(log_noncentrality), scale=scale)
        return np.array([law.cdf(end), law.sf(end)])
