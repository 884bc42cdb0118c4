"""The method "moments": the moment filter's error, measured against the grid filter at the draws.

The grid filter keeps the whole law of a hidden factor, where the moment filter keeps its mean and variance. Its
values cost many times more, so a fit takes only a few hundred of them, and no gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from jdiff.kernels.protocol import Draw
from jdiff.posterior import accuracy, lessons
from jdiff.posterior.approximation import host_value, mode
from jdiff.posterior.moments.preparation import Prepared
from jdiff.posterior.rough.target import RoughTarget
from jdiff.posterior.sampler import Review, Sampler
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of

_CORRECTABLE = 3 * accuracy.MOST_ERROR
"""A correction leaves over a third of the error, so a larger one would still be too large."""
_LEARNED_FROM = 240
"""The draws whose errors give the correction."""
_FURTHER = 12
"""The directions in which the error is corrected, besides those of the terms' parameters."""
_SHRINKAGE = 10.0
"""The draws that the belief in no error is worth."""
_ADVICE = "The method 'moments' is too coarse for this series. Use method='marginal', which takes far longer."


def with_reference(current: Prepared, grid: RoughTarget) -> Prepared:
    """With the `grid` as its `finer` density."""
    centre = mode(current.problem.whitening)
    reference = cache(lambda: host_value(grid.density, grid.arrays(grid.transition, centre)))
    return replace(
        current, finer=lambda x: reference()(x), transition=current.transition.changed(rate=current.rate)
    )


@dataclass
class Check:
    """The verdict on the error. Further draws would only measure the same again."""

    current: Prepared
    again: Callable[[Prepared], Sampler] | None
    """Makes the sampler of a corrected likelihood, if there may be one."""
    _verdict: Review | None = None

    def review(self, draws: Draw) -> Review:
        if self._verdict is None:
            watch.announce("Measuring the likelihood's error")
            points = np.concatenate(draws.values["coefficients"])
            spread, shift = accuracy.spread_and_shift(self.current.error, np.asarray, points)
            again = self.again

            def retry() -> Sampler | None:
                return again and again(self._corrected(points[:: -(-len(points) // _LEARNED_FROM)]))

            self._verdict = accuracy.review(
                spread, _ADVICE, retry if again and spread < _CORRECTABLE else None, shift
            )
        return self._verdict

    def _corrected(self, points: np.ndarray) -> Prepared:
        """With the linear part of the error at these `points` made up for."""
        watch.announce("Correcting the likelihood's error")
        current = self.current
        errors = np.array(each_of(current.error, points))
        information = current.objective.slopes(mode(current.problem.whitening)).information
        last = len(current.target.priors.centre)
        projection = lessons.directions(points, information, last, last + _FURTHER)
        design = (points - points.mean(0)) @ projection.T
        slopes = np.linalg.solve(design.T @ design + _SHRINKAGE * np.eye(len(projection)), errors @ design)
        correction = slopes @ projection
        return replace(
            current,
            problem=current.problem._replace(correction=correction),
            objective=replace(current.objective, correction=correction),
        )
