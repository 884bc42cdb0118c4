"""`read`: a data file as `Observations`, with an account of what was kept and dropped."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdiff.data import checks, containers, names, suitability
from jdiff.data.clock import Clock, as_numbers, on_calendar
from jdiff.data.observations import Observations, Source, even_step, even_times, group_codes, name_rows
from jdiff.errors import DataError
from jdiff.io import cells, columns, dates, formats, time_columns, wide, window
from jdiff.io.table import Table
from jdiff.runtime.filenames import FilePath, as_path

DUPLICATES = ("error", "first", "last", "mean", "keep")

_SENTINELS = (
    9.99,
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
    1e20,
    1e30,
    32768,
)


@dataclass(frozen=True)
class Selection:
    """The arguments of `read` that say which series to take from a table, and what its times mean."""

    time: Any = None
    value: Any = None
    error: Any = None
    group: str | int | None = None
    dt: Any = None
    time_unit: str | None = None
    calendar: str | None = None
    start: Any = None
    end: Any = None
    age: bool = False
    trajectories: str | None = None
    dayfirst: bool | None = None
    has_marks: bool = False
    """The user has said which values are missing, so none is suspected of being a mark."""
    covariates: tuple[str | int, ...] = ()


class _Series(NamedTuple):
    """One entry for each value. `stamps` are the times as the table gives them, if it does."""

    values: np.ndarray
    stamps: np.ndarray | None
    rows: np.ndarray
    groups: np.ndarray | None = None
    errors: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = {}

    def where(self, kept: np.ndarray) -> "_Series":
        arrays: list[Any] = [None if array is None else array[kept] for array in self[:-1]]
        covariates: Any = {name: column[kept] for name, column in self.covariates.items()}
        return _Series(*arrays)._replace(covariates=covariates)


def read(
    path: FilePath,
    *,
    time: Any = None,
    value: Any = None,
    error: Any = None,
    group: str | int | None = None,
    covariates: Any = None,
    dt: Any = None,
    time_unit: str | None = None,
    calendar: str | None = None,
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
    """Read delimited text (plain, gzip or zip), xlsx, Parquet, npy, netCDF or JSON.

    Whatever the file makes clear is detected. Whatever it leaves open raises a `DataError` that names the
    option to set. The result's `source.notes` say what was read and what was dropped.

    Args:
        path: the file.
        time, value, error, group: columns, by name in any case or by position from 0. `time` may list a
            date and a clock column, or columns from the year down to the second. An empty list says that
            there is none. `value` may list the components of a vector, and `error` then one column for each.
        covariates: further columns, for `terms.Covariate` or your own equation. Each keeps the name that it is
            given here.
        dt: take the rows as evenly spaced by this step, whatever the time column says: a number, or a duration
            such as "15min".
        time_unit: "year", "day", "hour", "minute" or "second". By default dates become years if the median
            step is a day or more, and seconds otherwise.
        calendar: "business" if closed days and nights take no time, as for prices.
        start, end: keep only the rows between these times, both included: dates, numbers of the time column, or
            durations since time zero.
        age: the time column counts backwards.
        duplicates: what to do with several values at one time: "error", "first", "last" (in the file's
            order), "mean", or "keep" for a model that allows them.
        missing: further marks for a missing value, such as -99.99, or ">" for all upper limits. An
            empty list says that there are none.
        log: take the natural logarithm of the values.
        trajectories: "rows" or "columns", if each of them is a trajectory.
        dayfirst: whether 01/02/2020 is the first of February.
        separator, decimal, encoding, sheet: override what is detected.

    Returns:
        `Observations`, whose arrays have one entry for each row that was kept.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("level.csv").write_text("date,level\\n2020-01-01,1.5\\n2020-01-02,1.7\\n2020-01-04,1.6\\n")
        >>> data = jdiff.read("level.csv", time_unit="day")
        >>> np.diff(data.times), data.values
        (array([1., 2.]), array([1.5, 1.7, 1.6]))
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
    table = formats.load(as_path(path), cells.missing_marks(marks or ()), separator, decimal, encoding, sheet)
    wanted = Selection(
        time,
        value,
        error,
        group,
        dt,
        time_unit,
        calendar,
        start,
        end,
        age,
        trajectories,
        dayfirst,
        marks is not None,
        () if covariates is None else tuple(np.atleast_1d(np.array(covariates, dtype=object))),
    )
    data = from_table(table, wanted)
    data = _without_duplicates(data, duplicates)._with(name=as_path(path).name)
    return logarithm(data) if log else data


