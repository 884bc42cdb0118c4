"""A first guess at a series with a memory or with averaged readings, from its spectrum.

It is the linear model that suits the periodogram best (Whittle's likelihood), with the steps taken to be even. That
likelihood has several peaks, and is cheap enough to search from many starts.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jdiff.transitions.steps import Transitions

_BINS = 250
_ALIASES = 2 * np.pi * np.arange(-10, 11)[:, None]
_LARGEST = 5.0
"""Steps count as no larger than so many standard deviations."""
_CENTRE = np.log([0.05, 0.7, 3.0, 0.5, 0.3, 0.3])
_SPREAD = np.array([3.0, 0.7, 1.5, 1.5, 1.5, 1.2])
"""Of a prior on the logarithms of a `Guess`, in units of one step and its size."""


class Guess(NamedTuple):
    rate: float
    volatility: float
    """Over what the steps alone would suggest."""
    memory_time: float
    memory_sd: float
    memory_angle: float
    noise_sd: float


def _spectrum(
    guess: Guess, frequencies: np.ndarray, has_memory: bool, window: float, has_noise: bool
) -> np.ndarray:
    """Of the steps between readings."""
    w = frequencies + _ALIASES
    forcing = guess.volatility**2 + 0 * w
    for sign in (-1, 1) if has_memory else ():
        forcing += (
            guess.memory_sd**2
            * guess.memory_time
            / (1 + (w * guess.memory_time + sign * guess.memory_angle) ** 2)
        )
    states = np.sum(forcing / (guess.rate**2 + w**2) * np.sinc(w * window / (2 * np.pi)) ** 2, axis=0)
    return (states + has_noise * guess.noise_sd**2) * (2 - 2 * np.cos(frequencies))


def guess(steps: Transitions, has_memory: bool, window: float, has_noise: bool) -> Guess:
    """In the units of `steps`. `window` is that of any averaging, or zero."""
    # Only such fits wait for this import.
    import scipy.optimize

    dt = float(np.median(steps.dt))
    changes = (steps.end - steps.start) / np.sqrt(np.maximum(steps.dt / dt, 1.0))
    changes = (changes - changes.mean()).clip(-_LARGEST * changes.std(), _LARGEST * changes.std())
    size = changes.std()
    power = abs(np.fft.rfft(changes / size)[1:]) ** 2 / len(changes)
    firsts = np.unique((np.linspace(0, 1, _BINS, endpoint=False) ** 2 * len(power)).astype(int))
    counts = np.diff(firsts, append=len(power))
    power = np.add.reduceat(power, firsts) / counts
    frequencies = 2 * np.pi * (firsts + (counts + 1) / 2) / len(changes)

    def loss(logs: np.ndarray) -> float:
        expected = _spectrum(Guess(*np.exp(logs)), frequencies, has_memory, min(window / dt, 1.0), has_noise)
        # A linear series cannot tell its two times apart. The force is taken to have the shorter.
        swapped = (
            has_memory * np.logaddexp(0.0, 2 * (logs[0] + logs[2])).clip(max=2.0) / (1 + np.exp(2 * logs[4]))
        )
        prior = np.sum(((logs - _CENTRE) / _SPREAD) ** 2) / 2 + swapped
        return float(counts @ (np.log(expected) + power / expected) + prior)

    starts = [_CENTRE]
    if has_memory:
        peak = frequencies[np.argmax((power - 1) * np.sqrt(counts))]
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
    best = min(peaks, key=lambda peak: peak.fun + 1e9 * (peak.x[4] - peak.x[2] > np.log(np.pi))).x
    return Guess(*np.exp(best) * np.array([1 / dt, 1.0, dt, size / dt, 1.0, size]))
