"""Random streams that can be replayed: SplitMix64 (Steele, Lea and Flood, 2014), indexed by a counter.

A path of unbounded length is stored as one 64-bit seed and regenerated when needed, so there is no buffer
to overflow. Unlike JAX's own generator on a CPU, this one fuses with the arithmetic around it.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array

_SLOTS = 16
"""Words in a block of a stream: enough for every `sde.brownian.Slot`. A change would alter every draw."""

Index = Array | int


def seeds(key: Array, count: int) -> jax.Array:
    """The 64-bit seeds of `count` streams."""
    if jnp.result_type(float) != jnp.float64:
        raise ModelError('This sampler needs float64. Call jax.config.update("jax_enable_x64", True).')
    return jax.random.bits(key, (count,), jnp.uint64)


def bits(seed: Array, counter: Index, slot: Index) -> jax.Array:
    """Word `slot`, from 0 to 15, of block `counter` of each stream. It can seed another stream."""
    z = seed + np.uint64(0x9E3779B97F4A7C15) * jnp.asarray(counter * _SLOTS + slot + 1).astype(jnp.uint64)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def uniform(seed: Array, counter: Index, slot: Index) -> jax.Array:
    """Strictly between 0 and 1."""
    return ((bits(seed, counter, slot) >> 12).astype(jnp.int64) + 0.5) * 2.0**-52


def exponential(seed: Array, counter: Index, slot: Index) -> jax.Array:
    return -jnp.log(uniform(seed, counter, slot))


def normal(seed: Array, counter: Index, slot: Index) -> jax.Array:
    return 2**0.5 * lax.erf_inv(2 * uniform(seed, counter, slot) - 1)


def golden_sequence(index: Array) -> Array:
    """Entry `index` of the golden-ratio low-discrepancy sequence, any run of which covers (0, 1) evenly."""
    return index * (5**0.5 - 1) / 2 % 1


def _words(key: Array, counters: Index, slot: int) -> jax.Array:
    return bits(lax.bitcast_convert_type(key, jnp.uint64), jnp.asarray(counters).astype(jnp.uint64), slot)


def _counters(shape: tuple[int, ...]) -> jax.Array:
    return jnp.arange(math.prod(shape)).reshape(shape)


def _as_key(words: Array) -> jax.Array:
    return lax.bitcast_convert_type(words, jnp.uint32)


_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda number: _as_key(bits(number.astype(jnp.uint64), 0, 0)),
    split=lambda key, shape: _as_key(_words(key, _counters(shape), 0)),
    fold_in=lambda key, number: _as_key(_words(key, number, 1)),
    random_bits=lambda key, width, shape: (_words(key, _counters(shape), 2) >> (64 - width)).astype(
        f"uint{width}"
    ),
    name="splitmix64",
    tag="splitmix",
)


def key(data: Array) -> jax.Array:
    """A key for `jax.random` on this generator, from two 32-bit words. It needs float64 to be enabled."""
    return jax.random.wrap_key_data(cast(jax.Array, data), impl=_GENERATOR)  # It takes NumPy arrays too.
