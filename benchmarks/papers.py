"""The slowest methods on real series, from `JDIFF_DATA`: `python -m benchmarks.papers`.

Each is the whole command with an empty cache.
"""

import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, units
from benchmarks.real_data import located

TARGETS = {
    "sp500.csv.gz --value 'Adj Close' --start 2008-03-03 --end 2009-02-27 --model stick-breaking": 10,
    "sp500.csv.gz --value 'Adj Close' --start 2017-01-01 --end 2017-12-31 --model stick-breaking": 10,
    "c5100.txt --method exact": 100,
    "DTB3.csv --start 1965-01-01 --end 1995-12-31 --method exact": 100,
    "ngrip2004.txt --age --duplicates last --method exact": 100,
}
"""In units of R."""


def measure(command: str) -> Row:
    return timing.fit_in_units(*located(command))


def table(rows: pd.DataFrame) -> Table:
    columns = {"`jdiff fit`": "`{command}`", "time in R": "{time:.1f}", "converged": "{verdict}"}
    return Table(
        f"{markdown(rows, columns)}\n\n{units(rows)}",
        all(rows["converged"] & (rows["time"] <= rows["command"].map(TARGETS))),
    )


BENCHMARKS = [Benchmark("papers", grid(command=TARGETS), measure, table)]


if __name__ == "__main__":
    page.main("papers")
