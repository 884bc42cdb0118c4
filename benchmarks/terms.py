"""The terms' coverage and speed: `python -m benchmarks.terms [coverage|speed]`."""

import numpy as np
import pandas as pd
from numpyro.distributions import LogNormal, Normal

import jdiff
from benchmarks import page, timing, varying
from benchmarks.page import Benchmark, Row, Table, grid, markdown, means, units
from benchmarks.real_data import data_folder, located, shown
from benchmarks.series import covered

KINDS = ("season", "trend", "covariate", "groups")
SEEDS = 10
ROWS = [
    *((kind, size, 2000) for kind in KINDS for size in (1.0, 0.0)),
    ("trend", 1.0, 8000),
    ("groups", 1.0, 8000),
]
"""The kind of effect, its size, and the number of steps."""
REAL = (
    "series/nino34_sst.csv --seasonal",
    "series/river_daily.csv --log --seasonal",
    "series/amoc.csv --trend",
    "series/gistemp.csv --trend",
)
_SEASON = ["--seasonal", str(varying.PERIOD)]
SIMULATED = {
    "double well, a season": _SEASON,
    "double well, three terms": [*_SEASON, "--trend", "--covariate", "rain"],
}
NEURONS = "neuronal_microvolt.csv"
TARGETS = {"double well, three terms": 10, NEURONS: 10}
"""In units of R. That of the others is 5."""


def scores(fit: jdiff.Fit, case: varying.Case) -> tuple[float, ...]:
    """The shares of points at which the 95% bands hold the truth, and the volatility's relative RMS error."""
    states = np.quantile(case.data.values, np.linspace(0.025, 0.975, 20))
    drift, volatility = (
        np.stack([curve(states, at=at).values for at in case.moments], axis=2)
        for curve in (fit.drift, fit.volatility)
    )
    shapes = case.shapes[:, None]
    effect = shapes - case.average
    true_volatility = varying.noise(states) * np.exp(0.2 * shapes)
    return (
        covered(drift, varying.well(states) + 0.5 * shapes),
        covered(drift - fit.drift(states).values[:, :, None], 0.5 * effect),
        covered(np.log(volatility / fit.volatility(states).values[:, :, None]), 0.2 * effect),
        np.sqrt(np.mean((volatility.mean((0, 1)) / true_volatility - 1) ** 2)),
    )


def coverage(kind: str, size: float, steps: int, seed: int) -> Row:
    case = varying.case(kind, seed, size, steps)
    fit = jdiff.fit(case.data, jdiff.SplineDiffusion(terms=[case.term]), chains=2, draws=250)
    return dict(zip(("drift", "drift_effect", "volatility_effect", "error"), scores(fit, case), strict=True))


def coverage_table(rows: pd.DataFrame) -> Table:
    found = means(rows, "kind", "size", "steps")
    shares, is_absent = found[["drift", "drift_effect", "volatility_effect"]], found["size"] == 0
    columns = {
        "term": "{kind}",
        "effect": "{effect}",
        "steps": "{steps:,}",
        "drift covered": "{drift:.1%}",
        "its effect": "{drift_effect:.1%}",
        "volatility's effect": "{volatility_effect:.1%}",
        "volatility error": "{error:.3f}",
    }
    return Table(
        markdown(found.assign(effect=np.where(is_absent, "absent", "present")), columns),
        all(
            (shares.min(axis=1) >= 0.88)
            & (found["error"] <= 0.05)
            & ((shares.max(axis=1) <= 0.99) | is_absent)
        ),
    )


def neurons() -> jdiff.Fit:
    """In volts and seconds."""
    read = jdiff.read(data_folder() / NEURONS, trajectories="rows", dt=0.00015)
    model = jdiff.ParametricDiffusion(
        lambda v, p: p["a"] - p["b"] * v,
        lambda v, p: p["sigma"],
        {"a": Normal(0.0, 2.0), "b": LogNormal(3.0, 2.0), "sigma": LogNormal(-4.0, 2.0)},
        terms=[jdiff.terms.ByGroup(on=["a", "b"])],
    )
    return jdiff.fit(jdiff.Observations(1e-6 * read.values, read.times, groups=read.groups), model)


def speed(series: str, steps: int = 0) -> Row:
    """Only a simulated series has `steps`."""
    if series in REAL:
        return timing.fit_in_units(*located(series)) | {"shown": shown(series)}
    if series in SIMULATED:
        data = varying.case("season", 0, count=steps).data
        frame = pd.DataFrame({"time": data.times, "value": data.values, **data.covariates})
        return timing.fit_in_units(frame, *SIMULATED[series]) | {"shown": series}
    unit = timing.unit_of_time()
    seconds, fit = timing.timed(neurons)
    found = fit.summary().loc[["a", "a_sd", "b", "sigma"]]
    return {
        "shown": f"`{NEURONS}`, `a` and `b` by group, from Python",
        "observations": len(fit.data),
        "unit": unit,
        "time": seconds / unit,
        "converged": fit.diagnostics.converged,
        "estimates": ", ".join(
            f"`{name}` {row['mean']:.4g} ± {row['sd']:.2g}" for name, row in found.iterrows()
        ),
    }


def speed_table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "{shown}",
        "rows": "{observations:,.0f}",
        "time in R": "{time:.1f}",
        "converged": "{converged}",
    }
    estimates = f" The neurons gave {rows['estimates'].dropna().item()}." if "estimates" in rows else ""
    return Table(
        f"{markdown(rows, columns)}\n\n{units(rows)}{estimates}",
        all(rows["converged"] & (rows["time"] <= [TARGETS.get(series, 5) for series in rows["series"]])),
    )


_COVERAGE = [
    {"kind": kind, "size": size, "steps": steps, "seed": seed}
    for kind, size, steps in ROWS
    for seed in range(SEEDS)
]
_SPEED = grid(series=REAL) + grid(steps=(2000, 20_000), series=SIMULATED) + grid(series=[NEURONS])
BENCHMARKS = [
    Benchmark("terms coverage", _COVERAGE, coverage, coverage_table, is_parallel=True),
    Benchmark("terms speed", _SPEED, speed, speed_table),
]


if __name__ == "__main__":
    page.main("terms")
