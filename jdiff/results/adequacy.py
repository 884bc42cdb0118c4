"""Whether residuals look like independent standard normals."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kolmogorov, ndtr

ALARM = 0.002
"""The p-value under which a test fails. With four tests, a right model fails one in under 1% of fits."""
LEAST_SCORES = 10
"""With fewer residuals the tests have next to no power."""
NORMAL = "normal in the bulk"
NO_OUTLIERS = "no outliers"
NO_MEMORY = "no memory"
NO_CLUSTERING = "no clustering"

_LAGS = 10
"""Of the Ljung-Box tests, as is customary. More would dilute a correlation at the first few."""
_LONGEST_EXCURSION = 30
"""In readings. A large step that is undone within so many starts a run of outliers; a longer stay is two jumps."""
_FARTHEST = 5.0
"""Scores are clipped here in correlations, which a few outliers would otherwise decide.

A normal passes it once in two million.
"""


class Finding(NamedTuple):
    name: str
    p_value: float

    @property
    def failed(self) -> bool:
        return not self.p_value >= ALARM


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """At lags from 1."""
    centred = values - values.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / max(
        centred @ centred, 1e-300
    )


def correlations(scores: np.ndarray) -> np.ndarray:
    """The autocorrelations that the tests look at."""
    return autocorrelation(scores.clip(-_FARTHEST, _FARTHEST), max(min(_LAGS, len(scores) // 5), 1))


def are_undone(scores: np.ndarray, is_large: np.ndarray) -> np.ndarray:
    """For each of the large `scores`, whether another soon undoes it or is undone by it, as around an outlier."""
    places = np.flatnonzero(is_large)
    sizes = scores[places]
    returns = (np.diff(places) <= _LONGEST_EXCURSION) & (abs(sizes[1:] + sizes[:-1]) < abs(sizes[:-1]) / 2)
    found = (np.append(returns, False) | np.append(False, returns))[: len(places)]
    # The way back may fall just short of being large.
    for neighbours in (places - 1, places + 1):
        found |= abs(scores[neighbours % len(is_large)] + sizes) < abs(sizes) / 2
    return found


def examine(scores: np.ndarray) -> tuple[Finding, ...]:
    """The Kolmogorov-Smirnov test, a test of the largest score, and Ljung-Box tests of the scores and of their
    sizes.

    Nothing, if there are too few scores to test.
    """
    if (count := len(scores)) < LEAST_SCORES:
        return ()

    def ljung_box(values: np.ndarray) -> float:
        squares = correlations(values) ** 2
        statistic = count * (count + 2) * np.sum(squares / (count - 1 - np.arange(len(squares))))
        return float(chdtrc(len(squares), statistic))

    gap = abs(ndtr(np.sort(scores)) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return (
        Finding(NORMAL, float(kolmogorov(gap * count**0.5))),
        Finding(NO_OUTLIERS, float(1 - (1 - 2 * ndtr(-abs(scores).max())) ** count)),
        Finding(NO_MEMORY, ljung_box(scores)),
        Finding(NO_CLUSTERING, ljung_box(abs(scores))),
    )
