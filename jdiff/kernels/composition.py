"""Gibbs composition of kernels that each update some entries of a dict."""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import jax

from jdiff.errors import ModelError
from jdiff.kernels.algorithm import Algorithm, algorithm
from jdiff.numerics.arrays import Array, PyTree

Names = TypeVar("Names", bound=str | tuple[str, ...])


class BlockKernel(Protocol):
    """Any `SamplingAlgorithm`, BlackJAX's or ours, whose state has a `position`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...
    @property
    def step(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


Builder = Callable[[dict[str, PyTree]], BlockKernel]


def gibbs(
    blocks: Mapping[str | tuple[str, ...], Builder] | Mapping[Names, Builder],
) -> Algorithm[dict[str, PyTree], dict[str, PyTree]]:
    """Update the entries of a dict in turn, each by a kernel for its law given the others.

    BlackJAX's states cache a log-density and its gradient, which go stale when another block moves. So each block's
    kernel is built, and its `init` called, anew in every sweep. Nothing is tuned: give each kernel its step size.

    Args:
        blocks: in the order of the sweep. A key is the name of an entry, or a tuple of names whose kernel then gets a
            dict of those. Its value takes the whole current dict, and returns a `SamplingAlgorithm` for that block.

    Returns:
        A `blackjax.base.SamplingAlgorithm` whose position is the dict. A step's info is a dict of each block's info,
        under its name, or its names joined by commas.

    Example:
        >>> import blackjax
        >>> def given(other):  # two standard normals with a correlation of 0.6
        ...     return lambda p: blackjax.mala(lambda x: -((x - 0.6 * p[other]) ** 2) / (2 * 0.64), 0.3)
        >>> kernel = jdiff.kernels.gibbs({"a": given("b"), "b": given("a")})
        >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init({"a": 0.0, "b": 0.0}))
        >>> sorted(state.position), sorted(info)
        (['a', 'b'], ['a', 'b'])
    """
    if not isinstance(blocks, Mapping) or not blocks or not all(map(callable, blocks.values())):
        raise ModelError(
            "blocks must map names to functions, each of which builds a kernel from the position."
        )

    def sweep(rng_key: Array, position: dict[str, PyTree]) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
        infos = {}
        for (block, build), key in zip(blocks.items(), jax.random.split(rng_key, len(blocks)), strict=True):
            names: tuple[str, ...] = block if isinstance(block, tuple) else (block,)
            if missing := [name for name in names if name not in position]:
                raise ModelError(
                    f"The position has no entry {missing[0]!r}. Give init a dict with every block."
                )
            kernel = build(position)
            own = {name: position[name] for name in names} if isinstance(block, tuple) else position[names[0]]
            init_key, step_key = jax.random.split(key)
            state, infos[",".join(names)] = kernel.step(step_key, kernel.init(own, init_key))
            position = {
                **position,
                **(state.position if isinstance(block, tuple) else {names[0]: state.position}),
            }
        return position, infos

    return algorithm(sweep)
