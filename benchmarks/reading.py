"""`jdiff.read` against `pandas.read_csv`, each as a whole process: `python -m benchmarks.reading`."""

import gzip
import os
import tempfile

import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown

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


def measure(times: str) -> Row:
    """The file of dates is then grown, to time the refusal of what cannot fit in memory."""
    with tempfile.TemporaryDirectory() as folder:
        path, packed = f"{folder}/series.csv", f"{folder}/series.csv.gz"
        timing.run_python("-c", WRITE, path, times)
        peer = timing.run_python("-c", PANDAS.format(dates=["time"] * (times == "dates")), path).seconds
        ours = timing.run_python(
            "-c", "import sys, jdiff; assert len(jdiff.read(sys.argv[1])) == 10**7", path
        )
        row: Row = ours._asdict() | {"pandas": peer, "ratio": ours.seconds / peer}
        if times == "dates":
            os.truncate(path, 3 << 30)
            with open(packed, "wb") as file:
                file.write(gzip.compress(b"1234567.125,7654321.5\n" * (1 << 20)) * 140)
            row["plain"], row["packed"] = (
                timing.run_python("-c", REFUSE, own).seconds for own in (path, packed)
            )
    return row


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "ten million rows, with times as": "{times}",
        "pandas": "{pandas:.1f} s",
        "jdiff": "{seconds:.1f} s",
        "ratio": "{ratio:.1f}",
        "jdiff's memory": "{gigabytes:.1f} GB",
    }
    text = markdown(rows, columns)
    if "plain" in rows:
        text += (
            f"\n\nUnder a 1 GB memory cap, a 3 GiB file is refused in {rows['plain'].max():.1f} s, "
            f"and a gzip of 3 GiB in {rows['packed'].max():.1f} s."
        )
    return Table(text)


BENCHMARKS = [Benchmark("reading", grid(times=("numbers", "dates")), measure, table)]


if __name__ == "__main__":
    page.main("reading")
