"""Several dimensions and hidden states: `python -m benchmarks.vectors STUDY [SEEDS]`.

The studies are fields, peer, entropy, hidden, real and speed.
"""

import contextlib
import io
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jdiff
from benchmarks import systems
from benchmarks.real_data import data_folder
from benchmarks.systems import SYSTEMS, drift_error
from benchmarks.timing import run_python, time_command
from jdiff import terms
from jdiff.cli import demo
from jdiff.results.adequacy import autocorrelation

_SCORED = 10
"""One in so many of the data."""
_PEER_SETTINGS = {"linear": {}, "parametric": {"eiv": False, "n_substeps": 2, "inner": "lbfgs"}}
"""Of three ways to run the parametric estimator that were tried on the limit cycle, this did best."""


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def force_inference(states: np.ndarray, step: float, degree: int) -> dict[str, np.ndarray]:
    """SFI's drift at the scored data, by its linear and its parametric estimators, on polynomials of that degree."""
    import SFI
    from SFI.bases import monomials_up_to

    size = states.shape[1]
    centre = states.mean(0)
    found = {}
    for name, settings in _PEER_SETTINGS.items():
        with contextlib.redirect_stdout(io.StringIO()):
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


def peer(seeds: int) -> None:
    header("system", "SFI, linear", "SFI, parametric")
    for name, system in SYSTEMS.items():
        errors = []
        for states in system.paths(seeds):
            found = force_inference(states, system.step, 2 if name.startswith("Lorenz") else 3)
            errors.append([drift_error(drift, system.drift(states[::_SCORED])) for drift in found.values()])
        row(name, *(f"{error:.3f}" for error in np.mean(errors, 0)))


def field_scores(system: systems.System, states: np.ndarray) -> list[float]:
    fit = jdiff.fit(jdiff.Observations(states, dt=system.step))
    truth = system.drift(states[::_SCORED])
    draws = fit.drift(states[::_SCORED]).values
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    volatility = fit.volatility(states[::_SCORED]).mean(("chain", "draw")).values
    scores = [
        drift_error(draws.mean((0, 1)), truth),
        np.mean((low < truth) & (truth < high)),
        drift_error(volatility, np.broadcast_to(system.volatility, volatility.shape)),
        fit.diagnostics.converged,
    ]
    print("drift error, covered, volatility error, converged:", np.round(scores, 3), file=sys.stderr)
    return scores


def fields(seeds: int) -> None:
    header("system", "drift error", "worst seed", "covered", "volatility error", "converged")
    for name, system in SYSTEMS.items():
        errors, covered, of_volatility, converged = np.transpose(
            [field_scores(system, x) for x in system.paths(seeds)]
        )
        cells = (
            f"{errors.mean():.3f}",
            f"{errors.max():.3f}",
            f"{covered.mean():.0%}",
            f"{of_volatility.mean():.3f}",
        )
        row(name, *cells, f"{converged.sum():.0f} of {seeds}")


def averaged(seed: int, count: int = 2000) -> jdiff.Observations:
    """Means of `dV = -V dt + dW` over windows of 0.5, each from 100 exact values."""
    fading = np.exp(-0.005)
    values = lfilter(
        [np.sqrt((1 - fading**2) / 2)], [1, -fading], np.random.default_rng(seed).normal(size=100 * count)
    )
    return jdiff.Observations(values.reshape(-1, 100).mean(1), dt=0.5)


def coloured() -> jdiff.Observations:
    """`dV = (F - V) dt + 0.3 dW`, where `F` has a standard deviation of 1 and a time of 0.3."""
    system = systems.System(
        lambda v: v @ np.array([[-1, 0], [1, -1 / 0.3]]), (0.3, (2 / 0.3) ** 0.5), (0.0, 0.0), 0.1, 4999
    )
    return jdiff.Observations(system.paths(1)[0, :, 0], dt=0.1)


