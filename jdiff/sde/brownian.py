"""Brownian bridges with known bounds, revealed at Poisson times. Every array has one entry per bridge.

A bridge is a seed and a `Layer`, which holds the layer that bounds the path. There are four kinds:

- "bounded" (EA1): nothing is known, or needed.
- "minimum", "maximum" (EA2): the extreme and its time are drawn first; the rest is two Bessel bridges.
- "layered" (EA3): one extreme is drawn, its mirror image bounds the other side, and the proposal is dropped
  if the path crosses that. Exactly one of the two extremes reaches further, so choosing the side by a coin
  leaves a true Brownian bridge, inside a layer that it touches, with probability one half.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.numerics import streams
from jdiff.numerics.arrays import Array
from jdiff.sde.support import Support

Kind = Literal["bounded", "minimum", "maximum", "layered"]
Carry = TypeVar("Carry")

_TINY = 1e-100
"""Keeps heights and lengths off zero. A product of three such is still a normal float64."""


class Slot(IntEnum):
    """What each word of a block of a bridge's stream is for."""

    MOVE = 0  # and 1 and 2, for the three dimensions of a Bessel bridge
    CEILING = 3
    GAP = 4
    MARK = 5
    COIN = 6
    DEPTH = 7
    TIME = 8
    ROOT = 9
    SIDE = 10
    END = 11
    END_COIN = 12
    PARTNER = 13


class Layer(NamedTuple):
    """The path is `base + sign * height`, where `base` moves in a line and `height` is a bridge."""

    length: Array
    base: tuple[Array, Array]
    sign: Array
    height: tuple[Array, Array]
    when: Array
    """The time at which the height of a Bessel bridge is zero."""
    ceiling: Array
    """The most that the height may reach."""
    low: Array
    """With `high`, bounds on the path itself."""
    high: Array


def minimum(seed: Array, start: Array, end: Array, length: Array) -> tuple[Array, Array]:
    """The minimum of a Brownian bridge and its time, from variates that do not depend on its ends."""
    depth = 2 * length * streams.exponential(seed, 0, Slot.DEPTH)
    gap = jnp.abs(end - start)
    low = jnp.minimum(start, end) - depth / (2 * (jnp.sqrt(gap**2 + depth) + gap))
    # (length - time) / time is a mixture of an inverse Gaussian and a reciprocal one. Both are `ratio` times
    # a root of one quadratic (Michael, Schucany and Haas, 1976).
    ratio = (end - low) / (start - low)
    square = 2 * length * streams.normal(seed, 0, Slot.TIME) ** 2 / depth
    root = 1 / (1 + square + jnp.sqrt(square * (square + 2)))
    smaller = streams.uniform(seed, 0, Slot.ROOT) * (1 + ratio) * (1 + root) < 1 + ratio * root
    return low, length / (1 + ratio * jnp.where(smaller, root, 1 / root))


def extreme_logpdf(frame: Layer) -> Array:
    """The log-density of the extreme and its time, given the ends, up to a constant."""
    first, second = frame.height
    before = frame.when
    after = frame.length - frame.when
    exponent = (first - second) ** 2 / frame.length - first**2 / before - second**2 / after
    possible = (first > 0) & (second > 0)
    return jnp.where(
        possible, jnp.log(first * second) - 1.5 * jnp.log(before * after) + exponent / 2, -jnp.inf
    )


