"""Every parametric method on the examples of Sermaidis et al.: `python -m benchmarks.exact_methods [EXAMPLE ...]`.

Compilation is left out: each method is run once briefly before it is timed. The bias of sigma is in posterior
standard deviations, against the mean of "exact"; its Monte Carlo error is about 0.05.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np

import jdiff
from jdiff import catalog

EXAMPLES = {
    "sine-0.5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 1000, 0.5),
    "sine-5": (catalog.sine, {"phase": np.pi, "sigma": 0.5}, 0.0, 100, 5.0),
    "logistic": (catalog.logistic_growth, {"rate": 0.1, "capacity": 1000.0, "sigma": 0.1}, 700.0, 1000, 0.5),
    "ou-1": (catalog.ornstein_uhlenbeck, {"rate": 1.0, "mean": 0.0, "sigma": 1.0}, 0.0, 500, 1.0),
}
METHODS = [
    *(
        (method, 20)
        for method in ("exact", "marginal", "exact-centered", "exact-noncentered", "exact-interweaved")
    ),
    *(("imputation", points) for points in (5, 10, 20)),
    ("euler", 20),
]


def example(name: str) -> tuple[jdiff.ParametricDiffusion, jdiff.Observations]:
    make, truth, start, count, step = EXAMPLES[name]
    times = step * np.arange(count + 1)
    return make(), jdiff.Observations(jdiff.simulate(make(), truth, start, times, seed=1)[0], times)


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    print(
        "| example | method | ESS/s of sigma | lowest ESS/s | points per interval | bias of sigma |\n"
        + "|---" * 6
        + "|"
    )
    for name in names:
        model, data = example(name)
        reference = None
        for method, points in METHODS:
            chosen = replace(model, imputed_points=points)
            jdiff.fit(data, chosen, method=method, chains=1, warmup=24, draws=1)
            began = time.perf_counter()
            fit = jdiff.fit(data, chosen, method=method, chains=2, draws=1000)
            seconds, table = time.perf_counter() - began, fit.summary().loc[list(fit.posterior)]
            sigma = table.loc["sigma"]
            reference = sigma if reference is None else reference
            used = float(fit.sample_stats["points"].mean()) if "points" in fit.sample_stats else 0
            print(
                f"| {name} | {method}{f', {points}' * (method == 'imputation')} | {sigma['ess'] / seconds:.3g} "
                f"| {table['ess'].min() / seconds:.3g} | {used:.1f} "
                f"| {(sigma['mean'] - reference['mean']) / reference['sd']:+.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or list(EXAMPLES))
