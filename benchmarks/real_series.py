"""The command on real series in `JDIFF_DATA`, with options that suit them: `python -m benchmarks.real_series`."""

import contextlib
import io
import json
import shlex
import tempfile
import time
from pathlib import Path

from benchmarks.real_data import data_folder
from jdiff.cli.main import main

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

if __name__ == "__main__":
    source = data_folder()
    print("| `jdiff fit` | time | converged | warnings |\n|---|---|---|---|")
    for command in COMMANDS:
        (name, *flags), began = shlex.split(command), time.perf_counter()
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            status = main(["fit", str(source / name), *flags, "--out", folder])
            warned = (
                "" if status == 2 else len(json.loads(Path(folder, "summary.json").read_text())["warnings"])
            )
        verdict = {0: "yes", 2: "refused", 3: "no"}[status]
        print(f"| `{command}` | {time.perf_counter() - began:.0f} s | {verdict} | {warned} |", flush=True)
