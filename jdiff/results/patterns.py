"""Whether residuals follow a season, a trend or the groups, which the model has not been given.

Real residuals are often autocorrelated as well, which mimics all three. So each test measures its own noise: a season
against the neighbouring frequencies, and the others against the long-run variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import fdtrc

from jdiff.data.observations import Observations
from jdiff.data.time_arguments import SECONDS
from jdiff.results.adequacy import ALARM, autocorrelation

PARTS = ("drift", "volatility")
CALENDAR = {
    "1year": SECONDS["year"],
    "1week": 7 * SECONDS["day"],
    "1day": SECONDS["day"],
    "1hour": SECONDS["hour"],
}
_LEAST_SCORES = 60
"""With fewer residuals, the noise that each test measures is itself too uncertain."""
_LEAST_CYCLES = 4
"""A season must repeat so often in the data. Slower ones cannot be told from a trend."""
_NEIGHBOURS = 101
"""Frequencies whose median power is the background, to about 15%. More would blur a sloping spectrum."""
_MOST_BINS = 1 << 17
"""Bounds the padded Fourier transform at a million points."""
_AS_GOOD = (3.0, 1.0)
"""The log-likelihood that a period may lose by being the calendar's, and by being a round number."""
_IRREGULAR = 0.03
"""The share of a real season's gain that a free period may add by following its irregular years."""
_TREND = 4.6
"""The t statistic that counts as a trend.

It is well above the 3.1 of a normal at the level `ALARM`, since a random walk's does not have Student's law.
"""


@dataclass(frozen=True, eq=False)
class Scores:
    """Residuals, with the start, the middle time and the group of each one's step."""

    values: np.ndarray
    states: np.ndarray
    times: np.ndarray
    groups: np.ndarray | None

    def of(self, part: str) -> np.ndarray:
        """What changes if the "drift" or the "volatility" does."""
        clipped = self.values.clip(-4, 4)
        return clipped if part == "drift" else abs(clipped)

    @cached_property
    def _curves(self) -> np.ndarray:
        """An orthonormal basis of the functions of the state that `unexplained` takes out."""
        ranks = np.argsort(np.argsort(self.states)) / len(self.states)
        scaled = (self.states - self.states.mean()) / (self.states.std() or 1.0)
        basis, sizes, _ = np.linalg.svd(np.column_stack([np.vander(ranks, 4), scaled]), full_matrices=False)
        return basis[:, sizes > 1e-9 * sizes[0]]

    def gain(self, part: str, columns: np.ndarray) -> float:
        """In log-likelihood, from a regression of that `part` on some `columns` beside the state."""
        values, design = self.unexplained(self.of(part)), self.unexplained(columns.reshape(len(columns), -1))
        explained = (products := values @ design) @ np.linalg.lstsq(design.T @ design, products, 1e-10)[0]
        return float(-len(values) / 2 * np.log1p(-min(explained / (values @ values + 1e-300), 1 - 1e-9)))

    def unexplained(self, column: np.ndarray) -> np.ndarray:
        """What is left of `column` by a cubic in the state, which the fitted curves could have absorbed."""
        return column - self._curves @ (self._curves.T @ column)


