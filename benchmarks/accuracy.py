"""Error and coverage of the default fit on simulated series: `python -m benchmarks.accuracy`.

Series that have no target of their own get half as many seeds.
"""

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page
from benchmarks.page import Benchmark, Row, Table, markdown, means
from benchmarks.series import CASES, Case, errors, scoring_points, simulate, truth

SEEDS = 10
SCORES = ("drift_error", "volatility_error", "drift_covered", "volatility_covered", "converged")
COLUMNS = {
    "drift error": "{drift_error:.2f}",
    "volatility error": "{volatility_error:.3f}",
    "drift coverage": "{drift_covered:.0%}",
    "volatility coverage": "{volatility_covered:.0%}",
    "converged": "{converged:.0%}",
}


def score(case: Case, fit: jdiff.Fit) -> list[float]:
    """Drift error, volatility error, the coverage of each 95% band, and whether the fit converged."""
    points = scoring_points(fit.data.values)
    table = fit.curves(points)
    covered = [
        float(np.mean((table[f"{name}_low"] <= true) & (true <= table[f"{name}_high"])))
        for name, true in zip(("drift", "volatility"), truth(case, points), strict=True)
    ]
    misses = errors(case, points, table["drift_mean"], table["volatility_mean"])
    return [*misses, *covered, fit.diagnostics.converged]


def scored(case: Case, fit: jdiff.Fit) -> Row:
    return dict(zip(SCORES, score(case, fit), strict=True))


def _seeds(series: str) -> int:
    return SEEDS if CASES[series].targets else SEEDS // 2


def measure(series: str, seed: int) -> Row:
    times, paths = simulate(CASES[series], _seeds(series), seed=2024)
    return scored(CASES[series], jdiff.fit(jdiff.Observations(paths[seed], times), jdiff.SplineDiffusion()))


def table(rows: pd.DataFrame) -> Table:
    found = means(rows, "series")
    targets = [CASES[series].targets or (np.inf, np.inf) for series in found["series"]]
    drift, volatility = found["drift_covered"].mean(), found["volatility_covered"].mean()
    return Table(
        markdown(found, {"series": "{series}"} | COLUMNS)
        + f"\n\nCoverage overall: {drift:.1%} and {volatility:.1%}.",
        bool(np.all(found[["drift_error", "volatility_error"]].to_numpy() <= targets))
        and all(0.9 <= share <= 0.99 for share in (drift, volatility)),
    )


_CASES = [{"series": series, "seed": seed} for series in CASES for seed in range(_seeds(series))]
BENCHMARKS = [Benchmark("accuracy", _CASES, measure, table)]


if __name__ == "__main__":
    page.main("accuracy")
