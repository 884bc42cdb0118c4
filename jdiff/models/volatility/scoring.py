"""The density of each reading of another series given its earlier ones, under draws of the binned variances."""

from collections.abc import Callable

import numpy as np

_PARTICLES = 4000
"""At least so many, in whole copies of the draws. A score's Monte Carlo error falls as the root of their number,
and its time grows with it."""

NextBin = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]
"""From some of the draws, and their variances in one bin, to variances in the next."""


def log_densities(
    values: np.ndarray,
    times: np.ndarray,
    errors: np.ndarray,
    edges: np.ndarray,
    theta: np.ndarray,
    noise: np.ndarray,
    next_bin: NextBin,
) -> np.ndarray:
    """For one trajectory, after its first reading.

    Within the fit's bins, which have these `edges`, the variance is that of each draw in `theta` `(draw, bin)`. Later
    bins are hidden, and a particle filter follows them. A reading's noise is its entry of `errors` times the draw's
    `noise`, and Kalman's filter takes that out.
    """
    rng = np.random.default_rng(0)
    width = (edges[-1] - edges[0]) / (len(edges) - 1)
    draw = np.resize(np.arange(len(theta)), len(theta) * -(-_PARTICLES // len(theta)))
    mean = np.full(len(draw), values[0])
    state_variance = (errors[0] * noise[draw]) ** 2
    later = theta[draw, -1]
    log_weights = np.zeros(len(draw))
    bins_passed = 0
    found = []
    for start, dt, value, error in zip(times, np.diff(times), values[1:], errors[1:], strict=False):
        bins_due = int(np.floor((start - edges[-1]) / width + 1e-9)) + 1
        if bins_due > bins_passed:
            shares = np.cumsum(np.exp(log_weights - _log_sum(log_weights)))
            kept = np.searchsorted(shares[:-1], (np.arange(len(draw)) + 0.5) / len(draw))
            draw, mean, state_variance, later = (
                column[kept] for column in (draw, mean, state_variance, later)
            )
            log_weights = np.zeros(len(draw))
            for _ in range(min(bins_due - bins_passed, theta.shape[1])):
                later = next_bin(draw, later, rng)
            bins_passed = bins_due
        variance = later if bins_passed else theta[draw, np.searchsorted(edges[1:-1], start, side="right")]
        predicted = state_variance + variance * dt
        total = predicted + (error * noise[draw]) ** 2
        logs = -((value - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        found.append(_log_sum(log_weights + logs) - _log_sum(log_weights))
        log_weights += logs * (bins_passed > 0)
        mean = mean + predicted / total * (value - mean)
        state_variance = predicted * (1 - predicted / total)
    return np.array(found)


def _log_sum(logs: np.ndarray) -> float:
    """SciPy's own takes ten times as long for one short array."""
    largest = logs.max()
    return largest + np.log(np.exp(logs - largest).sum())
