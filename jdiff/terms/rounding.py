"""Values that are known only to a step."""

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.terms.term import LatentTerm

_MOSTLY = 0.75
"""The share of the changes that must be whole steps. Prices, for one, have a few half ticks."""
_SLACK = 0.04
"""How far from a whole number of steps a change may be, for values that were written with few digits. Unrounded
changes pass 8% of the time, far below `_MOSTLY`."""
_CANDIDATES = 20
"""Gaps that are tried as the step. Each costs a pass over the data, and a grid's step is among the commonest."""
_NEGLIGIBLE = 1e-12
"""Of the values' size. A smaller difference is the rounding of float64 arithmetic."""
_LARGEST_LOG = 700
"""The exponential of a larger value is near overflow, so it is no logarithm of data."""


class RoundingGrid(NamedTuple):
    """How a series was rounded."""

    step: float
    before_log: bool = False
    """Whether the series is the logarithm of what was rounded."""

    def edges(self, values: Array) -> Array:
        """The interval that each value stands for: `(2, value)`."""
        xp = namespace(values)
        halves = np.array([[-0.5], [0.5]]) * self.step
        # The floor keeps the lower edge of a value under half a step above zero.
        return values + (xp.log1p(xp.maximum(halves * xp.exp(-values), -0.9)) if self.before_log else halves)

    def widths(self, values: np.ndarray) -> np.ndarray:
        low, high = self.edges(values)
        return high - low

    def rounded(self, values: Array, through: ArrayLike = 0.0) -> Array:
        """To the grid that holds the value `through`."""
        xp = namespace(values, through)
        if not self.before_log:
            return through + self.step * xp.round((values - through) / self.step)
        plain = RoundingGrid(self.step).rounded(xp.exp(values), xp.exp(through))
        return xp.log(xp.maximum(plain, self.step))


@dataclass(frozen=True)
class Rounding(LatentTerm):
    """Each reading says only that the state, plus any noise, is within half a step of it.

    Args:
        step: in the units of the file, before any `log`. By default it is found from the data. If they lie on no
            grid, the term has no effect.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Rounding(0.01)]).terms
        (Rounding(step=0.01),)
    """

    step: float | None = None

    kind: ClassVar[str] = "rounding"
    flag: ClassVar[str] = "--rounding"

    def __post_init__(self) -> None:
        if self.step is None:
            return
        if (
            isinstance(self.step, bool)
            or not isinstance(self.step, numbers.Real)
            or not 0 < self.step < math.inf
        ):
            raise ModelError(
                f"The step of Rounding must be a positive number, or None to have it found, not {self.step!r}."
            )
        object.__setattr__(self, "step", float(self.step))

    def grid(self, data: Observations) -> RoundingGrid | None:
        """That of these data, or None if no step was given and they show none."""
        is_logged = data.source.is_logged
        # A series may also have been logged before jdiff saw it.
        for before_log in (is_logged, not is_logged) if data.values.max() < _LARGEST_LOG else (False,):
            values = np.exp(data.values) if before_log else data.values
            changes = abs(np.diff(values)[data.linked])
            changes = changes[changes > _NEGLIGIBLE * np.median(abs(values))]
            for step in _candidates(values) if self.step is None else [self.step]:
                counts = np.round(changes / step)
                is_whole = (counts > 0) & (abs(changes / step - counts) < _SLACK)
                if len(changes) and is_whole.mean() >= _MOSTLY:
                    return RoundingGrid(
                        self.step or float(f"{np.median((changes / counts.clip(1))[is_whole]):.9g}"),
                        before_log,
                    )
        return None if self.step is None else RoundingGrid(self.step, is_logged)


def _candidates(values: np.ndarray) -> np.ndarray:
    """The commonest gaps between neighbouring levels, and the smallest, from the widest down."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > _NEGLIGIBLE * np.median(abs(values))]
    _, first, counts = np.unique(np.log(gaps).round(3), return_index=True, return_counts=True)
    return np.sort(gaps[np.append(first[np.argsort(-counts, kind="stable")[:_CANDIDATES]], first[:1])])[::-1]
