"""Support for formulas that serve both NumPy on the host and JAX under `jit`."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax

Array: TypeAlias = Union["jax.Array", np.ndarray]
"""A NumPy array, a JAX array or a tracer."""
ArrayLike: TypeAlias = Array | float | np.number | np.bool_
"""An array, or a plain number that broadcasts against one."""
SameArray = TypeVar("SameArray", bound=Array)
"""For a function that gives back the kind of array that it is given."""
PyTree: TypeAlias = Any
"""Arrays in any nest of tuples and dicts, for code that hands them on and never looks inside."""


def namespace(*arrays: ArrayLike | None) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    for array in arrays:
        # The array API's own test. An isinstance would have to import JAX.
        if array is None or not hasattr(array, "__array_namespace__"):
            continue
        if array.__array_namespace__() is not np:
            return array.__array_namespace__()
    return np


def smallest_probability(array: Array) -> float:
    """A floor for probabilities of this array's precision, whose reciprocal can still be summed without overflow."""
    return 1e-250 if array.dtype == np.float64 else 1e-25


def find_cell(edges: Array, x: Array) -> Array:
    """Index of the cell of sorted `edges` that holds each `x`; the end cells reach to infinity."""
    xp = namespace(edges, x)
    if xp is np:
        return np.searchsorted(edges[1:-1], x, side="right")
    # The tables are short, and comparing with every edge compiles to one kernel, not to a loop.
    return xp.searchsorted(edges[1:-1], x, side="right", method="compare_all")


def padded_size(count: int) -> int:
    """`count` rounded up to one of three sizes per doubling, so that series of similar length share compiled
    programs.

    Padding adds at most about 26%. The sizes `2^((k + 1/2) / 3)` avoid the powers of two, at which lengths
    cluster.
    """
    return int(np.ceil(2 ** ((np.ceil(3 * np.log2(max(count, 8)) - 0.5) + 0.5) / 3)))


def padded(array: Array, size: int, fill: ArrayLike | None = None) -> np.ndarray:
    """`array` lengthened to `size` along its first axis with `fill`, or else with its last entry."""
    extra = np.broadcast_to(
        array[-1] if fill is None else np.asarray(fill), (size - len(array), *array.shape[1:])
    )
    return np.concatenate([array, extra.astype(array.dtype)])
