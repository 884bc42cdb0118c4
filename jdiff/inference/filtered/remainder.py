"""What is left of the likelihood's error after its tilt, regressed on the coefficients of a pilot's draws.

The sampler adds it to its likelihood, so that importance weights have less to correct. They still correct the rest,
so a poor regression costs draws, and leaves the posterior as it is.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.regression import ridge
from jdiff.posterior.draws import regression_rows

_MOST_QUADRATIC = 12
"""The most coefficients, the last ones, in which it is quadratic. Their 78 products are about as many as a pilot run
can determine."""
_BOUND = 5.0
"""The most that it adds to the log-density. Far from the draws a polynomial would leave the posterior improper."""


class Remainder(NamedTuple):
    """A bounded function of the coefficients."""

    centre: Array
    slope: Array
    curvature: Array

    @classmethod
    def zero(cls, size: int) -> "Remainder":
        quadratic = min(size, _MOST_QUADRATIC)
        return cls(np.zeros(size), np.zeros(size), np.zeros((quadratic, quadratic)))

    @classmethod
    def fitted(cls, coefficients: np.ndarray, errors: np.ndarray, quadratic: int) -> "Remainder":
        """To the `errors` at some draws, with a curvature in so many of the last coefficients."""
        size = coefficients.shape[1]
        found = cls.zero(size)
        if (rows := regression_rows(coefficients)) is None:
            return found
        coefficients = coefficients[rows]
        centre = coefficients.mean(0)
        away = coefficients - centre
        quadratic = min(quadratic, _MOST_QUADRATIC)
        one, other = (index - quadratic for index in np.triu_indices(quadratic))
        slopes = ridge(np.hstack([away, away[:, one] * away[:, other]]), errors[rows].clip(-_BOUND, _BOUND))
        curvature = np.zeros(found.curvature.shape)
        curvature[one, other] = slopes[size:]
        return cls(centre, slopes[:size], curvature)

    def __call__(self, coefficients: Array) -> Array:
        away = coefficients - self.centre
        last = away[-len(self.curvature) :]
        return _BOUND * namespace(away).tanh((self.slope @ away + last @ self.curvature @ last) / _BOUND)
