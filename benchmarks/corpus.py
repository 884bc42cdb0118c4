"""The whole `jdiff fit` command on every real series: `python -m benchmarks.corpus [WORD ...]`.

The files are those in `series` under `JDIFF_DATA`, and two from the folder itself. Times are in units of R, the time
of the same command on 2,000 steps of the double well, measured between the fits. No compiled program is cached.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import jdiff
from benchmarks.real_data import data_folder
from benchmarks.series import CASES, simulate
from benchmarks.timing import Cost, run_python, time_command
from jdiff.cli.console import BAD_INPUT, DONE, NOT_CONVERGED

LOGGED = ("eurchf_ecb", "river_daily", "spy", "ticks_nyse", "vix")
"""Prices and flows, which their users would fit with `--log`."""
QUICK, LONGEST, MOST_SLOW = 5.0, 15.0, 2
"""All but so many of the series must converge within the first time, and all must end within the second."""


def unit_of_time() -> float:
    """R, in seconds."""
    times, paths = simulate(CASES["double well, step 0.1"], 1)
    return time_command(jdiff.Observations(paths[0], times)).seconds


def measured(path: Path, *flags: str) -> tuple[Cost, dict | None]:
    """The command's cost, and its summary unless it refused the file."""
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "jdiff", "fit", str(path), "--out", folder, *flags)
        cost = run_python(*command, allowed=(DONE, BAD_INPUT, NOT_CONVERGED), JDIFF_CACHE="")
        summary = Path(folder, "summary.json")
        return cost, json.loads(summary.read_text()) if summary.exists() else None


def run(path: Path, *flags: str) -> tuple[float, dict | None]:
    """The same, with only the seconds."""
    cost, summary = measured(path, *flags)
    return cost.seconds, summary


def main(words: list[str]) -> int:
    folder = data_folder()
    others = [folder / "DTB3.csv", folder / "parus.csv"]
    paths = [*sorted(folder.glob("series/*.csv")), *others]
    units, results = [], {}
    for path in (path for path in paths if not words or any(word in path.name for word in words)):
        if len(results) % 8 == 0:
            units.append(unit_of_time())
        results[path] = run(path, *["--log"] * (path.stem in LOGGED))

    print("| series | rows | time in R | converged | misfits |\n|---|---|---|---|---|")
    unit, slow = np.median(units), []
    for path, (seconds, summary) in results.items():
        name = f"`{path.name}{' --log' * (path.stem in LOGGED)}`"
        if summary is None:
            print(f"| {name} | | {seconds / unit:.1f} | refused | |")
        else:
            misfits = ", ".join(message.split(":")[0].lower() for message in summary["misfits"]) or "none"
            verdict = "yes" if summary["converged"] else "no"
            print(f"| {name} | {summary['observations']:,} | {seconds / unit:.1f} | {verdict} | {misfits} |")
        if summary is None or not summary["converged"] or seconds > QUICK * unit:
            slow.append(path)
    longest = max(seconds for seconds, _ in results.values()) / unit
    met = len(slow) <= MOST_SLOW and not set(slow) & set(others) and longest <= LONGEST
    print(
        f"\nR was {unit:.1f} s. {len(results) - len(slow)} of {len(results)} converged within {QUICK:g} R. "
        f"Targets {'met' if met else 'MISSED'}."
    )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
