"""Finding the table in a text file: its separator, header, first line and last line."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

import pandas as pd

from jdiff.data import cells, header, names
from jdiff.data.header import Header
from jdiff.data.lines import is_comment, split, trimmed
from jdiff.data.unpack import MOST_COLUMNS, check_size
from jdiff.errors import DataError

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space", None: "no"}

_REMARK = r'(?i)"?((sources?|notes?|quelle|data from|updated|downloaded|created|generated) ?:|copyright|©)'
_HEAD_BYTES = 1 << 21
_HEAD_CELLS = 20_000
_HEAD_LINES = 3000


class NoTable(DataError):
    """The text holds no numbers in rows."""


@dataclass(frozen=True)
class Layout:
    separator: str | None
    """A space stands for any run of blanks, and None for a single column."""
    kinds: tuple[str, ...]
    """What each column mostly holds."""
    header: Header | None
    first: int
    """The number of lines above the data."""
    numbers: tuple[str, ...]
    """A sample of the numeric cells."""
    missing: frozenset[str]

    doubts: tuple[str, ...] = ()
    """Warnings about lines above the data that look like data too."""

    @property
    def lead(self) -> int:
        """The first column of numbers or dates, which is usually the time."""
        return next(i for i, kind in enumerate(self.kinds) if kind in ("number", "date"))

    def is_data(self, line: str) -> bool:
        """Whether a line at either end of the table belongs to it, even if a value in it is faulty."""
        found = [cells.kind(cell, self.missing) for cell in split(line, self.separator)]
        if is_comment(line) or re.match(_REMARK, line) or not set(found) & {"number", "date"}:
            return False
        prose = self.separator == " " and len(found) > len(self.kinds) and found.count("text") > 1
        return not prose and self.lead < len(found) and found[self.lead] in (self.kinds[self.lead], "missing")

    def has_values(self, line: str) -> bool:
        """Whether a line is a row of the table in all but its first number or date."""
        found = [cells.kind(cell, self.missing) for cell in trimmed(split(line, self.separator))]
        if is_comment(line) or re.match(_REMARK, line) or len(found) > len(self.kinds):
            return False
        numeric = [
            found[i] for i, kind in enumerate(self.kinds[: len(found)]) if kind == "number" and i != self.lead
        ]
        is_whole = self.separator != " " or len(found) == len(self.kinds)
        return is_whole and "number" in numeric and set(numeric) <= {"number", "missing"}

    def is_faulty_row(self, line: str) -> bool:
        """Whether such a line has a damaged time, rather than a label such as "Total" or "Latitude"."""
        if not self.has_values(line):
            return False
        row = split(line, self.separator)
        is_label = re.match(r"[^\W\d_]{2}|.*[^\W\d_]{4}", row[0]) and not re.search(
            r"^#| [-+]?[\d.]*\d\.\d+$", row[0]
        )
        is_label = is_label and (self.lead == 0 or names.is_summary(row[0]))
        return not is_label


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
        raise NoTable(
            "No table of numbers was found in the file. It needs one observation per line, with columns "
            "separated by commas, semicolons, tabs or spaces."
        )
    spaced = next((other for _, other in scored if other.separator == " "), None)
    if spaced and any(
        _spaces_are_within_cells(other, spaced, lines) for points, other in scored if points > 0.25
    ):
        scored = [pair for pair in scored if pair[1] is not spaced]
    score, layout = max(scored, key=lambda pair: round(pair[0], 2))
    single = next((points for points, other in scored if other.separator is None), 0.0)
    if layout.separator == "," and len(layout.kinds) > 1 and layout.header is None and single > score - 0.01:
        leading = [split(line, ",")[0] for line in lines[layout.first :] if layout.is_data(line)]
        steps = pd.to_numeric(pd.Series(leading), errors="coerce").dropna().diff().iloc[1:]
        if not ((steps > 0).all() or (steps < 0).all()):
            raise DataError(
                f"Lines such as {lines[layout.first]!r} could be two columns, or one number with a decimal "
                "comma. Say separator=',' for the first, or separator=';' for the second (--separator)."
            )
    return layout


def _spaces_are_within_cells(marked: Layout, spaced: Layout, lines: list[str]) -> bool:
    """Whether another separator explains the spaces too, as those between a date and its hour."""
    if marked.separator in (" ", None) or "number" not in marked.kinds or len(marked.kinds) < 2:
        return False
    row = split(lines[marked.first], marked.separator)
    texts = [cell for cell in row if cells.kind(cell, marked.missing) == "text"]
    if any(re.fullmatch(r"[-+\d.eE ]+", cell) for cell in texts) or not any(" " in cell for cell in row):
        return False
    if marked.header is None or len(marked.header.names) < 2:
        return "date" in marked.kinds and spaced.header is None
    return "date" in marked.kinds or spaced.header is None


def _try(lines: list[str], separator: str | None, missing: frozenset[str]) -> tuple[float, Layout] | None:
    """The layout under one separator, and a score: the share of its cells that read as data."""
    rows: dict[int, list[str]] = {}
    seen = 0
    for number, line in enumerate(lines):
        if not is_comment(line) and not re.match(_REMARK, line) and any(row := split(line, separator)):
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
    used = max(len(trimmed(rows[number])) for number in typical)

    def is_heading(number: int) -> bool:
        """Whether a line that has numbers in it is still no row: it has years as names, or gives the table's size."""
        row = trimmed(rows[number])
        if len(row) <= 3 and 2 * len(row) < used and all(cell.isdecimal() for cell in row):
            return True
        labels = [cell for cell in row[1:] if cells.kind(cell, missing) != "text"]
        counts = len(labels) > 1 and all(cell.isdecimal() for cell in labels)
        counts = counts and {int(b) - int(a) for a, b in itertools.pairwise(labels)} in ({1}, {-1})
        return (
            counts
            and kinds[number][0] in ("text", "missing")
            and (usual[0] is False or int(labels[0]) > 1000)
        )

    first += is_heading(first) and next((n - first for n in order if n > first), 0)
    for number in reversed(order[: place[first]]):
        is_row = layout.is_data(lines[number]) and not (
            kinds[number][0] == "missing" and "text" in kinds[number]
        )
        if not (is_row or layout.is_faulty_row(lines[number])) or is_heading(number):
            break
        first = number
    found = header.find(lines[:first], separator, used, len(usual))
    share = sum(usual.count(False) / len(usual) for n in order if n >= first and shapes.get(n) == usual)
    share += 0.9 * sum(not any(shape) for n, shape in shapes.items() if n >= first and shape != usual)
    score = share / len(order) + 0.05 * (
        found is not None and (len(found.names) > 1 or _is_one_name(found.names[0]))
    )
    above = [number for number in order if number < first]
    doubts = []
    if (
        above
        and layout.has_values(lines[above[-1]])
        and not is_heading(above[-1])
        and not (found and found.names[0] == rows[above[-1]][0] and names.is_time(found.names[0]))
    ):
        doubts.append(
            f"Line {above[-1] + 1}, {lines[above[-1]][:60]!r}, was not read as data. If it is data, correct it."
        )
    numeric = [n for n in above if len(kinds[n]) > 1 and kinds[n].count("number") > len(kinds[n]) / 2]
    if starts := [a for a, b in zip(numeric, numeric[4:], strict=False) if b - a == 4]:
        doubts.append(
            f"There is another table from line {starts[0] + 1}, and the one from line {first + 1} was read. To read "
            "the other, save it as a file of its own."
        )
    return score, replace(layout, header=found, first=first, doubts=tuple(doubts))


def _is_one_name(name: str) -> bool:
    return not any(mark in name for mark in ",;\t")