def draw_layer(kind: Kind, seed: Array, start: Array, end: Array, length: Array, axis: Support) -> Layer:
    """Draw the layer of each bridge. One that would leave the diffusion's `axis` has `low` or `high` outside it."""
    zero = jnp.zeros_like(start)
    far = jnp.full_like(start, jnp.inf)
    if kind == "bounded":
        return Layer(length, (start, end), zero + 1, (zero, zero), zero, far, -far, far)
    coin = jnp.where(streams.uniform(seed, 0, Slot.SIDE) < 0.5, 1.0, -1.0)
    sign = {"minimum": zero + 1, "maximum": zero - 1, "layered": coin}[kind]
    if kind == "layered" and axis == Support():
        # A layer around the straight line does not depend on the ends, and so not on any parameter.
        low, when = minimum(seed, zero, zero, length)
        base = (start + sign * low, end + sign * low)
        reach = (jnp.minimum(start, end) + low, jnp.maximum(start, end) - low)
        return Layer(length, base, sign, (-low, -low), when, -2 * low, *reach)
    low, when = minimum(seed, sign * start, sign * end, length)
    extreme = sign * low
    mirror: Array = sign * far
    if kind == "layered":
        mirror = axis.state(axis.free(start) + axis.free(end) - axis.free(extreme))
    heights = (sign * start - low, sign * end - low)
    reach = (jnp.minimum(extreme, mirror), jnp.maximum(extreme, mirror))
    return Layer(length, (extreme, extreme), sign, heights, when, jnp.abs(mirror - extreme), *reach)


_Series = tuple[Array | int, Array, Array]
"""The next term's number, the partial sum, and which bridges are undecided."""


