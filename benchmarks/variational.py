"""The variational method against sampling: its time, its Pareto k, and how far its bands are off."""

import tempfile
from pathlib import Path

import numpy as np

import jdiff
from benchmarks.real_data import data_folder
from benchmarks.series import CASES, simulate
from benchmarks.timing import run_python

REAL = ("optical_trap", "fish_mx", "sunspots")


def row(name: str, path: Path, folder: Path) -> str:
    seconds, fits = [], []
    for method in ("variational", "marginal"):
        out = folder / f"{path.stem}-{method}"
        command = ("-m", "jdiff", "fit", str(path), "--method", method, "--out", str(out))
        seconds.append(run_python(*command, allowed=(0, 3), JDIFF_CACHE="").seconds)
        fits.append(jdiff.load(out))
    states = np.quantile(fits[0].data.values, np.linspace(0.02, 0.98, 25))
    quick, sampled = (np.concatenate([fit.drift(states), fit.volatility(states)], axis=-1) for fit in fits)
    shift = np.max(abs(quick.mean((0, 1)) - sampled.mean((0, 1))) / sampled.std((0, 1)))
    widths = quick.std((0, 1)) / sampled.std((0, 1))
    return (
        f"| {name} | {len(fits[0].data):,} | {seconds[0] / seconds[1]:.2f} | {fits[0].diagnostics.pareto_k:.2f} "
        f"| {shift:.2f} | {widths.min():.2f} to {widths.max():.2f} |"
    )


def main() -> None:
    print(
        "| series | observations | time against sampling | Pareto k | shift | widths |\n|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        times, paths = simulate(CASES["double well, step 0.1"], 1, 200_000)
        np.savetxt(folder / "well.txt", np.column_stack([times, paths[0]]))
        print(row("double well", folder / "well.txt", folder), flush=True)
        for series in REAL:
            print(row(f"`{series}.csv`", data_folder() / f"series/{series}.csv", folder), flush=True)


if __name__ == "__main__":
    main()
