"""Columns of times, in the many ways that they are written."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jdiff.data import cells, instants
from jdiff.data import columns as roles
from jdiff.data.instants import from_text as _dates
from jdiff.data.instants import naive
from jdiff.data.observations import look_like_dates
from jdiff.data.table import Table
from jdiff.errors import DataError

PARTS = ("year", "month", "day", "hour", "minute", "second")

_PART = 1 << 18


def parse(table: Table, columns: tuple[int, ...], dayfirst: bool | None, plain: bool) -> np.ndarray:
    """Numbers, dates or durations. With `plain`, numbers stay numbers even if they look like dates."""
    stamps = _parse(table, columns, dayfirst, plain)
    if stamps.dtype.kind == "M" and (zones := roles.zone_column(table, columns)) is not None:
        return instants.in_first_zone(stamps, cells.as_text(table.frame[zones], table.missing))
    return stamps


def _parse(table: Table, columns: tuple[int, ...], dayfirst: bool | None, plain: bool) -> np.ndarray:
    column, first = columns[0], table.frame[columns[0]]
    if len(columns) > 1 and (joined := _date_and_clock(table, columns, dayfirst)) is not None:
        return joined
    if len(columns) > 1 and table.kinds[column] == "number":
        return _from_columns(table, columns)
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
    is_lost = np.isnat(parsed) & text.notna().to_numpy()
    if is_lost.sum() == text.notna().sum():
        raise DataError(
            f"Times such as {text.dropna().iloc[0]!r} in {table.name(column)!r} are in a form that jdiff does not "
            "know. Write them as 1995-12-31 23:59, or choose another column with time= (--time)."
        )
    table.refuse(column, is_lost, "a date or time like the others")
    return parsed


def _date_and_clock(table: Table, columns: tuple[int, ...], dayfirst: bool | None) -> np.ndarray | None:
    """Dates in any form plus the last column, if that is a time of day."""
    *date, last = columns
    if cells.CLOCK.fullmatch(_example(table, last)):
        text = cells.as_text(table.frame[last], table.missing)
        clock = _from_clock(table, text, runs_on=False)
        table.refuse(last, np.isnat(clock) & text.notna().to_numpy(), "a time of day")
    elif len(date) == 1 and table.kinds[last] == "number" and len(_example(table, date[0])) >= 8:
        numbers = table.labels(last).astype(float)
        if not (digits := roles.clock_digits(numbers[~np.isnan(numbers)])):
            return None
        numbers = numbers * 10 ** (6 - digits)
        clock = pd.to_timedelta(
            numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100, unit="s"
        ).to_numpy()
    else:
        return None
    if len(date) == 1 and table.kinds[date[0]] == "number":
        days = _from_numbers(table, date[0], table.labels(date[0]), is_date=True)
    else:
        days = _parse(table, tuple(date), dayfirst, plain=False)
    if days.dtype.kind != "M":
        raise DataError(
            f"{table.name(date[0])!r} holds no dates to go with the times of day. Correct time= (--time)."
        )
    is_fine = clock.dtype == "timedelta64[ns]" and bool(np.any(clock[~np.isnat(clock)].view(np.int64) % 1000))
    return days + (clock if is_fine else clock.astype("timedelta64[us]"))


def _example(table: Table, column: int) -> str:
    return str(next(iter(table.frame[column].iloc[:1000].dropna()), "")).strip()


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
    """The first cell that looks like a date shows the form. Those that do not fit it become NaT."""
    head = text.dropna().iloc[:20]
    example = next((cell for cell in head if cells.kind(cell, table.missing) == "date"), head.iloc[0])
    for form, note in (
        (cells.INTERVAL_END, "each interval is timed by its start"),
        (f"(?i)^{cells.WEEKDAY}", None),
        (r"(?i)(?<=\d)(?:st|nd|rd|th)\b| \([^()]*\)$", None),
    ):
        if re.search(form, example):
            text, example = text.str.replace(re.compile(form), "", regex=True), re.sub(form, "", example)
            table.notes += [note] if note else []
    if cells.CLOCK.fullmatch(example):
        return _from_clock(table, text)
    if re.search("[A-Za-z]", example[10:]):
        text = instants.plain_offsets(text)
        zones = text.str.extract(r" (?![AaPp][Mm]$)([A-Z]{3,4})$")[0]
        if zones.notna().any():
            local = _spelled_dates(
                table, text.str.replace(r" [A-Z]{3,4}$", "", regex=True), example, dayfirst
            )
            return instants.in_first_zone(local, zones)
    return _spelled_dates(table, text, example, dayfirst)


def _spelled_dates(table: Table, text: pd.Series, example: str, dayfirst: bool | None) -> np.ndarray:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if "_" in example or re.search(r"\d, \d\d?:", example):
        text = text.str.replace(r"(?:_|, )(\d\d?:)", r" \1", regex=True)
    is_midnight = text.str.contains(r"[ T]24:00(?::00)?$", na=False).to_numpy(bool)
    if is_midnight.any():
        dates = _spelled_dates(
            table,
            text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True).str.replace(" 24", " 00"),
            example,
            dayfirst,
        )
        return dates + is_midnight.astype("timedelta64[D]")
    if re.fullmatch(r"\d{8}[ T]\d{7,15}", example):
        return _dates(text.str.replace(r"^(\d{8}).(\d{6})", r"\1T\2.", regex=True), "ISO8601")
    if re.fullmatch(r"(?i)\d{4}[- :]?q[1-4]|q[1-4][- /]?\d{4}", example):
        year, quarter = (
            text.str.extract(form)[0].astype(float) for form in (r"(\d{4})(?!\d)", "[Qq]([1-4])")
        )
        return from_parts(year.to_numpy(), 3 * quarter.to_numpy() - 2)
    if re.fullmatch(r"(?i)\d{4}-?w\d\d", example):
        return _dates(text.str.upper().str.replace("-", "") + "1", "%GW%V%u")
    if re.fullmatch(r"\d\d?[-/]\d{4}", example):
        return _dates(text.str.replace("-", "/"), "%m/%Y")
    if re.match(r"\d{1,2}([-/.] ?| )\d{1,2}([-/.] ?| )\d{2}", example):
        return _day_and_month(table, text, example, dayfirst)
    if re.match(r"\d{4}(?![- /][A-Za-z])", example):
        dashed = text.str.replace(r"^(\d{4})(?:[/.] ?|[ Mm])(\d\d?)", r"\1-\2", regex=True)
        return _any_clock(dashed.str.replace(r"^(\d{4}-\d\d?)(?:[/.] ?| )", r"\1-", regex=True))
    if cells.kind(example, table.missing) != "date":
        return np.full(len(text), np.datetime64("NaT", "s"))
    if re.fullmatch(r"[A-Za-z]{3}[- ]\d\d", example):
        return _past(table, _dates(text.str.replace(" ", "-"), "%b-%y"))
    # Given a cell that is no date, the mixed format would fill in whatever it lacks.
    is_date = text.map(lambda cell: cells.kind(cell, table.missing) == "date", na_action="ignore")
    parsed = _dates(text.where(is_date.to_numpy(object, na_value=False).astype(bool)), "mixed")
    return parsed if re.search(r"\d{4}", example) else _past(table, parsed)


def _any_clock(text: pd.Series) -> np.ndarray:
    """ISO dates, which may be followed by a 12-hour clock or the name of a zone."""
    wordy = text.str.contains(r"(?i)[ap]m|utc|gmt", na=False).any()
    return _dates(text, "mixed" if wordy else "ISO8601")


def _day_and_month(table: Table, text: pd.Series, example: str, dayfirst: bool | None) -> np.ndarray:
    short_year = not re.match(r"\d+\D+\d+\D+\d{4}", example)
    form = rf"^(\d\d?)(?:[-/.] ?| )(\d\d?)(?:[-/.] ?| )(\d{{{2 if short_year else 4}}})(?!\d)"
    year = "20" * short_year + r"\3"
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


def _from_clock(table: Table, text: pd.Series, runs_on: bool = True) -> np.ndarray:
    """Times of day, or elapsed times, as durations. With `runs_on`, a fall of over twelve hours is the next day."""
    parts = text.str.replace(r"(\d),(\d)", r"\1.\2", regex=True).str.extract(
        r"(?i)^(?:(?P<days>-?\d+) days?,? \+?)?(?P<sign>-)?(?P<first>\d+):(?P<second>\d\d(?:\.\d+)?)"
        r"(?::(?P<third>\d\d(?:\.\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?$"
    )
    days, hours, minutes, seconds = (
        parts[name].astype(float) for name in ("days", "first", "second", "third")
    )
    hours = hours.where(parts["half"].isna(), hours % 12 + 12 * parts["half"].isin(["p", "P"]))
    total = 3600 * hours + 60 * minutes + seconds.fillna(0)
    if parts["second"].str.contains(".", regex=False, na=False).any():
        table.notes.append("times read as minutes and seconds")
        total = total.where(seconds.notna(), total / 60)
        runs_on = False
    total = total.where(parts["sign"].isna(), -total) + 86400 * days.fillna(0)
    if runs_on and days.isna().all() and 0 <= total.min() <= total.max() <= 86400:
        change = total.ffill().diff()
        passed = (change < -43200).cumsum() if np.sign(change).sum() >= 0 else -(change > 43200).cumsum()
        if passed.any():
            table.warnings.append(
                "The clock times pass midnight, and were read as running on. Add dates to be sure."
            )
        total += 86400 * (passed - passed.min())
    return pd.to_timedelta(total, unit="s").to_numpy()


def from_parts(year: np.ndarray, month: Any, day: Any = 1, seconds: Any = 0) -> np.ndarray:
    """Dates from their numbers, with NaT where one is missing or there is no such date."""
    year, month, day, seconds = np.broadcast_arrays(year, month, day, seconds)
    is_valid = (
        (abs(year) < 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & np.isfinite(seconds)
    )
    is_valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).view("datetime64[M]")
    days = months + np.where(is_valid, day - 1, 0).astype(np.int64).view("timedelta64[D]")
    clock = np.round(np.where(is_valid, seconds, 0) * 1e6).astype(np.int64).view("timedelta64[us]")
    return np.where(
        is_valid & (days.astype("datetime64[M]") == months), days + clock, np.datetime64("NaT", "us")
    )


def _from_columns(table: Table, columns: tuple[int, ...]) -> np.ndarray:
    """Columns from the year down to the second. After the year may come a quarter or the day of the year."""
    if len(columns) > len(PARTS):
        raise DataError(f"time lists {len(columns)} columns. Give at most six, from the year to the second.")
    parts = []
    for column in columns:
        if roles.is_month_name(table, column):
            parts.append(roles.month_numbers(table.frame[column]))
            is_present = cells.as_text(table.frame[column], table.missing).notna().to_numpy()
            table.refuse(column, np.isnan(parts[-1]) & is_present, "a month")
        elif table.kinds[column] == "text" and roles.part_of_year(table, column) == "quarter":
            parts.append(
                table.frame[column].astype("string").str.extract("([1-4])$")[0].astype(float).to_numpy()
            )
        else:
            parts.append(table.labels(column).astype(float))
    is_known = ~np.isnan(sum(parts))
    short_year = np.nanmax(parts[0], initial=0) < 100
    year, within = parts[0] + 2000 * short_year, roles.part_of_year(table, columns[1])
    clock = parts[2 if within else 3 :]
    seconds = sum(part * size for part, size in zip(clock, (3600, 60, 1), strict=False))
    if within == "day":
        dates = from_parts(year, 1, 1, np.where(parts[1] < 367, 86400 * (parts[1] - 1) + seconds, np.nan))
    elif within == "quarter":
        dates = from_parts(year, 3 * parts[1] - 2)
    else:
        dates = from_parts(year, parts[1], parts[2] if len(parts) > 2 else 1, seconds)
    table.refuse(columns[min(2, len(columns) - 1)], np.isnat(dates) & is_known, "part of a real date")
    return _past(table, dates) if short_year else dates


def _dotted(numbers: np.ndarray, is_named: bool) -> tuple[np.ndarray, str] | None:
    """Dates and their form, for months written as 2001.01 to 2001.12, or quarters as 2001.1 to 2001.4."""
    year, hundredths = np.floor(numbers), np.round(numbers % 1 * 100, 6)
    seen = set(hundredths[~np.isnan(numbers)].tolist())
    has_years = np.nanmax(year) > np.nanmin(year)
    if len(seen) > 2 and seen <= set(range(1, 13)) and (has_years or is_named):
        return from_parts(year, hundredths), "year.month"
    if seen == {10, 20, 30, 40} and has_years:
        return from_parts(year, 3 * hundredths / 10 - 2), "year.quarter"
    if {11, 12, 20} <= seen <= {11, 12, *range(10, 100, 10)}:
        # Without a leading zero, 2001.1 is both January and October. Its neighbours tell which.
        is_late = np.isin(np.roll(hundredths, 1), (90, 11)) | np.isin(np.roll(hundredths, -1), (90, 11))
        is_late[[0, -1]] = np.isin(hundredths[[1, -2]], (90, 11))
        month = np.where(
            (hundredths % 10 == 0) & ~((hundredths == 10) & is_late), hundredths / 10, hundredths
        )
        return from_parts(year, month), "year.month"
    return None


def _from_numbers(table: Table, column: int, numbers: np.ndarray, is_date: bool = False) -> np.ndarray:
    """Recognise YYYY.MM, YYYYMM, YYYYMMDD, longer stamps of that kind, and time since 1970."""
    absent = np.isnan(numbers)
    if absent.all():
        return numbers
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    named = is_date or re.search(r"(?i)date|month|yyyy|epoch|unix|stamp", table.name(column)) is not None
    if 1000 < low <= high < 2400 and len(numbers) < 20_000 and (dotted := _dotted(numbers, named)):
        table.notes.append(f"times read as dates of the form {dotted[1]}")
        return dotted[0]
    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    for digits, form in forms.items():
        scale = 10 ** (digits - 4)
        if 1500 * scale < low <= high < 2200 * scale and (
            named or len(numbers) > (31 if digits > 8 else 5) or look_like_dates(numbers)
        ):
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
