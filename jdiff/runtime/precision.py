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


@contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 in this thread, whatever JAX's global setting."""
    require_unforked()
    with jax.enable_x64(True):
        yield


def warn_if_float32(what: str) -> None:
    require_unforked()
    if jnp.result_type(float) != jnp.float64:
        warnings.warn(
            f"{what} is running in float32, which loses digits and the far tails. "
            'Call jax.config.update("jax_enable_x64", True) first.',
            JdiffWarning,
            stacklevel=3,
        )


def unpickled(content: bytes) -> Any:
    """What `cloudpickle.dumps` was given. Plain unpickling would cut JAX's float64 arrays to float32."""
    with jax.enable_x64(True):
        return cloudpickle.loads(content)
