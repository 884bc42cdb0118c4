"""Running chains in compiled chunks: one thread per core on a CPU, `vmap` on an accelerator."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.kernels.protocol import Draw, Kernel, Phase
from jdiff.models.protocol import Sampler
from jdiff.numerics.arrays import Array

CHUNK = 25
"""Iterations per compiled call. Python steps in only between calls."""


class Chain(NamedTuple):
    seed: Array
    """The raw data of the chain's key. An iteration's key depends on this and its number alone."""
    iteration: Array
    state: Any


def _key(seed: Array, number: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)


def begin(kernel: Kernel, problem: Any, seed: Array, start: Any) -> Chain:
    return Chain(seed, jnp.zeros((), int), kernel.init(_key(seed, 0), problem, start))


def advance(kernel: Kernel, problem: Any, chain: Chain, warmup: Array) -> tuple[Chain, Draw]:
    """`CHUNK` iterations of one chain, as a pure function."""

    def iterate(chain: Chain, _: None) -> tuple[Chain, Draw]:
        key = _key(chain.seed, chain.iteration + 1)
        state, draw = kernel.step(key, problem, chain.state, Phase(chain.iteration, warmup))
        return Chain(chain.seed, chain.iteration + 1, state), draw

    return lax.scan(iterate, chain, length=CHUNK)


def advance_together(kernel: Kernel, problem: Any, chains: Chain, warmup: Array) -> tuple[Chain, Draw]:
    """The same for chains stacked along the first axis."""
    return jax.vmap(lambda chain: advance(kernel, problem, chain, warmup))(chains)


_begin = jax.jit(begin, static_argnums=0)
_advance = jax.jit(advance, static_argnums=0)
_advance_together = jax.jit(advance_together, static_argnums=0)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Chains:
    """Several chains of one sampler, and their draws after warm-up."""

    def __init__(self, sampler: Sampler, count: int, warmup: int, seed: int, vectorize: bool | None = None):
        self.kernel, self.problem = sampler.kernel, jax.device_put(sampler.problem)
        self.warmup = warmup
        self.vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
        generators = np.random.default_rng(seed).spawn(count)
        starts = [(rng.integers(2**32, size=2, dtype=np.uint32), sampler.start(rng)) for rng in generators]
        # Passing through NumPy drops weak types, which would make the second chunk compile again.
        self.states: Chain = _stack([_begin(self.kernel, self.problem, *start) for start in starts])
        self.kept: Draw | None = None

    @property
    def iterations(self) -> int:
        return int(self.states.iteration[0])

    def draws(self, count: int) -> Draw:
        """The first `count` draws of each chain, shaped `(chain, draw, ...)`."""
        return jax.tree.map(lambda leaf: leaf[:, :count], self.kept)

    def run(self, chunks: int, tick: Callable[[int], object]) -> None:
        """Advance every chain by so many chunks, calling `tick` with each batch of finished iterations."""
        skip = max(self.warmup - self.iterations, 0)
        states, draws = (self._vectorized if self.vectorize else self._threaded)(chunks, tick)
        parts = [jax.tree.map(lambda leaf: leaf[:, skip:], draws)]
        if self.kept is not None:
            parts.insert(0, self.kept)
        self.states, self.kept = states, jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)

    def _vectorized(self, chunks: int, tick: Callable[[int], object]) -> tuple[Chain, Draw]:
        states, parts = self.states, []
        for _ in range(chunks):
            result = _advance_together(self.kernel, self.problem, states, np.int64(self.warmup))
            states, draws = jax.device_get(result)
            parts.append(draws)
            tick(CHUNK * len(states.iteration))
        return states, jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)

    def _threaded(self, chunks: int, tick: Callable[[int], object]) -> tuple[Chain, Draw]:
        count, warmup = len(self.states.iteration), np.int64(self.warmup)
        chains = [jax.tree.map(partial(np.take, indices=i, axis=0), self.states) for i in range(count)]
        program = _advance.lower(self.kernel, self.problem, chains[0], warmup).compile()
        stop = Event()

        def run_one(chain: Chain) -> tuple[Chain, Draw] | None:
            parts = []
            with jax.enable_x64(True):
                for _ in range(chunks):
                    if stop.is_set():
                        return None
                    chain, draws = program(self.problem, chain, warmup)
                    parts.append(jax.device_get(draws))
                    tick(CHUNK)
                return jax.device_get(chain), jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        with ThreadPoolExecutor(min(count, cores())) as pool:
            try:
                return _stack(list(pool.map(run_one, chains)))
            finally:
                stop.set()
