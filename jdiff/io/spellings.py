"""Dates and times of day as people write them in a column of text."""

import re

import numpy as np
import pandas as pd

from jdiff.data import instants
from jdiff.errors import DataError
from jdiff.io import cells
from jdiff.io.table import Table


def _example(table: Table, text: pd.Series) -> str:
    """The first cell that looks like a date."""
    head = text.iloc[:1000].dropna()
    head = (head if len(head) else text.dropna()).iloc[:20]
    return str(next((cell for cell in head if cells.kind(cell, table.missing) == "date"), head.iloc[0]))


def bare(table: Table, text: pd.Series) -> pd.Series:
    """Without the ends of intervals, days of the week, ordinal suffixes and the long names of zones."""
    for form in (cells.INTERVAL_END, f"(?i)^{cells.WEEKDAY}", r"(?i)(?<=\d)(?:st|nd|rd|th)\b| \([^()]*\)$"):
        if re.search(form, _example(table, text)):
            text = text.str.replace(re.compile(form), "", regex=True)
            table.notes += ["each interval is timed by its start"] * (form == cells.INTERVAL_END)
    return text


def parse(table: Table, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Dates or durations. The first cell that looks like one shows the form, and those that do not fit become NaT."""
    text = bare(table, text)
    example = _example(table, text)
    if cells.CLOCK.fullmatch(example):
        return clock_times(table, text)
    if re.search("[A-Za-z]", example[10:]):
        text = instants.plain_offsets(text)
        zones = text.str.extract(r" (?![AaPp][Mm]$)([A-Z]{3,4})$")[0]
        if zones.notna().any():
            local = _written_dates(
                table, text.str.replace(r" [A-Z]{3,4}$", "", regex=True), example, dayfirst
            )
            return instants.in_first_zone(local, zones)
    return _written_dates(table, text, example, dayfirst)


def _written_dates(table: Table, text: pd.Series, example: str, dayfirst: bool | None) -> np.ndarray:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if "_" in example or re.search(r"\d, \d\d?:", example):
        text = text.str.replace(r"(?:_|, )(\d\d?:)", r" \1", regex=True)
    is_midnight = text.str.contains(r"[ T]24:00(?::00)?$", na=False).to_numpy(bool)
    if is_midnight.any():
        earlier = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
        return _written_dates(table, earlier, example, dayfirst) + is_midnight.astype("timedelta64[D]")
    if re.fullmatch(r"\d{4}[-/]\d\d", example):
        year, after = (
            pd.to_numeric(text.str[part], errors="coerce").astype(float)
            for part in (slice(4), slice(5, None))
        )
        if year.nunique() > 2 and ((year + 1) % 100 == after)[text.notna()].all():
            table.notes.append(f"seasons such as {example} are timed by the start of their first year")
            return instants.from_parts(year.to_numpy(), 1)
    if re.fullmatch(r"\d{8}[ T]\d{7,15}", example):
        return instants.from_text(text.str.replace(r"^(\d{8}).(\d{6})", r"\1T\2.", regex=True), "ISO8601")
    if re.fullmatch(r"(?i)\d{4}[- :]?q[1-4]|q[1-4][- /]?\d{4}", example):
        year, quarter = (
            text.str.extract(form)[0].astype(float) for form in (r"(\d{4})(?!\d)", "[Qq]([1-4])")
        )
        return instants.from_parts(year.to_numpy(), 3 * quarter.to_numpy() - 2)
    if re.fullmatch(r"(?i)\d{4}-?w\d\d", example):
        return instants.from_text(text.str.upper().str.replace("-", "") + "1", "%GW%V%u")
    if re.fullmatch(r"\d\d?[-/]\d{4}", example):
        return instants.from_text(text.str.replace("-", "/"), "%m/%Y")
    if re.match(r"\d{1,2}([-/.] ?| )\d{1,2}([-/.] ?| )\d{2}", example):
        return _day_and_month(table, text, example, dayfirst)
    if re.match(r"\d{4}(?![- /][A-Za-z])", example):
        dashed = text.str.replace(r"^(\d{4})(?:[/.] ?|[ Mm])(\d\d?)", r"\1-\2", regex=True)
        return _any_clock(dashed.str.replace(r"^(\d{4}-\d\d?)(?:[/.] ?| )", r"\1-", regex=True))
    if cells.kind(example, table.missing) != "date":
        return np.full(len(text), np.datetime64("NaT", "s"))
    if re.fullmatch(r"[A-Za-z]{3}[- ]\d\d", example):
        return in_the_past(table, instants.from_text(text.str.replace(" ", "-"), "%b-%y"))
    # Given a cell that is no date, the mixed format would fill in whatever it lacks.
    is_date = text.map(lambda cell: cells.kind(cell, table.missing) == "date", na_action="ignore")
    parsed = instants.from_text(text.where(is_date.to_numpy(object, na_value=False).astype(bool)), "mixed")
    return parsed if re.search(r"\d{4}", example) else in_the_past(table, parsed)


def _any_clock(text: pd.Series) -> np.ndarray:
    """ISO dates, which may be followed by a 12-hour clock or the name of a zone."""
    has_words = text.str.contains(r"(?i)[ap]m|utc|gmt", na=False).any()
    return instants.from_text(text, "mixed" if has_words else "ISO8601")


def _day_and_month(table: Table, text: pd.Series, example: str, dayfirst: bool | None) -> np.ndarray:
    short_year = not re.match(r"\d+\D+\d+\D+\d{4}", example)
    form = rf"^(\d\d?)(?:[-/.] ?| )(\d\d?)(?:[-/.] ?| )(\d{{{2 if short_year else 4}}})(\D|$)"
    year = "20" * short_year + r"\3"
    if dayfirst is None and "." in example[:3]:
        dayfirst = True
    orders = {False: rf"{year}-\1-\2\4", True: rf"{year}-\2-\1\4"}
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
    return in_the_past(table, readings[best]) if short_year else readings[best]


def in_the_past(table: Table, dates: np.ndarray) -> np.ndarray:
    """Two-digit years belong to the latest century that does not put them in the future."""
    index = pd.DatetimeIndex(dates)
    moved = index.where(index.year <= pd.Timestamp.now().year, index - pd.DateOffset(years=100))
    table.warnings.append(
        f"The years have two digits, and were read as {moved.min().year} to {moved.max().year}. "
        "If that is wrong, save the file with four-digit years."
    )
    return moved.to_numpy()


def clock_times(table: Table, text: pd.Series, unwrap: bool = True) -> np.ndarray:
    """Times of day, or elapsed times, as durations. With `unwrap`, a fall of over twelve hours is the next day."""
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
        unwrap = False
    total = total.where(parts["sign"].isna(), -total) + 86400 * days.fillna(0)
    if unwrap and days.isna().all() and 0 <= total.min() <= total.max() <= 86400:
        change = total.ffill().diff()
        passed = (change < -43200).cumsum() if np.sign(change).sum() >= 0 else -(change > 43200).cumsum()
        if passed.any():
            table.warnings.append(
                "The clock times pass midnight, and were read as running on. Add dates to be sure."
            )
        total += 86400 * (passed - passed.min())
    return pd.to_timedelta(total, unit="s").to_numpy()
