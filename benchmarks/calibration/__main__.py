"""Run the named cases, or all, and print the table of every case whose ranks are kept in `results/`.

`--table` prints it without running any. The exit status is 1 if a case fails.
"""

import sys
import warnings

import jax

import jdiff
from benchmarks.calibration import ranks, study


def main(arguments: list[str]) -> int:
    for name in [] if arguments == ["--table"] else arguments or study.CASES:
        study.run(name, study.CASES[name].count).to_csv(study.file_of(name), index=False)
    print(
        "| case | truth from | fits | in the 90% interval | its range over the quantities | p-value | passes |"
    )
    print("|---" * 7 + "|")
    failures = 0
    for name, table in study.kept().items():
        shares = [ranks.coverage(table[quantity].to_numpy()) for quantity in table]
        p = ranks.family_p_value(table)
        passes = p >= study.FALSE_ALARMS / len(study.CASES)
        failures += not passes
        print(
            f"| {name} | {study.CASES[name].source} | {len(table)} | {ranks.coverage(table.to_numpy()):.0%} "
            f"| {min(shares):.0%} to {max(shares):.0%} | {p:.2g} | {'yes' if passes else 'NO'} |"
        )
    return int(failures > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jdiff.JdiffWarning)
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(sys.argv[1:]))
