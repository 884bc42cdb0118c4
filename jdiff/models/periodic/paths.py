"""What a path contributes: its statistics, and Move III, which imputes it between observations.

A path enters only through sums over its points, and those are gathered on an even table of the circle. That
is exact for the Schauder basis, and makes the cost of a point independent of the number of functions.
All sums are left-point sums, as an Ito integral needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr

from jdiff.densities.series import Statistics
from jdiff.likelihoods.steps import CircleSteps
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array


class ImputedBridges(NamedTuple):
    offsets: Array
    """A standard bridge per interval, `(point + 2, interval)`, to be multiplied by `sqrt(variance * dt)`."""
    windings: Array


def _locate(y: Array, cells: int) -> tuple[Array, Array]:
    """The cell of the circle that holds each `y`, and the fraction of it that lies before `y`. `cells` is a power
    of two.
    """
    place = y * cells
    whole = jnp.floor(place)
    return whole.astype(jnp.int32) & (cells - 1), place - whole


@jax.jit
def statistics(table: Array, y: Array, dy: Array, dt: Array) -> Statistics:
    """`sum psi(y) dy` and `sum psi(y) psi(y)' dt`. `table` is the basis at a power of two of even points."""
    cell, after = _locate(y.ravel(), len(table))
    before = 1 - after
    dy = dy.ravel()
    dt = jnp.broadcast_to(dt, y.shape).ravel()
    terms = jnp.stack([before * dy, after * dy, before**2 * dt, before * after * dt, after**2 * dt], axis=1)
    left, right, *squares = jnp.zeros((len(table), 5)).at[cell].add(terms).T
    own = squares[0] + jnp.roll(squares[2], 1)
    mixed = squares[1]
    half = table.T @ (own[:, None] / 2 * table + mixed[:, None] * jnp.roll(table, -1, axis=0))
    return Statistics((left + jnp.roll(right, 1)) @ table, half + half.T)


def points(steps: CircleSteps, bridges: ImputedBridges, variance: Array) -> Array:
    """The imputed path with both ends of each interval: `(point + 2, interval)`."""
    share = jnp.linspace(0.0, 1.0, len(bridges.offsets))[:, None]
    return (
        steps.start
        + share * (steps.change + bridges.windings)
        + jnp.sqrt(variance * steps.dt) * bridges.offsets
    )


def log_weights(curve: Array, steps: CircleSteps, bridges: ImputedBridges, variance: Array) -> Array:
    """Each interval's Gaussian term and Girsanov weight (12). `curve` is the series on the table."""
    y = points(steps, bridges, variance)
    cell, after = _locate(y[:-1], len(curve))
    series = curve[cell] + after * (jnp.roll(curve, -1) - curve)[cell]
    spread = variance * steps.dt
    girsanov = jnp.sum(series * (y[1:] - y[:-1] - series * spread / (2 * len(cell))), axis=0)
    return jnp.where(
        spread > 0, girsanov - ((steps.change + bridges.windings) ** 2 / spread + jnp.log(spread)) / 2, 0.0
    )


def move_bridges(
    key: Array, curve: Array, steps: CircleSteps, bridges: ImputedBridges, variance: Array, wrapped: bool
) -> tuple[ImputedBridges, Array, Array]:
    """Move III: a Brownian bridge, and a winding number, proposed for every interval.

    Also returns each interval's log weight afterwards, and the share that was accepted.
    """
    seeds = streams.seeds(key, len(steps.dt))
    count = len(bridges.offsets) - 1

    def extend(offset: Array, i: Array) -> tuple[Array, Array]:
        keep = 1 - 1 / (count - i)
        offset = keep * offset + jnp.sqrt(keep / count) * streams.normal(seeds, i, 0)
        return offset, offset

    offsets = jnp.pad(lax.scan(extend, 0 * steps.dt, jnp.arange(count))[1], ((1, 0), (0, 0)))
    windings = bridges.windings
    correction = jnp.zeros(())
    if wrapped:
        # Rounding a Brownian displacement reaches every winding number, so none is cut off.
        sd = jnp.sqrt(variance * steps.dt)
        windings = jnp.round(sd * streams.normal(seeds, 0, 1) - steps.change)
        distance = jnp.abs(steps.change + jnp.stack([bridges.windings, windings]))
        near = log_ndtr((0.5 - distance) / sd)
        far = log_ndtr((-0.5 - distance) / sd)
        chances = near + jnp.log1p(-jnp.exp(far - near))
        correction = chances[0] - chances[1]
    proposal = ImputedBridges(offsets, windings)
    new, old = (log_weights(curve, steps, which, variance) for which in (proposal, bridges))
    accept = streams.exponential(seeds, 0, 2) > old - new - correction
    bridges, weights = jax.tree.map(lambda a, b: jnp.where(accept, a, b), (proposal, new), (bridges, old))
    return bridges, weights, accept.mean(where=steps.dt > 0)
