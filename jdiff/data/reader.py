"""`read`: a data file as `Observations`, with an account of what was kept and dropped."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data import cells, checks, columns, dates
from jdiff.data import table as tables
from jdiff.data.clock import Clock, as_numbers, naive
from jdiff.data.filenames import FilePath, as_path
from jdiff.data.observations import Observations, Source, even_times, group_codes, name_rows
from jdiff.data.table import Table
from jdiff.errors import DataError

DUPLICATES = ("error", "first", "last", "mean", "keep")

_SENTINELS = (
    99,
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    999999,
    9.99,
    1e20,
    1e30,
    32768,
)


def read(
    path: FilePath,
    *,
    time: Any = None,
    value: str | int | None = None,
    error: str | int | None = None,
    group: str | int | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    start: Any = None,
    end: Any = None,
    age: bool = False,
    duplicates: str = "error",
    missing: Any = None,
    log: bool = False,
    trajectories: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read delimited text (plain, gzip or zip), xlsx, Parquet or npy.

    Whatever the file makes clear is detected. Whatever it leaves open raises a `DataError` that names the
    option to set. The result's `source.notes` say what was read and what was dropped.

    Args:
        path: the file.
        time, value, error, group: columns, by name in any case or by position from 0. `time` may list a
            date and a clock column, or columns from the year down to the second. An empty list says that
            there is none.
        dt: take the rows as evenly spaced by this step, whatever the time column says.
        time_unit: "year", "day", "hour", "minute" or "second". By default dates become years if the median
            step is a day or more, and seconds otherwise.
        start, end: keep only the rows between these dates or numbers of the time column, both included.
        age: the time column counts backwards.
        duplicates: what to do with several values at one time: "error", "first", "last" (in the file's
            order), "mean", or "keep" for a model that allows them.
        missing: further marks for a missing value, such as -99.99. An empty list says that there are none.
        log: take the natural logarithm of the values.
        trajectories: "rows" or "columns", if each of them is a trajectory.
        dayfirst: whether 01/02/2020 is the first of February.
        separator, decimal, encoding, sheet: override what is detected.
    """
    for name, given, allowed in (
        ("duplicates", duplicates, DUPLICATES),
        ("trajectories", trajectories, (None, "rows", "columns")),
        ("decimal", decimal, (None, ".", ",")),
    ):
        if given not in allowed:
            raise DataError(
                f"{name} cannot be {given!r}. Choose one of {', '.join(repr(a) for a in allowed if a)}."
            )
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
        raise DataError(f"separator cannot be {separator!r}. Give one character, 'tab' or 'space'.")
    marks = (
        None if missing is None else [str(mark) for mark in np.atleast_1d(np.array(missing, dtype=object))]
    )
    table = tables.load(as_path(path), cells.missing_marks(marks or ()), separator, decimal, encoding, sheet)
    chosen = {"time": time, "value": value, "error": error, "group": group}
    data = from_table(table, chosen, dt, time_unit, (start, end), age, marks, trajectories, dayfirst)
    data = _without_duplicates(data, duplicates)._with(name=as_path(path).name)
    return logarithm(data) if log else data