def hidden(seeds: int) -> None:
    header("case", "result")
    truth = {"frequency": 2.0, "damping": 0.5, "sigma": 1.0}
    inside = []
    for states in systems.oscillator(**truth).paths(seeds):
        draws = jdiff.fit(
            jdiff.Observations(states[:, 0], dt=0.3), jdiff.catalog.underdamped_oscillator()
        ).posterior
        inside.append(
            [draws[name].quantile(0.05) < value < draws[name].quantile(0.95) for name, value in truth.items()]
        )
    counts = ", ".join(f"{name} {count}" for name, count in zip(truth, np.sum(inside, 0), strict=True))
    row(f"oscillator from its position: seeds of {seeds} inside the 90% interval", counts)
    data = averaged(0)
    for label, own in (("with `Averaging`", [terms.Averaging()]), ("without", [])):
        volatility = jdiff.fit(data, jdiff.SplineDiffusion(terms=own)).volatility(data.values[::_SCORED])
        row(
            f"averaged Ornstein-Uhlenbeck: volatility error {label}",
            f"{drift_error(volatility.values.mean((0, 1)), np.ones(1)):.3f}",
        )


def entropy(seeds: int) -> None:
    header("linear trap", "true entropy production", "mean estimate", "range of the seeds")
    for label, turning in (("rotating", 1.0), ("in equilibrium", 0.0)):
        system = systems.trap(turning)
        fits = (jdiff.fit(jdiff.Observations(states, dt=system.step)) for states in system.paths(seeds))
        rates = [float(fit.entropy_production().mean()) for fit in fits]
        row(label, f"{2 * turning**2:g}", f"{np.mean(rates):.3f}", f"{min(rates):.3f} to {max(rates):.3f}")


def _real_rows(folder: Path) -> Iterator[tuple[str, jdiff.Fit, str]]:
    fit = jdiff.fit(
        jdiff.read(folder / "ectropus.csv", value=[0, 1], dt=0.12), jdiff.VectorDiffusion(noise="estimate")
    )
    circle = np.exp(2j * np.pi * np.arange(24) / 24).view(float).reshape(-1, 2)
    rings = [float((fit.volatility(radius * circle) ** 2).mean()) for radius in (0.0, 0.3, 0.6, 0.9)]
    yield (
        "ectropus.csv, `--noise estimate`",
        fit,
        "variance at radius 0, 0.3, 0.6, 0.9: " + ", ".join(f"{v:.3f}" for v in rings),
    )
    fit = jdiff.fit(jdiff.read(folder / "XRO_indices_oras5.csv", value=["Nino34", "WWV"]))
    point = fit.equilibria().sort_values("probability").iloc[-1]
    yield (
        "XRO_indices_oras5.csv, Nino34 and WWV",
        fit,
        f"{point.kind}, period {point.period:.1f} years ({point.period_low:.1f} to {point.period_high:.1f})",
    )
    memory = [terms.Memory()]
    for name, own in (
        ("optical_trap", memory),
        ("grid_freq_lisbon", [*memory, terms.Averaging()]),
        ("amoc", memory),
    ):
        fit = jdiff.fit(folder / "series" / f"{name}.csv", jdiff.SplineDiffusion(terms=own))
        correlation = autocorrelation(fit.residuals().values, 1)[0]
        flags = " ".join(term.flag for term in own)
        yield f"{name}.csv, `{flags}`", fit, f"lag-1 residual correlation {correlation:.3f}"


def real(_: int) -> None:
    header("series", "converged", "lowest ESS", "finding")
    for name, fit, finding in _real_rows(data_folder()):
        row(name, "yes" if fit.diagnostics.converged else "no", f"{fit.diagnostics.min_ess:.0f}", finding)


def speed(_: int) -> None:
    """A fit that does not converge raises an error."""
    reference = time_command(demo.series(0)).seconds
    header("fit", f"time, in R = {reference:.1f} s", "GB")
    well = SYSTEMS["coupled double well"]
    for count in (5000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            states = well._replace(count=count - 1).paths(1, substeps=15)[0]
            pd.DataFrame(states, columns=["x", "y"]).to_csv(path := f"{folder}/series.csv", index=False)
            flags = "--value", "x", "--value", "y", "--dt", "0.3", "--out", folder
            cost = run_python("-m", "jdiff", "fit", path, *flags, JDIFF_CACHE="")
        row(f"two dimensions, {count:,} points", f"{cost.seconds / reference:.1f}", f"{cost.gigabytes:.1f}")
    cost = time_command(coloured(), "--memory")
    row("`--memory`, 5,000 points", f"{cost.seconds / reference:.1f}", f"{cost.gigabytes:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jdiff.enable_cache()
    studies = {study.__name__: study for study in (fields, peer, entropy, hidden, real, speed)}
    studies[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 10)
