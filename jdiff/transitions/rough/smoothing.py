"""One draw of all that is hidden, given every reading, by sampling backwards through the filter's results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array
from jdiff.transitions.rough import factor, filtering
from jdiff.transitions.rough.filtering import Fineness, History, Row


class Hidden(NamedTuple):
    """One entry for each row."""

    state: Array
    """In `x`."""
    factor: Array
    """The standardised logarithm of the factor, through the step to the row."""
    shock: Array
    """That step's standardised shock."""
    jump: Array
    """The probability that the step has a jump, given what was drawn for the later rows."""
    outlier: Array
    """Likewise, that the reading is an outlier."""
    force: Array = None
    """That of any memory."""


def sample(
    fineness: Fineness, rows: Row, history: History, leverage: Array | None, uniforms: Array, normals: Array
) -> Hidden:
    """`uniforms` and `normals` have one entry for each row. The last row must start a trajectory, and is left out."""
    slots = fineness.cells + fineness.lags
    # From each slot, whether the next reading can lead to each.
    reaches = np.vstack([np.ones((fineness.cells, slots), bool), filtering.lag_masks(fineness)])

    def back(later: tuple[Array, ...], own: Any) -> tuple[tuple[Array, ...], Hidden]:
        state, slot, node = later
        law, shock, row_persistence, row, uniform, normal = own
        is_stray = slot >= fineness.cells
        logs = filtering.log_prior_weights(fineness, law, row)
        logs += jnp.where(jnp.asarray(reaches)[slot], 0.0, -np.inf)[:, None]
        if shock is not None:
            logs += jnp.log(
                filtering.factor_moves(row_persistence, leverage, shock)[node] + filtering.tiny(logs)
            )
        moves = row.moves
        if row.unseen is not None:
            moves = jax.tree.map(lambda unseen, seen: jnp.where(is_stray, unseen, seen), row.unseen, moves)
            logs = jnp.where(is_stray & (np.arange(len(logs)) > 0)[:, None, None], -np.inf, logs)
        # The step belongs to the later row, so it has that row's factor.
        moves = jax.tree.map(lambda part: part[:, :, node, None], moves)
        mean, variance = filtering.predicted(fineness, law, moves)
        logs += -((state - mean) ** 2 / variance + jnp.log(variance)) / 2
        if row.log_shape is not None:
            logs = logs.at[0, : fineness.cells].add(~is_stray * row.log_shape[node])
        chances = jax.nn.softmax(logs.ravel()).reshape(logs.shape)
        chosen = jnp.minimum((jnp.cumsum(chances.ravel()) < uniform).sum(), chances.size - 1)
        _, slot, node = jnp.unravel_index(chosen, chances.shape)

        def pick(array: Array) -> Array:
            return jnp.broadcast_to(array, chances.shape).ravel()[chosen]

        covariance = pick(filtering.for_slots(fineness, moves.gain) * law.variance)
        left = jnp.maximum(pick(law.variance) - covariance**2 / pick(variance), 0.0)
        state = pick(law.mean) + covariance / pick(variance) * (state - pick(mean)) + jnp.sqrt(left) * normal
        g = 0.0 if shock is None else jnp.asarray(factor.nodes(fineness.nodes))[node]
        z = 0.0 if shock is None else shock.mean[node]
        return (state, slot, node), Hidden(state, g, z, chances[1:].sum(), chances[:, fineness.cells :].sum())

    each, history = filtering.by_row((rows, history))
    earlier = jax.tree.map(lambda leaf: leaf[:-1], (history.after, history.shock, each.persistence))
    following = jax.tree.map(lambda leaf: leaf[1:], each)
    last = rows.value[-1], jnp.zeros((), int), jnp.asarray(fineness.nodes // 2)
    found = lax.scan(back, last, (*earlier, following, uniforms[:-1], normals[:-1]), reverse=True)[1]
    return found._replace(jump=jnp.roll(found.jump, 1))
