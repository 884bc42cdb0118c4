"""Whole commands that need the filter, with an empty cache: `python -m benchmarks.filter [WORD ...]`.

Only those whose file's name holds one of the words are run. The exit status is 1 if one misses its target.
"""

import shlex
import sys
from pathlib import Path

from benchmarks.corpus import measured, unit_of_time
from benchmarks.real_data import data_folder

ROUGH = "--memory --jumps --stochastic-volatility"
TARGETS = {
    "../cases/short_drw.csv --value mag --error err --noise known --model ornstein_uhlenbeck": 3,
    "../cases/slow_home_range.csv --value x --value y --model linear_system": 3,
    "parus.csv --model logistic_growth --noise estimate": 3,
    "series/spy.csv --log --jumps --stochastic-volatility": 5,
    "c5100.txt --error 2 --noise known": 5,
    "../cases/wells_with_current.csv --value x --value y --group track": 10,
    f"series/vix.csv --log {ROUGH}": 10,
    "series/sunspots.csv --memory --stochastic-volatility": 10,
    "series/gistemp.csv --seasonal 1year --seasonal-on volatility --memory --noise estimate": 10,
    "ngrip2010.txt --age --value 2 --start 15000 --end 75000 --noise estimate --averaging": 10,
    f"series/ust10y.csv {ROUGH}": 20,
    "series/river_daily.csv --log --seasonal 1year --memory --stochastic-volatility": 20,
    "ectropus.csv --value 0 --value 1 --dt 0.12 --noise estimate": 20,
    "series/ztf.csv --group group --error error --noise known --outliers": 20,
}
"""In units of R."""
MOST_GIGABYTES = 2
TIME_LIMIT = 100
"""In R."""


def main(words: list[str]) -> int:
    unit, is_met = unit_of_time(), True
    print(f"R is {unit:.1f} s.", file=sys.stderr)
    print("| `jdiff fit` | rows | time in R | GB | converged |\n|---|---|---|---|---|", flush=True)
    for line, target in TARGETS.items():
        name, *flags = shlex.split(line)
        if words and not any(word in name for word in words):
            continue
        cost, summary = measured(data_folder() / name, *flags, "--time-limit", f"{TIME_LIMIT * unit:.0f}")
        assert summary is not None, f"{name} was refused"
        is_met &= summary["converged"] and cost.seconds <= target * unit and cost.gigabytes < MOST_GIGABYTES
        print(
            f"| `{shlex.join([Path(name).name, *flags])}` | {summary['observations']:,} | {cost.seconds / unit:.1f} "
            f"| {cost.gigabytes:.1f} | {'yes' if summary['converged'] else 'no'} |",
            flush=True,
        )
    print(f"\nR was {unit:.1f} s. Targets {'met' if is_met else 'MISSED'}.")
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
