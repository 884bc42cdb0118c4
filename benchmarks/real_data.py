"""Where the real series are, and `jdiff fit` on one of them."""

import os
import shlex
import sys
from pathlib import Path

LOGGED = ("crypto_minute", "eurchf_ecb", "pm25_beijing", "river_daily", "spy", "ticks_nyse", "vix")
"""Prices and flows, which their users would fit with `--log`."""


def data_folder() -> Path:
    if "JDIFF_DATA" not in os.environ:
        sys.exit("Set JDIFF_DATA to the folder of the real series.")
    return Path(os.environ["JDIFF_DATA"])


def corpus_commands() -> list[str]:
    """The arguments of `jdiff fit` for each file in `series`."""
    paths = sorted(data_folder().glob("series/*.csv"))
    return [shlex.join([f"series/{path.name}", *["--log"] * (path.stem in LOGGED)]) for path in paths]


def located(command: str) -> tuple[Path, *tuple[str, ...]]:
    """The file and the flags, from arguments of `jdiff fit` that start with a path in the data's folder."""
    name, *flags = shlex.split(command)
    return data_folder() / name, *flags


def shown(command: str) -> str:
    """The same arguments for a table, without the file's folder."""
    name, *flags = shlex.split(command)
    return f"`{shlex.join([Path(name).name, *flags])}`"
