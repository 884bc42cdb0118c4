"""Observation models: the density `Z` of a reading, if the state that it reads is normal.

The filter updates by the derivatives of `Z` in that normal's mean (Masreliez, 1975), so a new kind of reading needs
nothing else. Each function takes `innovation` `(edge, ...)`, the reading less the mean, and the `variance` of the
state plus the noise. An exact or noisy reading has one edge, and a rounded one has the two ends of its interval.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from jdiff.numerics.arrays import Array

_ROOT_TAU = float(np.sqrt(2 * np.pi))
_TAIL = 8.0
"""In standard deviations. Further out, an interval's mass is taken to fall as the normal density does."""


class ScalarObservation(NamedTuple):
    """What a row shows of one component, in the state's coordinate. An axis of counts of jumps precedes the lanes."""

    component: int
    is_seen: Array
    edges: Array
    """From the predicted mean."""
    noise: Array
    """A variance."""
    jacobian: Array
    """From a density there, or an interval's probability, to a density in the data's units."""
    offset: Array = None
    """How much further the reading is in `x` than `edges` say."""


class PredictiveDensity(NamedTuple):
    """`Z` is `exp(-exponent) * derivatives[0]`, which keeps a far reading from underflowing."""

    exponent: Array
    derivatives: tuple[Array, Array, Array, Array]
    """Of orders zero to three."""


def predictive_density(innovation: Array, variance: Array) -> PredictiveDensity:
    """Of a point it is a density, and of an interval a probability."""
    root = lax.rsqrt(variance)
    if len(innovation) == 1:
        z = innovation[0] * root
        peak = root / _ROOT_TAU
        return PredictiveDensity(
            z**2 / 2, (peak, peak * root * z, peak * root**2 * (z**2 - 1), peak * root**3 * z * (z**2 - 3))
        )
    # Mirrored so that the interval lies mostly above the mean, where the normal's tail is accurate.
    sign = jnp.where(innovation[0] + innovation[1] < 0, -1.0, 1.0).astype(root.dtype)
    near = jnp.minimum(sign * innovation[0], sign * innovation[1]) * root
    width = (innovation[1] - innovation[0]) * root
    held = jnp.minimum(near, _TAIL)
    mass = (lax.erfc(held / 2**0.5) - lax.erfc((held + width) / 2**0.5)) / 2
    a, b = (jnp.exp(-(z**2) / 2) / _ROOT_TAU for z in (held, held + width))
    first = a - b
    second = held * a - (held + width) * b
    third = (held**2 - 1) * a - ((held + width) ** 2 - 1) * b
    more = near - held
    return PredictiveDensity(
        more * (held + more / 2),
        (
            mass,
            sign * root * (first + more * mass),
            root**2 * (second + more * (2 * first + more * mass)),
            sign * root**3 * (third + more * (3 * second + more * (3 * first + more * mass))),
        ),
    )


def log_derivatives(innovation: Array, variance: Array) -> tuple[Array, Array, Array]:
    """`log Z`, and its first two derivatives."""
    if len(innovation) == 1:
        slope = innovation[0] / variance
        return -(innovation[0] * slope + jnp.log(2 * np.pi * variance)) / 2, slope, -1 / variance
    exponent, (mass, first, second, _) = predictive_density(innovation, variance)
    return (
        jnp.log(mass) - exponent,
        first / mass,
        jnp.clip(second / mass - (first / mass) ** 2, -1 / variance, 0.0),
    )


def log_tails(innovation: Array, variance: Array) -> Array:
    """The log-probability of a reading below the lower edge, and of one above the upper: `(2, ...)`."""
    root = lax.rsqrt(variance)
    return log_ndtr(jnp.stack([innovation[0] * root, -innovation[-1] * root]))
