"""Entering JAX: in float64, or in the caller's precision with a warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp

from jdiff.errors import JdiffWarning
from jdiff.runtime.process import require_unforked

_MOST_IN_FLOAT32 = 20_000
"""Observations. A log-likelihood of about this size has a float32 rounding step of 0.002, and a sum collects many."""


@contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 in this thread, whatever JAX's global setting."""
    require_unforked()
    with jax.enable_x64(True):
        yield


def warn_if_too_long_for_float32(what: str, observations: int) -> None:
    require_unforked()
    if jnp.result_type(float) != jnp.float64 and observations > _MOST_IN_FLOAT32:
        warnings.warn(
            f"{what} is running in float32, whose rounding disturbs a sum over {observations:,} observations. "
            'Call jax.config.update("jax_enable_x64", True) first.',
            JdiffWarning,
            stacklevel=3,
        )


def unpickled(content: bytes) -> Any:
    """What `cloudpickle.dumps` was given. Plain unpickling would cut JAX's float64 arrays to float32."""
    with jax.enable_x64(True):
        return cloudpickle.loads(content)
