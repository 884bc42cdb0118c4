"""The whole `jdiff fit` command against NumPyro: `python -m benchmarks.spline_speed [euler|imputed]`."""

import tempfile

import numpy as np
import pandas as pd

import jdiff
from benchmarks import numpyro_euler, page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown, with_mean
from benchmarks.series import CASES, simulate
from jdiff.numerics.convergence import ess_and_rhat

SERIES = 5


def euler(series: int) -> Row:
    """The cache is warmed only by another series than the one that is timed."""
    times, paths = simulate(CASES["double well, step 0.1"], SERIES + 1)
    data = jdiff.Observations(paths[series], times)
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        timing.seconds_to_converge(jdiff.Observations(paths[-1], times), cache=cache)
        peer = timing.run_python("-m", "benchmarks.numpyro_euler", str(timing.write_series(data, folder)))
        return {
            "peer": peer.seconds,
            "cold": timing.seconds_to_converge(data),
            "warm": timing.seconds_to_converge(data, cache=cache),
        }


def euler_table(rows: pd.DataFrame) -> Table:
    found = with_mean(rows, "series")
    found = found.assign(cold_ratio=found["cold"] / found["peer"], warm_ratio=found["warm"] / found["peer"])
    columns = {
        "series": "{series}",
        "NumPyro, Euler": "{peer:.1f} s",
        "jdiff, no cache": "{cold:.1f} s",
        "cold ratio": "{cold_ratio:.2f}",
        "jdiff, warm cache": "{warm:.1f} s",
        "warm ratio": "{warm_ratio:.2f}",
    }
    return Table(markdown(found, columns))


def imputed(points: int) -> list[Row]:
    """One chain each, timed after warm-up and compilation."""
    times, (path,) = simulate(CASES["double well, step 0.5"], 1)
    data = jdiff.Observations(path, times)
    seconds, found = timing.one_chain(jdiff.SplineDiffusion(), data, "marginal", 1000)
    fit = jdiff.fit(data, jdiff.SplineDiffusion(), method="laplace")
    posterior = fit.posterior.isel(chain=[0], draw=np.zeros(1000, int))
    posterior = posterior.assign({name: posterior[name].copy(data=found[name]) for name in ("theta", "xi")})
    curves = fit.model.curves(data, posterior, fit.constants)
    ours = ess_and_rhat(np.concatenate([f(curves.grid(41)) for f in curves.functions.values()], -1))[0].min()
    peer_seconds, peer = numpyro_euler.with_imputation(times, path, points)
    return [
        {"sampler": "jdiff", "ess": ours, "seconds": seconds},
        {"sampler": f"NumPyro, {points} imputed points", "ess": peer, "seconds": peer_seconds},
    ]


def imputed_table(rows: pd.DataFrame) -> Table:
    columns = {
        "sampler": "{sampler}",
        "lowest ESS": "{ess:.1f}",
        "seconds": "{seconds:.1f}",
        "ESS/s": "{rate:.3g}",
    }
    return Table(markdown(rows.assign(rate=rows["ess"] / rows["seconds"]), columns))


BENCHMARKS = [
    Benchmark("spline_speed euler", grid(series=range(SERIES)), euler, euler_table),
    Benchmark("spline_speed imputed", grid(points=[4]), imputed, imputed_table),
]


if __name__ == "__main__":
    page.main("spline_speed")
