"""Error and coverage of the default fit on simulated series: `python -m benchmarks.accuracy [SEEDS]`.

Series that have no target of their own get half as many seeds.
"""

import sys
import warnings

import numpy as np

import jdiff
from benchmarks.series import CASES, Case, errors, scoring_points, simulate, truth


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


def main(seeds: int) -> int:
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    print("| series | drift error | volatility error | drift coverage | volatility coverage | converged |")
    print("|---|---|---|---|---|---|")
    rows, met = [], True
    for name, case in CASES.items():
        times, paths = simulate(case, seeds if case.targets else -(-seeds // 2), seed=2024)
        row = np.mean([score(case, jdiff.fit(jdiff.Observations(path, times))) for path in paths], axis=0)
        print(
            f"| {name} | {row[0]:.2f} | {row[1]:.3f} | {row[2]:.0%} | {row[3]:.0%} | {row[4]:.0%} |",
            flush=True,
        )
        rows.append(row)
        met &= case.targets is None or bool(np.all(row[:2] <= case.targets))
    coverage = np.mean(rows, axis=0)[2:4]
    met &= bool(np.all((coverage >= 0.9) & (coverage <= 0.99)))
    print(
        f"\nCoverage overall: {coverage[0]:.1%} and {coverage[1]:.1%}. Targets {'met' if met else 'MISSED'}."
    )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 10))
