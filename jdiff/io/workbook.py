"""Spreadsheets. A sheet can have titles and footers as a text file does, so it is read as one."""

import csv
import datetime
import io
from typing import TYPE_CHECKING

from jdiff.errors import DataError
from jdiff.io import text
from jdiff.io.table import Table

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_FEW_ROWS = 20
"""A first sheet with fewer rows may be notes about a later one. A higher limit has more sheets parsed in vain."""
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def load(raw: bytes, sheet: str | int | None, missing: frozenset[str], decimal: str | None) -> Table:
    """The table in `sheet`, given by name or position, or else in the first sheet that has one."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        matches = [title for title in titles if title == sheet] or [
            title for i, title in enumerate(titles) if str(sheet).casefold() in (title.casefold(), str(i))
        ]
        if not matches:
            raise DataError(f"The workbook has no sheet {sheet!r}. Choose one of {', '.join(titles)}.")
        return _table(book[matches[0]], missing, decimal)
    if len(titles) == 1:
        return _table(book[titles[0]], missing, decimal)

    choice = f"Choose one of {', '.join(titles)} with sheet= (--sheet)."
    tables = {}
    for title in titles:
        try:
            tables[title] = _table(book[title], missing, decimal)
        except text.NoTable:
            continue
        except DataError as error:
            raise DataError(f"In the sheet {title!r}: {error} For another sheet: {choice}") from None
        if len(tables) == 1 and len(tables[title].frame) >= _FEW_ROWS:
            break
    if not tables:
        raise DataError(f"No table of numbers was found in any of the sheets {', '.join(titles)}.")
    title, table = next(iter(tables.items()))
    if any(len(other.frame) > len(table.frame) for other in tables.values()):
        raise DataError(
            f"The sheet {title!r} has only {len(table.frame)} row(s), and a later one has more. {choice}"
        )
    table.warnings.append(f"Read the sheet {title!r}, the first with a table. {choice}")
    return table


def _table(page: "ReadOnlyWorksheet", missing: frozenset[str], decimal: str | None) -> Table:
    page.reset_dimensions()
    values = list(page.values)
    clocks = {i for row in values for i, cell in enumerate(row) if isinstance(cell, datetime.time)}
    rows = [
        [_as_text(_elapsed(cell) if i in clocks else cell) for i, cell in enumerate(row)] for row in values
    ]
    lines = io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(lines, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) for row in rows
    )
    table = text.load(lines.getvalue().encode(), missing, "\t", decimal, "row")
    table.notes[0] = f"sheet {page.title!r} of a workbook"
    return table


def _elapsed(cell: object) -> object:
    """Among clock times, one of 24 hours or more comes as a date in 1900, where spreadsheets start counting."""
    if not isinstance(cell, datetime.datetime) or cell.year > 1900:
        return cell
    # They count a 29 February in that year, which had none.
    return cell - _DAY_ZERO + datetime.timedelta(days=cell >= datetime.datetime(1900, 3, 1))


def _as_text(cell: object) -> str:
    """A cell as text. Durations become hours, minutes and seconds, with hours that run past 24."""
    if isinstance(cell, datetime.timedelta):
        minutes, microseconds = divmod(abs(cell) // datetime.timedelta(microseconds=1), 60_000_000)
        return f"{'-' * (cell.days < 0)}{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
    return "" if cell is None else " ".join(str(cell).split())
