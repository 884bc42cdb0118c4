"""Where one table in a text file ends and another begins."""

import re
from typing import NamedTuple

from jdiff.data import cells
from jdiff.data.layout import Layout
from jdiff.data.lines import is_comment, split, trimmed

_LONGEST_HEADING = 60


class Interruption(NamedTuple):
    """Lines of text among the data, from `first` up to `end`, counted from the table's first line."""

    first: int
    end: int
    ends_table: bool
    """If not, they only repeat the header."""


def interruption(lines: list[str], suspect: int, shape: Layout) -> Interruption | None:
    """What the text at line `suspect` and around it is. None if it is a faulty row or a stray remark."""

    def is_text(line: str) -> bool:
        """Whatever the user has marked as missing, since a title is no row of the table."""
        row = split(line, shape.separator)
        kinds = [cells.kind(cell, cells.missing_marks()) for cell in row]
        has_value = any(
            kind == own in ("number", "date") for kind, own in zip(kinds, shape.kinds, strict=False)
        )
        return (
            "text" in kinds
            and not is_comment(line)
            and (not has_value or (not shape.is_data(line) and kinds.count("text") > 1))
        )

    def is_empty(line: str) -> bool:
        return is_comment(line) or not line.strip(' \t,;|"-=')

    if not is_text(lines[suspect]):
        return None
    first = end = suspect
    while first > 0 and (is_empty(lines[first - 1]) or is_text(lines[first - 1])):
        first -= 1
    while end < min(len(lines), suspect + _LONGEST_HEADING) and (is_empty(lines[end]) or is_text(lines[end])):
        end += 1
    if first == 0 or end == len(lines):
        return None
    rows = [trimmed(split(line, shape.separator)) for line in lines[first:end] if not is_empty(line)]
    own = [
        {name.casefold() for name in column} | {""}
        for column in (shape.header.aliases if shape.header else ())
    ]
    is_own = [
        len(row) <= len(own) and all(c.casefold() in names for c, names in zip(row, own, strict=False))
        for row in rows
    ]
    goes_on = _goes_on(lines[:first], lines[end], shape)
    if all(is_own):
        # Files joined end to end. If their times repeat, that is reported later.
        return Interruption(first, end, False)
    is_set_off = any(not line.strip(' \t,;|"') for line in lines[first:end]) or len(rows) > 1
    has_header = len(rows[-1]) > 1 and (shape.separator != " " or len(rows[-1]) == len(lines[end].split()))
    is_other_header = has_header and not is_own[-1] and len(set(rows[-1]) - shape.missing) > 1
    if (is_set_off and is_other_header) or ((is_set_off or has_header) and not goes_on):
        return Interruption(first, end, True)
    return None


def _goes_on(before: list[str], following: str, shape: Layout) -> bool:
    """Whether the line after an interruption could be the table's next row."""
    row = split(following, shape.separator)
    if not shape.is_data(following) or len(trimmed(row)) > len(shape.kinds):
        return False
    earlier = [split(line, shape.separator)[shape.lead] for line in before if shape.is_data(line)]
    if not earlier:
        return True
    try:
        first, last, now = (
            float(cell.replace(",", ".")) for cell in (earlier[0], earlier[-1], row[shape.lead])
        )
    except ValueError:
        return row[shape.lead] not in earlier and _form(row[shape.lead]) == _form(earlier[-1])
    return (now - last) * (last - first) > 0 and abs(now - last) < 10 * abs(last - first)


def _form(date: str) -> str:
    return re.sub(r"[A-Za-z]+", "a", re.sub(r"\d+", "9", date))
