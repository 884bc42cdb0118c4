"""Readings that are means over a stretch of time."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jdiff.data import time_arguments
from jdiff.data.observations import Observations
from jdiff.errors import DataError, ModelError
from jdiff.terms.term import LatentTerm

_SLACK = 1.12
"""A window may exceed a step by this factor. A mean month is 1.087 times February, and this leaves a little to
spare."""
_MOSTLY = 0.9
"""The share of the steps that must be whole numbers of the shortest. A quarter of uneven ones would be, by chance."""


@dataclass(frozen=True)
class Averaging(LatentTerm):
    """Each reading is the mean of the state over a window that ends at its time, such as an exposure or a month.

    Args:
        window: a number in the unit of `data.times`, or a duration such as "20ms". By default it is the usual step if
            the rows are even but for missing ones, and else the time since the last reading. Give it if the
            instrument rests between readings.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Averaging("1 day")]).terms
        (Averaging(window='1 day'),)
    """

    window: Any = None

    kind: ClassVar[str] = "averaging"
    flag: ClassVar[str] = "--averaging"

    def __post_init__(self) -> None:
        if self.window is None:
            return
        try:
            size, is_duration = time_arguments.length(self.window, "The window")
        except DataError as error:
            raise ModelError(str(error)) from None
        if not isinstance(self.window, str) or not is_duration:
            object.__setattr__(self, "window", f"{size!r}s" if is_duration else size)

    def length(self, data: Observations) -> float:
        """The window in the unit of `data.times`. It is infinite if each window reaches back to the last reading."""
        if self.window is None:
            return _even_step(data.transitions()[2])
        size, is_duration = time_arguments.length(self.window, "The window")
        if is_duration and data.clock.unit is None:
            raise DataError(
                f"The window is the duration {self.window!r}, but the times have no unit. Give the window "
                "as a number, or name the unit with time_unit= (--time-unit)."
            )
        if is_duration:
            size /= time_arguments.SECONDS[data.clock.unit_name]
        steps = np.diff(data.times, prepend=-np.inf)
        if (overlaps := np.append(False, data.linked) & (steps > 0) & (_SLACK * steps < size)).any():
            raise DataError(
                f"The window of {size:.6g} is longer than the time since the last reading at "
                f"{data.name_rows(overlaps)}, and windows may not overlap. Give a shorter one, or keep fewer rows."
            )
        return size


def _even_step(steps: np.ndarray) -> float:
    """The longest of the usual steps, if the others are whole numbers of them. Otherwise infinity."""
    steps = steps[steps > 0]
    usual = steps[steps < _SLACK * steps.min(initial=np.inf)]
    if len(usual) in (0, len(steps)):
        return np.inf
    counts = steps / usual.mean()
    is_whole = abs(counts - counts.round()) < _SLACK - 1
    return (
        float(usual.max())
        if is_whole.mean() > _MOSTLY and len(usual) > (1 - _MOSTLY) * len(steps)
        else np.inf
    )
