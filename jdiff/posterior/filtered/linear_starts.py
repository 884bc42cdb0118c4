"""The starts of the filter's blocks as linear functions of the coefficients, so that the sampler needs one pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jdiff.likelihoods.filter.starts import Starts
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.threads import each_of

_MODES = 2
"""The most modes that the sampler keeps."""
_STEP = 0.1
"""The step of a finite difference, in posterior standard deviations."""
_SETTLED = 0.05
"""The change in the log-likelihood at which passes have gone back far enough: half of `accuracy.TOLERANCE`."""
_MOST_PASSES = 12
"""Each pass carries the past one block further, and is paid for again for each coefficient."""
Pass = Callable[[np.ndarray, Starts], tuple[float, Starts]]
"""The log-density of some coefficients, from these starts, and the starts that the blocks hand over."""


class LinearStarts(NamedTuple):
    """Each array has a first axis of modes, and the nearer mode's function holds."""

    centre: Array
    scale: Array
    """The posterior standard deviation of each coefficient."""
    starts: Starts
    slopes: Starts
    """With a last axis of coefficients."""

    @classmethod
    def blank(cls, starts: Starts, size: int) -> "LinearStarts":
        slopes = jax.tree.map(lambda leaf: np.zeros((*leaf.shape, size)), starts)
        return _stacked([cls(np.zeros(size), np.ones(size), starts, slopes)])

    def at(self, coefficients: Array) -> Starts:
        away = coefficients - self.centre
        nearer = namespace(away).sum((away / self.scale) ** 2, 1).argmin()
        return jax.tree.map(lambda level, slope: level[nearer] + slope[nearer] @ away[nearer], *self[2:])


def _stacked(each: Sequence[LinearStarts]) -> LinearStarts:
    """Always of the same shape, so that nothing is compiled again when the modes are known."""
    return jax.tree.map(lambda *leaves: np.stack((leaves * _MODES)[:_MODES]), *each)


def passed(one_pass: Pass, coefficients: np.ndarray, starts: Starts, count: int) -> tuple[float, Starts]:
    """The log-density and the starts after `count` passes, each from the starts that the last handed over."""
    for _ in range(count):
        value, starts = one_pass(coefficients, starts)
    return value, starts


def measured(
    one_pass: Pass, blank: Starts, modes: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[LinearStarts, int]:
    """The starts, linearised at modes that each have a centre and a root of the covariance.

    Also how many blocks the filter remembers.
    """
    found = [_at_mode(one_pass, blank, *mode) for mode in modes]
    return _stacked([own for own, _ in found]), max(depth for _, depth in found)


def _at_mode(one_pass: Pass, blank: Starts, centre: np.ndarray, root: np.ndarray) -> tuple[LinearStarts, int]:
    value, starts = one_pass(centre, blank)
    count, change = 1, np.inf
    while count < _MOST_PASSES and abs(change) > _SETTLED:
        newer, starts = one_pass(centre, starts)
        count, change, value = count + 1, float(newer) - float(value), newer
    depth = max(count - 2, 1)
    places = np.vstack([centre, centre + _STEP * root.T])
    level, *shifted = each_of(lambda place: passed(one_pass, place, starts, depth)[1], places)
    inverse = np.linalg.inv(_STEP * root)
    slopes = jax.tree.map(
        lambda own, *others: (np.stack(others, -1) - own[..., None]) @ inverse, level, *shifted
    )
    return LinearStarts(centre, np.linalg.norm(root, axis=1), level, slopes), depth
