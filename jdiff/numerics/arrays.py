"""Support for formulas that serve both NumPy on the host and JAX under `jit`."""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def namespace(*arrays: Array) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    for array in arrays:
        if hasattr(array, "__array_namespace__") and array.__array_namespace__() is not np:
            return array.__array_namespace__()
    return np


def find_cell(edges: Array, x: Array) -> Array:
    """Index of the cell of sorted `edges` that holds each `x`; the end cells reach to infinity."""
    xp = namespace(edges, x)
    if xp is np:
        return np.searchsorted(edges[1:-1], x, side="right")
    # The tables are short, and comparing with every edge compiles to one kernel, not to a loop.
    return xp.searchsorted(edges[1:-1], x, side="right", method="compare_all")


def padded_size(count: int) -> int:
    """The next of eight sizes per doubling. They lie between round numbers, where series' lengths cluster."""
    return int(np.ceil(2 ** ((np.ceil(8 * np.log2(max(count, 16)) - 0.5) + 0.5) / 8)))
