"""Independent answers for linear systems: matrix exponentials from SciPy, and a textbook Kalman filter."""

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal


def step(matrix, covariance, dt):
    """The gain and the noise's covariance of `dx = matrix x dt + noise`, by Van Loan's (1978) block exponential."""
    size = len(matrix)
    block = expm(np.block([[-matrix, covariance], [np.zeros((size, size)), matrix.T]]) * dt)
    gain = block[size:, size:].T
    return gain, gain @ block[:size, size:]


def kalman(matrix, covariance, times, values, observed, noise, mean, start, window=None):
    """The log-density of each row of `values` after the first. `mean` and `start` are the state's law at the first.

    With a `window`, or "all" for the whole step, the last component is an integral that is read over its length.
    """
    found = []
    for dt, row in zip(np.diff(times), values[1:], strict=True):
        length = dt if window in (None, "all") else window
        for part, opens in ((dt - length, False), (length, window is not None)):
            if opens:
                kept = np.diag([1.0] * (len(mean) - 1) + [0.0])
                mean, start = kept @ mean, kept @ start @ kept
            gain, added = step(matrix, covariance, part)
            mean, start = gain @ mean, gain @ start @ gain.T + added
        seen = ~np.isnan(row)
        reading = np.eye(len(mean))[observed][seen] / (1.0 if window is None else length)
        total = reading @ start @ reading.T + np.diag((np.ones(len(row)) * noise)[seen] ** 2)
        found.append(multivariate_normal.logpdf(row[seen], reading @ mean, total))
        pull = start @ reading.T @ np.linalg.inv(total)
        mean, start = mean + pull @ (row[seen] - reading @ mean), start - pull @ total @ pull.T
    return np.array(found)


def linear_series(matrix, covariance, times, seed=0):
    rng = np.random.default_rng(seed)
    states = [np.zeros(len(matrix))]
    for dt in np.diff(times):
        gain, added = step(matrix, covariance, dt)
        states.append(rng.multivariate_normal(gain @ states[-1], added))
    return np.array(states)


def with_memory(rate, sigma, time, sd, angle):
    """The matrix and the covariance of an Ornstein-Uhlenbeck process under `Memory`, and then of its integral."""
    matrix = np.array(
        [[-rate, sd, 0, 0], [0, -1 / time, angle / time, 0], [0, -angle / time, -1 / time, 0], [1, 0, 0, 0]]
    )
    return matrix, np.diag([sigma**2, 2 / time, 2 / time, 0.0])
