"""Which column is which: as the user says, or by the only sensible reading."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data import cells, instants, names
from jdiff.data.table import Table
from jdiff.errors import DataError

_PART_NAMES = (
    "year|yr|yy|yyyy",
    "month|mon|mo|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "second|sec|ss",
)


def locate(table: Table, option: str, wanted: Any) -> int:
    """A column by its name, in any case, or by its position from 0."""
    columns = range(len(table.kinds)) if table.names and isinstance(wanted, str) else ()
    for titles in (
        lambda i: [table.name(i)],
        table.aliases,
        lambda i: map(" ".join, itertools.permutations(table.aliases(i), 2)),
        lambda i: [re.sub(r"\s*[(\[].*", "", table.name(i))],
    ):
        for plain in (str, lambda name: " ".join(name.split()).casefold()):
            matches = [i for i in columns if plain(wanted) in map(plain, titles(i))]
            if len(matches) > 1:
                raise DataError(
                    f"Several columns are called {wanted!r}. Give {option} as one of the positions "
                    f"{table.listing(matches)}."
                )
            if matches:
                return matches[0]
        if str(wanted).isdecimal() and int(wanted) < len(table.kinds):
            break
    if str(wanted).isdecimal() and int(wanted) < len(table.kinds):
        return int(wanted)
    raise DataError(f"There is no column {wanted!r} for {option}. The columns are {table.listing()}.")


def time_columns(table: Table, given: Any, taken: set[int], even: bool) -> tuple[int, ...]:
    """The columns that make up the time; none if the rows are simply in order.

    `taken` are the columns with another role. With `even`, the user has said that rows are evenly spaced.
    """
    if given is not None:
        return tuple(
            locate(table, "time", name) for name in (given if isinstance(given, list | tuple) else [given])
        )
    free = [i for i, kind in enumerate(table.kinds) if i not in taken and kind in ("number", "date")]
    if dated := _dated_columns(table, free, taken):
        return dated
    has_value = any(table.kinds[i] == "number" for i in taken) or any(
        _holds_quantities(table, i) for i in range(len(table.kinds))
    )
    if not even and not any(names.is_time(table.name(i)) for i in free):
        _refuse_unread_times(table, taken)
    if len(free) == 1 and not has_value and names.is_time(table.name(free[0])):
        if len(table.kinds) > 1 and not even:
            return (free[0],)
        table.warnings.append(
            f"The only numbers are those in {table.name(free[0])!r}, which were taken for the values."
        )
    if not free or (len(free) == 1 and not has_value):
        return ()
    # A capital T that wanders is a temperature.
    named = [
        i
        for i in free
        if names.is_time(table.name(i)) and (table.name(i)[:2].strip() != "T" or _is_ordered(table.sample(i)))
    ]
    if named:
        return (_only_time(table, named, even),)
    ordered = [i for i in free if not is_row_number(table, i)] if len(free) > 2 else free
    if ordered and _is_ordered(table.sample(ordered[0])):
        steps = np.diff(table.sample(ordered[0]))
        is_even = np.allclose(steps, abs(steps[:1]), rtol=1e-3, atol=0)
        if even and not is_even:
            table.warnings.append(
                f"{table.name(ordered[0])!r} is taken for the time only because it is in order. If there is no "
                "time column, say so with time=[] (--time ''). If it is the time, name it."
            )
        rivals = ordered if has_value or len(ordered) > 2 else ordered[:1]
        # Without names to go by, an even first column is all but certainly the time.
        return (_only_time(table, rivals, even, insist=bool(table.names) or not is_even),)
    if even:
        return ()
    raise DataError(
        f"None of the columns {table.listing()} looks like a time. Name it with time= (--time), or give the "
        "step between rows with dt= (--dt). If each row or each column is a trajectory, add "
        "trajectories='rows' or 'columns' (--trajectories)."
    )


def _dated_columns(table: Table, free: list[int], taken: set[int]) -> tuple[int, ...]:
    """Those of the `free` columns that give the date and the time of day, if any do."""
    dated = [i for i in free if table.kinds[i] == "date"]
    clocks = [i for i in dated if cells.CLOCK.fullmatch(_first(table, i))]
    days = [i for i in dated if i not in clocks]
    if len(days) > 1:
        # A date that is the same in all rows tells when the file was made.
        days = [i for i in days if table.frame[i].iloc[:5000].nunique() > 1] or days
    if not days and (parts := _date_parts(table, free, taken)):
        return (*parts, clocks[0]) if clocks and len(parts) == 3 else parts
    numbered = [i for i in free[:2] if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", _first(table, i))]
    for day in (days or numbered)[:1]:
        if not _is_whole_days(table, day):
            break
        if clocks:
            return day, clocks[0]
        is_hour = day + 1 in free and re.fullmatch("time|hour|hr|hhmm(ss)?", table.name(day + 1).lower())
        if is_hour and not table.frame[day].iloc[:5000].is_unique and clock_digits(table.sample(day + 1)):
            return day, day + 1
    return tuple((days or clocks)[:1])


def clock_digits(numbers: np.ndarray) -> int:
    """2, 4 or 6 if these are times of day written as HH, HHMM or HHMMSS, and otherwise 0."""
    if not len(numbers) or numbers.min() < 0 or np.any(numbers % 1) or numbers.max() > 240_000:
        return 0
    if numbers.max() <= 24:
        return 2
    digits = 4 if numbers.max() <= 2400 else 6
    return digits if np.all(numbers % 100 < 60) and (digits == 4 or np.all(numbers // 100 % 100 < 60)) else 0


def _refuse_unread_times(table: Table, taken: set[int]) -> None:
    """A column of text that is called a time, or has a year in it, must not be passed over for the rows' order."""
    for i, kind in enumerate(table.kinds):
        if kind != "text" or i in taken:
            continue
        example, is_named = _first(table, i), names.is_time(table.name(i))
        has_year = re.search(r"\d\D+(1[89]|20)\d\d\b|\b(1[89]|20)\d\d\D+\d", example)
        if (is_named and re.search(r"\d", example)) or (has_year and table.frame[i].iloc[:50].is_unique):
            raise DataError(
                f"Times such as {example!r} in {table.name(i)!r} are in a form that jdiff does not know. Write them "
                "as 1995-12-31 23:59, or if the rows are evenly spaced and oldest first, give the step with dt= (--dt)."
            )


