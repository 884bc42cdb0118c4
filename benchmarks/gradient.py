"""One gradient on the filter, against that of an earlier release: `python -m benchmarks.gradient`.

The model is a spline with a season, memory, jumps and the factor, on 5,000 rows. The release comes from git, so this
needs a clone. Each version imports this module in a process of its own, and stops its fit once it has a density.
So whatever only one of them has is imported late.
"""

import os
import tempfile
from contextlib import suppress
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from jdiff import terms

RELEASE = "6a17742"
TARGET = 0.1


def captured(function: str, data: jdiff.Observations) -> Any:
    """The first argument that the fit gives to that function."""
    own = [terms.Seasonal(5.0), terms.Memory(), terms.Jumps(), terms.StochasticVolatility()]
    with patch(function, side_effect=InterruptedError) as stopped, suppress(InterruptedError):
        jdiff.fit(data, jdiff.SplineDiffusion(terms=own))
    return stopped.call_args[0][0]


def seconds(is_release: bool, values: np.ndarray, step: float) -> list[float]:
    """By automatic differentiation: in double precision, and then in any other that the chains use."""
    data = jdiff.Observations(values, dt=step)
    with jax.enable_x64(True):
        if is_release:
            from jdiff.posterior.moments.preparation import _located

            target = captured("jdiff.posterior.moments.sampling.sampler", data)
            objectives = [_located(target, True).on_all_rows(True).differentiated]
        else:
            from jdiff.posterior.approximation import host_objective

            target = captured("jdiff.inference.filtered.mode_search.found", data)
            single = host_objective(replace(target.density, is_single=True), target.arrays)
            objectives = [target.objective, single]
        start = np.zeros(target.inner.size + len(target.priors.centre))
        return [min(timing.timed(objective, start)[0] for _ in range(20)) for objective in objectives]


def measure(release: str) -> list[Row]:
    from benchmarks.latent_series import STEP, case

    values = case(("season", "memory", "jumps", "factor"), 0, 4999).data.values
    with tempfile.TemporaryDirectory() as folder:
        archive = f"{folder}/release.tar"
        timing.run("git", "-C", str(timing.ROOT), "archive", "--output", archive, release, "jdiff")
        timing.run("tar", "-x", "-f", archive, "-C", folder)
        path = os.pathsep.join([folder, str(timing.ROOT)])
        (released,) = timing.in_fresh_process(seconds, True, values, STEP, PYTHONPATH=path)[1]
    double, single = timing.in_fresh_process(seconds, False, values, STEP)[1]
    found = {f"commit {release}": released, "double precision": double, "single precision": single}
    return [{"gradient": name, "ms": 1e3 * own, "ratio": own / released} for name, own in found.items()]


def table(rows: pd.DataFrame) -> Table:
    columns = {"gradient": "{gradient}", "ms": "{ms:.1f}", "over the release's": "{ratio:.2f}"}
    return Table(markdown(rows, columns), rows["ratio"].iloc[-1] <= TARGET)


BENCHMARKS = [Benchmark("gradient", grid(release=[RELEASE]), measure, table)]


if __name__ == "__main__":
    page.main("gradient")
