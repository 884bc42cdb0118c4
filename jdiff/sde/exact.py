"""The exact algorithms of Beskos, Papaspiliopoulos and Roberts, over many intervals at once.

A Brownian bridge is accepted with probability `exp(-int (G - lower))`: that is the chance that a Poisson
process has no point under the graph of `G - lower`, which needs the path only at those points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde import brownian
from jdiff.sde.brownian import Kind, Layer, Slot, Visit, Walk
from jdiff.sde.support import Support

MOST_ROUNDS = 3000
"""Tries after which rejection gives up. At an acceptance rate of 1%, all of them fail with a chance of 1e-13."""
_HALVINGS = 40
"""Step lengths that `paths` chooses from. The shortest, 2e-12 of the longest, still advances the time."""
_MOST_POINTS = 1.5
"""Poisson points expected in a step of `paths`, so that about `exp(-1.5)`, or 22%, of bridges pass at worst.
Longer steps are fewer, but are rejected more often."""


class UnitDiffusion(NamedTuple):
    """`dX = A'(X) dt + dW` on `axis`. The functions act on arrays, entry by entry."""

    potential: Callable[[Array], Array]
    killing: Callable[[Array], Array]
    """`G = (A'^2 + A'') / 2`."""
    bounds: Callable[[Array, Array], tuple[Array, Array]]
    """A lower and an upper bound on `G` between two points, which may be infinite."""
    axis: Support = Support()

    @property
    def lower(self) -> Array:
        return self.bounds(jnp.asarray(self.axis.low), jnp.asarray(self.axis.high))[0]

    def rate(self, frame: Layer) -> Array:
        """`r`, which bounds `G - lower` along each path. NaN for a path that leaves the axis."""
        low = self.axis.low
        high = self.axis.high
        inside = ((frame.low > low) | np.isinf(low)) & ((frame.high < high) | np.isinf(high))
        return jnp.where(
            inside, jnp.maximum(self.bounds(frame.low, frame.high)[1] - self.lower, 0.0), jnp.nan
        )


def classify(diffusion: UnitDiffusion, x: float) -> Kind:
    """The cheapest algorithm that applies, from where `G` is bounded above. `x` is any point of the axis."""

    def bounded(low: float, high: float) -> bool:
        return bool(jnp.isfinite(diffusion.bounds(jnp.asarray(low), jnp.asarray(high))[1]))

    axis = diffusion.axis
    if axis == Support() and bounded(-np.inf, np.inf):
        return "bounded"
    if axis.high == np.inf and bounded(x, np.inf):
        return "minimum"
    return "maximum" if axis.low == -np.inf and bounded(-np.inf, x) else "layered"


def attempt(
    diffusion: UnitDiffusion,
    kind: Kind,
    seed: Array,
    frame: Layer,
    least_rate: ArrayLike = 0.0,
    stops: Array | None = None,
) -> Walk[None]:
    """One proposal per bridge; those that end `alive` are exact draws of the diffusion's bridge.

    With `least_rate`, further points are revealed, marked as lying above `r`, that play no part in the test.
    """
    rate = diffusion.rate(frame)
    lower = diffusion.lower
    revealed = jnp.maximum(rate, least_rate)

    def visit(_: None, at: Visit) -> tuple[None, Array]:
        counts = at.is_point & (streams.uniform(seed, at.number, Slot.MARK) * revealed < rate)
        above = streams.uniform(seed, at.number, Slot.COIN) * rate >= diffusion.killing(at.value) - lower
        return None, above | ~counts

    return brownian.walk(kind, seed, frame, revealed, visit, None, jnp.isfinite(revealed), stops)


class _Search(NamedTuple):
    """The state of `first_accepted`."""

    round: Array | int
    seeds: Array
    done: Array


def first_accepted(
    key: Array, accepts: Callable[[Array, Array], Array], done: Array, width: int
) -> tuple[Array, Array]:
    """Rejection sampling for many tasks. Returns a seed that each accepted, and which of them finished.

    `accepts(seeds, tasks)` judges `width` proposals. Every round shares them among the tasks that are
    left, so a hard one gets more tries instead of holding up the rest. Taking the first success in a fixed
    order keeps each result exact. Tasks that start as `done` are skipped.
    """
    count = len(done)
    proposals = jnp.arange(width)

    def one_round(state: _Search) -> _Search:
        number, chosen, done = state
        task = jnp.argsort(done)[proposals % jnp.sum(~done)]
        seed = streams.bits(roots, number, 0)
        winner = jnp.full(count, width).at[task].min(jnp.where(accepts(seed, task), proposals, width))
        won = winner < width
        return _Search(number + 1, jnp.where(won, seed[jnp.minimum(winner, width - 1)], chosen), done | won)

    roots = streams.seeds(key, width)
    start = _Search(0, jnp.zeros(count, jnp.uint64), done)
    last = lax.while_loop(lambda state: (state.round < MOST_ROUNDS) & ~state.done.all(), one_round, start)
    return last.seeds, last.done


class _Progress(NamedTuple):
    """The state of `paths`. All but the first field have one entry for each path."""

    round: Array | int
    x: Array
    step: Array
    """Which of the steps is being taken."""
    time_left: Array
    failures: Array
    """Rejections in a row."""
    states: jax.Array


def paths(
    key: Array, diffusion: UnitDiffusion, kind: Kind, steepness: ArrayLike, start: Array, steps: Array
) -> Array:
    """Exact paths from each `start` after each of `steps`: `(path, step)`.

    `steepness` bounds `A''` above, which puts a Gaussian over the law of a proposal's end point. Each step
    is cut, by the state alone, to where proposals are mostly accepted. A path that cannot go on ends in NaN.
    """
    rows = jnp.arange(len(start))
    axis = diffusion.axis
    lower = diffusion.lower
    roots = streams.seeds(key, len(start))

    def step_length(x: Array, left: Array) -> Array:
        # The first bound keeps the proposal's variance, h / (1 - steepness h), under 2 h.
        h = jnp.minimum(left, 0.5 / jnp.maximum(steepness, 1e-300)) * 0.5 ** jnp.arange(_HALVINGS)[:, None]
        # Three standard deviations from any end, so that few proposals leave the axis.
        clear = axis.contains(x - 3 * jnp.sqrt(h)) & axis.contains(x + 3 * jnp.sqrt(h))
        mild = h * (diffusion.bounds(x - jnp.sqrt(h), x + jnp.sqrt(h))[1] - lower) < _MOST_POINTS
        return jnp.max(jnp.where(clear & mild, h, 0.0), axis=0)

    def advance(state: _Progress) -> _Progress:
        number, x, index, left, failures, out = state
        seed = streams.bits(roots, number, 0)
        h = step_length(x, left)
        level, alpha = jax.jvp(diffusion.potential, (x,), (jnp.ones_like(x),))
        variance = h / (1 - steepness * h)
        move = variance * alpha + jnp.sqrt(variance) * streams.normal(seed, 0, Slot.END)
        shortfall = level + alpha * move + steepness * move**2 / 2 - diffusion.potential(x + move)
        moved = (streams.exponential(seed, 0, Slot.END_COIN) > shortfall) & axis.contains(x + move) & (h > 0)
        frame = brownian.draw_layer(kind, seed, x, jnp.where(moved, x + move, x), h, axis)
        moved &= attempt(diffusion, kind, seed, frame).alive & (index < len(steps))
        x = jnp.where(moved, x + move, x)
        left = jnp.where(moved, left - h, left)
        arrived = moved & (left <= 0)
        out = out.at[rows, jnp.where(arrived, index, len(steps))].set(x, mode="drop")
        index = index + arrived
        left = jnp.where(arrived, steps[jnp.minimum(index, len(steps) - 1)], left)
        return _Progress(number + 1, x, index, left, jnp.where(moved, 0, failures + 1), out)

    def unfinished(state: _Progress) -> Array:
        return jnp.any((state.step < len(steps)) & (state.failures < MOST_ROUNDS))

    none = jnp.zeros(len(start), int)
    blank = jnp.full((len(start), len(steps)), jnp.nan)
    first = _Progress(0, start, none, jnp.full(len(start), steps[0]), none, blank)
    return lax.while_loop(unfinished, advance, first).states
