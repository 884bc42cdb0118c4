"""The whole `jdiff fit --model spline` command on every real series: `python -m benchmarks.corpus`.

The files are those in `series` under `JDIFF_DATA`, and two from the folder itself. Times are in units of R, which is
measured before each fit. No compiled program is cached.
"""

import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, units
from benchmarks.real_data import corpus_commands, located, shown
from benchmarks.timing import unit_of_time as unit_of_time

OTHERS = ("DTB3.csv", "parus.csv")
"""These must be among the quick ones."""
QUICK, LONGEST, MOST_SLOW = 5.0, 15.0, 2
"""All but so many of the series must converge within the first time, and all must end within the second."""


def cases() -> list[page.Case]:
    return grid(command=[*corpus_commands(), *OTHERS])


def measure(command: str) -> Row:
    return timing.fit_in_units(*located(command))


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "{series}",
        "rows": "{observations:,.0f}",
        "time in R": "{time:.1f}",
        "converged": "{verdict}",
        "misfits": "{misfits}",
    }
    slow = rows["command"][~rows["converged"] | (rows["time"] > QUICK)]
    return Table(
        f"{markdown(rows.assign(series=rows['command'].map(shown)), columns)}\n\n"
        f"{units(rows)} {len(rows) - len(slow)} of {len(rows)} converged within {QUICK:g} R.",
        len(slow) <= MOST_SLOW and not slow.isin(OTHERS).any() and rows["time"].max() <= LONGEST,
    )


BENCHMARKS = [Benchmark("corpus", cases, measure, table)]


if __name__ == "__main__":
    page.main("corpus")
