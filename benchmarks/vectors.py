"""Several dimensions and hidden states: `python -m benchmarks.vectors [fields|peer|entropy|hidden|real|speed]`."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jdiff
from benchmarks import page, systems, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, means, units
from benchmarks.real_data import data_folder
from benchmarks.series import covered
from benchmarks.systems import SYSTEMS, as_columns, drift_error
from jdiff import terms
from jdiff.results.adequacy import autocorrelation

SEEDS = 10
OSCILLATOR = {"frequency": 2.0, "damping": 0.5, "sigma": 1.0}
TRAPS = {"rotating": 1.0, "in equilibrium": 0.0}
"""The rate at which each turns."""
WITH_MEMORY: dict[str, list[Any]] = {
    "optical_trap.csv": [terms.Memory()],
    "grid_freq_lisbon.csv": [terms.Memory(), terms.Averaging()],
    "amoc.csv": [terms.Memory()],
}
_SCORED = 10
"""One in so many of the data."""
_PEER_SETTINGS = {"linear": {}, "parametric": {"eiv": False, "n_substeps": 2, "inner": "lbfgs"}}
"""Of three ways to run the parametric estimator that were tried on the limit cycle, this did best."""


def _fit(data: Any, model: Any = None) -> jdiff.Fit:
    jdiff.enable_cache()
    return jdiff.fit(data, model)


def force_inference(states: np.ndarray, step: float, degree: int) -> dict[str, np.ndarray]:
    """SFI's drift at the scored data, by its linear and its parametric estimators, on polynomials of that degree."""
    import SFI
    from SFI.bases import monomials_up_to

    size = states.shape[1]
    centre = states.mean(0)
    found = {}
    for name, settings in _PEER_SETTINGS.items():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            inference = SFI.OverdampedLangevinInference(
                SFI.TrajectoryCollection.from_arrays(X=states - centre, dt=step)
            )
            inference.compute_diffusion_constant("MSD" if settings else "auto")
            basis = monomials_up_to(degree, dim=size, rank="vector")
            if not settings:
                inference.infer_force_linear(basis, preset="clean")
            else:
                inference.infer_force(basis, Lambda=np.zeros((size, size)), **settings)
        found[name] = np.asarray(inference.force_inferred((states - centre)[::_SCORED]))
    return found


def peer(name: str, seed: int) -> Row:
    system = SYSTEMS[name]
    states = system.paths(1, seed)[0]
    found = force_inference(states, system.step, 2 if name.startswith("Lorenz") else 3)
    return {setting: drift_error(drift, system.drift(states[::_SCORED])) for setting, drift in found.items()}


def peer_table(rows: pd.DataFrame) -> Table:
    columns = {"system": "{name}", "SFI, linear": "{linear:.3f}", "SFI, parametric": "{parametric:.3f}"}
    return Table(markdown(means(rows, "name"), columns))


def fields(name: str, seed: int) -> Row:
    system = SYSTEMS[name]
    states = system.paths(1, seed)[0]
    fit, points = _fit(jdiff.Observations(states, dt=system.step)), states[::_SCORED]
    drift, volatility = fit.drift(points).values, fit.volatility(points).values.mean((0, 1))
    return {
        "error": drift_error(drift.mean((0, 1)), system.drift(points)),
        "covered": covered(drift, system.drift(points)),
        "volatility_error": drift_error(volatility, np.broadcast_to(system.volatility, volatility.shape)),
        "converged": fit.diagnostics.converged,
    }


def fields_table(rows: pd.DataFrame) -> Table:
    counts = rows.groupby("name", sort=False).agg(
        worst=("error", "max"), good=("converged", "sum"), runs=("seed", "size")
    )
    columns = {
        "system": "{name}",
        "drift error": "{error:.3f}",
        "worst seed": "{worst:.3f}",
        "covered": "{covered:.0%}",
        "volatility error": "{volatility_error:.3f}",
        "converged": "{good} of {runs}",
    }
    return Table(markdown(means(rows, "name").join(counts, on="name"), columns))


def averaged(seed: int, count: int = 2000) -> jdiff.Observations:
    """Means of `dV = -V dt + dW` over windows of 0.5, each from 100 exact values."""
    fading = np.exp(-0.005)
    values = lfilter(
        [np.sqrt((1 - fading**2) / 2)], [1, -fading], np.random.default_rng(seed).normal(size=100 * count)
    )
    return jdiff.Observations(values.reshape(-1, 100).mean(1), dt=0.5)


def coloured(points: int) -> jdiff.Observations:
    """`dV = (F - V) dt + 0.3 dW`, where `F` has a standard deviation of 1 and a time of 0.3."""
    system = systems.System(
        lambda v: v @ np.array([[-1, 0], [1, -1 / 0.3]]), (0.3, (2 / 0.3) ** 0.5), (0.0, 0.0), 0.1, points - 1
    )
    return jdiff.Observations(system.paths(1)[0, :, 0], dt=0.1)


