"""The standard normal law between two points, accurate far into its tails and quick under `jit`."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

from jdiff.numerics.arrays import Array

_KNEE = 4.0
_DEGREE = 16
"""Of the polynomial for Mills' ratio, whose relative error is then under 1e-11."""
_NARROW = 0.02
"""An interval across which the log-density changes by less is expanded about its middle, where nothing cancels."""


@cache
def _mills_polynomial() -> tuple[float, ...]:
    """`(x + knee) R(x)` in powers of `(knee - x) / (knee + x)`, highest first."""

    def scaled(t: Array) -> Array:
        x = _KNEE * (1 - t) / (1 + t)
        return (x + _KNEE) * np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))

    series: Array = np.polynomial.chebyshev.chebinterpolate(scaled, _DEGREE)
    return tuple(map(float, np.polynomial.chebyshev.cheb2poly(series)[::-1]))


@jax.custom_jvp
def _mills(x: Array) -> Array:
    """Mills' ratio `R(x)`, the mass above `x >= 0` over the density there. JAX's own takes ten times as long."""
    t = (_KNEE - x) / (_KNEE + x)
    total, *rest = _mills_polynomial()
    for coefficient in rest:
        total = total * t + coefficient
    return total / (_KNEE + x)


@_mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = _mills(*primals)
    return ratio, (primals[0] * ratio - 1) * tangents[0]


def between(edges: Array) -> tuple[Array, Array, Array]:
    """The log-probability, mean and variance of each interval between `edges`, which rise along their first axis."""
    low = edges[:-1]
    high = edges[1:]
    middle = (low + high) / 2
    width = high - low
    is_narrow = width * (1 + abs(middle)) < (_NARROW if middle.dtype == np.float64 else 10 * _NARROW)
    # Each interval is mirrored to lie mostly above zero. Densities are relative to the highest one in it.
    sign = jnp.where(middle < 0, -1.0, 1.0)
    half = width / 2
    near = sign * middle - half
    far = sign * middle + half
    peak = jnp.maximum(near, 0.0) ** 2 / 2
    at_near = jnp.exp(peak - near**2 / 2)
    at_far = jnp.exp(peak - far**2 / 2)
    ratios = _mills(abs(edges))
    beyond_near = at_near * jnp.where(middle < 0, ratios[1:], ratios[:-1])
    beyond_far = at_far * jnp.where(middle < 0, ratios[:-1], ratios[1:])
    mass = jnp.where(near > 0, beyond_near, (2 * np.pi) ** 0.5 - beyond_near) - beyond_far
    mass = jnp.where(is_narrow, 1.0, mass)
    mean = (at_near - at_far) / mass
    variance = jnp.clip(1 + (near * at_near - far * at_far) / mass - mean**2, 0.0, half**2)

    spread = width**2 / 12
    mass = jnp.where(is_narrow, width * (1 + spread * (middle**2 - 1) / 2), mass)
    return (
        jnp.log(mass) - jnp.where(is_narrow, middle**2 / 2, peak) - math.log(2 * np.pi) / 2,
        jnp.where(is_narrow, middle * (1 - spread), sign * mean),
        jnp.where(is_narrow, spread, variance),
    )
