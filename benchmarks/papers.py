"""The slowest methods on real series, from `JDIFF_DATA`: `python -m benchmarks.papers [WORD ...]`.

Each is the whole command with an empty cache. Words pick the rows that hold them.
"""

import shlex
import sys

import numpy as np

from benchmarks.corpus import run, unit_of_time
from benchmarks.real_data import data_folder

TARGETS = {
    "sp500.csv.gz --value 'Adj Close' --start 2008-03-03 --end 2009-02-27 --model stick-breaking": 10,
    "sp500.csv.gz --value 'Adj Close' --start 2017-01-01 --end 2017-12-31 --model stick-breaking": 10,
    "c5100.txt --error 2 --noise known": 5,
    "c5100.txt --method exact": 100,
    "DTB3.csv --start 1965-01-01 --end 1995-12-31 --method exact": 100,
    "ngrip2004.txt --age --duplicates last --method exact": 100,
}
"""In units of R."""


def main(words: list[str]) -> int:
    print("| `jdiff fit` | time in R | converged |\n|---|---|---|")
    units, met = [unit_of_time()], True
    for command, target in TARGETS.items():
        if words and not any(word in command for word in words):
            continue
        name, *flags = shlex.split(command)
        seconds, summary = run(data_folder() / name, *flags)
        units.append(unit_of_time())
        ratio, converged = seconds / np.mean(units[-2:]), bool(summary and summary["converged"])
        print(f"| `{command}` | {ratio:.1f} | {'yes' if converged else 'no'} |", flush=True)
        met &= converged and ratio <= target
    print(f"\nR was {np.mean(units):.1f} s. Targets {'met' if met else 'MISSED'}.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
