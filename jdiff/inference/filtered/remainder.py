"""What is left of the likelihood's error after its tilt, regressed on the coefficients of a pilot's draws.

The sampler adds it to its likelihood, so that importance weights have less to correct. They still correct the rest,
so a poor regression costs draws, and leaves the posterior as it is.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.regression import ridge

_MOST_BENT = 12
"""The last coefficients, in which it may be quadratic."""
_BOUND = 5.0
"""In log-density. Far from the draws a polynomial would leave the posterior improper."""
_LEAST_DRAWS = 50


class Remainder(NamedTuple):
    """A bounded function of the coefficients."""

    centre: Array
    slope: Array
    curvature: Array

    @classmethod
    def zero(cls, size: int) -> "Remainder":
        bent = min(size, _MOST_BENT)
        return cls(np.zeros(size), np.zeros(size), np.zeros((bent, bent)))

    @classmethod
    def fitted(cls, coefficients: np.ndarray, errors: np.ndarray, bent: int) -> "Remainder":
        """To the `errors` at some draws, with a curvature in so many of the last coefficients."""
        coefficients, distinct = np.unique(coefficients, axis=0, return_index=True)
        size = coefficients.shape[1]
        found = cls.zero(size)
        if len(distinct) < _LEAST_DRAWS:
            return found
        centre = coefficients.mean(0)
        away = coefficients - centre
        bent = min(bent, _MOST_BENT)
        one, other = (index - bent for index in np.triu_indices(bent))
        slopes = ridge(
            np.hstack([away, away[:, one] * away[:, other]]), errors[distinct].clip(-_BOUND, _BOUND)
        )
        found.curvature[one, other] = slopes[size:]
        return found._replace(centre=centre, slope=slopes[:size])

    def __call__(self, coefficients: Array) -> Array:
        away = coefficients - self.centre
        last = away[-len(self.curvature) :]
        return _BOUND * namespace(away).tanh((self.slope @ away + last @ self.curvature @ last) / _BOUND)
