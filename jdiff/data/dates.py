"""Columns of times, in the many ways that they are written."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data import cells
from jdiff.data.clock import naive
from jdiff.data.table import Table
from jdiff.errors import DataError

PARTS = ("year", "month", "day", "hour", "minute", "second")

_PART = 1 << 18
_UNITS = {
    "year": r"years?|yrs?",
    "day": r"days?|m?jd|hjd|bjd",
    "hour": r"hours?|hrs?",
    "minute": r"minutes?|mins?",
    "second": r"seconds?|secs?|s",
}


def unit_in(name: str) -> str | None:
    """The unit that a column's name states, as in "time (s)"."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    if len(words) > 1 and re.search(r"\d{2}|\b(k|kilo|thousands?|millions?|per)\b", name.lower()):
        return None
    return next((unit for unit, form in _UNITS.items() if words and re.fullmatch(form, words[-1])), None)


def parse(table: Table, columns: tuple[int, ...], dayfirst: bool | None, plain: bool) -> np.ndarray:
    """Numbers, dates or durations. With `plain`, numbers stay numbers even if they look like dates."""
    column, first = columns[0], table.frame[columns[0]]
    if len(columns) > 1 and all(table.kinds[i] == "number" for i in columns):
        return _from_parts(table, columns)
    if len(columns) == 1 and first.dtype.kind in "mM":
        return naive(first) if first.dtype.kind == "M" else first.to_numpy()
    if len(columns) == 1 and table.kinds[column] == "number":
        numbers = table.labels(column)
        return numbers if plain else _from_numbers(table, column, numbers)
    if len(columns) == 1 and (quick := _iso(first)) is not None:
        return quick
    text = cells.as_text(first, table.missing)
    for other in columns[1:]:
        text = text + " " + cells.as_text(table.frame[other], table.missing)
    if text.isna().all():
        raise DataError(
            f"The time column {table.name(column)!r} is empty. Choose another with time= (--time)."
        )
    parsed = _from_text(table, text, dayfirst)
    table.refuse(column, np.isnat(parsed) & text.notna().to_numpy(), "a date or time like the others")
    return parsed


def _dates(text: Any, form: str) -> np.ndarray:
    return naive(pd.to_datetime(text, format=form, utc=True, errors="coerce", cache=False))


def _iso(column: pd.Series) -> np.ndarray | None:
    """The common case, without a pass over the strings in Python."""
    if not re.match(r"\d{4}-\d\d-\d\d", str(column.iloc[0])):
        return None
    # In parts, since pandas makes a Python string of every cell.
    parsed = np.concatenate(
        [_dates(column.iloc[i : i + _PART], "ISO8601") for i in range(0, len(column), _PART)]
    )
    lost = np.isnat(parsed)
    return parsed if column[lost].isna().all() else None


def _from_text(table: Table, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    example = str(text.dropna().iloc[0])
    if cells.CLOCK.fullmatch(example):
        return _from_clock(table, text)
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if re.fullmatch(r"\d{8}[ T]\d{7,15}", example):
        return _dates(text.str.replace(r"^(\d{8}).(\d{6})", r"\1T\2.", regex=True), "ISO8601")
    if re.fullmatch(r"\d{4}[- ]?[Qq][1-4]", example):
        months = text.str.replace(r"[- ]?[Qq]([1-4])", lambda q: f"-{3 * int(q[1]) - 2:02}", regex=True)
        return _dates(months, "%Y-%m")
    if re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2}", example):
        return _day_and_month(table, text, dayfirst)
    if re.match(r"\d{4}", example):
        dashed = text.str.replace(r"^(\d{4})[/.Mm](\d\d?)", r"\1-\2", regex=True)
        return _any_clock(dashed.str.replace(r"^(\d{4}-\d\d?)[/.]", r"\1-", regex=True))
    if cells.kind(example, table.missing) != "date":
        return np.full(len(text), np.datetime64("NaT", "s"))
    if re.fullmatch(r"[A-Za-z]{3}-\d\d", example):
        return _past(table, _dates(text, "%b-%y"))
    parsed = _dates(text, "mixed")
    return parsed if re.search(r"\d{4}", example) else _past(table, parsed)


def _any_clock(text: pd.Series) -> np.ndarray:
    """ISO dates, which may be followed by a 12-hour clock or the name of a zone."""
    wordy = text.str.contains(r"(?i)[ap]m|utc|gmt", na=False).any()
    return _dates(text, "mixed" if wordy else "ISO8601")


