"""How jdiff's own programs are compiled, and the cache that keeps them between runs."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

_QUICKER = {
    # For many small operations, XLA's older CPU code generators compile a third sooner and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Handing such operations to other cores takes longer than doing them.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@cache
def _options() -> dict[str, Any]:
    """Those of `_QUICKER` that the installed XLA knows."""
    probe = jax.jit(lambda: None).lower()

    def knows(options: dict[str, Any]) -> bool:
        try:
            return probe.compile(options) is not None
        except jax.errors.JaxRuntimeError:
            return False

    return (
        _QUICKER
        if knows(_QUICKER)
        else {name: value for name, value in _QUICKER.items() if knows({name: value})}
    )


@cache
def program(function: Callable[..., Any]) -> Any:
    """`function` under `jit`, with its first argument static. It cannot be called inside another `jit`."""
    return jax.jit(function, static_argnums=0, compiler_options=_options())


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later runs start sooner. Call it before the first fit.

    This sets JAX's own persistent cache, for the whole process. The files hold machine code, so the folder must be
    one that only you can write to.

    Args:
        folder: by default `JDIFF_CACHE`, or else `jdiff` in the user's cache folder. An empty name turns it off.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = os.environ.get("JDIFF_CACHE", home / "jdiff") if folder is None else folder
    if not os.fspath(folder):
        return
    path = Path(folder).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return  # A cache is a convenience, and a read-only home is no reason to stop.
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
