"""Whole commands that need the filter, with an empty cache: `python -m benchmarks.filter`."""

import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, units
from benchmarks.real_data import located, shown

LATENT = "--memory --jumps --stochastic-volatility"
TARGETS = {
    "../cases/short_drw.csv --value mag --error err --noise known --model ornstein_uhlenbeck": 3,
    "../cases/slow_home_range.csv --value x --value y --model linear_system": 3,
    "parus.csv --model logistic_growth --noise estimate": 3,
    "series/spy.csv --log --jumps --stochastic-volatility": 5,
    "c5100.txt --error 2 --noise known": 5,
    "../cases/wells_with_current.csv --value x --value y --group track": 10,
    f"series/vix.csv --log {LATENT}": 10,
    "series/sunspots.csv --memory --stochastic-volatility": 10,
    "series/gistemp.csv --seasonal 1year --seasonal-on volatility --memory --noise estimate": 10,
    "ngrip2010.txt --age --value 2 --start 15000 --end 75000 --noise estimate --averaging": 10,
    f"series/ust10y.csv {LATENT}": 20,
    "series/river_daily.csv --log --seasonal 1year --memory --stochastic-volatility": 20,
    "ectropus.csv --value 0 --value 1 --dt 0.12 --noise estimate": 20,
    "series/ztf.csv --group group --error error --noise known --outliers": 20,
}
"""In units of R."""
MOST_GIGABYTES = 2
TIME_LIMIT = 100
"""In R."""


def measure(command: str) -> Row:
    return timing.fit_in_units(*located(command), limit=TIME_LIMIT)


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "`jdiff fit`": "{shown}",
        "rows": "{observations:,.0f}",
        "time in R": "{time:.1f}",
        "GB": "{gigabytes:.1f}",
        "converged": "{verdict}",
    }
    is_quick = rows["time"] <= rows["command"].map(TARGETS)
    return Table(
        f"{markdown(rows.assign(shown=rows['command'].map(shown)), columns)}\n\n{units(rows)}",
        all(rows["converged"] & is_quick & (rows["gigabytes"] < MOST_GIGABYTES)),
    )


BENCHMARKS = [Benchmark("filter", grid(command=TARGETS), measure, table)]


if __name__ == "__main__":
    page.main("filter")
