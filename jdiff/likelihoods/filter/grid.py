"""The filter's other belief: the law of one hidden state on a grid.

Noise that is large beside the bends of the drift leaves a state far from normal. Here it is a Markov chain between
neighbouring nodes, with the equation's drift and variance, plus any jumps. That converges to the true likelihood as
the square of the spacing, for any reading. It needs an equation that does not vary, and noise that spans a few nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.filter import observation
from jdiff.likelihoods.filter.filtering import Filter, if_good
from jdiff.likelihoods.filter.records import Belief, Row
from jdiff.numerics.arrays import Array, smallest_probability
from jdiff.sde.process import Process
from jdiff.sde.system import Normal, OneColumn

_SQUARINGS = 12
"""A chain may then move some thousands of times in a tick."""


@jax.tree_util.register_static
class Bits(int):
    """How many binary digits the longest row has, in ticks."""


class StateGrid(NamedTuple):
    u: Array
    """The nodes, in the model's free coordinate."""
    states: Array
    tick: Array
    """Each row is taken to last a whole number of these."""
    bits: Bits


def _widths(nodes: Array) -> Array:
    return jnp.asarray(jnp.gradient(nodes))


def _moves(system: OneColumn, process: Process, grid: StateGrid, x: Array) -> Array:
    """The probability of each move in one tick, `(to, from)`, between nodes at `x`."""
    drift, noise = (jnp.broadcast_to(f(x[None, None]), (1, 1, len(x)))[0, 0] for f in system.motion({}))
    gaps = jnp.diff(x)
    below, above = jnp.append(gaps[0], gaps), jnp.append(gaps, gaps[-1])
    # Where the drift outweighs the noise across a gap, more variance keeps the rates positive.
    variance = (noise**16 + (drift * jnp.maximum(below, above)) ** 8) ** (1 / 8)
    up = (variance + drift * below) / (above * (below + above))
    down = (variance - drift * above) / (below * (below + above))
    rates = jnp.diag(up[:-1], -1) + jnp.diag(down[1:], 1)
    if (jumps := process.jumps) is not None:
        level = x if system.dynamics.own.jumps_in_x else grid.states
        scores = (level[:, None] - level - jumps.mean) / jumps.sd
        rates += jumps.rate * jax.nn.softmax(jnp.log(_widths(level))[:, None] - scores**2 / 2, 0)
    chances = rates * grid.tick * 0.5**_SQUARINGS
    chances /= jnp.maximum(2 * chances.sum(0), 1.0)
    identity = jnp.eye(len(x))
    change = chances - identity * chances.sum(0)
    # The identity is kept apart, or it would take the digits of the small chances.
    short = change + change @ change / 2
    return identity + lax.scan(lambda half, _: (2 * half + half @ half, None), short, length=_SQUARINGS)[0]


def log_densities(engine: Filter, grid: StateGrid, first: Row, rows: Row) -> tuple[Array, Belief]:
    """As `Filter.log_densities`."""
    system, process = engine.system, engine.process
    assert isinstance(system, OneColumn)
    x = system.dynamics.own.place(jnp.asarray(grid.u))[0]
    ladder = [_moves(system, process, grid, x)]
    for _ in range(grid.bits - 1):
        ladder.append(ladder[-1] @ ladder[-1])
    least = smallest_probability(ladder[0])

    def likelihood(row: Row) -> Array:
        """Of the reading at each node, `(node, lane)`."""
        edges = row.value[:, :1] - grid.states[:, None]
        exponent, (density, *_) = observation.predictive_density(edges, row.noise)
        density = density * jnp.exp(-exponent) / (1.0 if len(edges) == 1 else edges[1] - edges[0])
        if (outliers := process.outliers) is not None:
            density = (1 - outliers.share) * density + outliers.share * jnp.exp(row.log_outlier)
        return jnp.where(row.is_seen, density + least, 1.0)

    def started(density: Array) -> Array:
        law = density * _widths(grid.states)[:, None]
        return law / law.sum(0)

    def step(law: Array, row: Row) -> tuple[Array, tuple[Array, Belief]]:
        ticks = jnp.round(row.dt / grid.tick).astype(np.int32)
        for bit, moves in enumerate(ladder):
            law = jnp.where((ticks >> bit) & 1, moves @ law, law)
        density = likelihood(row)
        total = jnp.sum(law * density, 0)
        law = law * density / total
        law = law if row.linked is None else jnp.where(row.linked, law, started(density))
        mean = x @ law
        moments = Normal(mean[None], jnp.sum(law * (x[:, None] - mean) ** 2, 0)[None, None])
        return law, (jnp.log(total), Belief(lax.stop_gradient(moments), None))

    law = started(likelihood(first))
    if engine.starts is not None:
        mean, variance = if_good(engine.begin(first)[1]).state
        logs = jnp.log(_widths(x))[:, None] - (x[:, None] - mean) ** 2 / (2 * variance[0])
        law = jnp.where(engine.starts.is_known, jax.nn.softmax(logs, 0), law)
    return lax.scan(jax.checkpoint(step, prevent_cse=False), law, rows)[1]
