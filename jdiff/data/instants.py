"""Dates as `datetime64`: from text, across zones, and subtracted without overflow."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jdiff.errors import DataError

ZONES = {
    **dict.fromkeys(("UTC", "GMT", "WET"), 0.0),
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
"""Hours ahead of UTC. Some of these names have other meanings too, so only differences between them are used."""

_NAMED_OFFSET = r"(?i)\s*\(?(?:gmt|utc) ?([-+])(\d\d?):?(\d\d)?\)?(?: \([^()]*\))?$"
_SECOND = np.timedelta64(1, "s")
_HAS_ONLY_NANOSECONDS = int(pd.__version__.split(".")[0]) < 3


def naive(dates: Any) -> np.ndarray:
    """Dates as `datetime64`, in UTC if they have a zone."""
    index = pd.DatetimeIndex(dates)
    return (index if index.tz is None else index.tz_convert(None)).to_numpy()


def of_periods(periods: Any) -> np.ndarray:
    """The date on which each pandas period starts."""
    index = pd.PeriodIndex(periods)
    if index.freqstr.endswith(("ms", "us", "ns")):
        return index.to_timestamp().to_numpy()
    return index.asfreq("s", "start").asi8.view("datetime64[s]")


def seconds_since(dates: np.ndarray, origin: np.datetime64) -> np.ndarray:
    """`dates - origin` in seconds. NumPy's own difference of nanoseconds wraps round after 292 years."""
    ticks = np.asarray(dates).view(np.int64)
    if dates.dtype == origin.dtype and ticks.size:
        zero = int(origin.view(np.int64))
        if max(int(ticks.max()) - zero, zero - int(ticks.min())) < 2**63:
            return (dates - origin) / _SECOND
    whole = dates.astype("datetime64[s]")
    start = origin.astype("datetime64[s]")
    return (whole - start) / _SECOND + ((dates - whole) / _SECOND - (origin - start) / _SECOND)


def from_parts(
    year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int = 1, seconds: np.ndarray | float = 0
) -> np.ndarray:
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


def plain_offsets(text: pd.Series) -> pd.Series:
    """`GMT+0100` and `UTC+1` as `+01:00`. pandas would take them the POSIX way, with the sign reversed."""
    if not text.str.contains(r"(?i)(?:gmt|utc) ?[-+]", na=False).any():
        return text
    return text.str.replace(_NAMED_OFFSET, lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", regex=True)


def in_first_zone(dates: np.ndarray, zones: pd.Series) -> np.ndarray:
    """Local dates, all moved to the zone of the first, so that a change to summer time takes no time."""
    names = zones.str.upper().ffill().bfill()
    if names.nunique() < 2:
        return dates
    hours = names.map(ZONES).to_numpy(float, na_value=np.nan)
    if np.isnan(hours).any():
        raise DataError(
            f"The times are in several zones, and {names[np.isnan(hours)].iloc[0]!r} is not a known one. "
            "Write each zone as an offset, such as +01:00."
        )
    return dates - (60 * (hours - hours[0])).astype("timedelta64[m]")


def from_text(text: pd.Series | np.ndarray, form: str) -> np.ndarray:
    """Dates in one of the formats of `pandas.to_datetime`, in UTC, with NaT for what does not fit it."""
    dates = naive(pd.to_datetime(text, format=form, utc=True, errors="coerce", cache=False))
    if _HAS_ONLY_NANOSECONDS and (lost := np.isnat(dates) & ~np.asarray(pd.isna(text))).any():
        try:
            distant = [_distant(str(cell), form) for cell in np.asarray(text)[lost]]
        except ValueError:
            return dates
        dates = dates.astype("datetime64[us]")
        dates[lost] = distant
    return dates


def _distant(cell: str, form: str) -> np.datetime64:
    """A date before 1678 or after 2261, which pandas 2 does not parse."""
    if "%" in form:
        return np.datetime64(datetime.strptime(cell, form), "us")
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}([ T][\d:.]+)?", cell):
        raise ValueError(cell)
    return np.datetime64(cell, "us")
