"""The command on real series in `JDIFF_DATA`, with options that suit them: `python -m benchmarks.real_series`."""

import pandas as pd

from benchmarks import page, timing
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.real_data import located

COMMANDS = [
    "DTB3.csv --start 1965-01-01 --end 1995-12-31",
    "DTB3.csv --model volatility",
    "ngrip2004.txt --age --duplicates last",
    "ngrip2010.txt --age --value 2",
    "c5100.txt",
    "DWJ.csv --log --model volatility",
    "sp500.csv.gz --value 'Adj Close' --log --model volatility",
    "dihedral_300K.csv --dt 0.2 --model periodic --period 6.283185307 --wrapped",
    "quote_tick_data.csv --value 1 --log --model volatility --noise estimate",
    "trajectories_x_pattern5.txt --trajectories rows --model double_well",
    "prod0_dihed.xvg --model ornstein_uhlenbeck",
    "blowflies.csv --group set --model ornstein_uhlenbeck",
    "parus.csv --model logistic_growth",
]


def measure(command: str) -> Row:
    return timing.fit_command(*located(command))


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "`jdiff fit`": "`{command}`",
        "time": "{seconds:.0f} s",
        "converged": "{verdict}",
        "warnings": "{warnings:.0f}",
    }
    return Table(f"{markdown(rows, columns)}\n\nEach time is that of the whole command, with an empty cache.")


BENCHMARKS = [Benchmark("real_series", grid(command=COMMANDS), measure, table)]


if __name__ == "__main__":
    page.main("real_series")
