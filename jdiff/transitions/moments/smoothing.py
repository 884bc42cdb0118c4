"""One draw of the state and of the hidden factor, given every reading, backwards through the filter's normal laws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.transitions.moments.filtering import History, Row
from jdiff.transitions.moments.propagation import Normal


class Trail(NamedTuple):
    """What a backward pass needs of each row, along the last axis. Any factor is one more component."""

    ahead: Normal
    gain: Array
    after: Normal
    persistence: Array | None = None
    """Of the factor, as it moves after the row."""

    @classmethod
    def of(cls, p: Parameters, row: Row, found: History) -> "Trail":
        """For one row of each lane."""
        if found.factor is None or found.before.factor is None:
            return cls(found.ahead, found.gain, found.after)

        def widened(matrix: Array, corner: Array) -> Array:
            return jnp.pad(matrix, ((0, 1), (0, 1), (0, 0))).at[-1, -1].set(corner)

        def joined(law: Normal, factor: tuple[Array, Array]) -> Normal:
            return Normal(jnp.concatenate([law.mean, factor[0][None]]), widened(law.covariance, factor[1]))

        return cls(
            joined(found.ahead, found.before.factor),
            widened(found.gain, 1.0 * row.linked),
            joined(found.after, found.factor),
            jnp.exp(-row.dt / p["factor_time"]),
        )


def sample(trail: Trail, normals: Array) -> Array:
    """`(component, row)`, from standard normals of that shape."""
    gain = jnp.pad(trail.gain[..., 1:], ((0, 0), (0, 0), (0, 1)))
    if trail.persistence is not None:
        gain = gain.at[-1, -1].multiply(trail.persistence)
    ahead = Normal(*(jnp.roll(part, -1, -1) for part in trail.ahead))
    whitening = matrices.inverse_root(ahead.covariance)
    shared = matrices.product(matrices.product(whitening, gain), trail.after.covariance).swapaxes(0, 1)
    back = matrices.product(shared, whitening)
    # Rounding can leave a trace of variance in a component that was read exactly.
    floor = matrices.from_diagonal(1e-12 * matrices.diagonal(trail.ahead.covariance))
    left = matrices.cholesky(trail.after.covariance - matrices.square(shared) + floor)
    offsets = trail.after.mean - matrices.times(back, ahead.mean) + matrices.times(left, normals)

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        state = row[0] + matrices.times(row[1], later)
        return state, state

    return lax.scan(earlier, offsets[:, -1], (offsets.T, jnp.moveaxis(back, -1, 0)), reverse=True)[1].T
