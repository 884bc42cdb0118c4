"""The Metropolis-Hastings rule."""

import jax.numpy as jnp

from jdiff.numerics.arrays import Array


def acceptance_chance(log_ratio: Array) -> Array:
    """`min(1, exp(log_ratio))`. A ratio that is NaN is never accepted."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
