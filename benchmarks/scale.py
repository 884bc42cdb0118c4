"""Long series: `python -m benchmarks.scale`. Each row is one process that loads an array and fits to convergence."""

import tempfile

import numpy as np

from benchmarks.series import CASES, simulate
from benchmarks.timing import run_python

FIT = """
import sys, numpy as np, jdiff
fit = jdiff.fit(jdiff.Observations(*np.load(sys.argv[1])))
checks = fit.diagnostics
open(sys.argv[2], "w").write(f"{checks.likelihood_error:.2f} | {'yes' if checks.converged else 'no'}")
"""


def main() -> None:
    print(
        "| steps | spacing | time | ratio | peak memory | likelihood error | converged |\n" + "|---" * 7 + "|"
    )
    for uneven, counts in ((False, (2000, 10**6, 10**7)), (True, (20_000, 200_000))):
        first = None
        for count in counts:
            times, (path,) = simulate(
                CASES["double well, step 0.1"]._replace(uneven=uneven), 1, count, parts=20
            )
            with tempfile.TemporaryDirectory() as folder, open(f"{folder}/verdict", "w+") as verdict:
                np.save(f"{folder}/series.npy", [path, times])
                cost = run_python("-c", FIT, f"{folder}/series.npy", verdict.name)
                first, spacing = first or cost.seconds, "uneven" if uneven else "even"
                row = f"{cost.seconds:.0f} s | {cost.seconds / first:.1f} | "
                row += f"{cost.gigabytes:.1f} GB | {verdict.read()}"
            print(f"| {count:,} | {spacing} | {row} |", flush=True)


if __name__ == "__main__":
    main()
