"""Both samplers of `StickBreakingMixture` on the paper's examples: `python -m benchmarks.stick_breaking`.

Four chains start from the prior. ESS and R-hat are the worst over the mean at every observed time. The S&P 500
series is read from `JDIFF_DATA`.
"""

import os

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.real_data import data_folder
from jdiff.numerics.convergence import ess_and_rhat


def brownian(seed: int = 0) -> jdiff.Observations:
    return jdiff.Observations(np.cumsum(np.random.default_rng(seed).normal(size=50)))


def index_2008(folder: str | os.PathLike[str]) -> jdiff.Observations:
    path = os.path.join(folder, "sp500.csv.gz")
    return jdiff.read(path, value="Adj Close", start="2008-03-03", end="2009-02-27")


def measure(example: str) -> list[Row]:
    data = index_2008(data_folder()) if example == "S&P 500" else brownian()
    model, rows = jdiff.StickBreakingMixture(), []
    for method in model.methods:
        seconds, sampler, draws = timing.timed_chains(model, data, method, 4, 1500)
        curves = model.curves(data, sampler.posterior(draws.values), sampler.constants)
        ess, rhat = ess_and_rhat(curves.functions["mean"](data.times))
        rows.append({"method": method, "ess": ess.min(), "rhat": rhat.max(), "rate": ess.min() / seconds})
    return rows


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "example": "{example}",
        "method": "{method}",
        "lowest ESS": "{ess:.0f}",
        "highest R-hat": "{rhat:.2f}",
        "ESS/s": "{rate:.3g}",
    }
    return Table(markdown(rows, columns))


BENCHMARKS = [Benchmark("stick_breaking", grid(example=("Brownian motion", "S&P 500")), measure, table)]


if __name__ == "__main__":
    page.main("stick_breaking")
