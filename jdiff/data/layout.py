"""Finding the table in a text file: its separator, header, first line and last line."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from jdiff.data import cells
from jdiff.data.unpack import MOST_COLUMNS, check_size
from jdiff.errors import DataError

COMMENT_MARKS = ("#", "%", "@", "//", "!")
COMMENT = rf'[ \t"]*(?!#N/A)({"|".join(COMMENT_MARKS)})'
SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space", None: "no"}

_HEAD_BYTES = 1 << 21
_HEAD_CELLS = 20_000
_HEAD_LINES = 3000


@dataclass(frozen=True)
class Layout:
    separator: str | None
    """A space stands for any run of blanks, and None for a single column."""
    kinds: tuple[str, ...]
    """What each column mostly holds."""
    names: tuple[str, ...] | None
    first: int
    """The number of lines above the data."""
    numbers: tuple[str, ...]
    """A sample of the numeric cells."""
    missing: frozenset[str]

    def is_data(self, line: str) -> bool:
        """Whether a line at either end of the table belongs to it, even if a cell of it is faulty."""
        found = [cells.kind(cell, self.missing) for cell in split(line, self.separator)]
        if is_comment(line) or not set(found) & {"number", "date"}:
            return False
        lead = next(i for i, kind in enumerate(self.kinds) if kind in ("number", "date"))
        prose = self.separator == " " and len(found) > len(self.kinds) and found.count("text") > 1
        return not prose and lead < len(found) and found[lead] in (self.kinds[lead], "missing")


def is_comment(line: str) -> bool:
    return re.match(COMMENT, line) is not None


def split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [line.strip().strip('"')]
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    if separator == " ":
        line = line.strip().replace("\t", " ")
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row = row[:-1]
    return row


def find(text: bytes, separator: str | None, missing: frozenset[str]) -> Layout:
    lines = text[:_HEAD_BYTES].decode(errors="ignore").split("\n")
    if len(text) > _HEAD_BYTES:
        check_size("bytes in one line", len(lines[0]) + 4, _HEAD_BYTES)
        lines.pop()
    lines = lines[:_HEAD_LINES]
    if separator is None and lines[0].lower().startswith("sep=") and len(lines[0]) == 5:
        separator = lines[0][4]
    present = [mark for mark in SEPARATORS if mark in (None, " ") or any(str(mark) in line for line in lines)]
    scored = [
        found for mark in ([separator] if separator else present) if (found := _try(lines, mark, missing))
    ]
    if not scored:
        raise DataError(
            "No table of numbers was found in the file. It needs one observation per line, with columns "
            "separated by commas, semicolons, tabs or spaces."
        )
    score, layout = max(scored, key=lambda pair: round(pair[0], 2))
    single = next((points for points, other in scored if other.separator is None), 0.0)
    if layout.separator == "," and len(layout.kinds) > 1 and layout.names is None and single > score - 0.01:
        leading = [split(line, ",")[0] for line in lines[layout.first :] if layout.is_data(line)]
        steps = pd.to_numeric(pd.Series(leading), errors="coerce").dropna().diff().iloc[1:]
        if not ((steps > 0).all() or (steps < 0).all()):
            raise DataError(
                f"Lines such as {lines[layout.first]!r} could be two columns, or one number with a decimal "
                "comma. Say separator=',' for the first, or separator=';' for the second (--separator)."
            )
    return layout


def _try(lines: list[str], separator: str | None, missing: frozenset[str]) -> tuple[float, Layout] | None:
    """The layout under one separator, and a score: the share of its cells that read as data."""
    rows: dict[int, list[str]] = {}
    seen = 0
    for number, line in enumerate(lines):
        if not is_comment(line) and any(row := split(line, separator)):
            check_size("columns", len(row), MOST_COLUMNS)
            rows[number] = row
            if (seen := seen + len(row)) > _HEAD_CELLS and len(rows) > 20:
                break
    kinds = {number: [cells.kind(cell, missing) for cell in row] for number, row in rows.items()}
    shapes = {n: tuple(k == "text" for k in row) for n, row in kinds.items() if set(row) & {"number", "date"}}
    if not shapes:
        return None
    counts = Counter(shapes.values())
    usual = max(counts, key=lambda shape: (counts[shape] * shape.count(False) / len(shape), len(shape)))
    typical = [number for number, shape in shapes.items() if shape == usual]
    tallies = [Counter(kinds[n][i] for n in typical if kinds[n][i] != "missing") for i in range(len(usual))]
    column_kinds = tuple(tally.most_common(1)[0][0] if tally else "missing" for tally in tallies)
    numbers = tuple(c for n in typical for c, k in zip(rows[n], kinds[n], strict=True) if k == "number")
    layout = Layout(separator, column_kinds, None, typical[0], numbers, missing)

    # A stray number in the prose above can look typical, so the table starts where such lines run on.
    order = list(rows)
    place = {number: i for i, number in enumerate(order)}

    def runs_on(number: int) -> bool:
        following = order[place[number] :][:6]
        return sum(layout.is_data(lines[n]) for n in following) >= len(following) - 1 - (len(order) < 12)

    first = next((number for number in typical if runs_on(number)), typical[0])
    for number in reversed(order[: place[first]]):
        if not layout.is_data(lines[number]) or (kinds[number][0] == "missing" and "text" in kinds[number]):
            break
        first = number
    used = max(len(_trimmed(rows[number])) for number in typical)
    names = _header(lines[:first], separator, used, len(usual), missing)
    share = sum(usual.count(False) / len(usual) for n in order if n >= first and shapes.get(n) == usual)
    share += 0.9 * sum(not any(shape) for n, shape in shapes.items() if n >= first and shape != usual)
    score = share / len(order) + 0.05 * (names is not None and (len(names) > 1 or _is_one_name(names[0])))
    return score, Layout(separator, column_kinds, names, first, numbers, missing)


def _is_one_name(name: str) -> bool:
    return not any(mark in name for mark in ",;\t")


def _header(
    above: list[str], separator: str | None, least: int, most: int, missing: frozenset[str]
) -> tuple[str, ...] | None:
    """The names in the lines just above the data. Of a header over a row of units, the upper line."""
    names = None
    for line in [line for line in above if line.strip(' \t,;"-=|')][:-4:-1]:
        row = split(line.lstrip(" #%/!") if is_comment(line) else line, separator)
        if separator == " " and len(row) > most:
            row = [
                name.strip() for name in line.lstrip(" #%").replace("\t", "  ").split("  ") if name.strip()
            ]
        row = _trimmed(row)
        fits = least <= len(row) <= (most if separator == " " else MOST_COLUMNS) and not line.startswith("@")
        if not fits or not any(cells.kind(name, missing) == "text" for name in row):
            if names is not None or not is_comment(line) or separator == " ":
                break
        elif names is None or (len(row) > 1 and not is_comment(line) and _are_units(names)):
            names = tuple(row)
    bracketed = names is not None and 2 * sum(name.startswith(("(", "[")) for name in names) > len(names)
    return None if bracketed else names


def _are_units(names: tuple[str, ...]) -> bool:
    return not any(word in name.lower() for name in names for word in ("date", "time", "year", "age"))
