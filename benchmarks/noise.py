"""The spline fit under measurement noise: `python -m benchmarks.noise [cost|scale|coverage]`."""

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page, timing
from benchmarks.accuracy import COLUMNS, scored
from benchmarks.page import Benchmark, Row, Table, grid, markdown, with_mean
from benchmarks.series import CASES, simulate

WELL = CASES["double well, step 0.1"]
MODEL = jdiff.SplineDiffusion(noise="estimate")
SEEDS = 5


def noisy_well(seed: int, count: int = 2000) -> tuple[jdiff.Observations, jdiff.Observations]:
    """The double well as it is, and with noise of standard deviation 0.1."""
    times, (path,) = simulate(WELL, 1, count, seed)
    noise = 0.1 * np.random.default_rng(seed).standard_normal(len(path))
    return jdiff.Observations(path, times), jdiff.Observations(path + noise, times)


def cost(seed: int) -> Row:
    clean, noisy = noisy_well(seed)
    return {
        "plain": timing.seconds_to_converge(clean),
        "noisy": timing.seconds_to_converge(noisy, "--noise", "estimate"),
    }


def cost_table(rows: pd.DataFrame) -> Table:
    found = with_mean(rows, "seed")
    columns = {
        "seed": "{seed}",
        "noise-free": "{plain:.1f} s",
        "noisy": "{noisy:.0f} s",
        "ratio": "{ratio:.1f}",
    }
    return Table(markdown(found.assign(ratio=found["noisy"] / found["plain"]), columns))


def gradients(count: int) -> Row:
    seconds, found = timing.one_chain(MODEL, noisy_well(0, count)[1], "marginal", 25, 50)
    return {"ms": 1e3 * seconds / found["n_steps"].sum(), "gradients": found["n_steps"].mean()}


def scale(count: int) -> Row:
    process, row = timing.in_fresh_process(gradients, count)
    return row | {"gigabytes": process.gigabytes}


def scale_table(rows: pd.DataFrame) -> Table:
    columns = {
        "observations": "{count:,}",
        "ms per gradient": "{ms:.1f}",
        "gradients per draw": "{gradients:.0f}",
        "peak memory": "{gigabytes:.1f} GB",
    }
    return Table(markdown(rows, columns))


def coverage(seed: int) -> Row:
    fit = jdiff.fit(noisy_well(seed)[1], MODEL)
    return {"noise_sd": float(fit.posterior["noise_sd"].mean())} | scored(WELL, fit)


def coverage_table(rows: pd.DataFrame) -> Table:
    return Table(
        markdown(with_mean(rows, "seed"), {"seed": "{seed}", "noise sd": "{noise_sd:.3f}"} | COLUMNS)
    )


BENCHMARKS = [
    Benchmark("noise cost", grid(seed=range(SEEDS)), cost, cost_table),
    Benchmark("noise scale", grid(count=(2000, 20_000)), scale, scale_table),
    Benchmark("noise coverage", grid(seed=range(SEEDS)), coverage, coverage_table),
]


if __name__ == "__main__":
    page.main("noise")
