"""Long series: `python -m benchmarks.scale`. Each row is one process that loads an array and fits to convergence."""

import tempfile

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.series import CASES, simulate

STEPS = {"even": (2000, 10**6, 10**7), "uneven": (20_000, 200_000)}


def fitted(path: str) -> Row:
    checks = jdiff.fit(jdiff.Observations(*np.load(path))).diagnostics
    return {"error": checks.likelihood_error, "converged": checks.converged}


def measure(spacing: str) -> list[Row]:
    """Each time is divided by that of the shortest series."""
    case, rows = CASES["double well, step 0.1"]._replace(uneven=spacing == "uneven"), []
    for count in STEPS[spacing]:
        times, (path,) = simulate(case, 1, count, parts=20)
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := f"{folder}/series.npy", [path, times])
            cost, row = timing.in_fresh_process(fitted, file)
        rows.append(row | cost._asdict() | {"steps": count})
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "steps": "{steps:,}",
        "spacing": "{spacing}",
        "time": "{seconds:.0f} s",
        "ratio": "{ratio:.1f}",
        "peak memory": "{gigabytes:.1f} GB",
        "likelihood error": "{error:.2f}",
        "converged": "{converged}",
    }
    return Table(markdown(rows, columns))


BENCHMARKS = [Benchmark("scale", grid(spacing=STEPS), measure, table)]


if __name__ == "__main__":
    page.main("scale")
