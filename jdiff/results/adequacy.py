"""Whether residuals look like independent standard normals, and what to try if they do not."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kolmogorov, ndtr

_ALARM = 0.002
_LAGS = 10


class Finding(NamedTuple):
    name: str
    p_value: float
    advice: str

    @property
    def failed(self) -> bool:
        return not self.p_value >= _ALARM


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """At lags from 1."""
    centred = values - values.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / max(
        centred @ centred, 1e-300
    )


def examine(scores: np.ndarray) -> tuple[Finding, ...]:
    count, lags = len(scores), max(min(_LAGS, len(scores) // 5), 1)

    def ljung_box(values: np.ndarray) -> float:
        return float(
            chdtrc(
                lags,
                count
                * (count + 2)
                * np.sum(autocorrelation(values, lags) ** 2 / (count - 1 - np.arange(lags))),
            )
        )

    gap = abs(ndtr(np.sort(scores)) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return (
        Finding(
            "normal in the bulk",
            float(kolmogorov(gap * count**0.5)),
            "The steps do not have the shape that the model gives them. Try a more flexible model, or --log.",
        ),
        Finding(
            "no outliers",
            float(1 - (1 - 2 * ndtr(-abs(scores).max())) ** count),
            "Some steps are far too large. Look for faulty values or jumps.",
        ),
        Finding(
            "no memory",
            ljung_box(scores),
            "Each step depends on earlier ones. Try measurement noise, or keep fewer, more widely spaced rows.",
        ),
        Finding(
            "no clustering",
            ljung_box(abs(scores)),
            "Large steps come in clusters, so the volatility changes in a way that the model misses. Try "
            "TimeVaryingVolatility, or more bins.",
        ),
    )
