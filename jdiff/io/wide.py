"""Tables in which every cell is a value: a row for each year, or a row or a column for each trajectory."""

import re

import numpy as np
import pandas as pd

from jdiff.data import instants, names
from jdiff.errors import DataError
from jdiff.io import cells, columns
from jdiff.io.table import Table

_MONTH_INITIALS = "jfmamjjasond"


def calendar_grid(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The values of a table of years by months or quarters, their dates, and their rows in the table.

    None if the table is not of that kind.
    """
    used = [i for i, kind in enumerate(table.kinds) if kind != "missing" or table.names]
    # A table of years has few rows, so a long one is spared the search.
    if len(used) < 3 or len(table.frame) > 10_000:
        return None
    if (found := _months_down(table, used)) is not None:
        return found
    year = next((i for i in used if table.kinds[i] == "number" and _are_years(table.sample(i))), None)
    if year is None or not (periods := _period_columns(table, year)):
        return None
    years = table.labels(year)
    matrix = np.column_stack([table.measurements(i) for i in periods])
    rows, period = np.indices(matrix.shape).reshape(2, -1)
    word = "month" if len(periods) == 12 else "quarter"
    table.notes.append(f"one series: a row for each year, and a {word} in each of {table.listing(periods)}")
    return matrix.ravel(), instants.from_parts(years[rows], 1 + period * (12 // len(periods))), rows


def _are_years(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    is_ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    return (
        len(numbers) > 0
        and is_ordered
        and bool(np.all((numbers % 1 == 0) & (numbers > cells.EARLIEST_YEAR) & (numbers < cells.LATEST_YEAR)))
    )


def _period_columns(table: Table, year: int) -> list[int]:
    width = len(table.kinds)
    if not table.names:
        filled = 1 + max(i for i, kind in enumerate(table.kinds) if kind != "missing")
        is_grid = year == 0 and (filled == 13 or (filled == 14 and _ends_in_summary(table)))
        return list(range(1, 13)) if is_grid and np.all(abs(np.diff(table.sample(0))) == 1) else []
    titles = [table.name(i).lower() for i in range(width)]
    for first in range(year + 1, width):
        if _are_months(titles[first : first + 12]):
            return list(range(first, first + 12))
        if [re.sub(r"^(q|qtr|quarter) ?", "q", title) for title in titles[first : first + 4]] == [
            "q1",
            "q2",
            "q3",
            "q4",
        ]:
            return list(range(first, first + 4))
    return []


def _are_months(titles: list[str]) -> bool:
    """By their initials, which most European languages nearly share, or by their numbers."""
    if len(titles) != 12:
        return False
    if [re.sub(r"^(m|month)?[ _]?0?", "", title) for title in titles] == [str(n) for n in range(1, 13)]:
        return True
    return sum(title[:1] == initial for title, initial in zip(titles, _MONTH_INITIALS, strict=True)) >= 9


def _ends_in_summary(table: Table) -> bool:
    """Whether the fourteenth column is the mean or the sum of the twelve before it."""
    matrix = np.column_stack([table.measurements(i) for i in range(1, 14)])
    months = matrix[:, :12]
    last = matrix[:, 12]
    error = np.minimum(abs(months.mean(1) - last), abs(months.sum(1) - last))
    # Loosely, since the cells are rounded and some years have missing months.
    return bool(np.mean(error <= 0.1 * months.std(1)) >= 0.5)


def _months_down(table: Table, used: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The transposed table: a column for each year."""
    labels = [str(cell).strip().lower() for cell in table.frame[used[0]].iloc[:12]]
    if not table.names or not _are_months(labels) or len(table.frame) > 13:
        return None
    years = pd.to_numeric(pd.Series([table.name(i) for i in used[1:]], used[1:]), errors="coerce").dropna()
    if not _are_years(years.to_numpy(float)):
        return None
    matrix = np.column_stack([table.measurements(i)[:12] for i in years.index])
    rows, column = np.indices(matrix.shape).reshape(2, -1)
    table.notes.append("one series: a row for each month, and a column for each year")
    return matrix.ravel(), instants.from_parts(years.to_numpy(float)[column], rows + 1), rows


def trajectories(table: Table, by: str, when: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every numeric cell, its trajectory, and its row in the table. Columns that label the rows are left out."""
    kept = [i for i, kind in enumerate(table.kinds) if kind in ("number", "missing") and i not in when]
    kept = [i for i in kept if not columns.is_row_number(table, i)]
    if by == "rows":
        labels = []
        while len(kept) > 2 and _labels_rows(table, kept[0]):
            labels.append(kept.pop(0))
        if labels:
            table.warnings.append(
                f"Column {table.listing(labels)} seems to label the rows, and was not read as values."
            )
    if not kept:
        raise DataError(
            "No column of numbers is left for the trajectories. Check the file with jdiff inspect."
        )
    matrix = np.column_stack([table.measurements(i) for i in kept])
    row, column = np.indices(matrix.shape).reshape(2, -1)
    table.notes[-1] = f"one trajectory per {by[:-1]}" + (f"; {table.notes[-1]}" if when else "")
    return matrix.ravel(), (row if by == "rows" else column).astype(float), row


def _labels_rows(table: Table, column: int) -> bool:
    numbers = table.sample(column)
    name = table.name(column) if table.names else ""
    if not len(numbers) or np.any(numbers % 1):
        return False
    if re.fullmatch(r"[^\d]+", name) and (
        names.is_group(name) or name.lower() in ("year", "yr", "month", "day")
    ):
        return True
    is_counter = len(numbers) > 3 and np.all(np.diff(numbers) == 1)
    return column == 0 and bool(is_counter and (_are_years(numbers) or np.any(table.sample(1) % 1)))
