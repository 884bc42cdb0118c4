"""The terms' coverage and speed: `python -m benchmarks.terms coverage|speed`."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal, Normal

import jdiff
from benchmarks import varying
from benchmarks.corpus import run, unit_of_time
from benchmarks.real_data import data_folder

KINDS = ("season", "trend", "covariate", "groups")
SEEDS = 10
ROWS = [
    *((kind, size, 2000) for kind in KINDS for size in (1.0, 0.0)),
    ("trend", 1.0, 8000),
    ("groups", 1.0, 8000),
]
"""The kind of effect, its size, and the number of steps."""
REAL = {
    "nino34_sst.csv": ["--seasonal"],
    "river_daily.csv": ["--log", "--seasonal"],
    "amoc.csv": ["--trend"],
    "gistemp.csv": ["--trend"],
}
THREE_TERMS = ["--seasonal", str(varying.PERIOD), "--trend", "--covariate", "rain"]


def scores(fit: jdiff.Fit, case: varying.Case) -> tuple[float, ...]:
    """The shares of points at which the 95% bands hold the truth, and the volatility's relative RMS error."""
    states = np.quantile(case.data.values, np.linspace(0.025, 0.975, 20))

    def held(draws: np.ndarray, truth: np.ndarray) -> float:
        low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        return np.mean((low <= truth) & (truth <= high))

    drift, volatility = (
        np.stack([curve(states, at=at).values for at in case.moments], axis=2)
        for curve in (fit.drift, fit.volatility)
    )
    shapes = case.shapes[:, None]
    effect = shapes - case.average
    true_volatility = varying.noise(states) * np.exp(0.2 * shapes)
    return (
        held(drift, varying.well(states) + 0.5 * shapes),
        held(drift - fit.drift(states).values[:, :, None], 0.5 * effect),
        held(np.log(volatility / fit.volatility(states).values[:, :, None]), 0.2 * effect),
        np.sqrt(np.mean((volatility.mean((0, 1)) / true_volatility - 1) ** 2)),
    )


def coverage() -> int:
    print("| term | effect | steps | drift covered | its effect | volatility's effect | volatility error |")
    print("|---|---|---|---|---|---|---|")
    met = True
    for kind, size, count in ROWS:
        cases = [varying.case(kind, seed, size, count) for seed in range(SEEDS)]
        jobs = [(case.data, jdiff.SplineDiffusion(terms=[case.term]), case) for case in cases]
        *shares, error = np.mean(varying.fit_all(jobs, scores), axis=0)
        shown = " | ".join(f"{share:.1%}" for share in shares)
        effect = "present" if size else "absent"
        print(f"| {kind} | {effect} | {count:,} | {shown} | {error:.3f} |", flush=True)
        met &= min(shares) >= 0.88 and error <= 0.05 and (max(shares) <= 0.99 or not size)
    print(f"\nTargets {'met' if met else 'MISSED'}.")
    return int(not met)


def neurons() -> tuple[float, jdiff.Fit]:
    """The seconds that reading and fitting take, and the fit, in volts and seconds."""
    began = time.perf_counter()
    read = jdiff.read(data_folder() / "neuronal_microvolt.csv", trajectories="rows", dt=0.00015)
    model = jdiff.ParametricDiffusion(
        lambda v, p: p["a"] - p["b"] * v,
        lambda v, p: p["sigma"],
        {"a": Normal(0.0, 2.0), "b": LogNormal(3.0, 2.0), "sigma": LogNormal(-4.0, 2.0)},
        terms=[jdiff.terms.ByGroup(on=["a", "b"])],
    )
    fit = jdiff.fit(jdiff.Observations(1e-6 * read.values, read.times, groups=read.groups), model)
    return time.perf_counter() - began, fit


def speed() -> int:
    units = [unit_of_time()]
    rows = []
    for name, flags in REAL.items():
        seconds, summary = run(data_folder() / "series" / name, *flags)
        rows.append((f"`{name} {' '.join(flags)}`", summary, seconds, 5))
    for count in (2000, 20_000):
        data = varying.case("season", 0, count=count).data
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "series.csv")
            pd.DataFrame({"time": data.times, "value": data.values, **data.covariates}).to_csv(
                path, index=False
            )
            for name, flags, limit in (("a season", THREE_TERMS[:2], 5), ("three terms", THREE_TERMS, 10)):
                seconds, summary = run(path, *flags)
                rows.append((f"double well, {name}", summary, seconds, limit))
    seconds, fit = neurons()
    summary = {"observations": len(fit.data), "converged": fit.diagnostics.converged}
    rows.append(("`neuronal_microvolt.csv`, `a` and `b` by group, from Python", summary, seconds, 10))
    unit = np.mean([*units, unit_of_time()])

    print("| series | rows | time in R | converged |\n|---|---|---|---|")
    for name, summary, seconds, _ in rows:
        verdict = "yes" if summary["converged"] else "no"
        print(f"| {name} | {summary['observations']:,} | {seconds / unit:.1f} | {verdict} |")
    met = all(summary["converged"] and seconds <= limit * unit for _, summary, seconds, limit in rows)
    found = fit.summary().loc[["a", "a_sd", "b", "sigma"]]
    estimates = ", ".join(f"`{name}` {row['mean']:.4g} ± {row['sd']:.2g}" for name, row in found.iterrows())
    print(f"\nR was {unit:.1f} s. Targets {'met' if met else 'MISSED'}. The neurons gave {estimates}.")
    return int(not met)


if __name__ == "__main__":
    sys.exit({"coverage": coverage, "speed": speed}[sys.argv[1]]())
