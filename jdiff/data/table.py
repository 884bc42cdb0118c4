"""A file of any supported kind as columns of cells."""

import csv
import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data import cells, layout, unpack
from jdiff.data.observations import name_rows
from jdiff.errors import DataError, JdiffError


@dataclass
class Table:
    """`frame` has columns 0, 1, ..., and an index that says where each row stood in the source."""

    frame: pd.DataFrame
    names: tuple[str, ...] | None
    kinds: tuple[str, ...]
    missing: frozenset[str]
    decimal: str = "."
    row_word: str = "row"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def name(self, column: int) -> str:
        given = self.names[column] if self.names and column < len(self.names) else ""
        return given or f"column {column}"

    def listing(self, columns: Any = None) -> str:
        chosen = list(range(len(self.kinds)) if columns is None else columns)
        shown = [f"{i} ({self.name(i)})" if self.names else str(i) for i in chosen[:12]]
        return ", ".join(shown) + (f" and {len(chosen) - 12} more" if len(chosen) > 12 else "")

    def refuse(self, column: int, bad: np.ndarray, what: str) -> None:
        """Raise if `bad` picks any cell of the column."""
        if bad.any():
            cell = str(self.frame[column][bad].iloc[0]).strip()
            where = name_rows(self.frame.index.to_numpy()[bad], self.row_word)
            raise DataError(
                f"{cell!r} in {self.name(column)!r} is not {what} ({where}). Correct it, or if it marks a "
                f"missing value, say so with missing={cell!r} (--missing)."
            )

    def _numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Also which of them equal a mark for missing data."""
        words, marks = cells.words_and_numbers(self.missing)
        values, bad = cells.parse_numbers(self.frame[column], self.decimal, words)
        self.refuse(column, bad, "a number")
        return values, np.isin(values, marks)

    def measurements(self, column: int) -> np.ndarray:
        values, marked = self._numbers(column)
        return np.where(marked, np.nan, values) if marked.any() else values.astype(float, copy=False)

    def labels(self, column: int) -> np.ndarray:
        """Times or groups. A mark such as 0 or 999 can be a real one, so it counts only far from the others."""
        values, marked = self._numbers(column)
        if marked.any() and len(rest := np.unique(values[~marked & np.isfinite(values)])):
            reach = 2 * np.diff(rest).max(initial=1 if len(rest) == 1 else 0)
            marked &= (values < rest[0] - reach) | (values > rest[-1] + reach)
        return np.where(marked, np.nan, values) if marked.any() else values

    def sample(self, column: int) -> np.ndarray:
        """The readable numbers at the top of a column."""
        values = cells.parse_numbers(self.frame[column].iloc[:5000], self.decimal, self.missing)[0]
        return values[np.isfinite(values)].astype(float)


def load(
    path: Path,
    missing: frozenset[str],
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: Any,
) -> Table:
    raw = unpack.contents(path)
    try:
        if raw.startswith(b"PK\x03\x04"):
            return _from_workbook(raw, sheet, missing, decimal)
        if raw.startswith(b"PAR1"):
            return from_frame(_parquet(raw), missing)
        if raw.startswith(b"\x93NUMPY"):
            return from_frame(pd.DataFrame(np.load(io.BytesIO(raw), allow_pickle=False)), missing)
    except ImportError as error:
        raise DataError(f"Reading this format needs the package {error.name}. Install it with pip.") from None
    except JdiffError:
        raise
    except Exception as error:
        raise DataError(f"{path} cannot be read as a table ({error}). Save it again, or as CSV.") from None
    raw, encoding = unpack.as_utf8(raw, encoding)
    table = _from_text(raw, missing, separator, decimal)
    table.notes[0] = f"{encoding} {table.notes[0]}"
    return table


def from_frame(frame: pd.DataFrame, missing: frozenset[str]) -> Table:
    unpack.check_size("rows", len(frame), unpack.MOST_ROWS)
    unpack.check_size("columns", frame.shape[1], unpack.MOST_COLUMNS)
    named = not isinstance(frame.columns, pd.RangeIndex)
    # Beside a lone column, an ordered index of integers is its time, as it is for a Series.
    counts_time = (
        frame.shape[1] == 1
        and frame.index.is_monotonic_increasing
        and not frame.index.equals(pd.RangeIndex(len(frame)))
    )
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu" or counts_time:
        frame, named = frame.reset_index(allow_duplicates=True), True
    names = tuple(str(name) for name in frame.columns) if named else None
    frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)

    def kind(column: pd.Series) -> str:
        present = column.dropna()
        if present.empty:
            return "missing"
        if column.dtype.kind in "iufmM":
            return "date" if column.dtype.kind in "mM" else "number"
        found = pd.Series([cells.kind(str(cell).strip(), missing) for cell in present.iloc[:200]])
        return str(found[found != "missing"].mode().get(0, "missing"))

    return Table(frame, names, tuple(kind(frame[i]) for i in frame.columns), missing)


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    unpack.check_size("rows", file.metadata.num_rows, unpack.MOST_ROWS)
    unpack.check_size(
        "bytes once unpacked", 8 * file.metadata.num_rows * file.metadata.num_columns, unpack.MOST_BYTES
    )
    return file.read().to_pandas()


def _from_workbook(raw: bytes, sheet: Any, missing: frozenset[str], decimal: str | None) -> Table:
    """A sheet can have titles and footers as a text file does, so it is read as one."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise DataError(f"The workbook has no sheet {sheet!r}. Choose one of {', '.join(book.sheetnames)}.")
    page = book.worksheets[0] if sheet is None else book[sheet]
    page.reset_dimensions()
    rows = [["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in page.values]
    text, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) for row in rows
    )
    table = _from_text(text.getvalue().encode(), missing, "\t", decimal)
    table.row_word, table.notes[0] = "row", f"sheet {page.title!r} of a workbook"
    if sheet is None and len(book.worksheets) > 1:
        table.warnings.append(
            f"Read the first of the sheets {', '.join(book.sheetnames)}. Choose with --sheet."
        )
    return table


