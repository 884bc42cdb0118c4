"""Paths of a `System` with its terms, by Strang's splitting: half a substep of drift, the noise, and the other half.

It has weak order 2, but for the leverage and at a wall, where the order is 1.
"""

import math
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.sde.process import NormalJumps, Process
from jdiff.sde.support import Support
from jdiff.sde.system import LOG_FACTOR, WINDOW, Changes, OneColumn, System

SHARES = np.linspace(0.0, 1.0, 5)
"""The times within a step at which its changes are given. In between they follow the polynomial through those."""
SUBSTEP = 0.06
"""In units of the fastest time. The variance of a linear equation is then within 0.1%."""
_MOST_JUMPS = 8
"""In one substep, in which at most a quarter of one is expected."""


class Step(NamedTuple):
    """For each lane."""

    dt: Array
    changes: Changes
    """Each `(share, lane)`, or `(1, lane)` if it is steady."""
    window: Array | None = None
    opens: Array | None = None


class State(NamedTuple):
    x: Array
    """`(component, lane)`."""
    factor: Array
    """The standardised logarithm of any volatility factor, `(lane,)`."""


def changes_at(step: Step, share: Array) -> dict[str, Array]:
    """So far through the step."""
    weights = [
        np.prod([1 / float(own - other) for other in SHARES if other != own]).item()
        * jnp.prod(share - SHARES[own != SHARES].astype(step.dt.dtype))
        for own in SHARES
    ]
    found = {
        name: values[0] if len(values) == 1 else sum(w * v for w, v in zip(weights, values, strict=True))
        for name, values in step.changes.items()
    }
    return found if step.window is None else found | {WINDOW: step.window}


def own_rate(process: Process) -> Array:
    """The rate that substeps must follow for any jumps and any factor. Each needs less than a drift does."""
    rate: Array = 0.0 if process.jumps is None else process.jumps.rate / 4
    return rate if process.factor is None else rate + 0.25 / process.factor.time


def advance(key: Array, system: System, process: Process, state: State, step: Step, substeps: Array) -> State:
    """To the end of the `step`."""
    h = step.dt / substeps
    x = state.x
    if step.opens is not None:
        x *= ~(system.is_integral & step.opens)

    def drifted(x: Array, changes: Changes) -> Array:
        middle = stored(x + system.drift(x[:, None], changes)[:, 0] * h / 4)
        return stored(x + system.drift(middle[:, None], changes)[:, 0] * h / 2)

    def substep(number: Array, state: State) -> State:
        early, middle, late = (changes_at(step, (number + share) / substeps) for share in (0.25, 0.5, 0.75))
        moving, jumping = jax.random.split(jax.random.fold_in(key, number))
        own = slice(system.dimension)
        count = jax.eval_shape(system.own_noise, state.x[own, None], middle).shape[1]
        sizes = [count, math.comb(count, 2), len(state.x) - system.dimension, process.factor is not None]
        # Single precision is far quicker, and its rounding is nothing beside the noise itself.
        normals = stored(jax.random.normal(moving, (sum(sizes), len(h)), jnp.float32).astype(h.dtype))
        shocks, turns, hidden, _ = jnp.split(normals, np.cumsum(sizes[:-1]))
        level = state.factor
        if (factor := process.factor) is not None:
            kept = jnp.exp(-h / factor.time)
            room = jnp.sqrt(1 - kept**2)
            push = factor.leverage * normals[0] + jnp.sqrt(1 - factor.leverage**2) * normals[-1]
            level = stored(kept * level + room * push)
            for changes in (early, middle, late):
                changes[LOG_FACTOR] = factor.sd * (state.factor + level) / 2
            # The level in the middle has seen half of the shock, which Ito's integral must not.
            shocks = shocks.at[0].add(-factor.sd * factor.leverage * room / 2)
        x = drifted(state.x, early)
        kicks = (
            _kick(system, x[own], middle, h, shocks, turns),
            system.hidden_noise(middle)[own.stop :] * hidden,
        )
        before = x = x + jnp.concatenate(kicks) * jnp.sqrt(h)
        if process.jumps is not None:
            x = _jumped(jumping, system, process.jumps, x, h)
        is_calm = x[0] == before[0]
        x = drifted(stored(x), late)
        if system.structure.walls:
            x = x.at[0].set(system.folded(x[0]))
        if isinstance(system, OneColumn) and system.dynamics.own.support != Support():
            inside = jax.vmap(system.dynamics.kept_inside)(
                {name: change + 0 * h for name, change in middle.items()}, state.x[0], h, shocks[0], x[0]
            )
            x = x.at[0].set(jnp.where(is_calm & (h > 0), inside, x[0]))
        return State(x, level)

    return lax.fori_loop(0, substeps, substep, state._replace(x=x))


def _kick(system: System, x: Array, changes: Changes, h: Array, z: Array, turns: Array) -> Array:
    """Platen's step without drift, over `sqrt(h)`. The signs of `turns` stand in for Levy's areas."""
    here = stored(system.own_noise(x[:, None], changes))
    up, down = jnp.split(
        system.own_noise(x[:, None] + jnp.concatenate([here, -here], 1)[:, :, 0] * jnp.sqrt(h), changes), 2, 2
    )
    products = matrices.outer(z, z) - matrices.identity(z[:, None])
    for turn, pair in zip(jnp.sign(turns), combinations(range(len(z)), 2), strict=True):
        products = products.at[pair].add(turn).at[pair[::-1]].add(-turn)
    more = (up + down - 2 * here) * z[:, None] + (up - down) * products
    return matrices.times(here[:, :, 0], z) + more.sum((1, 2)) / 4


def _jumped(key: Array, system: System, jumps: NormalJumps, x: Array, h: Array) -> Array:
    counting, sizing = jax.random.split(key)
    expected = jumps.rate * h
    chance = jax.random.uniform(counting, h.shape) * jnp.exp(expected)
    at_most = np.cumsum(np.eye(_MOST_JUMPS), 0) @ jnp.stack(
        [expected**k / math.factorial(k) for k in range(_MOST_JUMPS)]
    )
    count = jnp.sum(chance > at_most, 0)

    def landed() -> Array:
        mean, sd = (jnp.reshape(part, (-1, 1)) for part in (jumps.mean, jumps.sd))
        size = count * mean + jnp.sqrt(count) * sd * jax.random.normal(sizing, (len(system.columns), len(h)))
        if isinstance(system, OneColumn):
            return x.at[0].set(system.dynamics.own.jumped(x[0], size[0]))
        return x + matrices.times(system.axes(system.columns), size)

    return lax.cond(count.any(), landed, lambda: x)
