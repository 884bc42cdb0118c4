"""Chains spread over all of JAX's devices, in this process or, under `jax.distributed`, in several."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdiff.kernels.protocol import Kernel

_WHOLE = PartitionSpec()
_SPLIT = PartitionSpec("chain")


@cache
def _program(advance: Callable[..., Any], kernel: Kernel, mesh: Mesh) -> Callable[..., Any]:
    """Its results are gathered, so that every process holds all the draws."""
    specs: dict[str, Any] = {"in_specs": (_WHOLE, _SPLIT, _WHOLE), "out_specs": _SPLIT}
    sharded = jax.shard_map(partial(advance, kernel), mesh=mesh, check_vma=False, **specs)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _WHOLE))


def spread(advance: Callable[..., Any], kernel: Kernel, problem: Any) -> Callable[[Any, Any], Any]:
    """`advance` on NumPy arrays of stacked chains. Copies of the first chains fill any devices left over."""
    mesh = Mesh(np.array(jax.devices()), ("chain",))

    def place(spec: PartitionSpec, tree: Any) -> Any:
        layout = NamedSharding(mesh, spec)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, layout, a.__getitem__), tree)

    shared = place(_WHOLE, jax.device_get(problem))

    def step(chains: Any, warmup: Any) -> Any:
        count = len(chains.iteration)
        rows = np.arange(count + -count % mesh.size) % count
        filled = place(_SPLIT, jax.tree.map(lambda leaf: leaf[rows], chains))
        result = _program(advance, kernel, mesh)(shared, filled, place(_WHOLE, np.asarray(warmup)))
        return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[:count], result)

    return step
