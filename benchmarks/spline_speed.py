"""The whole `jdiff fit` command against NumPyro's Euler model: `python -m benchmarks.spline_speed`."""

import sys
import tempfile

import numpy as np

from benchmarks.series import CASES, simulate
from benchmarks.timing import run_python


def main(count: int) -> None:
    times, paths = simulate(CASES["double well, step 0.1"], count)
    print("| series | NumPyro, Euler | jdiff fit | ratio | jdiff's memory |\n|---|---|---|---|---|")
    for number, path in enumerate(paths):
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/series.csv"
            np.savetxt(file, np.c_[times, path], delimiter=",", header="time,value", comments="")
            peer = run_python("-m", "benchmarks.numpyro_euler", file)
            ours = run_python("-m", "jdiff", "fit", file, "--out", f"{folder}/out")
        ratio = ours.seconds / peer.seconds
        print(
            f"| {number} | {peer.seconds:.1f} s | {ours.seconds:.1f} s | {ratio:.2f} | {ours.gigabytes:.1f} GB |"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
