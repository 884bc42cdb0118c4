"""The check that functions make when they follow the caller's precision."""

import warnings

import jax.numpy as jnp

from jdiff.errors import JdiffWarning


def warn_if_float32(what: str) -> None:
    if jnp.result_type(float) != jnp.float64:
        warnings.warn(
            f"{what} is running in float32, which loses digits and the far tails. "
            'Call jax.config.update("jax_enable_x64", True) first.',
            JdiffWarning,
            stacklevel=3,
        )
