"""What the text in a cell can be, and how numbers are spelled."""

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from jdiff.errors import DataError

MISSING = (
    "",
    ".",
    "..",
    "-",
    "--",
    "?",
    "NA",
    "N/A",
    "#N/A",
    "NaN",
    "-NaN",
    "<NA>",
    "MM",
    "null",
    "None",
    "NaT",
)

_NUMBER = re.compile(
    r"[-+]?(inf|infinity|(\d{1,3}([,.' \u2019]\d{3})+|\d+)([.,]\d*)?([ed][-+]?\d+)?|[.,]\d+(e[-+]?\d+)?)",
    re.I,
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_ZONE = r"( ?(z|utc|gmt|[-+]\d\d(:?\d\d)?))?"
_DAY = (
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}[-/m]\d\d|\d{{1,2}}/\d{{4}}|\d{{4}}[- ]?q[1-4]"
    rf"|(\d{{1,2}}[- ])?{_MONTH}[- ](\d{{1,2}},? )?\d{{2,4}}"
)
_DATE = re.compile(rf"({_DAY}|\d{{8}}(?=[ t]))([ t]+({_CLOCK}|\d{{6,15}}){_ZONE})?|{_CLOCK}", re.I)
CLOCK = re.compile(_CLOCK, re.I)


def missing_marks(extra: Iterable[str] = ()) -> frozenset[str]:
    marks = [*MISSING, *extra]
    return frozenset(spelling for mark in marks for spelling in (mark, mark.lower(), mark.upper()))


def words_and_numbers(missing: frozenset[str]) -> tuple[frozenset[str], list[float]]:
    """The marks that are words, and the values of the others."""
    numeric = {
        mark for mark in missing if re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?|[-+]?\d+[.,]", mark, re.I)
    }
    return missing - numeric, [float(mark.replace(",", ".")) for mark in numeric]


@lru_cache(maxsize=4096)
def kind(cell: str, missing: frozenset[str]) -> str:
    """ "missing", "number", "date" or "text"."""
    if cell in missing:
        return "missing"
    return "number" if _NUMBER.fullmatch(cell) else "date" if _DATE.fullmatch(cell) else "text"


def decimal_mark(numbers: Iterable[str], separator: str | None) -> str:
    """The decimal mark that these numbers use. Raises if 1,234 could be either."""
    evidence, doubtful = {".": 0, ",": 0}, None
    for number in numbers:
        digits = number.lstrip("+-")
        for mark, other in (".,", ",."):
            if mark not in digits:
                continue
            if digits.count(mark) > 1 or other in digits[digits.index(mark) :]:
                evidence[other] += 1
            elif other in digits or not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
                evidence[mark] += 1
            elif mark == ",":
                doubtful = number
    if any(evidence.values()):
        return max(evidence, key=evidence.__getitem__)
    if doubtful is None:
        return "."
    if separator == ";":
        return ","
    raise DataError(
        f"In numbers such as {doubtful}, the comma could mark decimals or thousands. "
        "Say which with decimal=',' or decimal='.' (--decimal)."
    )


def parse_numbers(column: pd.Series, decimal: str, missing: frozenset[str]) -> tuple[np.ndarray, np.ndarray]:
    """The column as numbers, integers if all are, and a mask of the cells that are not numbers."""
    if column.dtype.kind in "iuf":
        whole = column.dtype.kind != "f" and not column.hasnans
        values = column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
        return values, np.zeros(len(column), dtype=bool)
    text = as_text(column, missing)
    marks = "[" + ("." if decimal == "," else ",") + "' \u2019]"
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({marks}\d{{3}})+([{decimal}]\d*)?", na=False)
    plain = text.mask(grouped, text[grouped].str.replace(marks, "", regex=True))
    if decimal == ",":
        plain = plain.mask(plain.str.contains(".", regex=False, na=False), "x").str.replace(",", ".")
    plain = plain.str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)
    readable = pd.to_numeric(plain.astype(object), errors="coerce").notna()
    values = np.full(len(column), np.nan)
    values[readable] = plain[readable].to_numpy(object).astype(float)
    return values, (text.notna() & ~readable).to_numpy()


def as_text(column: pd.Series, missing: frozenset[str]) -> pd.Series:
    """Cells as trimmed strings, with NaN for the missing."""
    text = column.astype("string").str.strip()
    return text.mask(text.isin(missing))
