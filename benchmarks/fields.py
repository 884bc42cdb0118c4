"""The default command on vector fields drawn at random: `python -m benchmarks.fields`.

Each is a pair of wells, a limit cycle or one well with a current, in two or three dimensions, seen along random axes.
Times are in units of R, with an empty cache. The exit status is 1 if over one in twenty is slow or does not converge,
or if the bands cover too little.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, units
from benchmarks.series import covered
from benchmarks.systems import System, as_columns, drift_error

KINDS = ("wells", "cycle", "current")
SEEDS, STEPS, MOST_TIME, LEAST_COVERED = 20, 4000, 10, 0.88


def field(seed: int) -> System:
    """Its step is 0.1 to 0.5 of the time in which the quickest small disturbance of its attractor fades or turns."""
    rng = np.random.default_rng([30, seed])
    size, kind = 2 + seed % 2, KINDS[seed % 3]
    axes = special_ortho_group.rvs(size, random_state=rng)
    rates, turning = rng.uniform(0.5, 1.5, size), rng.uniform(0.3, 1.5) * rng.choice([-1, 1])

    def drift(v: np.ndarray) -> np.ndarray:
        z = v @ axes
        found = -rates * z
        if kind == "wells":
            found[..., 0] = rates[0] * (z[..., 0] - z[..., 0] ** 3)
        elif kind == "cycle":
            found[..., :2] = rates[0] * (1 - np.sum(z[..., :2] ** 2, -1, keepdims=True)) * z[..., :2]
        else:
            found[..., 0] -= np.tanh(2 * z[..., 0])
        found[..., :2] += turning * (0.3 if kind == "wells" else 1.0) * z[..., 1::-1] * [-1, 1]
        return found @ axes.T

    start = axes[:, 0] * (kind != "current")
    slope = (drift(start + 1e-4 * np.eye(size)) - drift(start)) / 1e-4
    step = rng.uniform(0.1, 0.5) / abs(np.linalg.eigvals(slope)).max()
    return System(drift, tuple(rng.uniform(0.5, 0.9, size)), tuple(start), step, STEPS)


def measure(seed: int) -> Row:
    system = field(seed)
    states = system.paths(1, seed, substeps=20)[0]
    with tempfile.TemporaryDirectory() as folder:
        row = timing.fit_in_units(*as_columns(states, system.step), limit=1.5 * MOST_TIME, out=folder)
        fit = jdiff.load(Path(folder, "fit.nc"))
    points = states[::40]
    drift = fit.drift(points).values
    return row | {
        "field": KINDS[seed % 3],
        "dimensions": states.shape[1],
        "drift_error": drift_error(drift.mean((0, 1)), system.drift(points)),
        "drift_covered": covered(drift, system.drift(points)),
        "volatility_covered": covered(fit.volatility(points), system.volatility),
    }


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "seed": "{seed}",
        "field": "{field}",
        "dimensions": "{dimensions}",
        "time in R": "{time:.1f}",
        "converged": "{converged}",
        "drift error": "{drift_error:.3f}",
        "drift covered": "{drift_covered:.0%}",
        "volatility covered": "{volatility_covered:.0%}",
    }
    quick = np.mean(rows["converged"] & (rows["time"] <= MOST_TIME))
    drift, volatility = rows["drift_covered"].mean(), rows["volatility_covered"].mean()
    return Table(
        f"{markdown(rows, columns)}\n\n{units(rows)} {rows['converged'].mean():.0%} converged, and {quick:.0%} "
        f"within {MOST_TIME} R. The 95% bands covered the drift at {drift:.0%} of the points, and the volatility "
        f"at {volatility:.0%}.",
        quick >= 0.95 and min(drift, volatility) >= LEAST_COVERED,
    )


BENCHMARKS = [Benchmark("fields", grid(seed=range(SEEDS)), measure, table)]


if __name__ == "__main__":
    page.main("fields")
