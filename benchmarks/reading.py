"""`jdiff.read` against `pandas.read_csv`, each as a whole process: `python -m benchmarks.reading`."""

import gzip
import os
import tempfile

from benchmarks.timing import run_python

WRITE = """
import sys, numpy as np, polars as pl
values = np.cumsum(np.random.default_rng(0).normal(size=10**7)).round(6)
index = np.arange(10**7)
times = index / 8 if sys.argv[2] == "numbers" else np.datetime64("2020-01-01", "ms") + 1000 * index
pl.DataFrame({"time": times, "value": values}).write_csv(sys.argv[1], datetime_format="%Y-%m-%d %H:%M:%S")
"""
PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1], parse_dates={dates})"
REFUSE = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from jdiff.cli.main import main
sys.exit(main(["inspect", sys.argv[1]]) != 2)
"""


def main() -> None:
    print(
        "| ten million rows, with times as | pandas | jdiff | ratio | jdiff's memory |\n" + "|---" * 5 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        path, packed = f"{folder}/series.csv", f"{folder}/series.csv.gz"
        for kind in ("numbers", "dates"):
            run_python("-c", WRITE, path, kind)
            peer = run_python("-c", PANDAS.format(dates=["time"] * (kind == "dates")), path).seconds
            ours = run_python("-c", "import sys, jdiff; assert len(jdiff.read(sys.argv[1])) == 10**7", path)
            print(
                f"| {kind} | {peer:.1f} s | {ours.seconds:.1f} s | {ours.seconds / peer:.1f} "
                f"| {ours.gigabytes:.1f} GB |",
                flush=True,
            )
        os.truncate(path, 3 << 30)
        with open(packed, "wb") as file:
            file.write(gzip.compress(b"1234567.125,7654321.5\n" * (1 << 20)) * 140)
        plain, bomb = (run_python("-c", REFUSE, file).seconds for file in (path, packed))
        print(
            f"\nUnder a 1 GB memory cap, a 3 GiB file is refused in {plain:.1f} s, "
            f"and a gzip of 3 GiB in {bomb:.1f} s."
        )


if __name__ == "__main__":
    main()
