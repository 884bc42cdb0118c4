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
_BOUNDS = np.array([(-12.0, 0.7), (-3.0, 2.0), (-1.5, 9.0), (-8.0, 3.0), (-4.0, 5.0), (-5.0, 1.0)])
_CLEAR = 4.0
"""The gain in log-posterior from which an oscillation counts as shown."""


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
    leak: Array
    """The power that the series' two ends add at the lowest frequencies."""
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
            2 * steps.start.var() / size**2 / len(changes),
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
        leak = self.leak / (1 + (self.frequencies / model.rate) ** 2) ** 2
        return np.log((states + further + model.noise_sd**2) * (2 - 2 * np.cos(self.frequencies)) + leak)

    def log_likelihood(self, log_spectrum: Array) -> Array:
        return -self.counts @ (log_spectrum + self.power * np.exp(-log_spectrum))

    def best(self, has_memory: bool, has_noise: bool) -> LinearModel:
        """In the units of the steps, but for the volatility. That is over what the steps alone would suggest.

        The angle is zero unless the periodogram clearly shows an oscillation.
        """
        peak = self.frequencies[np.argmax((self.power - 1) * np.sqrt(self.counts))]
        steady = [(1.0, 0.0), (5.0, 0.0), (40.0, 0.0)] if has_memory else [(3.0, 0.0)]
        turning = [(3 / peak, peak), (15 / peak, peak), (5.0, 0.2), (2.0, 1.0), (2.0, 2.5)] * has_memory
        peaks = [
            self._peak(np.array([rate, 0.7, time, 0.5 * has_memory, frequency * time, 0.3 * has_noise]))
            for rate, (time, frequency) in itertools.product((0.01, 0.3), steady + turning)
        ]
        best = min(peaks, key=lambda found: found[0])[1]
        return LinearModel(*best * self.units)._replace(volatility=best[1])

    def _peak(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-posterior at the nearest peak, and the model there. What is zero at the `start` stays so."""
        # Only such fits wait for this import.
        import scipy.optimize

        is_free = start > 0

        def model(logs: np.ndarray) -> LinearModel:
            return LinearModel(*is_free * np.exp(logs))

        def loss(logs: np.ndarray) -> float:
            own = model(logs)
            # A linear series cannot tell its two times apart. The force is taken to have the shorter.
            swapped = (
                is_free[3] * min(np.log1p((own.rate * own.memory_time) ** 2), 2.0) / (1 + own.memory_angle**2)
            )
            prior = np.sum(((logs - _CENTRE) / _SPREAD) ** 2) / 2 + swapped + _CLEAR * is_free[4]
            return float(prior - self.log_likelihood(self.log_spectrum(own)))

        logs = np.log(np.where(is_free, start, np.exp(_CENTRE))).clip(*_BOUNDS.T)
        found = scipy.optimize.minimize(loss, logs, bounds=_BOUNDS)
        best = model(found.x)
        # A force that turns by more than half a circle in a step is only an alias of a slower one.
        return np.inf if best.memory_angle > np.pi * best.memory_time else found.fun, np.array(best)
