"""Choosing the two smoothing weights by the likelihood of the last part of the series."""

from dataclasses import replace

import numpy as np

from jdiff.densities.spline.published import Published
from jdiff.models.spline.posterior import SplineTarget
from jdiff.posterior.approximation import host_objective, mode

_OFFSETS = np.log(10.0) * np.arange(-3, 4)
"""The candidates, as logarithms of factors on each penalty: the powers of ten from 0.001 to 1,000. Each costs a
search for the mode."""
_REFERENCE = np.log([0.3, 0.1, 4.0, 4.0, 5.0, 3.5])
"""The automatic prior's hyperparameters at factors of one."""


def choose(target: SplineTarget, fraction: float) -> tuple[SplineTarget, np.ndarray]:
    """The target whose mode on the first part predicts the last `fraction` best, and its two factors.

    One weight is searched at a time, from the most smoothing to the least, in two sweeps.
    """
    reference = target.whiten(host_objective(target.density, target.arrays(target.transition, None)), None)
    pilot = mode(reference)
    split = round(len(target.transitions.dt) * (1 - fraction))
    parts = (
        replace(target, transitions=target.transitions.select(i)) for i in (slice(split), slice(split, None))
    )
    training, testing = (part.arrays(part.transition, pilot) for part in parts)
    held_out = host_objective(target.density, testing)

    def candidate(factors: tuple[float, ...]) -> SplineTarget:
        if isinstance(target.prior, Published):
            return replace(target, prior=target.prior.weighted(np.array(factors)))
        # A penalty is a precision, so its factor divides an amplitude by its square root.
        return replace(target, fixed_hyper=_REFERENCE - np.pad(factors, (0, 4)) / 2)

    scores: dict[tuple[float, ...], float] = {}

    def score(factors: tuple[float, ...]) -> float:
        if factors not in scores:
            trial = candidate(factors)
            objective = host_objective(target.density, training._replace(prior=trial.prior))
            best = mode(trial.whiten(objective, reference))
            log_prior = target.prior.log_prior(target.geometry.potential, best, target.splines(best))
            scores[factors] = float(np.nan_to_num(held_out(best)[0] - log_prior, nan=-np.inf))
        return scores[factors]

    best: tuple[float, ...] = (0.0, 0.0)
    for _ in range(2):
        best = max(((offset, best[1]) for offset in _OFFSETS[::-1]), key=score)
        best = max(((best[0], offset) for offset in _OFFSETS[::-1]), key=score)
    return candidate(best), np.exp(best)