def from_table(table: Table, wanted: Selection) -> Observations:
    series, source, stated_unit = _extracted(table, wanted)
    step, even_clock = even_step(1.0 if wanted.dt is None else wanted.dt, wanted.time_unit)
    if series.stamps is None:
        series = series._replace(stamps=even_times(len(series.values), step, series.groups))
        stated_unit = even_clock.unit
        if wanted.dt is None:
            table.notes.append("rows are taken to be one time unit apart; set the step with dt= (--dt)")
    assert series.stamps is not None
    if wanted.age and series.stamps.dtype.kind == "M":
        raise DataError("age=True is for a column of ages, but this one holds dates. Leave it out.")
    inside = window.inside(series.stamps, wanted.start, wanted.end, wanted.time_unit or stated_unit)
    if not inside.all():
        table.notes.append(f"dropped {np.sum(~inside):,} rows outside start and end")
        series = series.where(inside)
    if not wanted.has_marks:
        for column in (*series.values.reshape(len(series.rows), -1).T, *series.covariates.values()):
            _refuse_sentinels(column, series.rows, table.row_word)

    times, clock = _time_axis(series, wanted, source.time, stated_unit, table.warnings)
    if wanted.dt is not None:
        times = _respaced(times, step, series.groups, table.warnings)
        clock = even_clock
        source = replace(source, time="time")
    times, clock = on_calendar(wanted.calendar, times, clock, series.values, series.groups)

    data = Observations._from_arrays(
        series.values, times, series.errors, series.groups, series.rows, clock, source, series.covariates
    )
    if len(data) < len(series.values):
        table.notes.append(f"dropped {len(series.values) - len(data):,} rows with a missing value or time")
    if closed := suitability.closed_periods(data):
        table.notes.append(
            f"the rows stop for {closed}; if those take no time, add calendar='business' (--calendar business)"
        )
    return data._with(notes=tuple(table.notes), warnings=(*table.warnings, *data.source.warnings))


