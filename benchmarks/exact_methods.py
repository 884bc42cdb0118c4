"""Every parametric method on the examples of Sermaidis et al.: `python -m benchmarks.exact_methods [EXAMPLE ...]`.

One chain is timed after its warm-up. The bias of sigma is in posterior standard deviations, against the mean of
"marginal", with its Monte Carlo error. The example "spline" compares the spline diffusion's methods instead.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

import jdiff
from benchmarks.series import CASES, simulate
from benchmarks.timing import one_chain
from jdiff import catalog
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.results.diagnostics import mixing

EXAMPLES = {
    "sine-0.5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 1000, 0.5),
    "sine-5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 100, 5.0),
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


def compare(name: str) -> None:
    model, data = example(name)
    reference = None
    for method, points in METHODS:
        draws = 500 if name == "ou-1" and "-" in method else 1000
        if name == "sine-5" and method in ("exact", "exact-centered"):
            draws = 5000  # a low ESS takes a long chain to estimate
        if method == "marginal":
            draws = 20_000  # so that the reference's own error is negligible
        seconds, found = one_chain(replace(model, imputed_points=points), data, method, draws, 100)
        sigma, lowest = found["sigma"], ess_and_rhat(found["coefficients"])[0].min()
        ess, reference = ess_and_rhat(sigma[..., None])[0][0], sigma if reference is None else reference
        print(
            f"| {name} | {method}{f', {points}' * (method == 'imputation')} | {ess / seconds:.3g} "
            f"| {lowest / seconds:.3g} | {np.mean(found.get('points', 0)):.1f} "
            f"| {(sigma.mean() - reference.mean()) / reference.std():+.2f} ± {ess**-0.5:.2f} |",
            flush=True,
        )


def compare_splines() -> None:
    times, paths = simulate(CASES["double well, step 0.1"], 1)
    data, model = jdiff.Observations(paths[0], times), jdiff.SplineDiffusion()
    constants = jdiff.fit(data, chains=1, draws=4).constants
    for method, draws in (("marginal", 1000), ("exact", 1000), ("exact-mala", 1500)):
        seconds, found = one_chain(model, data, method, draws, 400 if method == "exact-mala" else None)
        posterior = xr.Dataset(
            {name: (("chain", "draw", name + "_"), found[name]) for name in ("theta", "xi")}
        )
        lowest = mixing(model.curves(data, posterior, constants), posterior).min_ess
        print(
            f"| spline | {method} | | {lowest / seconds:.3g} | {np.mean(found.get('points', 0)):.1f} | |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    print(
        "| example | method | ESS/s of sigma | lowest ESS/s | points per interval | bias of sigma |\n"
        + "|---" * 6
        + "|"
    )
    for name in sys.argv[1:] or [*EXAMPLES, "spline"]:
        compare_splines() if name == "spline" else compare(name)