def stays_below(u: Array, first: Array, second: Array, length: Array, ceiling: Array) -> Array:
    """Whether `u` is below the probability that a Bessel bridge between two heights stays under `ceiling`.

    By images that probability is `(f(b) - f(2 K - b) + f(2 K + b) - f(4 K - b) + ...) / f(b)`, with
    `f(z) = sinh(a z / t) exp(-z^2 / 2 t)`. Once `z > a + sqrt(t)` the terms shrink, so the partial sums
    bracket the limit, and the loop runs until `u` is outside the bracket. Nothing is truncated.
    """
    a = jnp.minimum(first, second) + _TINY
    b = jnp.maximum(first, second) + _TINY
    t = jnp.maximum(length, _TINY)

    def refine(state: _Series) -> _Series:
        n, total, undecided = state
        sign = jnp.where(n % 2 == 1, -1.0, 1.0)
        z = 2 * ((n + 1) // 2) * ceiling + sign * b
        term = (
            jnp.exp(((b - a) ** 2 - (z - a) ** 2) / (2 * t))
            * jnp.expm1(-2 * a * z / t)
            / jnp.expm1(-2 * a * b / t)
        )
        undecided &= (z < a + jnp.sqrt(t)) | (jnp.abs(u - total) < term)
        return n + 1, jnp.where(undecided, total + sign * term, total), undecided

    start: _Series = 1, jnp.ones_like(u), b < ceiling
    total = lax.while_loop(lambda state: state[2].any(), refine, start)[1]
    return (b < ceiling) & (u < total)


def count_points(seed: Array, mean: Array, most: int) -> Array:
    """How many Poisson points a walk would meet where `mean` are expected, up to `most`. No path is drawn."""
    product, count = jnp.exp(mean), jnp.zeros(len(seed), jnp.int32)
    for number in range(most):
        product *= streams.uniform(seed, number, Slot.GAP)
        count += product > 1
    return count


class Visit(NamedTuple):
    """One move of a walk."""

    is_point: Array
    """Whether the bridge has just reached a Poisson point."""
    number: Array
    time: Array
    value: Array


class Walk(NamedTuple, Generic[Carry]):
    """The result of `walk`."""

    alive: Array
    """Whether the bridge kept inside its layer and no visit ended it."""
    carry: Carry
    values: Array
    """The path at the stops."""
    points: Array


class _Walker(NamedTuple, Generic[Carry]):
    clock: Array
    """The time walked so far."""
    height: Array
    arrival: Array
    """When, on the clock, the next Poisson point comes."""
    moves: Array
    points: Array
    stop: Array
    alive: Array
    carry: Carry
    values: jax.Array


def walk(
    kind: Kind,
    seed: Array,
    frame: Layer,
    rate: Array,
    visit: Callable[[Carry, Visit], tuple[Carry, Array]],
    carry: Carry,
    alive: Array,
    stops: Array | None = None,
) -> Walk[Carry]:
    """Reveal each bridge at the points of a Poisson process, and at `stops` `(bridge, stop)`.

    `visit` folds over the moves, and also returns which bridges go on. The same arguments reveal the same
    path. Stops at or after the end are ignored.

    The walk goes from the extreme to the end, and then from the extreme back to the start. A high rate means
    a high `G` near the extreme, so starting there rejects such a path after a few points, not millions.
    """
    length = frame.length
    turn = frame.length - frame.when
    bridges = jnp.arange(len(seed))
    along = jnp.eye(1 if kind == "bounded" else 3)[0][:, None]
    stop_clocks = jnp.full((len(seed), 1), jnp.inf)
    if stops is not None:
        forward = jnp.where(stops < length[:, None], stops - frame.when[:, None], jnp.inf)
        stop_clocks = jnp.concatenate(
            [jnp.where(forward >= 0, forward, length[:, None] - stops), stop_clocks], axis=1
        )
    order = jnp.argsort(stop_clocks, axis=1)

    def size(height: Array) -> Array:
        return height[0] if kind == "bounded" else jnp.sqrt(jnp.sum(height**2, axis=0))

    def next_stop(state: _Walker[Carry]) -> Array | float:
        return jnp.inf if stops is None else stop_clocks[bridges, order[bridges, state.stop]]

    def active(state: _Walker[Carry]) -> Array:
        # A layer has to be checked to the very end; otherwise the last point or stop is far enough.
        upcoming = state.clock if kind == "layered" else jnp.minimum(state.arrival, next_stop(state))
        return state.alive & (upcoming < length)

    def move(state: _Walker[Carry]) -> _Walker[Carry]:
        going = active(state)
        outward = state.clock < turn
        height = jnp.where(state.clock == turn, 0.0, state.height)
        goal = along * jnp.where(outward, *frame.height[::-1])
        deadline = jnp.where(outward, turn, length)
        now = jnp.where(
            going, jnp.minimum(jnp.minimum(state.arrival, next_stop(state)), deadline), state.clock
        )
        share = jnp.where(now > state.clock, (now - state.clock) / (deadline - state.clock), 0.0)
        noise = streams.normal(seed, state.moves, Slot.MOVE + jnp.arange(len(along))[:, None])
        reached = height + share * (goal - height) + jnp.sqrt(share * (deadline - now)) * noise
        time = jnp.where(outward, frame.when + now, length - now)
        value = frame.base[0] + (frame.base[1] - frame.base[0]) * time / length + frame.sign * size(reached)

        is_point = going & (now == state.arrival)
        is_stop = going & (now == next_stop(state))
        carry, survives = visit(state.carry, Visit(is_point, state.points, time, value))
        if kind == "layered":
            u = streams.uniform(seed, state.moves, Slot.CEILING)
            ceiling = jnp.where(going, frame.ceiling, 0.0)
            survives &= stays_below(u, size(height), size(reached), now - state.clock, ceiling)
        values = state.values
        if stops is not None:
            values = values.at[bridges, order[bridges, state.stop]].add(jnp.where(is_stop, value, 0.0))
        gap = jnp.where(is_point, streams.exponential(seed, state.points + 1, Slot.GAP) / rate, 0.0)
        counts = state.moves + going, state.points + is_point, state.stop + is_stop
        return _Walker(
            now, reached, state.arrival + gap, *counts, state.alive & (survives | ~going), carry, values
        )

    zero = jnp.zeros(len(seed))
    none = jnp.zeros(len(seed), int)
    arrival = streams.exponential(seed, 0, Slot.GAP) / rate
    first = _Walker(zero, along * zero, arrival, none, none, none, alive, carry, jnp.zeros(stop_clocks.shape))
    last = lax.while_loop(lambda state: active(state).any(), move, first)
    return Walk(last.alive, last.carry, last.values[:, :-1], last.points)
