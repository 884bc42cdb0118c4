"""A hint to the compiler."""

from typing import Any

import jax


def stored(tree: Any) -> Any:
    """Arrays that a compiled program is to compute once and keep.

    XLA otherwise repeats cheap work in every loop that reads its result, for each entry of a larger array too. In the
    filter that takes most of the time.
    """
    return jax.tree.map(lambda a: jax.lax.optimization_barrier(a) if isinstance(a, jax.Array) else a, tree)
