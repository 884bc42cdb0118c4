"""A diffusion as its Lamperti transform sees it.

The Lamperti transform `x = int dv / volatility(v)` turns any scalar diffusion into one of unit volatility,

    dX = alpha(X) dt + dW,    alpha = drift / volatility - volatility' / 2.

Its law differs from Brownian motion's only through the potential `A = int alpha dx` and the killing rate
`G = (alpha^2 + alpha') / 2`. Transition densities and the exact algorithms are all written in these terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jdiff.numerics.arrays import Array
from jdiff.sde.support import Support


class Field(NamedTuple):
    """A diffusion at some points of a coordinate `u` of its state. Each array has one entry per point."""

    slope: Array
    """`dx/du`, the reciprocal of the volatility of `u`."""
    drift: Array
    """`alpha`, the drift on the Lamperti axis."""
    killing: Array
    """`G`, the killing rate."""


FieldAt = Callable[[Array], Field]
"""From points of the coordinate to the diffusion there."""

Coefficient = Callable[[Array], Array]


def lamperti_field(drift: Coefficient, volatility: Coefficient, support: Support, u: Array) -> Field:
    """The Lamperti view of `dV = drift dt + volatility dW` at free coordinates `u` of any shape."""

    def sigma(v: Array) -> Array:
        return jnp.abs(jnp.asarray(volatility(v), v.dtype)).reshape(())

    def alpha(v: Array) -> Array:
        value, derivative = jax.jvp(sigma, (v,), (jnp.ones_like(v),))
        return jnp.reshape(drift(v), ()) / value - derivative / 2

    def at(point: Array) -> Field:
        v = support.state(point)
        scale = sigma(v)
        value, derivative = jax.jvp(alpha, (v,), (scale,))
        return Field(1 / (scale * support.stretch(v)), value, (value**2 + derivative) / 2)

    return Field(*(part.reshape(u.shape) for part in jax.vmap(at)(u.ravel())))
