"""A series written in a random mix of the forms that people use is read back the same, or refused. Never misread."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd

import jdiff

DAYS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%d %B %Y",
    "%Y%m%d",
    "%a %d %b %Y",
]
HOURS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%SZ",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %m %Y %H:%M",
    "%Y-%m-%d %H:%M EST",
]
MONTHS = ["%Y-%m", "%Y%m", "%Y.%m", "%b %Y", "%YM%m", "%m/%Y", "%Y-%m-%d"]
NUMBERS = ["{:.2f}", "{:.2f}", "{:,.2f}", "${:,.2f}", "{:.2f}%", "{:.2f} €", "{:.5e}", "{:+.2f}"]
TITLES = [
    [],
    [],
    ["Invented readings"],
    ["Station 12, since 2001", ""],
    ["# made up", "# 1 2 3"],
    ["Report", "", ""],
]
FOOTERS = [[], [], ["", "Source: nobody, 2020"], ["# end"], ["", ""]]


def time_cells(rng, count, decimal):
    """The true times, and the header and the cells that stand for them."""
    kind, skips = (
        rng.choice(["number", "day", "hour", "month", "parts", "interval"]),
        np.cumsum(rng.choices([1, 1, 1, 2], k=count)),
    )
    if kind == "number":
        times = skips / 4 + rng.choice([0, -30, 1000])
        return (
            times,
            [rng.choice(["time", "t", "Time (s)"])],
            [[str(time).replace(".", decimal)] for time in times],
        )
    start = pd.Timestamp(
        rng.randint(1950, 2020), rng.randint(1, 12), 1 if kind == "month" else rng.randint(1, 28)
    )
    step, forms = {"month": ("MS", MONTHS), "day": ("D", DAYS)}.get(kind, ("h", HOURS))
    dates, form = pd.date_range(start, periods=2 * count + 1, freq=step)[skips], rng.choice(forms)
    if kind == "parts":
        return dates, ["year", "month", "day", "hour"], [f"{date:%Y %m %d %H}".split() for date in dates]
    if kind == "interval":
        return dates, ["Period"], [[f"{date:{form}} - {date + pd.Timedelta('1h'):{form}}"] for date in dates]
    return dates, ["Date"], [[f"{date:{form}}"] for date in dates]


def written(rng):
    """The bytes of a file, the options to read it with, and the times and values in it."""
    count, separator = rng.choice([8, 20, 45]), rng.choice(",;\t| ")
    decimal = rng.choice(".,") if separator in ";\t" else "."
    times, header, rows = time_cells(rng, count, decimal)
    values = np.round(rng.choice([0, 50, 1500]) + np.cumsum([rng.gauss(0, 3) for _ in range(count)]), 2)
    number, marks = rng.choice(NUMBERS), str.maketrans(",.", ".,") if decimal == "," else {}
    cells = [number.format(value).translate(marks) for value in values]
    if rng.random() < 0.3:
        gap = rng.randrange(count)
        cells[gap], values[gap] = rng.choice(["NA", "n/a", "#N/A", "-"]), np.nan
    header, rows, options = (
        [*header, "Level"],
        [[*row, cell] for row, cell in zip(rows, cells, strict=True)],
        {},
    )
    if rng.random() < 0.3:
        header, rows = [*header, "Volume"], [[*row, str(rng.randint(100, 900))] for row in rows]
        options = {"value": "level"} if rng.random() < 0.8 else {}
    if rng.random() < 0.2:
        header, rows = ["Site", *header], [["North", *row] for row in rows]
    if rng.random() < 0.3:
        rows.reverse()

    header = list(map(rng.choice([str, str.upper, str.lower]), header))
    units = ["(m)" if name.lower() == "level" else "(-)" for name in header]
    heads = rng.choice(
        [
            [header],
            [header],
            [header, units],
            [header, ["ABC"] * len(header)],
            [] if not options else [header],
        ]
    )
    middle = rng.randrange(2, count - 2)
    rows[middle:middle] = rng.choice(
        [[], [], [[]], [[""] * len(header)] if separator != " " else [], heads[:1]]
    )
    rows += rng.choice(
        [
            [],
            [],
            [["Total", *[""] * (len(header) - 2), "123"]] if separator != " " else [],
            [[], ["Yearly means"], ["Year", "Mean"], ["2001", "5"], ["2002", "6"]],
        ]
    )
    table = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(table, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(heads + rows)
    lines = [*rng.choice(TITLES), *table.getvalue().splitlines(), *rng.choice(FOOTERS), ""]
    raw = (
        rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    is_kept = ~np.isnan(values)
    return (
        gzip.compress(raw) if rng.random() < 0.1 else raw,
        options,
        np.asarray(times)[is_kept],
        values[is_kept],
    )


def outcome(seed, path):
    raw, options, times, values = written(random.Random(seed))
    path.write_bytes(raw)
    try:
        data = jdiff.read(path, **options)
    except jdiff.DataError as error:
        return f"refused: {error}"
    found = data.clock.display(data.times)
    is_same = (
        found.dtype.kind == times.dtype.kind
        and np.array_equal(found, times)
        and np.array_equal(data.values, values)
    )
    return "same" if is_same else "misread"


def test_no_mix_of_forms_is_misread(tmp_path):
    outcomes = [outcome(seed, tmp_path / "data") for seed in range(300)]
    assert [seed for seed, result in enumerate(outcomes) if result == "misread"] == []
    assert outcomes.count("same") > 0.8 * len(outcomes)