def _long_run_variance(noise: np.ndarray) -> float:
    """The variance of a sum of `noise`, per term, by Bartlett's kernel.

    It is never below that of independent terms.
    """
    lags = int(np.clip(len(noise) // 40, 1, 100))
    correlations = autocorrelation(noise, lags)
    # The sum over lags sees long memory. The first lag alone gives a steadier figure for short memory.
    summed = 1 + 2 * (1 - np.arange(1, lags + 1) / (lags + 1)) @ correlations
    return float(noise.var() * max(summed, (1 + correlations[0]) / (1 - correlations[0] + 1e-9), 1.0))


def period(scores: Scores, part: str, level: float = ALARM) -> float | None:
    """The period of the strongest line in the residuals' periodogram, or of its fundamental.

    None if no line stands out at that `level` of significance.
    """
    distinct = np.unique(scores.times)
    if len(scores.values) < _LEAST_SCORES or len(distinct) < _LEAST_SCORES // 2:
        return None
    span = np.ptp(distinct)
    width = max(np.median(np.diff(distinct)), span / _MOST_BINS)
    values = scores.of(part)
    binned = np.bincount(np.rint((scores.times - distinct[0]) / width).astype(int), values - values.mean())
    # Padding finds a peak that falls between two of the usual frequencies.
    power = abs(np.fft.rfft(binned, 8 * len(binned))) ** 2
    usual = power[::8]
    neighbours = min(_NEIGHBOURS, len(usual) - 1) | 1
    background = np.repeat(median_filter(usual, neighbours, mode="mirror"), 8)[: len(power)] / np.log(2)
    ratio = power / (background + 1e-300)
    ratio[: 8 * _LEAST_CYCLES] = ratio[-8:] = 0.0
    peak = int(ratio.argmax())
    # The median of k exponential powers is about as certain as the mean of k / 2.
    p_value = 3 * len(usual) * (1 + 2 * ratio[peak] / neighbours) ** (-neighbours / 2)
    # A line stands above its own flanks too, which the slope of a red spectrum does not.
    flanks = np.concatenate([power[max(peak - 48, 8) : peak - 12], power[peak + 12 : peak + 48]])
    # The drift and the volatility are both tested, so each has half of the level.
    if p_value > level / 2 or power[peak] < 8 * np.median(flanks):
        return None
    # The peak may be a harmonic of a longer season.
    for harmonic in (4, 3, 2):
        if ratio[round(peak / harmonic)] > -np.log(ALARM / 20):
            return harmonic * 8 * len(binned) * width / peak
    return 8 * len(binned) * width / peak


def slow_period(scores: Scores) -> float | None:
    """That of the highest peak in the periodogram of the states themselves, among those with two cycles or more."""
    even = np.linspace(scores.times.min(), scores.times.max(), len(scores.times))
    order = np.argsort(scores.times)
    states = np.interp(even, scores.times[order], scores.states[order])
    states -= np.polynomial.Polynomial.fit(even, states, 1)(even)
    peak = 16 + abs(np.fft.rfft(states, 8 * len(states)))[16:].argmax()
    return float(8 * np.ptp(even) / peak) if peak > 16 else None


def named_period(scores: Scores, part: str, guess: float, data: Observations) -> str | float:
    """The best period near a `guess`, as `Seasonal` takes it: the calendar's or a round one, if as good."""
    span = np.ptp(scores.times)

    def gain(period: float, times: np.ndarray = scores.times) -> float:
        angles = 2 * np.pi * np.outer(times / period, [1, 2])
        return scores.gain(part, np.hstack([np.cos(angles), np.sin(angles)]))

    best = guess
    for cycles in (0.4, 0.1, 0.025, 0.006):
        best = max(span / (span / best + cycles * np.linspace(-1, 1, 7)), key=gain)
    most = gain(best)
    if data.clock.unit is not None:
        seconds = data.clock.to_seconds(scores.times)
        for name, length in CALENDAR.items():
            is_near = abs(np.ptp(seconds) / length - span / best) < 1
            if is_near and gain(length, seconds) > (1 - _IRREGULAR) * most - _AS_GOOD[0]:
                return name
    rounded = (float(f"{best:.{digits}g}") for digits in range(1, 18))
    return next(
        value for value in rounded if abs(span / value - span / best) < 1 and gain(value) > most - _AS_GOOD[1]
    )


def has_trend(scores: Scores, part: str) -> bool:
    """Whether the residuals follow a line or an arch through time, or for the drift their slope in the state does."""
    if len(scores.values) < _LEAST_SCORES or not np.ptp(scores.times):
        return False
    line = (scores.times - scores.times.mean()) / scores.times.std()
    shapes = [line, line**2] + [line * (scores.states - scores.states.mean())] * (part == "drift")
    values = scores.unexplained(scores.of(part))
    for shape in map(scores.unexplained, shapes):
        if (size := shape @ shape) > 0:
            noise = (values - shape * (shape @ values) / size) * shape
            if (shape @ values) ** 2 > _TREND**2 * len(noise) * _long_run_variance(noise):
                return True
    return False


def groups_differ(scores: Scores, part: str) -> bool:
    """Whether the groups' mean residuals differ, at equal states, by more than chance."""
    if scores.groups is None or len(scores.values) < _LEAST_SCORES:
        return False
    _, group, counts = np.unique(scores.groups, return_inverse=True, return_counts=True)
    if len(counts) < 2 or len(group) < 2 * len(counts):
        return False
    values = scores.unexplained(scores.of(part))
    means = np.bincount(group, values) / counts
    freedom = len(group) - len(counts)
    noise = _long_run_variance(values - means[group]) * len(group) / freedom
    return bool(fdtrc(len(counts) - 1, freedom, counts @ means**2 / (len(counts) - 1) / noise) < ALARM / 4)
