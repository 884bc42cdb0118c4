"""One gradient on the filter, against that of an earlier release: `python -m benchmarks.gradient`.

The model is a spline with a season, memory, jumps and the factor, on 5,000 rows. The release comes from git, so this
needs a clone. Each version runs this file in a process of its own, and stops its fit once it has a density.
"""

import os
import subprocess
import sys
import tempfile
import timeit
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

import jdiff
from benchmarks.rough_series import case
from jdiff import terms
from jdiff.posterior.approximation import host_objective

RELEASE = "6a17742"
TARGET = 0.1


def captured(function: str) -> tuple:
    """The first argument that the fit gives to that function."""
    data = case(("season", "memory", "jumps", "factor"), 0, 4999).data
    own = [terms.Seasonal(5.0), terms.Memory(), terms.Jumps(), terms.StochasticVolatility()]
    with patch(function, side_effect=InterruptedError) as stopped, suppress(InterruptedError):
        jdiff.fit(data, jdiff.SplineDiffusion(terms=own))
    return stopped.call_args[0][0]


def seconds(version: str) -> list[float]:
    """By automatic differentiation: in double precision, and then in any other that the chains use."""
    with jax.enable_x64(True):
        if version == RELEASE:
            from jdiff.posterior.moments.preparation import _located

            target = captured("jdiff.posterior.moments.sampling.sampler")
            objectives = [_located(target, True).on_all_rows(True).differentiated]
        else:
            target = captured("jdiff.inference.filtered.mode_search.found")
            objectives = [
                target.objective,
                host_objective(replace(target.density, is_single=True), target.arrays),
            ]
        start = np.zeros(target.inner.size + len(target.priors.centre))
        return [min(timeit.repeat(lambda own=own: own(start), number=1, repeat=20)) for own in objectives]


def measured(version: str, folder: str | Path) -> list[float]:
    command = [sys.executable, "-P", __file__, version]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)}, text=True)
    return [float(word) for word in output.split()]


def main() -> int:
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        (released,) = measured(RELEASE, folder)
    double, single = measured("now", root)
    print("| gradient | ms | over the release's |\n|---|---|---|")
    for name, own in (
        (f"commit {RELEASE}", released),
        ("double precision", double),
        ("single precision", single),
    ):
        print(f"| {name} | {1e3 * own:.1f} | {own / released:.2f} |")
    return int(single > TARGET * released)


if __name__ == "__main__":
    sys.exit(print(*seconds(sys.argv[1])) if sys.argv[1:] else main())