def _only_time(table: Table, candidates: list[int], even: bool, insist: bool = True) -> int:
    """The one of `candidates` that can be the time. If several can, ask, or without `insist` warn."""
    running = [i for i in candidates if _runs_on(table.sample(i))]
    if even or not running:
        return candidates[0]
    # Of columns named as times, one with repeats, such as a year beside a decimal year, is too coarse.
    first = running[0] if names.is_time(table.name(candidates[0])) else candidates[0]
    rivals = [
        i
        for i in running
        if i != first
        and not (
            _are_proportional(table, first, i)
            if names.is_time(table.name(i))
            else names.is_measured(table.name(i))
        )
    ]
    if rivals:
        message = f"Any of the columns {table.listing([first, *rivals])} could be the time. Choose one with time= (--time)."
        if insist:
            raise DataError(message)
        table.warnings.append(f"{message} The first was taken.")
    return first


def _runs_on(values: np.ndarray) -> bool:
    """Whether nearly all steps go one way."""
    steps = np.diff(values)
    return len(steps) > 1 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def _are_proportional(table: Table, one: int, other: int) -> bool:
    """Whether two columns are the same time in different units."""
    first, second = np.diff(table.sample(one)), np.diff(table.sample(other))
    return (
        len(first) == len(second)
        and np.allclose(first / first.sum(), second / second.sum(), rtol=0.01, atol=0)
        and first.sum() * second.sum() > 0
    )


def _date_parts(table: Table, free: list[int], taken: set[int]) -> tuple[int, ...]:
    """Columns from the year down, by their names or, where years repeat, by their numbers."""
    parts: list[int] = []
    for form in _PART_NAMES:
        found = [
            i
            for i, kind in enumerate(table.kinds)
            if (i in free or (len(parts) == 1 and kind == "text"))
            and i not in parts
            and re.fullmatch(form, table.name(i).lower())
        ]
        if not found:
            break
        parts.append(found[0])
    if len(parts) == 1:
        parts += [
            i for i in range(len(table.kinds)) if i not in taken and i != parts[0] and part_of_year(table, i)
        ][:1]
    if len(parts) > 1:
        return tuple(parts)
    for year in free[:2]:
        stamp = table.sample(year)
        if len(stamp) and np.all((stamp % 1 == 0) & (stamp > 1000) & (stamp < 2400)):
            break
    else:
        return ()
    parts = [year]
    for column, (least, most) in enumerate(((1, 12), (1, 31), (0, 24), (0, 59), (0, 60)), year + 1):
        if np.all(np.diff(stamp)) or column >= len(table.kinds) or column in taken:
            break
        if len(parts) == 1 and is_month_name(table, column):
            part = month_numbers(table.frame[column].iloc[:5000])
        else:
            part = table.sample(column)
        if len(part) != len(stamp) or np.any((part % 1 != 0) | (part < least) | (part > most)):
            break
        stamp = 100 * stamp + part
        # Numbers that start again after 4 are no months.
        if len(parts) == 1 and np.ptp(stamp) > 50 and part.max() < 12:
            break
        parts.append(column)
    return tuple(parts) if len(parts) > 1 and _is_ordered(stamp) else ()


