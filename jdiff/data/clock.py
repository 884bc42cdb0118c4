"""What the numbers on a time axis mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jdiff.errors import DataError

SECONDS = {"year": 365.25 * 86400, "day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}


@dataclass(frozen=True)
class Clock:
    """The unit of a series' times, and the date or age that they stand for."""

    unit: str | None = None
    origin: str | None = None
    """For dated series, the ISO date at time zero."""
    age: bool = False
    """The file counted backwards, so each time is minus an age."""

    def __post_init__(self) -> None:
        if self.unit is not None and self.unit not in SECONDS:
            raise DataError(f"time_unit {self.unit!r} is unknown. Choose one of {', '.join(SECONDS)}.")

    @property
    def unit_name(self) -> str:
        return self.unit or "time unit"

    def display(self, times: np.ndarray) -> np.ndarray:
        """Times as their owner knows them: dates, ages or plain numbers."""
        if self.origin is None:
            return 0.0 - times if self.age else times
        seconds = np.asarray(times) * SECONDS[self.unit_name]
        # Over long spans a float holds no microseconds, and rounding would turn midnight into 23:59:59.
        tick = 1000 if np.max(abs(seconds), initial=0) > 1e8 else 1
        offsets = np.round(seconds * 1e6 / tick).astype(np.int64) * tick
        return np.datetime64(self.origin, "us") + offsets.astype("timedelta64[us]")

    def format(self, time: float) -> str:
        shown = self.display(np.array([time]))[0]
        return f"{shown:.10g}" if self.origin is None else str(np.datetime_as_string(shown, unit="auto"))

    def locate(self, when: Any) -> np.ndarray:
        """Numbers as they are, and dates as numbers on this axis."""
        array = np.asarray(when)
        if array.dtype.kind in "iuf":
            return array.astype(float)
        if self.origin is None:
            raise DataError(f"This series has no dates, so {when!r} is not one of its times. Give numbers.")
        try:
            dates = naive(pd.to_datetime(array.ravel(), utc=True, format="mixed"))
        except (ValueError, TypeError):
            raise DataError(f"{when!r} is not a date. Write dates as 1995-12-31.") from None
        seconds = (dates - np.datetime64(self.origin)) / np.timedelta64(1, "s")
        return (seconds / SECONDS[self.unit_name]).reshape(array.shape)


def naive(dates: Any) -> np.ndarray:
    """Dates as `datetime64`, in UTC if they have a zone."""
    index = pd.DatetimeIndex(dates)
    return (index if index.tz is None else index.tz_convert(None)).to_numpy()


def _steps_within(times: np.ndarray, groups: np.ndarray) -> np.ndarray:
    order = np.lexsort((times, groups))
    steps = np.diff(times[order])
    return steps[(np.diff(groups[order]) == 0) & ~np.isnat(steps)]


def as_numbers(times: np.ndarray, unit: str | None, groups: np.ndarray | None) -> tuple[np.ndarray, Clock]:
    """Dates and durations as float times. Dates count from the earliest, so no precision is lost."""
    if times.dtype.kind not in "mM":
        return times.astype(float, copy=False), Clock(unit)
    Clock(unit)
    known = times[~np.isnat(times)]
    if not len(known):
        return np.full(len(times), np.nan), Clock(unit)
    known.view(np.int64).sort()
    origin, second = known[0] if times.dtype.kind == "M" else None, np.timedelta64(1, "s")
    if unit is None:
        steps = (np.diff(known) if groups is None else _steps_within(times, groups)) / second
        unit = (
            "year" if steps.any() and np.median(steps[steps > 0], overwrite_input=True) >= 86400 else "second"
        )
    seconds = (times if origin is None else times - origin) / second
    seconds /= SECONDS[unit]
    return seconds, Clock(unit, None if origin is None else str(origin))
