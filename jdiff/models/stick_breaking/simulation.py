"""Paths of the stick, with no grid."""

import numpy as np
from scipy.special import zeta

_LEAST_LINES = 300
"""About `2 / age` lines are left, and the process is simulated from so many above that. More make the gamma
approximation matter less, and cost time."""


def ancestors(rng: np.random.Generator, total: float, age: float) -> int:
    """The lines of descent left after `age` in a death process that starts at infinity (Griffiths, 1980).

    It goes from `m` to `m - 1` at the rate `m (m + total - 1)`. The time that it spends above a level which it
    has long left by then is a sum of many small terms, and is drawn from a gamma law with the same two moments.
    """
    top = _LEAST_LINES + int(2 / age)
    shift = top + 1 + (total - 1) / 2
    mean = zeta(2, shift) + (total - 1) ** 2 / 4 * zeta(4, shift)
    variance = zeta(4, shift)
    lines = np.arange(top, 0, -1)
    waits = rng.exponential(1 / (lines * (lines + total - 1)))
    return int(np.sum(rng.gamma(mean**2 / variance, variance / mean) + np.cumsum(waits) > age))


def sticks(
    rng: np.random.Generator, transition: str, a: float, b: float, c: float, steps: np.ndarray
) -> np.ndarray:
    """A stationary path. The two transitions differ only in the law of the count of shared trials."""
    path = [rng.beta(a, b)]
    for age in c * steps:
        if age == 0:
            path.append(path[-1])
            continue
        if transition == "wright-fisher":
            count = ancestors(rng, a + b, age / (a + b - 1))
        else:
            count = rng.negative_binomial(a + b, -np.expm1(-age))
        heads = rng.binomial(count, path[-1])
        path.append(rng.beta(a + heads, b + count - heads))
    return np.array(path)
