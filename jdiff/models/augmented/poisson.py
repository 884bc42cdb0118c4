"""A random weight for a piece of a path, whose mean is the expectation in its transition density.

With Poisson points of mean number `n`, and `c` the line between the values of `G` at a piece's two ends,

    w = exp(-int c) prod_j (1 - length * (G(X_j) - c(t_j)) / n)

has mean `E exp(-int G)` exactly, and needs no bound on `G`. The rate makes a negative factor `f` very rare.
The weight has `|f| / (1 + f^2)` in its place, and comes with the correction that undoes this.
Plain `|f|` would draw a chain's paths up the walls of the potential, where it is large.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde import brownian
from jdiff.sde.brownian import Visit
from jdiff.sde.exact import UnitDiffusion
from jdiff.sde.pieces import Pieces

_GROUP = 512
"""The pieces that walk together. A smaller group waits less for its longest walk, and is vectorised less well."""
_MOST_COUNTED = 14
"""Pieces with more points than this are sorted as equal. They are rare at the usual mean of 6 or less."""


def poisson_weights(
    diffusion: UnitDiffusion, seed: Array, start: Array, end: Array, pieces: Pieces
) -> tuple[Array, ...]:
    """The log weight, its correction, and the number of points."""
    length = pieces.length
    axis = diffusion.axis
    first, last = diffusion.killing(jnp.stack([start, end]))

    def survival(a: Array, b: Array, time: Array) -> ArrayLike:
        """The probability that a Brownian bridge misses the one finite end of the axis."""
        edge = axis.low if np.isfinite(axis.low) else axis.high
        inside = axis.contains(a) & axis.contains(b)
        return (
            1.0 if np.isinf(edge) else jnp.where(inside, -jnp.expm1(-2 * (a - edge) * (b - edge) / time), 0.0)
        )

    def visit(carry: tuple[Array, ...], at: Visit) -> tuple[tuple[Array, ...], Array]:
        product, correction, time, value = carry
        factor = (
            1
            - length
            * (diffusion.killing(at.value) - first - (last - first) * at.time / length)
            / pieces.points
        )
        undo = jnp.where(factor < 0, -1 - factor**2, 1.0)
        new = (
            product * factor / undo * survival(value, at.value, at.time - time),
            correction * undo,
            at.time,
            at.value,
        )
        return jax.tree.map(partial(jnp.where, at.is_point), new, carry), jnp.ones_like(at.is_point)

    frame = brownian.draw_layer("bounded", seed, start, end, length, axis)
    ones = jnp.ones_like(start)
    initial: tuple[Array, ...] = ones, ones, 0 * ones, start
    walked = brownian.walk("bounded", seed, frame, pieces.points / length, visit, initial, ones > 0)
    product, correction, time, value = walked.carry
    return (
        jnp.log(product * survival(value, end, length - time)) - length * (first + last) / 2,
        correction,
        walked.points,
    )


def grouped_poisson_weights(
    diffusion: UnitDiffusion, seed: Array, start: Array, end: Array, pieces: Pieces
) -> tuple[Array, ...]:
    """The same values as `poisson_weights`, in half the time for thousands of pieces.

    Pieces that walk together all wait for the one with the most points, so they are grouped by their number.
    """
    size = len(seed)
    groups = -(-size // _GROUP)
    order = (
        jnp.sort(brownian.count_points(seed, pieces.points, _MOST_COUNTED) * size + np.arange(size)) % size
    )
    # Repeats of the shortest walks fill the groups up.
    order = jnp.concatenate([order[: -size % groups], order]).reshape(groups, -1)

    def weights(group: Array) -> tuple[Array, ...]:
        chosen = Pieces(
            pieces.linked, pieces.precision, *(jnp.asarray(column)[group] for column in pieces[2:])
        )
        return poisson_weights(diffusion, seed[group], start[group], end[group], chosen)

    return tuple(jnp.zeros(size, part.dtype).at[order].set(part) for part in lax.map(weights, order))
