"""One line of a text file: whether it is a comment, and its cells."""

import csv
import re

from jdiff.data.cells import SPREADSHEET_ERROR

COMMENT_MARKS = ("#", "%", "@", "//", "!")
COMMENT = rf'[ \t"]*(?!#N/A|{SPREADSHEET_ERROR}"?[,;\t|]"?[-+\d]|#[A-Z/0]+[!?])({"|".join(COMMENT_MARKS)})'


def is_comment(line: str) -> bool:
    return re.match(COMMENT, line) is not None


def split(line: str, separator: str | None) -> list[str]:
    """A space as the separator stands for any run of blanks, and None for a single column."""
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


def trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row = row[:-1]
    return row
