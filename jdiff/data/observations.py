"""A time series, checked and in order."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data.clock import Clock, as_numbers, naive
from jdiff.errors import DataError


@dataclass(frozen=True)
class Source:
    """Where observations came from, for labels and messages."""

    name: str = ""
    value: str = "value"
    time: str = "time"
    row_word: str = "row"
    """"line" for a text file, counted from 1; "row" for an array, counted from 0."""
    notes: tuple[str, ...] = ()
    """What was read and what was dropped."""
    warnings: tuple[str, ...] = ()
    error_column: int | None = None
    """A column that looks like error bars and was not read."""


class Observations:
    """One or more trajectories of a scalar process.

    Args:
        values: the observed values. NaN marks a missing one, which makes a longer interval.
        times: numbers, dates or durations. Without `times` and `dt`, values are one time unit apart.
        dt: an even step between rows, in place of `times`.
        errors: the standard deviation of each value's measurement error, or one number for all.
        groups: a label per value. Each label is a separate trajectory of the same process.
        time_unit: "year", "day", "hour", "minute" or "second". Dates are converted to it. For numeric
            times it only names the unit.

    Attributes:
        values, times, errors, groups: read-only float64 arrays, sorted by time within each group. Labels
            that are not numbers become 0, 1, ... in order of appearance.
        rows: where each observation stood in the input.
    """

    values: np.ndarray
    times: np.ndarray
    errors: np.ndarray | None
    groups: np.ndarray | None
    rows: np.ndarray
    clock: Clock
    source: Source

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        dt: float | None = None,
        errors: Any = None,
        groups: Any = None,
        time_unit: str | None = None,
    ) -> None:
        series = _floats("values", values)
        count = len(series)
        codes = None if groups is None else group_codes(_column("groups", groups, count))
        if dt is not None and times is not None:
            raise DataError("Both times and dt were given. Pass times for uneven data, or dt for even data.")
        if times is None:
            axis, clock = even_times(count, 1.0 if dt is None else dt, codes), Clock(time_unit)
        else:
            axis, clock = as_numbers(_times(times, count), time_unit, codes)
        if errors is not None:
            errors = _floats("errors", np.full(count, errors) if np.ndim(errors) == 0 else errors, count)
        self._fill(series, axis, errors, codes, np.arange(count), clock, Source())

    @classmethod
    def _from_arrays(cls, *parts: Any) -> "Observations":
        """Takes the arguments of `_fill`, and owns the arrays from then on."""
        data = cls.__new__(cls)
        data._fill(*parts)
        return data

    def _fill(
        self,
        values: np.ndarray,
        times: np.ndarray,
        errors: np.ndarray | None,
        groups: np.ndarray | None,
        rows: np.ndarray,
        clock: Clock,
        source: Source,
    ) -> None:
        self.clock, self.source, self.rows = clock, source, rows
        for name, array in (("value", values), ("time", times), ("error", errors)):
            if array is not None and np.isinf(array).any():
                raise DataError(
                    f"The {name} is infinite at {self.name_rows(np.isinf(array))}. "
                    "Correct it, or mark it as missing (NaN, or --missing inf for a file)."
                )
        if errors is not None and (errors < 0).any():
            raise DataError(
                f"The error is negative at {self.name_rows(errors < 0)}. Errors are standard deviations: "
                "correct them, or choose another column."
            )
        keep = ~(np.isnan(values) | np.isnan(times) | (False if groups is None else np.isnan(groups)))
        if not keep.any():
            raise DataError("There are no observations: no row has both a value and a time. Check the input.")
        index: Any = slice(None) if keep.all() else np.flatnonzero(keep)
        if groups is not None:
            index = np.flatnonzero(keep)[np.lexsort((times[index], groups[index]))]
        elif (np.diff(times[index]) < 0).any():
            index = np.flatnonzero(keep)[np.argsort(times[index], kind="stable")]

        def take(array: Any) -> Any:
            if array is not None:
                array = array[index]
                array.flags.writeable = False
            return array

        self.values, self.times, self.rows = take(values), take(times), take(rows)
        self.errors, self.groups = take(errors), take(groups)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        first, last = (self.clock.format(t) for t in (self.times.min(), self.times.max()))
        return f"<Observations: {len(self):,} values of {self.source.value!r} from {first} to {last}>"

    @property
    def time_unit(self) -> str | None:
        """The unit of `times`, if it is known."""
        return self.clock.unit

    @property
    def linked(self) -> np.ndarray:
        """Whether each observation but the last is followed by one of the same trajectory."""
        return np.ones(len(self) - 1, dtype=bool) if self.groups is None else np.diff(self.groups) == 0

    def transitions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start value, end value and length of every step within a trajectory."""
        index = slice(None) if self.groups is None else self.linked
        return self.values[:-1][index], self.values[1:][index], np.diff(self.times)[index]

    def name_rows(self, mask: np.ndarray) -> str:
        """The places in the input of the observations that `mask` picks, for a message."""
        return name_rows(self.rows[mask], self.source.row_word)

    def _head(self, count: int) -> "Observations":
        columns = (self.values, self.times, self.errors, self.groups, self.rows)
        return self._from_arrays(*(a if a is None else a[:count] for a in columns), self.clock, self.source)

    def _with(self, **changes: Any) -> "Observations":
        """A copy with other `values`, `errors` or fields of `source`."""
        values, errors = changes.pop("values", self.values), changes.pop("errors", self.errors)
        source = replace(self.source, **changes)
        return self._from_arrays(values, self.times, errors, self.groups, self.rows, self.clock, source)


