"""The whole `jdiff fit` command against NumPyro: `python -m benchmarks.spline_speed [euler|imputed]`."""

import sys
import tempfile

import numpy as np

import jdiff
from benchmarks import numpyro_euler
from benchmarks.series import CASES, simulate
from benchmarks.timing import one_chain, run_python, time_command, write_series
from jdiff.numerics.convergence import ess_and_rhat


def show(series: object, peer: float, cold: float, warm: float) -> None:
    print(
        f"| {series} | {peer:.1f} s | {cold:.1f} s | {cold / peer:.2f} | {warm:.1f} s | {warm / peer:.2f} |",
        flush=True,
    )


def euler() -> None:
    """The cache is warmed only by other series than the one that is timed."""
    times, paths = simulate(CASES["double well, step 0.1"], 6)
    rows = []
    print(
        "| series | NumPyro, Euler | jdiff, no cache | ratio | jdiff, warm cache | ratio |\n"
        + "|---" * 6
        + "|"
    )
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        time_command(jdiff.Observations(paths[-1], times), cache=cache)
        for number, data in enumerate(jdiff.Observations(path, times) for path in paths[:-1]):
            peer = run_python("-m", "benchmarks.numpyro_euler", write_series(data, folder)).seconds
            cold, warm = time_command(data).seconds, time_command(data, cache=cache).seconds
            rows.append((peer, cold, warm))
            show(number, *rows[-1])
    show("mean", *np.mean(rows, axis=0))


def imputed() -> None:
    """One chain each, timed after warm-up and compilation."""
    times, (path,) = simulate(CASES["double well, step 0.5"], 1)
    data = jdiff.Observations(path, times)
    seconds, found = one_chain(jdiff.SplineDiffusion(), data, "marginal", 1000)
    fit = jdiff.fit(data, method="laplace")
    posterior = fit.posterior.isel(chain=[0], draw=np.zeros(1000, int))
    posterior = posterior.assign({name: posterior[name].copy(data=found[name]) for name in ("theta", "xi")})
    curves = fit.model.curves(data, posterior, fit.constants)
    ours = ess_and_rhat(np.concatenate([f(curves.grid(41)) for f in curves.functions.values()], -1))[0].min()
    peer_seconds, peer = numpyro_euler.with_imputation(times, path)
    print("| sampler | lowest ESS | seconds | ESS/s |\n|---|---|---|---|")
    print(f"| jdiff | {ours:.0f} | {seconds:.1f} | {ours / seconds:.3g} |")
    print(f"| NumPyro, 4 imputed points | {peer:.1f} | {peer_seconds:.0f} | {peer / peer_seconds:.3g} |")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("euler", "imputed"):
        {"euler": euler, "imputed": imputed}[part]()
