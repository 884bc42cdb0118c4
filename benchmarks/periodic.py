"""Cost, mixing and coverage of `PeriodicDrift`: `python -m benchmarks.periodic [cost|coverage]`."""

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.periodic_reference import DRIFTS, fourier, main_drift, paper_chain, simulate
from jdiff.numerics.convergence import ess_and_rhat

POINTS = (np.arange(50) + 0.5) / 50
SEEDS = 6
SETTINGS = [
    (20_000, 1, 0, 2000, 0),
    (200_000, 1, 0, 2000, 40_000),
    (1000, 50, 49, 300, 0),
    (1000, 50, 25, 1000, 0),
    (1000, 50, 100, 1000, 0),
    (4000, 50, 49, 300, 300),
]
"""The arguments of `cost`."""


def lowest_ess(levels: np.ndarray, thetas: np.ndarray) -> float:
    """Over the level and the drift."""
    return ess_and_rhat(np.column_stack([levels, thetas @ fourier(POINTS, thetas.shape[1]).T])[None])[0].min()


def cost(count: int, stride: int, imputed: int, draws: int, numpy_draws: int) -> Row:
    values, dt = simulate(main_drift, 0.001, 200_000)[::stride][: count + 1], 0.001 * stride
    model = jdiff.PeriodicDrift(volatility=1.0, imputed_points=imputed or None)
    method = "imputation" if imputed else "continuous"
    seconds, found = timing.one_chain(model, jdiff.Observations(values, dt=dt), method, draws)
    ess = lowest_ess(found["level"][0], found["theta"][0])
    row = {
        "ms": 1e3 * seconds / draws,
        "per_draw": ess / draws,
        "rate": ess / seconds,
        "numpy_rate": None,
        "gigabytes": timing.peak_gigabytes(),
    }
    if numpy_draws:
        with threadpool_limits(1):
            seconds, chain = timing.timed(paper_chain, values, dt, imputed, numpy_draws)
        row["numpy_rate"] = lowest_ess(*chain) / seconds
    return row


def cost_table(rows: pd.DataFrame) -> Table:
    columns = {
        "observations": "{count:,}",
        "imputed points": "{imputed}",
        "ms per draw": "{ms:.1f}",
        "lowest ESS per draw": "{per_draw:.2f}",
        "ESS/s": "{rate:.3g}",
        "NumPy's ESS/s": "{numpy_rate:.2g}",
    }
    return Table(
        f"{markdown(rows, columns)}\n\nPeak memory before the last NumPy run: {rows['gigabytes'].max():.1f} GB"
    )


def coverage(drift: str, beta: float | str, seed: int) -> Row:
    with jax.enable_x64(True), threadpool_limits(1):
        data = jdiff.Observations(simulate(DRIFTS[drift], 0.1, 2000, seed), dt=0.1)
        fit = jdiff.fit(
            data, jdiff.PeriodicDrift(volatility=1.0, beta=None if beta == "learned" else float(beta))
        )
        bands, true = fit.curves(POINTS, level=0.9), np.asarray(DRIFTS[drift](POINTS))
    return {
        "covered": np.mean((bands["drift_low"] <= true) & (true <= bands["drift_high"])),
        "converged": fit.diagnostics.converged,
    }


def coverage_table(rows: pd.DataFrame) -> Table:
    found = rows.groupby(["drift", "beta"], sort=False, as_index=False).agg(
        covered=("covered", "mean"), lowest=("covered", "min"), converged=("converged", "mean")
    )
    columns = {
        "drift": "{drift}",
        "beta": "{beta}",
        "coverage of 90% bands": "{covered:.0%}",
        "lowest seed": "{lowest:.0%}",
        "converged": "{converged:.0%}",
    }
    return Table(markdown(found, columns))


_COST = [
    dict(zip(("count", "stride", "imputed", "draws", "numpy_draws"), own, strict=True)) for own in SETTINGS
]
_COVERAGE = grid(drift=DRIFTS, beta=[1.5], seed=range(SEEDS)) + grid(
    drift=["b2"], beta=["learned"], seed=range(SEEDS)
)
BENCHMARKS = [
    Benchmark("periodic cost", _COST, cost, cost_table),
    Benchmark("periodic coverage", _COVERAGE, coverage, coverage_table),
]


if __name__ == "__main__":
    page.main("periodic")