def _extracted(table: Table, wanted: Selection) -> tuple[_Series, Source, str | None]:
    """The cells that make the series, what they are called, and the unit of time that the header states."""
    values, errors = _listed("value", wanted.value), _listed("error", wanted.error)
    if len(errors) > 1 and len(errors) != len(values):
        raise DataError("Give one column of errors for all the values, or one for each column of values.")
    given = values | errors | {"group": wanted.group}
    roles = {role: columns.locate(table, role, name) for role, name in given.items() if name is not None}
    covariates = {
        name if isinstance(name, str) or not table.names else table.name(i): i
        for name in wanted.covariates
        for i in [columns.locate(table, "a covariate", name)]
    }
    roles |= {f"covariate {name}": i for name, i in covariates.items()}
    if wanted.trajectories and roles:
        raise DataError(
            f"With trajectories={wanted.trajectories!r} every cell is a value. Leave out {', '.join(roles)}."
        )
    rows = table.frame.index.to_numpy()
    source = Source(row_word=table.row_word)
    may_be_grid = not roles and wanted.trajectories != "columns" and not wanted.age and wanted.time != []
    if may_be_grid and (grid := wide.calendar_grid(table)) is not None:
        return _Series(grid[0], grid[1], rows[grid[2]]), source, None

    when: tuple[int, ...] = ()
    if wanted.trajectories != "rows":
        is_even = wanted.dt is not None or bool(wanted.trajectories)
        when = time_columns.find(table, wanted.time, set(roles.values()), is_even)
    stamps = dates.parse(table, when, wanted.dayfirst, plain=wanted.age) if when else None
    time_name = (
        " ".join(table.name(i) for i in when) if when and table.names else "age" if wanted.age else "time"
    )
    source = replace(source, time=time_name)
    unit = names.unit_in(time_name) or (names.unit_in(table.unit(when[0])) if when else None)
    table.notes.append(f"time: {table.listing(when)}" if when else "time: the order of the rows")
    if wanted.trajectories:
        found, groups, places = wide.trajectories(table, wanted.trajectories, when)
        return _Series(found, None if stamps is None else stamps[places], rows[places], groups), source, unit

    roles["value"] = columns.value_column(table, values.get("value"), {*roles.values(), *when})
    used = {*roles.values(), *when}
    if len(used) < len(roles) + len(when):
        raise DataError(
            "One column was chosen for two roles. Give time, value, error, group and each covariate their own."
        )
    table.notes[-1] += "".join(f"; {role}: {table.listing([i])}" for role, i in roles.items())
    codes, group_names = _groups(table, roles["group"]) if "group" in roles else (None, ())
    source = replace(source, group_names=group_names)

    def measured(listed: Mapping[str, Any]) -> np.ndarray:
        found = [table.measurements(roles[role]) for role in listed]
        return found[0] if len(values) < 2 else np.column_stack(found * (len(values) // len(found)))

    series = _Series(
        measured(values or {"value": None}),
        stamps,
        rows,
        codes,
        measured(errors) if errors else None,
        {str(name): table.measurements(i) for name, i in covariates.items()},
    )
    spare = [i for i, kind in enumerate(table.kinds) if i not in used and kind != "missing"]
    if spare:
        table.notes.append(f"not used: {table.listing(spare)}")
    if len(values) > 1:
        titles = [table.name(roles[role]) for role in values] if table.names else []
        titles = (
            titles if all(titles) and len(set(titles)) == len(values) else containers.numbered(len(values))
        )
        return series, replace(source, value=", ".join(titles), columns=tuple(titles)), unit
    unread = [
        i for i in spare if "error" not in roles and columns.looks_like_errors(table, i, roles["value"])
    ]
    value_name = table.name(roles["value"]) if table.names else "value"
    return series, replace(source, value=value_name, error_column=unread[0] if unread else None), unit


def _listed(role: str, given: Any) -> dict[str, Any]:
    """One column or a list of them, under the names of their roles: value, value 2 and so on."""
    each = [] if given is None else list(np.atleast_1d(np.array(given, dtype=object)))
    return {role + f" {number}" * (number > 1): name for number, name in enumerate(each, 1)}


def _time_axis(
    series: _Series, wanted: Selection, name: str, stated_unit: str | None, warnings: list[str]
) -> tuple[np.ndarray, Clock]:
    """The times in the column called `name` as numbers that run forward."""
    stamps: Any = series.stamps
    if stamps.dtype.kind in "iu" and abs(stamps).max() > 2**53:
        stamps = stamps - stamps.min()
    is_numeric = stamps.dtype.kind in "iuf" and wanted.dt is None
    times, clock = as_numbers(
        stamps, wanted.time_unit or (stated_unit if is_numeric else None), series.groups
    )
    if is_numeric and stated_unit not in (None, clock.unit):
        warnings.append(
            f"{name!r} seems to be in {stated_unit}s. For plain numbers, time_unit= (--time-unit) converts nothing, "
            f"so they were read as {clock.unit}s."
        )
    if is_numeric and _may_be_serial_dates(name, times, clock.unit):
        warnings.append(
            f"{name!r} holds plain numbers. If they are a spreadsheet's dates, add --time-unit day."
        )
    if wanted.age:
        return -times, replace(clock, age=True)
    if names.is_age(name):
        warnings.append(f"The time column is called {name!r}. If it counts backwards, add --age.")
    return times, clock


def _may_be_serial_dates(name: str, times: np.ndarray, unit: str | None) -> bool:
    """Spreadsheets count days from 1900, so their dates from 1927 to 2036 are the numbers 10,000 to 50,000."""
    head = times[:1000][np.isfinite(times[:1000])]
    if unit is not None or not len(head):
        return False
    if "date" in name.lower():
        return not 1000 < np.median(head) < 2400
    return (
        names.is_time(name) and not names.is_age(name) and bool(head.min() > 10_000 and head.max() < 50_000)
    )


def _respaced(times: np.ndarray, dt: float, groups: np.ndarray | None, warnings: list[str]) -> np.ndarray:
    """Even times for the rows in the file's order. All that `times` decides is whether the newest comes first."""
    known = pd.Series(times).dropna()
    steps = (known if groups is None else known.groupby(groups[known.index])).diff()
    rises = (steps > 0).sum()
    falls = (steps < 0).sum()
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
    titles = tuple(f"log {name}" for name in data.source.columns)
    value = ", ".join(titles) or f"log {data.source.value}"
    return data._with(values=np.log(data.values), errors=errors, value=value, columns=titles)


def _groups(table: Table, column: int) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = table.frame[column]
    words = cells.words_and_numbers(table.missing)[0]
    codes, group_names = group_codes(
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
    return codes, group_names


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
    values = data.values[kept]
    errors = None if data.errors is None else data.errors[kept]
    if rule == "mean":
        is_seen = ~np.isnan(data.values)
        seen = np.add.reduceat(1.0 * is_seen, first)
        seen[seen == 0] = np.nan
        values = np.add.reduceat(np.nan_to_num(data.values), first) / seen
        if data.errors is not None:
            errors = np.sqrt(np.add.reduceat(np.where(is_seen, data.errors, 0.0) ** 2, first)) / seen
    note = f"dropped {later.sum():,} rows with a repeated time, keeping the {rule}"
    return data._select(kept, values=values, errors=errors)._with(notes=(*data.source.notes, note))