def _from_text(text: bytes, missing: frozenset[str], separator: str | None, decimal: str | None) -> Table:
    shape = layout.find(text, separator, missing)
    decimal = decimal or cells.decimal_mark(shape.numbers, shape.separator)
    begin, end, footer = _body(text, shape)
    body: Any = memoryview(text)[begin:end]
    # A search for one byte is far quicker than for two.
    if any(
        text.find(mark[0].encode(), begin, end) >= 0 and text.find(mark.encode(), begin, end) >= 0
        for mark in layout.COMMENT_MARKS
    ):
        # Blanked, not removed, so that rows keep their line numbers.
        body = re.sub(f"(?m)^{layout.COMMENT}.*$".encode(), b"", body)
    width = max(len(shape.kinds), len(shape.names or ()))
    frame = _parse(body, shape, width, decimal)
    frame.index = pd.RangeIndex(shape.first + 1, shape.first + 1 + len(frame))
    kinds = [*shape.kinds, *["missing"] * (width - len(shape.kinds))]
    for i in range(width):
        if kinds[i] == "missing" and frame[i].notna().any():
            kinds[i] = cells.kind(str(frame[i].dropna().iloc[0]).strip(), missing)

    filled = frame.notna()
    if filled[width].any():
        raise _ragged(name_rows(frame.index.to_numpy()[filled[width]], "line"), width)
    table = Table(frame.drop(columns=width), shape.names, tuple(kinds), missing, decimal, "line")
    table.notes.append(
        f"text, {layout.SEPARATORS.get(shape.separator, shape.separator)} separator, "
        f"{'decimal comma, ' * (decimal == ',')}{'a header' if shape.names else 'no header'}, "
        f"data from line {shape.first + 1}" + (f", {footer} line(s) of footer skipped" if footer else "")
    )
    if not (filled[0].all() or filled.any(axis=1).all()) or shape.separator == " ":
        _drop_blank_lines(table, body, shape)
    return table


