"""Both samplers of `StickBreakingMixture` on the paper's examples: `python -m benchmarks.stick_breaking`.

Four chains start from the prior. ESS and R-hat are the worst over the mean at every observed time. The S&P 500
series is read from `JDIFF_DATA`, if that is set.
"""

import os

import numpy as np

import jdiff
from benchmarks.timing import timed_chains
from jdiff.numerics.convergence import ess_and_rhat


def brownian(seed: int = 0) -> jdiff.Observations:
    return jdiff.Observations(np.cumsum(np.random.default_rng(seed).normal(size=50)))


def index_2008(folder: str | os.PathLike[str]) -> jdiff.Observations:
    path = os.path.join(folder, "sp500.csv.gz")
    return jdiff.read(path, value="Adj Close", start="2008-03-03", end="2009-02-27")


def main() -> None:
    examples = {"Brownian motion": brownian()}
    if "JDIFF_DATA" in os.environ:
        examples["S&P 500"] = index_2008(os.environ["JDIFF_DATA"])
    model = jdiff.StickBreakingMixture()
    print("| example | method | lowest ESS | highest R-hat | ESS/s |\n" + "|---" * 5 + "|")
    for name, data in examples.items():
        for method in model.methods:
            seconds, sampler, draws = timed_chains(model, data, method, 4, 1500)
            curves = model.curves(data, sampler.posterior(draws.values), sampler.constants)
            ess, rhat = ess_and_rhat(curves.functions["mean"](data.times))
            print(
                f"| {name} | {method} | {ess.min():.0f} | {rhat.max():.2f} | {ess.min() / seconds:.3g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
