"""Chains spread over all of JAX's devices, in this process or, under `jax.distributed`, in several."""

from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdiff.kernels.protocol import Kernel
from jdiff.numerics.arrays import PyTree

_WHOLE = PartitionSpec()
_SPLIT = PartitionSpec("chain")


@cache
def _program(advance: Callable[..., PyTree], kernel: Kernel, mesh: Mesh) -> Callable[..., PyTree]:
    """`advance` over the mesh. Its results are gathered, so that every process holds all the draws."""
    sharded = jax.shard_map(
        partial(advance, kernel),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT, _WHOLE),
        out_specs=_SPLIT,
        check_vma=False,
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _WHOLE))


def spread(
    advance: Callable[..., PyTree], kernel: Kernel, problem: PyTree
) -> Callable[[PyTree, np.int64], PyTree]:
    """`advance` on NumPy arrays of stacked chains. Copies of the first chains fill any devices left over."""
    mesh = Mesh(np.array(jax.devices()), ("chain",))

    def place(spec: PartitionSpec, tree: PyTree) -> PyTree:
        layout = NamedSharding(mesh, spec)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, layout, a.__getitem__), tree)

    shared = place(_WHOLE, jax.device_get(problem))

    def step(chains: PyTree, warmup: np.int64) -> PyTree:
        count = len(chains.iteration)
        rows = np.arange(count + -count % mesh.size) % count
        filled = place(_SPLIT, jax.tree.map(lambda leaf: leaf[rows], chains))
        result = _program(advance, kernel, mesh)(shared, filled, place(_WHOLE, np.asarray(warmup)))
        return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[:count], result)

    return step