def from_table(
    table: Table,
    chosen: dict[str, Any],
    dt: float | None = None,
    time_unit: str | None = None,
    window: tuple[Any, Any] = (None, None),
    age: bool = False,
    marks: list[str] | None = None,
    trajectories: str | None = None,
    dayfirst: bool | None = None,
) -> Observations:
    roles = {k: columns.locate(table, k, v) for k, v in chosen.items() if v is not None and k != "time"}
    if trajectories and roles:
        raise DataError(
            f"With trajectories={trajectories!r} every cell is a value. Leave out {', '.join(roles)}."
        )
    when: tuple[int, ...] = ()
    if trajectories != "rows":
        when = columns.time_columns(table, chosen.get("time"), set(roles.values()), bool(dt or trajectories))
    stamps = dates.parse(table, when, dayfirst, plain=age) if when else None
    rows = table.frame.index.to_numpy()
    time_name = " ".join(table.name(i) for i in when) if when and table.names else "age" if age else "time"
    table.notes.append(f"time: {table.listing(when)}" if when else "time: the order of the rows")

    groups: np.ndarray | None
    unread_errors = None
    if trajectories:
        values, groups, source_rows = _unstack(table, trajectories, when)
        stamps, rows = None if stamps is None else stamps[source_rows], rows[source_rows]
        errors, value_name = None, "value"
    else:
        roles["value"] = columns.value_column(table, chosen.get("value"), {*roles.values(), *when})
        if len({*roles.values(), *when}) < len(roles) + len(when):
            raise DataError(
                "One column was chosen for two roles. Give time, value, error and group their own."
            )
        table.notes[-1] += "".join(f"; {role}: {table.listing([i])}" for role, i in roles.items())
        values = table.measurements(roles["value"])
        errors = table.measurements(roles["error"]) if "error" in roles else None
        groups = _groups(table, roles["group"]) if "group" in roles else None
        value_name = table.name(roles["value"]) if table.names else "value"
        if spare := [
            i
            for i in range(len(table.kinds))
            if i not in {*roles.values(), *when} and table.kinds[i] != "missing"
        ]:
            table.notes.append(f"not used: {table.listing(spare)}")
            if errors is None:
                unread_errors = next(
                    (i for i in spare if columns.looks_like_errors(table, i, roles["value"])), None
                )

    if stamps is None:
        stamps = even_times(len(values), dt or 1.0, groups)
        if dt is None:
            table.notes.append("rows are taken to be one time unit apart; set the step with dt= (--dt)")
    if age and stamps.dtype.kind == "M":
        raise DataError("age=True is for a column of ages, but this one holds dates. Leave it out.")
    inside = _inside(stamps, *window)
    if not inside.all():
        table.notes.append(f"dropped {np.sum(~inside):,} rows outside start and end")
        values, stamps, rows = values[inside], stamps[inside], rows[inside]
        errors, groups = (None if array is None else array[inside] for array in (errors, groups))
    if marks is None:
        _refuse_sentinels(values, rows, table.row_word)

    stated = dates.unit_in(time_name) if stamps.dtype.kind in "iuf" and dt is None else None
    if stamps.dtype.kind in "iu" and abs(stamps).max() > 2**53:
        stamps = stamps - stamps.min()
    times, clock = as_numbers(stamps, time_unit or stated, groups)
    if age:
        times, clock = -times, replace(clock, age=True)
    elif when and table.names and "age" in time_name.lower().replace("_", " ").split():
        table.warnings.append(f"The time column is called {time_name!r}. If it counts backwards, add --age.")
    if when and dt is None and clock.origin is None and "date" in time_name.lower():
        table.warnings.append(
            f"{time_name!r} holds plain numbers. For a spreadsheet's dates, add --time-unit day."
        )
    if dt is not None:
        times, clock, time_name = _respaced(times, dt, groups, table.warnings), Clock(time_unit), "time"

    source = Source("", value_name, time_name, table.row_word, (), tuple(table.warnings), unread_errors)
    data = Observations._from_arrays(values, times, errors, groups, rows, clock, source)
    if len(data) < len(values):
        table.notes.append(f"dropped {len(values) - len(data):,} rows with a missing value or time")
    return data._with(notes=tuple(table.notes))


def _respaced(times: np.ndarray, dt: float, groups: np.ndarray | None, warnings: list[str]) -> np.ndarray:
    """Even times for the rows in the file's order. All that `times` decides is whether the newest comes first."""
    known = pd.Series(times).dropna()
    steps = (known if groups is None else known.groupby(groups[known.index])).diff()
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if rises and falls:
        warnings.append(
            "The time column both rises and falls, but with dt= (--dt) rows are taken in the file's order. "
            "To order them by time, sort the file or leave dt out."
        )
    order = slice(None, None, -1 if falls > rises else 1)
    return even_times(len(times), dt, None if groups is None else groups[order])[order]


def logarithm(data: Observations) -> Observations:
    if (data.values <= 0).any():
        raise DataError(
            f"The value is zero or negative at {data.name_rows(data.values <= 0)}, so it has no logarithm. "
            "Leave out log (--log), or exclude those rows with start and end."
        )
    errors = None if data.errors is None else data.errors / data.values
    return data._with(values=np.log(data.values), errors=errors, value=f"log {data.source.value}")


