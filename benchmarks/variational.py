"""The variational method against sampling: `python -m benchmarks.variational`.

It shows the time, the Pareto k, and how far the bands are off.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.real_data import data_folder
from benchmarks.series import CASES, simulate

SERIES = ("double well", "optical_trap.csv", "fish_mx.csv", "sunspots.csv")


def _source(series: str) -> Path | jdiff.Observations:
    if series != "double well":
        return data_folder() / "series" / series
    times, paths = simulate(CASES["double well, step 0.1"], 1, 200_000)
    return jdiff.Observations(paths[0], times)


def measure(series: str) -> Row:
    source, seconds, fits = _source(series), [], []
    for method in ("variational", "marginal"):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(timing.fit_command(source, "--method", method, out=folder)["seconds"])
            fits.append(jdiff.load(folder))
    states = np.quantile(fits[0].data.values, np.linspace(0.02, 0.98, 25))
    quick, sampled = (np.concatenate([fit.drift(states), fit.volatility(states)], axis=-1) for fit in fits)
    widths = quick.std((0, 1)) / sampled.std((0, 1))
    return {
        "observations": len(fits[0].data),
        "ratio": seconds[0] / seconds[1],
        "pareto_k": fits[0].diagnostics.pareto_k,
        "shift": np.max(abs(quick.mean((0, 1)) - sampled.mean((0, 1))) / sampled.std((0, 1))),
        "narrowest": widths.min(),
        "widest": widths.max(),
    }


def table(rows: pd.DataFrame) -> Table:
    names = [f"`{name}`" if name.endswith(".csv") else name for name in rows["series"]]
    columns = {
        "series": "{series}",
        "observations": "{observations:,}",
        "time against sampling": "{ratio:.2f}",
        "Pareto k": "{pareto_k:.2f}",
        "shift": "{shift:.2f}",
        "widths": "{narrowest:.2f} to {widest:.2f}",
    }
    return Table(markdown(rows.assign(series=names), columns))


BENCHMARKS = [Benchmark("variational", grid(series=SERIES), measure, table)]


if __name__ == "__main__":
    page.main("variational")
