"""Every parametric method on the examples of Sermaidis et al.: `python -m benchmarks.exact_methods`.

One chain is timed after its warm-up. The bias of sigma is in posterior standard deviations, against the mean of
"marginal", with its Monte Carlo error. The example "spline" compares the spline diffusion's methods instead.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.series import CASES, simulate
from jdiff import catalog
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.results.diagnostics import mixing

EXAMPLES = {
    "sine-5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 100, 5.0),
    "sine-0.5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 1000, 0.5),
    "logistic": (catalog.logistic_growth, {"rate": 0.1, "capacity": 1000.0, "sigma": 0.1}, 700.0, 1000, 0.5),
    "ou-1": (catalog.ornstein_uhlenbeck, {"rate": 1.0, "mean": 0.0, "sigma": 1.0}, 0.0, 500, 1.0),
}
METHODS = [
    *(
        (method, 20)
        for method in ("marginal", "exact", "exact-centered", "exact-noncentered", "exact-interweaved")
    ),
    *(("imputation", points) for points in (5, 10, 20)),
    ("euler", 20),
]


def example(name: str) -> tuple[jdiff.ParametricDiffusion, jdiff.Observations]:
    make, truth, start, count, step = EXAMPLES[name]
    times = step * np.arange(count + 1)
    return make(), jdiff.Observations(jdiff.simulate(make(), truth, start, times, seed=1)[0], times)


def compare(name: str) -> Iterator[Row]:
    model, data = example(name)
    reference = None
    for method, points in METHODS:
        draws = 500 if name == "ou-1" and "-" in method else 1000
        if name == "sine-5" and method in ("exact", "exact-centered"):
            draws = 5000  # a low ESS takes a long chain to estimate
        if method == "marginal":
            draws = 20_000  # so that the reference's own error is negligible
        seconds, found = timing.one_chain(replace(model, imputed_points=points), data, method, draws, 100)
        sigma, lowest = found["sigma"], ess_and_rhat(found["coefficients"])[0].min()
        ess, reference = ess_and_rhat(sigma[..., None])[0][0], sigma if reference is None else reference
        yield {
            "method": f"{method}, {points}" if method == "imputation" else method,
            "sigma_rate": ess / seconds,
            "lowest_rate": lowest / seconds,
            "points": np.mean(found.get("points", 0)),
            "bias": (sigma.mean() - reference.mean()) / reference.std(),
            "error": ess**-0.5,
        }


def compare_splines() -> Iterator[Row]:
    times, paths = simulate(CASES["double well, step 0.1"], 1)
    data, model = jdiff.Observations(paths[0], times), jdiff.SplineDiffusion()
    constants = jdiff.fit(data, jdiff.SplineDiffusion(), chains=1, draws=4).constants
    for method, draws in (("marginal", 1000), ("exact", 1000), ("exact-mala", 1500)):
        seconds, found = timing.one_chain(model, data, method, draws, 400 if method == "exact-mala" else None)
        posterior = xr.Dataset(
            {name: (("chain", "draw", name + "_"), found[name]) for name in ("theta", "xi")}
        )
        lowest = mixing(model.curves(data, posterior, constants), posterior).min_ess
        row = {"method": method, "lowest_rate": lowest / seconds, "points": np.mean(found.get("points", 0))}
        yield row | dict.fromkeys(["sigma_rate", "bias", "error"])


def measure(name: str) -> list[Row]:
    """An example's methods are one case, since their speeds are compared."""
    return list(compare_splines() if name == "spline" else compare(name))


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "example": "{name}",
        "method": "{method}",
        "ESS/s of sigma": "{sigma_rate:.3g}",
        "lowest ESS/s": "{lowest_rate:.3g}",
        "points per interval": "{points:.1f}",
        "bias of sigma": "{bias:+.2f} ± {error:.2f}",
    }
    return Table(markdown(rows, columns))


BENCHMARKS = [Benchmark("exact_methods", grid(name=[*EXAMPLES, "spline"]), measure, table)]


if __name__ == "__main__":
    page.main("exact_methods")
