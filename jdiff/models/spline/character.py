"""Which kind of drift a series calls for, judged from quick statistics before any fit.

One prior cannot suit all. One that expects a well finds it in a random walk too, since every finite stretch of a
walk looks drawn to its own mean. One that is smooth enough for a few thousand points rounds off the kinks and the
small wells that a long series shows. Steps here are in the warped coordinate.
"""

import numpy as np

from jdiff.densities.spline.warp import Warp
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline import automatic
from jdiff.models.spline.automatic import Character
from jdiff.models.spline.spectrum import STARTS, VOLATILITY_MODES
from jdiff.posterior import laplace
from jdiff.sde.walls import Walls

_CROSSINGS = 1.6
"""Brownian motion's summed squared steps are about 0.4 of its squared range, and seldom exceed this multiple."""
_PULL = -3.6
"""The Dickey-Fuller statistic that counts as a pull. About 2% of random walks pass this test or the one above."""
_LEAST_DETAILED = 1000
_MOST_STEPS = 200_000
_DETAIL_EVIDENCE, _FEW_STEPS = 1.2, 5000
"""The gain in log-evidence that the detailed prior needs: the first, plus the second over the number of steps. A
short series has little detail to show, and pays for the freedom with wider bands."""
_CHANCE_GAIN, _MANY_STEPS = 6e-5, 50_000
"""It needs the first more for each step beyond the second. Over 200,000 steps of a smooth double well, the gain
was found anywhere from -3 to 5."""
_MOST_MEMORY = 0.05
"""Beyond this correlation between successive surprises, fine structure may be memory or noise in disguise."""
_BINS = 24


def choose(steps: Transitions, warp: Warp, support: Walls, may_be_detailed: bool) -> Character:
    confined = bool(np.isfinite(support).all()) or is_confined(steps)
    return Character(confined, may_be_detailed and _is_detailed(steps, warp, support, confined))


def is_confined(steps: Transitions) -> bool:
    """Whether the series crosses its range more often than a random walk would, or is plainly pulled back."""
    start, end, dt = steps
    change = end - start
    firsts = np.flatnonzero(np.append(True, abs(start[1:] - end[:-1]) > 1e-12))
    ranges = np.maximum.reduceat(np.maximum(start, end), firsts) - np.minimum.reduceat(
        np.minimum(start, end), firsts
    )
    if change @ change > _CROSSINGS * (ranges @ ranges):
        return True
    # Very short steps may be mostly noise, so they get no more weight than the usual one.
    weights = dt / np.maximum(dt, np.median(dt)) ** 0.5
    regressor = weights * (start - np.average(start, weights=weights**2))
    response = weights * (change / dt - np.average(change / dt, weights=weights**2))
    slope = regressor @ response / max(regressor @ regressor, 1e-300)
    return bool(regressor @ response < _PULL * np.linalg.norm(regressor * (response - slope * regressor)))


def _is_detailed(steps: Transitions, warp: Warp, support: Walls, confined: bool) -> bool:
    """Whether the detailed prior has clearly more evidence than the smooth one, under Euler's scheme."""
    start, end, dt = steps = steps.select(slice(_MOST_STEPS))
    if len(dt) < _LEAST_DETAILED or np.median(abs(end - start)) > 1 / 25:
        return False
    # Each step's variance is that of its neighbours in state.
    bins = np.argsort(np.argsort(start)) * _BINS // len(dt)
    rates = np.bincount(bins, (end - start) ** 2 / dt) / np.bincount(bins)
    variance = np.interp(start, np.bincount(bins, start) / np.bincount(bins), rates) + 1e-9 * rates.max()
    sd = np.sqrt(variance * dt)
    change = (end - start).clip(-4 * sd, 4 * sd)

    evidences = []
    for detailed in (False, True):
        shape = automatic.geometry(warp, support, detailed)
        prior = automatic.build(shape, steps, Character(confined, detailed))
        w = automatic.table_points(detailed)
        cell = np.rint((start - w[0]) / (w[1] - w[0])).astype(int)
        basis = np.pad(prior.drift_basis, ((0, 0), (0, VOLATILITY_MODES)))
        exposure, push = (np.bincount(cell, a / variance, len(w)) for a in (dt, change))
        evidence, mean = laplace.normal_evidence(
            prior.spectrum,
            basis.T * exposure @ basis,
            push @ basis,
            np.vstack([STARTS[0], prior.spectrum.centre]),
        )
        evidences.append(evidence)
    surprises = (change - (basis @ mean)[cell] * dt) / sd
    memory = surprises[1:] @ surprises[:-1] / (surprises @ surprises)
    is_markov = abs(memory) < _MOST_MEMORY + 2 / len(dt) ** 0.5
    needed = _DETAIL_EVIDENCE + _FEW_STEPS / len(dt) + _CHANCE_GAIN * max(len(dt) - _MANY_STEPS, 0)
    return bool(is_markov and evidences[1] - evidences[0] > needed)