def name_rows(rows: np.ndarray, word: str) -> str:
    """Such as "lines 3, 8 and 12 more"."""
    rows = np.unique(rows)
    listed = ", ".join(str(row) for row in rows[:6])
    more = f" and {len(rows) - 6:,} more" if len(rows) > 6 else ""
    return f"{word}{'s' if len(rows) > 1 else ''} {listed}{more}"


def group_codes(labels: np.ndarray) -> np.ndarray:
    """Numeric labels as they are, where a float holds them, and others numbered by first appearance."""
    if labels.dtype.kind in "fb" or (labels.dtype.kind in "iu" and np.all(abs(labels) < 2**53)):
        return labels.astype(float)
    codes = pd.factorize(labels)[0]
    return np.where(codes < 0, np.nan, codes)


def even_times(count: int, dt: float, groups: np.ndarray | None) -> np.ndarray:
    """Times that start at zero in each group and advance by `dt` a row."""
    if not isinstance(dt, numbers.Real) or not 0 < dt < math.inf:
        raise DataError(f"dt must be a positive number, not {dt!r}. Give the time between rows.")
    if groups is None:
        return np.arange(count) * float(dt)
    return pd.Series(groups).groupby(groups).cumcount().to_numpy(float) * dt


def _column(name: str, given: Any, count: int | None = None) -> np.ndarray:
    try:
        array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    except ValueError:
        raise DataError(
            f"{name} has rows of different lengths. Pass one flat series, with groups=."
        ) from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(
            f"{name} must be one series, but has shape {array.shape}. "
            "Pick one column, or join the trajectories and label them with groups=."
        )
    if count is not None and len(array) != count:
        raise DataError(f"There are {count} values but {len(array)} {name}. Give one for each value.")
    return array


def _floats(name: str, given: Any, count: int | None = None) -> np.ndarray:
    array = _column(name, given, count)
    if array.dtype.kind in "cmM":
        raise DataError(f"{name} must be real numbers, not {array.dtype}. Check the order of the arguments.")
    if array.dtype.kind in "iufb":
        return array.astype(float)
    parsed = pd.to_numeric(pd.Series(array, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)
    bad = np.flatnonzero(np.isnan(parsed) & ~pd.isna(array))
    if len(bad):
        raise DataError(
            f"{name} has {array[bad[0]]!r}, which is not a number, at {name_rows(bad, 'row')}. "
            "Correct it, or use NaN for a missing one."
        )
    return parsed


def _times(given: Any, count: int) -> np.ndarray:
    if isinstance(getattr(given, "dtype", None), pd.PeriodDtype):
        given = pd.PeriodIndex(given).to_timestamp()
    if isinstance(getattr(given, "dtype", None), pd.DatetimeTZDtype):
        given = naive(given)
    array = _column("times", given, count)
    if array.dtype.kind == "M":
        return naive(array)
    if array.dtype.kind == "m":
        return array
    if pd.api.types.infer_dtype(array) == "timedelta":
        return pd.to_timedelta(array).to_numpy()
    try:
        return _floats("times", array)
    except DataError:
        try:
            return naive(pd.to_datetime(array, utc=True, format="ISO8601"))
        except (ValueError, TypeError):
            raise DataError(
                f"times such as {array[0]!r} are neither numbers nor dates. "
                "Pass numbers, datetime objects or ISO dates such as '1995-12-31'."
            ) from None
