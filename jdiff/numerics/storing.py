"""A hint to the compiler."""

from typing import Any

import jax

_LEAST_BYTES = 512
"""XLA makes one function of a loop that touches under twice as many. That cannot hold a barrier, and needs none."""


def stored(tree: Any) -> Any:
    """Arrays that a compiled program is to compute once and keep.

    XLA otherwise repeats cheap work in every loop that reads its result, for each entry of a larger array too. That
    would triple the filter's time.
    """

    def kept(leaf: Any) -> Any:
        is_large = isinstance(leaf, jax.Array) and leaf.size * leaf.dtype.itemsize >= _LEAST_BYTES
        return jax.lax.optimization_barrier(leaf) if is_large else leaf

    return jax.tree.map(kept, tree)