def _body(text: bytes, shape: layout.Layout) -> tuple[int, int, int]:
    """Where the data begin and end, and how many lines with text follow them."""
    begin, end, footer = 0, len(text), 0
    for _ in range(shape.first):
        begin = text.index(b"\n", begin) + 1
    while (cut := text.rfind(b"\n", begin, end)) > 0:
        line = text[cut + 1 : end].decode(errors="replace")
        if shape.is_data(line):
            break
        footer += any(cell not in shape.missing for cell in layout.split(line, shape.separator))
        end = cut
    return begin, end, footer


class _Joined(io.RawIOBase):
    """Buffers read one after another, so that a large one is never copied whole."""

    def __init__(self, *parts: bytes) -> None:
        self._parts = [memoryview(part) for part in parts]

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        self._parts = [part for part in self._parts if len(part)] or [memoryview(b"")]
        count = min(len(target), len(self._parts[0]))
        target[:count], self._parts[0] = self._parts[0][:count], self._parts[0][count:]
        return count


def _parse(body: bytes, shape: layout.Layout, width: int, decimal: str) -> pd.DataFrame:
    """One spare column catches rows that have too many cells."""
    # With a decimal comma, pandas would read "1.234" as it stands, so those columns go through `cells`.
    as_text = {i: "str" for i, kind in enumerate(shape.kinds) if kind in ("date", "text") or decimal == ","}
    separator = {" ": r"\s+", None: "\x1f"}.get(shape.separator, shape.separator)
    padding = (shape.separator or "\x1f").join(["0"] * (width + 1)).encode() + b"\n"
    words = cells.words_and_numbers(shape.missing)[0]
    options: dict[str, Any] = {"dtype": as_text, "na_values": list(words), "keep_default_na": False}
    if shape.kinds[0] == "date" and re.match(rb"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?[,;\t]", body):
        # The usual form of a long log. pandas parses it many times faster here, and leaves it as text if it cannot.
        del as_text[0]
        options |= {"parse_dates": [0], "date_format": "ISO8601"}
    if tuple(int(part) for part in pd.__version__.split(".")[:2]) < (3, 1):
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BufferedReader(_Joined(padding, body)),
                sep=separator,
                header=0,
                names=range(width + 1),
                skip_blank_lines=False,
                skipinitialspace=shape.separator != "\t",
                **options,
            )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _ragged(f"line {int(line[1]) + shape.first - 1}", width) from None
        raise DataError("A quotation mark in the file is never closed. Remove it, or close it.") from None
    if not isinstance(frame.index, pd.RangeIndex):
        raise _ragged(f"line {shape.first + 1}", width)
    return frame


def _ragged(where: str, width: int) -> DataError:
    return DataError(
        f"There are more cells at {where} than the table's {width} column(s). Correct the row, start it with # "
        "if it is a remark, or name the separator with separator= (--separator)."
    )


def _drop_blank_lines(table: Table, body: bytes, shape: layout.Layout) -> None:
    """Drop empty lines, which unlike rows of missing marks take up no time, and catch shifted cells."""
    frame = table.frame
    absent = frame.isna()
    suspects = np.flatnonzero(absent.iloc[:, -1] if shape.separator == " " else absent.all(axis=1))
    if not len(suspects):
        return
    ends = np.concatenate([[-1], np.flatnonzero(np.frombuffer(body, np.uint8) == 10), [len(body)]])
    lines = [bytes(body[ends[i] + 1 : ends[i + 1]]) for i in suspects]
    blank = np.array([not line.strip(b" \t,;|") for line in lines])
    if shape.separator == " " and 2 < len(shape.kinds) < 10:
        short = np.array([len(line.split()) < len(shape.kinds) for line in lines]) & ~blank
        if short.any():
            table.warnings.append(
                f"Cells are lacking at {name_rows(frame.index.to_numpy()[suspects[short]], 'line')}, and were "
                "taken to be the last ones. If others are lacking, write NaN in their place."
            )
    table.frame = frame.drop(index=frame.index[suspects[blank]])
    if len(shape.kinds) == 1 and blank.any():
        table.warnings.append(
            f"Skipped {blank.sum()} empty line(s). If they are missing values, write NaN there."
        )
