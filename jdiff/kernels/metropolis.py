"""The Metropolis-Hastings rule."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.numerics.arrays import Array, ArrayLike


def acceptance_chance(log_ratio: Array) -> Array:
    """`min(1, exp(log_ratio))`. A ratio that is NaN is never accepted."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))


def random_walk(
    key: Array, log_density: Callable[[Array], Array], start: Array, size: ArrayLike, count: int
) -> tuple[Array, Array]:
    """`count` steps of random-walk Metropolis. Also returns the mean chance of acceptance."""

    def step(state: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        proposal = state[0] + size * noise[1:].reshape(jnp.shape(start))
        value = log_density(proposal)
        chance = acceptance_chance(value - state[1])
        accept = jax.scipy.special.ndtr(noise[0]) < chance
        return jax.tree.map(partial(jnp.where, accept), (proposal, value), state), chance

    noise = jax.random.normal(key, (count, 1 + jnp.size(start)))
    (end, _), chances = lax.scan(step, (start, log_density(start)), noise)
    return end, chances.mean()
