"""What the spectrum says of a series with a memory or with averaged readings, were it linear and evenly read.

Whittle's likelihood has several peaks, and is cheap enough to search from many starts. The search for the mode starts
from the best.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array
from jdiff.transitions.steps import Transitions

_BINS = 150
_ALIASES = 3
_LARGEST = 5.0
"""Steps count as no larger than so many standard deviations."""
_CENTRE = np.log([0.05, 0.7, 3.0, 0.5, 0.3, 0.3])
_SPREAD = np.array([3.0, 0.7, 1.5, 1.5, 1.5, 1.2])
"""Of a prior on the logarithms of a `LinearModel`, in units of one step and its size."""


class LinearModel(NamedTuple):
    """The last four are as in a posterior."""

    rate: Array
    volatility: Array
    memory_time: Array
    memory_sd: Array
    memory_angle: Array
    noise_sd: Array


class Periodogram(NamedTuple):
    """Of the steps, averaged over bins of frequency. One step and its size are the units."""

    frequencies: Array
    power: Array
    counts: Array
    window: Array
    """Of any averaging, or zero."""
    units: Array
    """Of a `LinearModel`."""

    @classmethod
    def of(cls, steps: Transitions, window: float) -> "Periodogram":
        dt = float(np.median(steps.dt))
        changes = (steps.end - steps.start) / np.sqrt(np.maximum(steps.dt / dt, 1.0))
        changes = (changes - changes.mean()).clip(-_LARGEST * changes.std(), _LARGEST * changes.std())
        size = changes.std() or 1.0
        power = abs(np.fft.rfft(changes / size)[1:]) ** 2 / len(changes)
        firsts = np.unique((np.linspace(0, 1, _BINS, endpoint=False) ** 2 * len(power)).astype(int))
        counts = np.diff(firsts, append=len(power))
        return cls(
            2 * np.pi * (firsts + (counts + 1) / 2) / len(changes),
            np.add.reduceat(power, firsts) / counts,
            counts,
            np.float64(min(window / dt, 1.0)),
            np.array([1 / dt, size / dt**0.5, dt, size / dt, 1.0, size]),
        )

    def log_spectrum(self, model: LinearModel) -> Array:
        w = self.frequencies + 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
        turning = (1 / (1 + (w * model.memory_time + sign * model.memory_angle) ** 2) for sign in (-1, 1))
        forcing = model.volatility**2 + model.memory_sd**2 * model.memory_time * sum(turning)
        states = np.sum(
            forcing / (model.rate**2 + w**2) * np.sinc(w * self.window / (2 * np.pi)) ** 2, axis=0
        )
        further = (self.window == 0) * model.volatility**2 / (2 * np.pi**2 * (_ALIASES + 0.5))
        return np.log((states + further + model.noise_sd**2) * (2 - 2 * np.cos(self.frequencies)))

    def log_likelihood(self, log_spectrum: Array) -> Array:
        return -self.counts @ (log_spectrum + self.power * np.exp(-log_spectrum))

    def best(self, has_memory: bool, has_noise: bool) -> LinearModel:
        """In the units of the steps, but for the volatility. That is over what the steps alone would suggest."""
        # Only such fits wait for this import.
        import scipy.optimize

        is_present = np.array([1, 1, 1, has_memory, 1, has_noise])

        def loss(logs: np.ndarray) -> float:
            # A linear series cannot tell its two times apart. The force is taken to have the shorter.
            swapped = (
                has_memory * min(np.logaddexp(0.0, 2 * (logs[0] + logs[2])), 2.0) / (1 + np.exp(2 * logs[4]))
            )
            prior = np.sum(((logs - _CENTRE) / _SPREAD) ** 2) / 2 + swapped
            return float(
                prior - self.log_likelihood(self.log_spectrum(LinearModel(*is_present * np.exp(logs))))
            )

        starts = [_CENTRE]
        if has_memory:
            peak = self.frequencies[np.argmax((self.power - 1) * np.sqrt(self.counts))]
            turns = [
                (1.0, 0.0),
                (5.0, 0.0),
                (40.0, 0.0),
                (3 / peak, peak),
                (15 / peak, peak),
                (2.0, 1.0),
                (2.0, 2.5),
            ]
            starts = [
                np.log([rate, 0.7, time, 0.5, max(frequency * time, 0.3), 0.3])
                for rate, (time, frequency) in itertools.product((0.01, 0.3), turns)
            ]
        bounds = [(-12.0, 0.7), (-3.0, 2.0), (-1.5, 9.0), (-8.0, 3.0), (-4.0, 5.0), (-5.0, 1.0)]
        peaks = [
            scipy.optimize.minimize(loss, np.clip(start, *np.transpose(bounds)), bounds=bounds)
            for start in starts
        ]
        # A force that turns by more than half a circle in a step is only an alias of a slower one.
        best = np.exp(min(peaks, key=lambda peak: peak.fun + 1e9 * (peak.x[4] - peak.x[2] > np.log(np.pi))).x)
        return LinearModel(*best * self.units)._replace(volatility=best[1])