def hidden(series: str, seed: int, averaging: bool = False) -> Row:
    if series == "oscillator":
        positions = systems.oscillator(**OSCILLATOR).paths(1, seed)[0, :, 0]
        draws = _fit(jdiff.Observations(positions, dt=0.3), jdiff.catalog.underdamped_oscillator()).posterior
        return {
            name: bool(draws[name].quantile(0.05) < value < draws[name].quantile(0.95))
            for name, value in OSCILLATOR.items()
        }
    data = averaged(seed)
    fit = _fit(data, jdiff.SplineDiffusion(terms=[terms.Averaging()] if averaging else []))
    return {"error": drift_error(fit.volatility(data.values[::_SCORED]).values.mean((0, 1)), np.ones(1))}


def hidden_table(rows: pd.DataFrame) -> Table:
    found, seeds = [], rows[rows["series"] == "oscillator"]
    if len(seeds):
        counts = ", ".join(f"{name} {sum(seeds[name])}" for name in OSCILLATOR)
        found.append((f"oscillator from its position: seeds of {len(seeds)} inside the 90% interval", counts))
    for row in rows[rows["series"] == "averaged"].itertuples():
        label = "with `Averaging`" if row.averaging else "without"
        found.append((f"averaged Ornstein-Uhlenbeck: volatility error {label}", f"{row.error:.3f}"))
    return Table(
        markdown(pd.DataFrame(found, columns=["case", "result"]), {"case": "{case}", "result": "{result}"})
    )


def entropy(trap: str, seed: int) -> Row:
    system = systems.trap(TRAPS[trap])
    fit = _fit(jdiff.Observations(system.paths(1, seed)[0], dt=system.step))
    return {"true": 2 * TRAPS[trap] ** 2, "rate": float(fit.entropy_production().mean())}


def entropy_table(rows: pd.DataFrame) -> Table:
    found = rows.groupby(["trap", "true"], sort=False)["rate"].agg(["mean", "min", "max"]).reset_index()
    columns = {
        "linear trap": "{trap}",
        "true entropy production": "{true:g}",
        "mean estimate": "{mean:.3f}",
        "range of the seeds": "{min:.3f} to {max:.3f}",
    }
    return Table(markdown(found, columns))


def real(file: str) -> Row:
    if file == "ectropus.csv":
        data = jdiff.read(data_folder() / file, value=[0, 1], dt=0.12)
        fit, how = _fit(data, jdiff.VectorDiffusion(noise="estimate")), "`--noise estimate`"
        circle = np.exp(2j * np.pi * np.arange(24) / 24).view(float).reshape(-1, 2)
        rings = [float((fit.volatility(radius * circle) ** 2).mean()) for radius in (0.0, 0.3, 0.6, 0.9)]
        finding = "variance at radius 0, 0.3, 0.6, 0.9: " + ", ".join(f"{v:.3f}" for v in rings)
    elif file in WITH_MEMORY:
        fit = _fit(data_folder() / "series" / file, jdiff.SplineDiffusion(terms=WITH_MEMORY[file]))
        how = f"`{' '.join(term.flag for term in WITH_MEMORY[file])}`"
        finding = f"lag-1 residual correlation {autocorrelation(fit.residuals().values, 1)[0]:.3f}"
    else:
        fit, how = _fit(jdiff.read(data_folder() / file, value=["Nino34", "WWV"])), "Nino34 and WWV"
        point = fit.equilibria().sort_values("probability").iloc[-1]
        finding = f"{point.kind}, period {point.period:.1f} years ({point.period_low:.1f} to {point.period_high:.1f})"
    return {
        "how": how,
        "converged": fit.diagnostics.converged,
        "ess": fit.diagnostics.min_ess,
        "finding": finding,
    }


def real_table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "{file}, {how}",
        "converged": "{converged}",
        "lowest ESS": "{ess:.0f}",
        "finding": "{finding}",
    }
    return Table(markdown(rows, columns))


def speed(fit: str, points: int) -> Row:
    if fit == "`--memory`":
        return timing.fit_in_units(coloured(points), "--memory")
    well = SYSTEMS["coupled double well"]._replace(count=points - 1)
    return timing.fit_in_units(*as_columns(well.paths(1, substeps=15)[0], well.step))


def speed_table(rows: pd.DataFrame) -> Table:
    columns = {
        "fit": "{fit}, {points:,} points",
        "time in R": "{time:.1f}",
        "GB": "{gigabytes:.1f}",
        "converged": "{verdict}",
    }
    return Table(f"{markdown(rows, columns)}\n\n{units(rows)}", all(rows["converged"]))


_SYSTEMS = grid(name=SYSTEMS, seed=range(SEEDS))
_HIDDEN = grid(series=["oscillator"], seed=range(SEEDS)) + grid(
    series=["averaged"], seed=[0], averaging=(True, False)
)
_SPEED = grid(fit=["two dimensions"], points=(5000, 100_000)) + grid(fit=["`--memory`"], points=[5000])
BENCHMARKS = [
    Benchmark("vectors fields", _SYSTEMS, fields, fields_table),
    Benchmark("vectors peer", _SYSTEMS, peer, peer_table),
    Benchmark("vectors entropy", grid(trap=TRAPS, seed=range(SEEDS)), entropy, entropy_table),
    Benchmark("vectors hidden", _HIDDEN, hidden, hidden_table),
    Benchmark(
        "vectors real", grid(file=["ectropus.csv", "XRO_indices_oras5.csv", *WITH_MEMORY]), real, real_table
    ),
    Benchmark("vectors speed", _SPEED, speed, speed_table),
]


if __name__ == "__main__":
    page.main("vectors")