def _groups(table: Table, column: int) -> np.ndarray:
    labels, words = table.frame[column], cells.words_and_numbers(table.missing)[0]
    codes = group_codes(
        table.labels(column)
        if labels.dtype.kind in "iuf"
        else cells.as_text(labels, words).to_numpy(object, na_value=None)
    )
    if (unlabelled := np.isnan(codes)).any():
        where = name_rows(table.frame.index.to_numpy()[unlabelled], table.row_word)
        table.warnings.append(
            f"Dropped {where}, where the group is empty or a mark for missing data, such as NA or none. "
            "To keep them, give them another label."
        )
    return codes


def _unstack(table: Table, by: str, when: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every numeric cell, its trajectory, and its row in the table."""
    kept = [i for i, kind in enumerate(table.kinds) if kind in ("number", "missing") and i not in when]
    kept = [i for i in kept if not columns.is_row_number(table, i)]
    if not kept:
        raise DataError(
            "No column of numbers is left for the trajectories. Check the file with jdiff inspect."
        )
    matrix = np.column_stack([table.measurements(i) for i in kept])
    row, column = np.indices(matrix.shape).reshape(2, -1)
    table.notes[-1] = f"one trajectory per {by[:-1]}" + (f"; {table.notes[-1]}" if when else "")
    return matrix.ravel(), (row if by == "rows" else column).astype(float), row


def _inside(stamps: np.ndarray, start: Any, end: Any) -> np.ndarray:
    """Rows without a time count as inside, and are dropped later as missing."""
    inside = np.ones(len(stamps), dtype=bool)
    axis = stamps / np.timedelta64(1, "s") if stamps.dtype.kind == "m" else stamps
    for name, bound in (("start", start), ("end", end)):
        if bound is None:
            continue
        try:
            limit = _date_limit(bound, name == "end") if stamps.dtype.kind == "M" else float(bound)
        except (TypeError, ValueError):
            form = "a date such as 1995-12-31" if stamps.dtype.kind == "M" else "a number"
            raise DataError(f"{name} is {bound!r}. Give {form}, as in the time column.") from None
        inside &= ~(axis < limit if name == "start" else axis > limit)
    if not (inside & ~pd.isna(axis)).any() and not inside.all():
        raise DataError(
            f"No row lies between start={start} and end={end}: the times run from {np.nanmin(axis)} to "
            f"{np.nanmax(axis)}. Widen them, with the smaller as start."
        )
    return inside


def _date_limit(bound: Any, is_end: bool) -> np.datetime64:
    """An end such as "1995" or "1995-12-31" includes all of that year or day."""
    text = str(bound)
    if not text[:4].isdecimal():
        raise ValueError(text)
    stamp = pd.Period(text).end_time if is_end and ":" not in text else pd.Timestamp(text)
    return naive([stamp])[0].astype("datetime64[us]")


def _refuse_sentinels(values: np.ndarray, rows: np.ndarray, word: str) -> None:
    finite = values[np.isfinite(values)]
    for extreme in (finite.min(), finite.max()) if len(finite) else ():
        if abs(extreme) in _SENTINELS and len(rest := finite[finite != extreme]) > 2:
            gap = min(abs(extreme - rest.min()), abs(extreme - rest.max()))
            if gap > np.ptp(rest) / 4 or extreme <= -99 < 0 <= rest.min():
                raise DataError(
                    f"The value {extreme:g} at {name_rows(rows[values == extreme], word)} lies far from the "
                    f"others and looks like a mark for missing data. If it is, pass missing={extreme:g} "
                    f"(--missing={extreme:g}). If it is real, pass missing=[] (--missing=NA)."
                )


def _without_duplicates(data: Observations, rule: str) -> Observations:
    if rule == "error":
        checks.require_distinct_times(data)
    later = checks.repeats(data)
    if rule == "keep" or not later.any():
        return data
    first = np.flatnonzero(~later)
    counts = np.diff(first, append=len(data))
    kept = first + counts - 1 if rule == "last" else first
    values, errors = data.values[kept], None if data.errors is None else data.errors[kept]
    if rule == "mean":
        values = np.add.reduceat(data.values, first) / counts
        errors = None if data.errors is None else np.sqrt(np.add.reduceat(data.errors**2, first)) / counts
    note = f"dropped {later.sum():,} rows with a repeated time, keeping the {rule}"
    source = replace(data.source, notes=(*data.source.notes, note))
    groups = None if data.groups is None else data.groups[kept]
    return Observations._from_arrays(
        values, data.times[kept], errors, groups, data.rows[kept], data.clock, source
    )
