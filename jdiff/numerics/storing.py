"""Optimisation barriers, which make XLA store an intermediate result instead of recomputing it."""

from typing import TypeVar

import jax

Tree = TypeVar("Tree")

_LEAST_BYTES = 512
"""XLA compiles a loop that touches under twice this into one function, which cannot hold a barrier and needs none."""


def stored(tree: Tree) -> Tree:
    """`tree`, with a barrier on each large array so that a compiled program computes it only once.

    XLA otherwise repeats cheap work in every loop that reads its result, for each entry of a larger array too. That
    would triple the filter's time.
    """

    def kept(leaf: object) -> object:
        is_large = isinstance(leaf, jax.Array) and leaf.size * leaf.dtype.itemsize >= _LEAST_BYTES
        return jax.lax.optimization_barrier(leaf) if is_large else leaf

    return jax.tree.map(kept, tree)