def _day_and_month(table: Table, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    example = str(text.dropna().iloc[0])
    short_year = not re.match(r"\d+\D\d+\D\d{4}", example)
    form, year = rf"^(\d\d?)[-/.](\d\d?)[-/.](\d{{{2 if short_year else 4}}})\b", "20" * short_year + r"\3"
    if dayfirst is None and "." in example[:3]:
        dayfirst = True
    orders = {False: rf"{year}-\1-\2", True: rf"{year}-\2-\1"}
    readings = {
        first: _any_clock(text.str.replace(form, order, regex=True))
        for first, order in orders.items()
        if dayfirst in (None, first)
    }
    failures = {first: np.isnat(dates).sum() for first, dates in readings.items()}
    if len(set(failures.values())) < len(failures) and not np.array_equal(
        readings[True], readings[False], equal_nan=True
    ):
        raise DataError(
            f"Dates such as {example} could have the day or the month first. Say which with dayfirst=True or "
            "False (--dayfirst or --no-dayfirst)."
        )
    best = min(failures, key=failures.__getitem__)
    table.notes.append(f"dates read {'day' if best else 'month'} first")
    return _past(table, readings[best]) if short_year else readings[best]


def _past(table: Table, dates: np.ndarray) -> np.ndarray:
    """Two-digit years belong to the latest century that does not put them in the future."""
    index = pd.DatetimeIndex(dates)
    moved = index.where(index.year <= pd.Timestamp.now().year, index - pd.DateOffset(years=100))
    table.warnings.append(
        f"The years have two digits, and were read as {moved.min().year} to {moved.max().year}. "
        "If that is wrong, save the file with four-digit years."
    )
    return moved.to_numpy()


def _from_clock(table: Table, text: pd.Series) -> np.ndarray:
    """Times of day as durations. A fall of more than twelve hours is the next day."""
    parts = text.str.extract(r"(?i)^(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap])?m?$")
    hours, minutes, seconds = (pd.to_numeric(parts[i].str.replace(",", ".")).astype(float) for i in range(3))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    total = 3600 * hours + 60 * minutes + seconds.fillna(0)
    change = total.ffill().diff()
    days = (change < -43200).cumsum() if np.sign(change).sum() >= 0 else -(change > 43200).cumsum()
    if days.any():
        table.warnings.append(
            "The clock times pass midnight, and were read as running on. Add dates to be sure."
        )
    return pd.to_timedelta(total + 86400 * (days - days.min()), unit="s").to_numpy()


def _from_parts(table: Table, columns: tuple[int, ...]) -> np.ndarray:
    if len(columns) > len(PARTS):
        raise DataError(f"time lists {len(columns)} columns. Give at most six, from the year to the second.")
    parts = pd.DataFrame(
        {"day": 1} | {part: table.labels(i) for part, i in zip(PARTS, columns, strict=False)}
    )
    known = parts.notna().all(axis=1).to_numpy()
    short_year = parts["year"].max() < 100
    parts["year"] += 2000 * short_year
    dates = naive(pd.to_datetime(parts, errors="coerce"))
    table.refuse(columns[min(2, len(columns) - 1)], np.isnat(dates) & known, "part of a real date")
    return _past(table, dates) if short_year else dates


def _from_numbers(table: Table, column: int, numbers: np.ndarray) -> np.ndarray:
    """Recognise YYYYMM, YYYYMMDD, longer stamps of that kind, and time since 1970."""
    absent = np.isnan(numbers)
    if absent.all():
        return numbers
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    named = re.search(r"(?i)date|month|yyyy|epoch|unix|stamp", table.name(column)) is not None
    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    for digits, form in forms.items():
        scale = 10 ** (digits - 4)
        if 1500 * scale < low <= high < 2200 * scale and (named or len(numbers) > 31):
            whole = np.where(absent, low, numbers).astype(np.int64)
            if np.any((whole != numbers) & ~absent) or np.isnat(_dates(whole[:200].astype(str), form)).any():
                continue
            dates = _dates(whole.astype(str), form)
            table.refuse(column, np.isnat(dates), "a date like the others")
            table.notes.append(f"times read as dates of the form {form.replace('%', '')}")
            return np.where(absent, np.datetime64("NaT", "s"), dates)
    for unit, scale in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if (1e8 if named and scale == 1 else 9e8) * scale < low <= high < 4e9 * scale:
            table.notes.append(f"times read as {unit} since 1970")
            if numbers.dtype.kind == "f" and unit != "ns":
                numbers, unit = np.round(numbers * (10**6 // scale)), "us"
            ticks = np.where(absent, low, numbers).astype(np.int64).view(f"datetime64[{unit}]")
            return np.where(absent, np.datetime64("NaT", "s"), ticks)
    return numbers
