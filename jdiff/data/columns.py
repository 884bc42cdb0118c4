"""Which column is which: as the user says, or by the only sensible reading."""

import re
from typing import Any

import numpy as np

from jdiff.data import cells
from jdiff.data.table import Table
from jdiff.errors import DataError

_TIME_NAME = re.compile(
    r"t|ts|m?jd|hjd|bjd|(.*[\W_])?(date|time|datetime|timestamp|age|years?|days?|epoch)([\W_].*)?"
)
_ERROR_NAME = re.compile(r"e_.*|(.*[\W_])?(sd|se|std|stdev|unc|uncertainty)([\W_].*)?|.*err(or)?s?([\W_].*)?")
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
    names = table.names or ()
    for same in (lambda name: name == wanted, lambda name: name.casefold() == str(wanted).strip().casefold()):
        matches = [i for i, name in enumerate(names) if isinstance(wanted, str) and same(name)]
        if len(matches) > 1:
            raise DataError(f"Several columns are called {wanted!r}. Give {option} as a position: {matches}.")
        if matches:
            return matches[0]
    if str(wanted).isdecimal() and int(wanted) < len(table.kinds):
        return int(wanted)
    raise DataError(f"There is no column {wanted!r} for {option}. The columns are {table.listing()}.")


def time_columns(table: Table, given: Any, taken: set[int], even: bool) -> tuple[int, ...]:
    """The columns that make up the time; none if the rows are simply in order."""
    if given is not None:
        return tuple(
            locate(table, "time", name) for name in (given if isinstance(given, list | tuple) else [given])
        )
    free = [i for i, kind in enumerate(table.kinds) if i not in taken and kind in ("number", "date")]
    dated = [i for i in free if table.kinds[i] == "date"]
    if dated:
        clocks = [i for i in dated if cells.CLOCK.fullmatch(str(table.frame[i].dropna().iloc[0]).strip())]
        days = [i for i in dated if i not in clocks]
        return (
            (*days[:1], *clocks[:1])
            if days and ":" not in _first(table, days[0])
            else tuple((days or clocks)[:1])
        )
    parts: list[int] = []
    for form in _PART_NAMES:
        found = [i for i in free if i not in parts and re.fullmatch(form, table.name(i).lower())]
        if not found:
            break
        parts.append(found[0])
    if len(parts) > 1:
        return tuple(parts)
    if not free or (len(free) == 1 and not any(table.kinds[i] == "number" for i in taken)):
        return ()
    named = [i for i in free if _TIME_NAME.fullmatch(table.name(i).lower())]
    ordered = [i for i in free if not is_row_number(table, i)][:1] if len(free) > 2 else free[:1]
    if candidates := named or [i for i in ordered if _is_ordered(table.sample(i))]:
        steps = np.diff(table.sample(candidates[0]))
        if even and not named and len(steps) and not np.allclose(steps, abs(steps[0]), rtol=1e-3, atol=0):
            table.warnings.append(
                f"{table.name(candidates[0])!r} is taken for the time only because it is in order. If there is no "
                "time column, say so with time=[] (--time ''). If it is the time, name it."
            )
        return (candidates[0],)
    if even:
        return ()
    raise DataError(
        f"None of the columns {table.listing()} looks like a time. Name it with time= (--time), or give the "
        "step between rows with dt= (--dt). If each row or each column is a trajectory, add "
        "trajectories='rows' or 'columns' (--trajectories)."
    )


def _first(table: Table, column: int) -> str:
    return str(table.frame[column].dropna().iloc[0])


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
    free = [i for i, kind in enumerate(table.kinds) if i not in taken and kind == "number"]
    if not free:
        raise DataError(
            f"None of the columns {table.listing()} is left to hold the values. Name it with --value."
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
    if table.names:
        return _ERROR_NAME.fullmatch(table.name(column).lower()) is not None
    errors, values = table.sample(column), table.sample(value)
    if (len(table.kinds), value, column) != (3, 1, 2) or not len(errors) or not len(values):
        return False
    return bool(errors.min() > 0 and np.any(errors % 1) and np.median(errors) < values.std() / 2)
