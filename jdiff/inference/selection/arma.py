"""How a memory, averaging and noise correlate the errors of successive steps.

If the drift is slow and the rows are even, those errors are an ARMA process. This gives its filter.
"""

from typing import NamedTuple

import numpy as np

_PARTS = 6
"""Of a step, over which a force's covariance is summed."""
_TRIANGLE = np.convolve(np.ones(_PARTS), np.ones(_PARTS)) / _PARTS**2
_WEIGHTS = {False: _TRIANGLE, True: np.convolve(_TRIANGLE, _TRIANGLE)}
"""Of that covariance at nearby lags, for readings and for their means."""
_WHITE = {False: (1.0, 0.0), True: (2 / 3, 1 / 6)}
"""The covariance at lags 0 and 1 of the steps of Brownian motion, and of those of its means."""


class Autocorrelation(NamedTuple):
    """Times are in steps, and sizes in standard deviations of one step's white noise. What is absent is zero."""

    memory_time: float = 0.0
    memory_sd: float = 0.0
    turn: float = 0.0
    """The radians that the force turns through in a step."""
    noise_sd: float = 0.0

    def filter(self, averages: bool, persistence: float) -> tuple[np.ndarray, np.ndarray]:
        """The two polynomials, for `scipy.signal.lfilter`, that take errors to innovations. Each starts with one.

        `persistence` is the state's own autocorrelation over one step.
        """
        lags = np.arange(6)
        covariance = np.pad(_WHITE[averages], (0, len(lags) - 2))
        covariance[:2] += self.noise_sd**2 * np.array([1 + persistence**2, -persistence])
        recursion = np.ones(1)
        if self.memory_time:
            weights = _WEIGHTS[averages]
            apart = abs(lags[:, None] + (np.arange(len(weights)) - len(weights) // 2) / _PARTS)
            covariance += (
                self.memory_sd**2 * (np.exp(-apart / self.memory_time) * np.cos(self.turn * apart)) @ weights
            )
            kept = np.exp(-1 / self.memory_time)
            recursion = np.array([1, -2 * kept * np.cos(self.turn), kept**2] if self.turn else [1, -kept])
        order = len(recursion) - 1 + (averages or self.noise_sd > 0)
        if not order:
            return recursion, recursion
        both_ways = np.concatenate([covariance[:0:-1], covariance])
        left = np.convolve(both_ways, np.correlate(recursion, recursion, "full"), "same")
        roots = np.roots(left[len(lags) - 1 - order : len(lags) + order])
        return recursion, np.atleast_1d(np.poly(roots[np.argsort(abs(roots))[: len(roots) // 2]]).real)
