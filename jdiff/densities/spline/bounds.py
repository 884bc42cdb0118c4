"""Tight and rigorous bounds on `G`, which is a polynomial between two knots of the potential."""

from math import comb

import jax.numpy as jnp
import numpy as np

from jdiff.densities.spline.geometry import Potential, Splines
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array
from jdiff.sde.exact import UnitDiffusion

_PARTS = 8
"""Into which each piece is cut. Eight make the bounds 64 times as tight as one, for eight times the evaluations of
`G`."""


def unit_diffusion(potential: Potential, coefficients: Splines, even: bool = False) -> UnitDiffusion:
    """`even` says that the knots are evenly spaced, which makes finding a piece cheaper."""
    breaks = jnp.asarray(potential.basis.breaks)
    span = potential.span(coefficients.xi)[0]
    pieces = jnp.asarray(potential.basis.combine(coefficients.theta))

    def at(x: Array, orders: tuple[int, ...]) -> list[Array]:
        return [
            part.reshape(x.shape) for part in splines.evaluate(breaks, pieces, x.ravel() / span, orders, even)
        ]

    def killing(x: Array) -> Array:
        alpha, slope = at(x, (1, 2))
        return (alpha**2 + slope / span) / 2

    def bounds(low: Array, _: Array) -> tuple[Array, Array]:
        # A polynomial lies between its least and greatest Bernstein coefficient, and those close in on it
        # with the square of the width. Each piece is cut into parts, and interpolated on each.
        degree = 2 * (pieces.shape[-1] - 2)
        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
        bernstein = np.stack(
            [comb(degree, k) * nodes**k * (1 - nodes) ** (degree - k) for k in range(degree + 1)]
        )
        shares = (np.arange(_PARTS)[:, None] + nodes) / _PARTS
        inner = killing(span * (breaks[:-1, None, None] + jnp.diff(breaks)[:, None, None] * shares))
        outer = killing(span * (breaks[jnp.array([0, -1])] + jnp.array([-1.0, 1.0])))
        hull = jnp.concatenate([(inner @ np.linalg.inv(bernstein)).ravel(), outer])
        # Far more than the rounding of the conversion to Bernstein's basis, and too little to cost a rejection.
        rounding = 1e-9 * jnp.abs(hull).max()
        return jnp.full_like(low, hull.min() - rounding), jnp.full_like(low, hull.max() + rounding)

    return UnitDiffusion(lambda x: span * at(x, (0,))[0], killing, bounds)