def part_of_year(table: Table, column: int) -> str | None:
    """ "quarter" or "day", if the column's name says that it counts those within the year."""
    name = "".join(names.words(table.name(column)))
    if re.fullmatch("doy|yday|jday|dayofyear|julianday|day", name):
        return "day"
    return "quarter" if re.fullmatch("q|qtr|quarter", name) else None


def month_numbers(column: pd.Series) -> np.ndarray:
    """English names of months as 1 to 12, and NaN for other cells."""
    numbers = {name: number for number, name in enumerate(cells.MONTHS, 1)}
    return (
        column.astype("string").str.strip().str[:3].str.lower().map(numbers).to_numpy(float, na_value=np.nan)
    )


def is_month_name(table: Table, column: int) -> bool:
    return table.kinds[column] == "text" and _first(table, column)[:3].lower() in cells.MONTHS


def zone_column(table: Table, when: tuple[int, ...]) -> int | None:
    """The column just after the time, if it names each row's zone."""
    column = when[-1] + 1
    is_text = column < len(table.kinds) and table.kinds[column] == "text"
    return column if is_text and _first(table, column) in instants.ZONES else None


def _is_whole_days(table: Table, column: int) -> bool:
    return (
        not table.frame[column]
        .iloc[:200]
        .astype(str)
        .str.contains(r":(?!00(?::00)?$)|[1-9]\d?:|:0[1-9]")
        .any()
    )


def _holds_quantities(table: Table, column: int) -> bool:
    """Whether a column of text is one of numbers with their unit."""
    if table.kinds[column] != "text":
        return False
    return bool(
        np.mean([cells.has_unit(str(cell).strip()) for cell in table.frame[column].iloc[:100].dropna()] or 0)
        > 0.5
    )


def _first(table: Table, column: int) -> str:
    column_cells = table.frame[column]
    head = column_cells.iloc[:100].dropna()
    return str(next(iter(head if len(head) else column_cells.dropna()), "")).strip()


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9 and steps.any()) if len(steps) else True


def is_row_number(table: Table, column: int) -> bool:
    """The nameless counter that pandas and R write in front of a table."""
    return (
        column == 0
        and bool(table.names and not table.names[0])
        and bool(np.all(np.diff(table.sample(0)) == 1))
    )


def value_column(table: Table, given: Any, taken: set[int]) -> int:
    if given is not None:
        return locate(table, "value", given)
    free = [
        i
        for i, kind in enumerate(table.kinds)
        if i not in taken and (kind == "number" or _holds_quantities(table, i))
    ]
    if not free:
        others = [
            f" Column {table.listing([i])} "
            + (f"holds text such as {_first(table, i)!r}." if _first(table, i) else "is empty.")
            for i in range(len(table.kinds))
            if i not in taken
        ]
        raise DataError(
            f"None of the columns {table.listing()} has numbers to be the values.{''.join(others[:3])} Correct the "
            "file, or name the column with value= (--value)."
        )
    if len(free) > 1:
        free = [
            i for i in free if not is_row_number(table, i) and len(np.unique(table.sample(i))) > 1
        ] or free
    named = [i for i in free if table.name(i).lower() == "value"]
    rest = [i for i in free[1:] if not looks_like_errors(table, i, free[0])]
    if rest and len(named) != 1:
        raise DataError(
            f"Any of the columns {table.listing(free)} could hold the values. Choose one with value= (--value). "
            "Name one that labels trajectories with group= (--group), or if each row or each column is a "
            "trajectory, add trajectories='rows' or 'columns' (--trajectories)."
        )
    return (named or free)[0]


def looks_like_errors(table: Table, column: int, value: int) -> bool:
    """By its name, or as the small positive third column of a file without names."""
    if table.kinds[column] != "number":
        return False
    if (
        _first(table, column).startswith("(")
        and not _first(table, value).startswith("(")
        and column == value + 1
    ):
        return bool(table.frame[column].iloc[:200].astype("string").str.startswith("(").all())
    if table.names:
        return names.is_error(table.name(column))
    errors, values = table.sample(column), table.sample(value)
    if (len(table.kinds), value, column) != (3, 1, 2) or not len(errors) or not len(values):
        return False
    return bool(errors.min() > 0 and np.any(errors % 1) and np.median(errors) < values.std() / 2)
