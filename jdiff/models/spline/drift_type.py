"""Which kind of drift a series calls for, judged from quick statistics before any fit.

One prior cannot suit all. One that expects a well finds it in a random walk too, since every finite stretch of a
walk looks drawn to its own mean. One that is smooth enough for a few thousand points rounds off the kinks and the
small wells that a long series shows. Steps here are in the warped coordinate.
"""

import numpy as np

from jdiff.densities.spline.warp import Warp
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline import automatic
from jdiff.models.spline.automatic import DriftType
from jdiff.models.spline.spectrum import STARTS, VOLATILITY_MODES
from jdiff.posterior import laplace
from jdiff.sde.walls import Walls

_CROSSINGS = 1.6
"""Brownian motion's summed squared steps are about 0.4 of its squared range, and seldom exceed this multiple."""
_DICKEY_FULLER = -3.6
"""The critical value of the Dickey-Fuller statistic. About 2% of random walks pass this test or the one above."""
_LEAST_DETAILED = 1000
"""The fewest steps for which the detailed prior is tried: about 15 for each of its modes."""
_MOST_STEPS = 200_000
"""Only so many steps are used for that comparison, which bounds its time."""
_DETAIL_EVIDENCE, _FEW_STEPS = 1.2, 5000
"""The gain in log-evidence that the detailed prior needs: the first, plus the second over the number of steps. A
short series has little detail to show, and pays for the freedom with wider bands."""
_CHANCE_GAIN, _MANY_STEPS = 6e-5, 50_000
"""It needs the first more for each step beyond the second. Over 200,000 steps of a smooth double well, the gain
was found anywhere from -3 to 5."""
_MOST_AUTOCORRELATION = 0.05
"""Of successive residuals, beyond two standard errors. With more, fine structure may be memory or measurement noise
in disguise. A lower limit would also refuse series that only show the error of Euler's scheme."""
_BINS = 24
"""Of states, with equal counts, in which the steps' variance is estimated. Each has at least 40 steps."""
_LONGEST_MOVE = 1 / 25
"""The median step, in ranges of the data, beyond which a step spans the shortest waves of the detailed prior."""


def choose(steps: Transitions, warp: Warp, support: Walls, may_be_detailed: bool) -> DriftType:
    confined = bool(np.isfinite(support).all()) or is_confined(steps)
    return DriftType(confined, may_be_detailed and _is_detailed(steps, warp, support, confined))


def is_confined(steps: Transitions) -> bool:
    """Whether the series crosses its range more often than a random walk would, or is plainly pulled back."""
    start, end, dt = steps
    change = end - start
    # A step that does not start where the last one ended begins a new trajectory.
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
    return bool(
        regressor @ response < _DICKEY_FULLER * np.linalg.norm(regressor * (response - slope * regressor))
    )


def _is_detailed(steps: Transitions, warp: Warp, support: Walls, confined: bool) -> bool:
    """Whether the detailed prior has clearly more evidence than the smooth one, under Euler's scheme."""
    start, end, dt = steps = steps.select(slice(_MOST_STEPS))
    if len(dt) < _LEAST_DETAILED or np.median(abs(end - start)) > _LONGEST_MOVE:
        return False
    # Each step's variance is that of its neighbours in state.
    bins = np.argsort(np.argsort(start)) * _BINS // len(dt)
    rates = np.bincount(bins, (end - start) ** 2 / dt) / np.bincount(bins)
    variance = np.interp(start, np.bincount(bins, start) / np.bincount(bins), rates) + 1e-9 * rates.max()
    sd = np.sqrt(variance * dt)
    # Winsorised, so that a few outliers cannot pass for detail.
    change = (end - start).clip(-4 * sd, 4 * sd)

    evidences = []
    for detailed in (False, True):
        geometry = automatic.geometry(warp, support, detailed)
        prior = automatic.build(geometry, steps, DriftType(confined, detailed))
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
    residuals = (change - (basis @ mean)[cell] * dt) / sd
    autocorrelation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    is_markov = abs(autocorrelation) < _MOST_AUTOCORRELATION + 2 / len(dt) ** 0.5
    needed = _DETAIL_EVIDENCE + _FEW_STEPS / len(dt) + _CHANCE_GAIN * max(len(dt) - _MANY_STEPS, 0)
    return bool(is_markov and evidences[1] - evidences[0] > needed)
