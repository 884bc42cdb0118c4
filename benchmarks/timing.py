"""Wall time and peak memory of a whole command."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

import jax
import pandas as pd
from threadpoolctl import threadpool_limits

import jdiff
from jdiff.inference.chains import CHUNK, Chains
from jdiff.inference.samplers import sampler_for


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def run_python(*arguments: str, allowed: tuple[int, ...] = (0,), **environment: str) -> Cost:
    """Raises unless the exit status is `allowed`. For `jdiff fit`, not converging is by default a failure."""
    # An installed package has its bytecode, as the peers do.
    compileall.compile_dir(jdiff.__path__[0], quiet=1)
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, env=inherited | environment
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode not in allowed:
        raise subprocess.CalledProcessError(child.returncode, arguments)
    return Cost(time.perf_counter() - began, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def write_series(data: Any, folder: str) -> str:
    path = os.path.join(folder, "series.csv")
    pd.DataFrame({"time": data.times, "value": data.values}).to_csv(path, index=False)
    return path


def time_command(data: Any, *flags: str, cache: str = "") -> Cost:
    """The whole of `jdiff fit`, by default with no cache of compiled programs."""
    with tempfile.TemporaryDirectory() as folder:
        return run_python(
            "-m", "jdiff", "fit", write_series(data, folder), "--out", folder, *flags, JDIFF_CACHE=cache
        )


def timed_chains(
    model: Any, data: Any, method: str, count: int, draws: int, warmup: int | None = None
) -> tuple[float, Any, Any]:
    """The seconds that warmed-up chains take for `draws` each, their sampler, and those draws."""
    with jax.enable_x64(True), threadpool_limits(1):
        sampler = sampler_for(model, data, method)
        warmup = CHUNK * -(-(warmup or sampler.warmup) // CHUNK)
        chains = Chains(sampler, count, warmup, 0)
        chains.run(warmup)
        began = time.perf_counter()
        chains.run(warmup + draws)
        return time.perf_counter() - began, sampler, chains.draws(draws)


def one_chain(
    model: Any, data: Any, method: str, draws: int, warmup: int | None = None
) -> tuple[float, dict]:
    """The same for one chain, with its values and statistics in one dict."""
    seconds, _, kept = timed_chains(model, data, method, 1, draws, warmup)
    return seconds, kept.values | kept.stats
