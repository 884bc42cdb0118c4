"""Whittle estimates for a series with a memory or with averaged readings, as if it were linear and evenly read.

Whittle's likelihood has several modes, and is cheap enough to search from many starts. The search for the
posterior's mode starts from the best, and from a second in which the force and the state have exchanged their time
scales.
"""

import itertools
from typing import NamedTuple

import numpy as np

_BINS = 150
"""Of frequency, narrowest at the low end. They bound the cost of the likelihood, and more would resolve sharper
lines."""
_ALIASES = 3
"""On either side, summed exactly. The rest fall as the square of the frequency, and are added as an integral."""
_LARGEST = 5.0
"""Steps are clipped at so many standard deviations, which a normal one passes once in two million times."""
_CENTRE = np.log([0.05, 0.7, 3.0, 0.5, 0.3, 0.3])
_SPREAD = np.array([3.0, 0.7, 1.5, 1.5, 1.5, 1.2])
"""Of a prior on the logarithms of a `LinearModel`, in units of one step and its size."""
_BOUNDS = np.array([(-12.0, 1.4), (-3.0, 2.0), (-1.4, 9.0), (-8.0, 3.0), (-4.0, 5.0), (-5.0, 1.0)])
"""Of the search in those logarithms, wide enough to hold what readings one step apart can resolve."""
_OSCILLATION_PENALTY = 4.0
"""The penalty in log-posterior on an oscillation: odds of 55 to 1, since the search tries many frequencies."""
_UNEVEN = 4.0
"""The ratio of the steps' upper quartile to their lower, beyond which their order says nothing of a period."""
_SECOND_MODE_GAP = 8.0
"""A mode that is lower by more has under a thousandth of the probability."""


class LinearModel(NamedTuple):
    """An Ornstein-Uhlenbeck process under a force that fades and turns, read with noise."""

    rate: float
    volatility: float
    force_time: float
    force_sd: float
    force_angle: float
    noise_sd: float


class Periodogram(NamedTuple):
    """Of the steps, averaged over bins of frequency. One step and its size are the units."""

    frequencies: np.ndarray
    power: np.ndarray
    counts: np.ndarray
    window: float
    """Of any averaging, or zero."""
    leak: float
    """The power that the series' two ends add at the lowest frequencies."""
    units: np.ndarray
    """Of a `LinearModel`."""
    shows_periods: bool

    @classmethod
    def of(cls, start: np.ndarray, end: np.ndarray, lengths: np.ndarray, window: float) -> "Periodogram":
        dt = float(np.median(lengths))
        changes = (end - start) / np.sqrt(np.maximum(lengths / dt, 1.0))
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
            2 * start.var() / size**2 / len(changes),
            np.array([1 / dt, size / dt**0.5, dt, size / dt, 1.0, size]),
            bool(np.quantile(lengths, 0.75) < _UNEVEN * np.quantile(lengths, 0.25)),
        )

    def log_spectrum(self, model: LinearModel) -> np.ndarray:
        w = self.frequencies + 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
        turning = (1 / (1 + (w * model.force_time + sign * model.force_angle) ** 2) for sign in (-1, 1))
        forcing = model.volatility**2 + model.force_sd**2 * model.force_time * sum(turning)
        states = np.sum(
            forcing / (model.rate**2 + w**2) * np.sinc(w * self.window / (2 * np.pi)) ** 2, axis=0
        )
        further = (self.window == 0) * model.volatility**2 / (2 * np.pi**2 * (_ALIASES + 0.5))
        leak = self.leak / (1 + (self.frequencies / model.rate) ** 2) ** 2
        return np.log((states + further + model.noise_sd**2) * (2 - 2 * np.cos(self.frequencies)) + leak)

    def log_likelihood(self, log_spectrum: np.ndarray) -> np.ndarray:
        return -self.counts @ (log_spectrum + self.power * np.exp(-log_spectrum))

    def modes(self, has_force: bool, has_noise: bool) -> list[LinearModel]:
        """The best mode, and any second one, in the units of the steps.

        A linear series can have the same spectrum under a slow force on a quick state as under a quick force on a
        slow state. The angle is zero unless the periodogram clearly shows an oscillation.
        """
        strongest = self.frequencies[np.argmax((self.power - 1) * np.sqrt(self.counts))]
        # Starting pairs of the force's time and frequency, spread over the range that a series can show.
        steady = [(1.0, 0.0), (5.0, 0.0), (40.0, 0.0)] if has_force else [(3.0, 0.0)]
        turning = [
            (3 / strongest, strongest),
            (15 / strongest, strongest),
            (5.0, 0.2),
            (2.0, 1.0),
            (2.0, 2.5),
        ] * (has_force and self.shows_periods)
        modes = [
            self._nearest_mode(
                np.array([rate, 0.7, time, 0.5 * has_force, frequency * time, 0.3 * has_noise])
            )
            for rate, (time, frequency) in itertools.product((0.01, 0.3), steady + turning)
        ]
        least, best = min(modes, key=lambda found: found[0])
        found = [best]
        if has_force and not best[4]:
            rate, time = best[0], best[2]
            swapped = np.array([1 / time, best[1], 1 / rate, best[3] * (rate * time) ** 0.5, 0.0, best[5]])
            others = [
                (loss, own)
                for loss, own in (*modes, self._nearest_mode(swapped))
                if loss < least + _SECOND_MODE_GAP
                and not own[4]
                and (own[0] * own[2] > 1) != (rate * time > 1)
            ]
            found += [min(others, key=lambda other: other[0])[1]] if others else []
        return [LinearModel(*own * self.units) for own in found]

    def _nearest_mode(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-posterior at the nearest mode, and the model there. What is zero at the `start` stays so."""
        # Only such fits wait for this import.
        import scipy.optimize

        is_free = start > 0

        def model(logs: np.ndarray) -> LinearModel:
            return LinearModel(*is_free * np.exp(logs))

        def loss(logs: np.ndarray) -> float:
            own = model(logs)
            prior = np.sum(((logs - _CENTRE) / _SPREAD) ** 2) / 2 + _OSCILLATION_PENALTY * is_free[4]
            return float(prior - self.log_likelihood(self.log_spectrum(own)))

        logs = np.log(np.where(is_free, start, np.exp(_CENTRE))).clip(*_BOUNDS.T)
        found = scipy.optimize.minimize(loss, logs, bounds=_BOUNDS)
        best = model(found.x)
        # A force that turns by more than half a circle in a step is only an alias of a slower one.
        return np.inf if best.force_angle > np.pi * best.force_time else found.fun, np.array(best)
