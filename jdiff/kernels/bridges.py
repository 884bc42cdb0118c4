"""Exact draws of the path between observations, by the rejection sampler of Beskos, Papaspiliopoulos and Roberts.

Everything here is on the Lamperti axis, where the volatility is one. It needs float64, since a path is stored as one
64-bit seed.
"""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.errors import ModelError
from jdiff.kernels.algorithm import Algorithm, algorithm
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.runtime.compiling import is_traced
from jdiff.sde import brownian, exact
from jdiff.sde.brownian import Kind, Layer, Slot, Visit, Walk
from jdiff.sde.exact import UnitDiffusion
from jdiff.sde.pieces import LampertiView, Pieces, Skeleton, cut_intervals
from jdiff.sde.support import Support

_LEAST_PROPOSALS = 256
"""Tried in each round, however few bridges are wanted, so that a hard one gets many tries within
`exact.MOST_ROUNDS`."""
_LEAST_PIECE_PROPOSALS = 16
"""The same in a Markov update, whose pieces are short and so need fewer."""

Numbers = Array | Sequence[float]


class Bridges(NamedTuple):
    """The position of `exact_bridge`."""

    values: Array | None
    """Each bridge at the times that were asked for: `(interval, time)`."""
    skeleton: Skeleton | None


class BridgeInfo(NamedTuple):
    """A draw is exact if `is_finished` and not `has_overflowed`."""

    is_finished: Array
    """Whether rejection ended for every bridge."""
    has_overflowed: Array
    """Whether some piece had more Poisson points than the capacity."""
    points: Array
    """How many Poisson points there were in all."""


def exact_bridge(
    diffusion: UnitDiffusion,
    x: Numbers,
    dt: Numbers,
    *,
    times: Numbers | None = None,
    capacity: int = 0,
    kind: Kind | None = None,
) -> Algorithm[Bridges, BridgeInfo]:
    """Independent, exact bridges of `dX = A'(X) dt + dW` between each pair of neighbouring observations.

    A Brownian bridge is proposed, and accepted if no point of a Poisson process lies under the graph of
    `G = (A'^2 + A'') / 2` along it. The work grows exponentially with the length of an interval; for long ones see
    `skeleton_update`. It needs float64.

    Args:
        diffusion: `lamperti.at(parameters)` of a `jdiff.Lamperti`, or `data.view(parameters).diffusion` of the data
            in `jdiff.densities`.
        x: the observations on the Lamperti axis, `(n + 1,)`.
        dt: the length of each interval, `(n,)`.
        times: when to report each bridge, counted from its start: `(time,)` or `(n, time)`. The value is NaN at a
            time outside its interval.
        capacity: if positive, the accepted Poisson points are kept too, up to so many per interval. That is the
            skeleton which the joint densities take. It needs a bounded `G`.
        kind: "bounded" (EA1), "minimum" or "maximum" (EA2, for a `G` that is bounded above, or below, the path's
            extreme), or "layered" (EA3, for any). By default "bounded" with a `capacity`, and else "layered".

    Returns:
        A `blackjax.base.SamplingAlgorithm`. Its position has the `values` `(n, time)` and the `skeleton`, and
        `init(None, rng_key)` draws a first one, unchecked. A step's info has `is_finished`, `has_overflowed` and
        `points`.

    Example:
        >>> diffusion = jdiff.catalog.sine().lamperti.at({"phase": 0.0, "sigma": 1.0})
        >>> kernel = jdiff.kernels.exact_bridge(diffusion, jnp.array([0.0, 1.0, 3.0]), jnp.ones(2), times=[0.5])
        >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(()))
        >>> state.position.values.shape, bool(info.is_finished)
        ((2, 1), True)
    """
    chosen: Kind = kind or ("bounded" if capacity else "layered")
    if chosen not in get_args(Kind):
        raise ModelError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}.")
    if capacity and chosen != "bounded":
        raise ModelError(
            "Only kind='bounded' has a skeleton that is free of the parameters. Leave out capacity."
        )
    if times is None and not capacity:
        raise ModelError("The kernel would return nothing. Give times, or a capacity for the skeleton.")
    x, dt = _checked(x, dt)
    if chosen == "bounded":
        _require_bounded(diffusion)
    stops = None if times is None else jnp.asarray(times, float) + jnp.zeros((len(dt), 1))

    def step(key: Array, _: object) -> tuple[Bridges, BridgeInfo]:
        seeds, walked, done = draw_bridges(key, diffusion, chosen, x[:-1], x[1:], dt, stops)
        skeleton = None
        if capacity:
            rate = diffusion.rate(brownian.draw_layer(chosen, seeds, x[:-1], x[1:], dt, diffusion.axis))
            pieces = cut_intervals(dt, np.ones(len(dt), bool))
            skeleton = write_out(pieces, SeededSkeleton(jnp.zeros(len(dt)), seeds, rate), capacity, stops)[0]
        info = BridgeInfo(
            jnp.all(done), (capacity > 0) & jnp.any(walked.points > capacity), walked.points.sum()
        )
        if stops is None:
            return Bridges(None, skeleton), info
        values = jnp.where(stops == dt[:, None], x[1:, None], walked.values)
        values = jnp.where(stops == 0, x[:-1, None], values)
        return Bridges(jnp.where((stops >= 0) & (stops <= dt[:, None]), values, jnp.nan), skeleton), info

    return algorithm(step, lambda key: step(key, None)[0])


def skeleton_update(
    diffusion: UnitDiffusion,
    x: Numbers,
    dt: Numbers,
    *,
    capacity: int,
    pieces: int | Sequence[int] | np.ndarray = 1,
) -> Algorithm[Skeleton, BridgeInfo]:
    """A Markov update of the skeleton, for intervals that are too long for `exact_bridge`.

    Each interval is cut into `pieces` at imputed points. A step redraws every other imputed point together with the
    bridges on either side, by rejection, and all remaining bridges too (Sermaidis et al., 2013). It leaves the law of
    the skeleton given the observations exactly as it is. It needs a bounded `G`, and float64.

    Args:
        diffusion, x, dt: as for `exact_bridge`.
        capacity: the most Poisson points that a piece can hold. It has `(max G - min G) dt / pieces` on average.
        pieces: one whole number, or one for each interval.

    Returns:
        A `blackjax.base.SamplingAlgorithm` whose position is the skeleton that the joint densities in
        `jdiff.densities` take. `init(None, rng_key)` draws a first one. The info is that of `exact_bridge`.

    Example:
        >>> diffusion = jdiff.catalog.sine().lamperti.at({"phase": 0.0, "sigma": 1.0})
        >>> kernel = jdiff.kernels.skeleton_update(diffusion, jnp.array([0.0, 3.0]), [6.0], capacity=12, pieces=4)
        >>> first = jax.jit(kernel.init)(None, jax.random.key(0))
        >>> first.position.offset.shape
        (12, 4)
    """
    x, dt = _checked(x, dt)
    _require_bounded(diffusion)
    if capacity < 1 or np.min(pieces) < 1:
        raise ModelError(f"capacity and pieces must be at least 1, not {capacity!r} and {pieces!r}.")
    layout = Pieces(*map(jnp.asarray, cut_intervals(dt, np.ones(len(dt), bool), pieces)))
    view = LampertiView(x, np.zeros(len(x)), diffusion)  # No density is evaluated, so the slope is not read.

    def step(key: Array, imputed: Array) -> tuple[Skeleton, BridgeInfo]:
        path_key, parity_key = jax.random.split(key)
        parity = jax.random.bernoulli(parity_key)
        seeded, done = redraw(
            path_key, "bounded", view, view, layout, imputed, parity, bool(np.max(pieces) > 1)
        )
        skeleton, counts = write_out(layout, seeded, capacity)
        return skeleton, BridgeInfo(done, jnp.any(counts > capacity), counts.sum())

    return algorithm(
        lambda key, skeleton: step(key, skeleton.imputed),
        lambda key: step(key, jnp.zeros(len(layout.length)))[0],
    )


def _checked(x: Numbers, dt: Numbers) -> tuple[jax.Array, jax.Array]:
    x = jnp.asarray(x, float)
    dt = jnp.asarray(dt, float)
    if x.ndim != 1 or dt.shape != (len(x) - 1,):
        raise ModelError(
            f"x must have the shape (n + 1,) and dt (n,), not {x.shape} and {dt.shape}. Use vmap for more."
        )
    return x, dt


def _require_bounded(diffusion: UnitDiffusion) -> None:
    """Traced bounds cannot be checked. If they are infinite, no draw is ever finished."""
    upper = diffusion.bounds(jnp.asarray(-np.inf), jnp.asarray(np.inf))[1]
    if diffusion.axis != Support() or not (is_traced(upper) or np.isfinite(upper)):
        raise ModelError(
            "A skeleton needs a diffusion on the whole real line whose G is bounded above, and this one is not. "
            "Use exact_bridge with times and no capacity, or jdiff.fit(..., method='exact')."
        )


def draw_bridges(
    key: Array,
    diffusion: UnitDiffusion,
    kind: Kind,
    start: Array,
    end: Array,
    length: Array,
    stops: Array | None,
) -> tuple[Array, Walk[None], Array]:
    """The seeds of exact bridges, their walk through `stops` `(bridge, stop)`, and which of them were finished."""

    def propose(seed: Array, task: Array) -> Walk[None]:
        frame = brownian.draw_layer(kind, seed, start[task], end[task], length[task], diffusion.axis)
        return exact.attempt(diffusion, kind, seed, frame, stops=None if stops is None else stops[task])

    count = len(start)
    seeds, done = exact.first_accepted(
        key,
        lambda seed, task: propose(seed, task).alive,
        jnp.zeros(count, bool),
        max(count, _LEAST_PROPOSALS),
    )
    return seeds, propose(seeds, jnp.arange(count)), done


class SeededSkeleton(NamedTuple):
    """One entry per piece. The points themselves are replayed from the seeds."""

    offsets: Array
    seeds: Array
    revealed: Array
    """The rate at which points were revealed."""


def layer_of(kind: Kind, view: LampertiView, pieces: Pieces, offsets: Array, seeds: Array) -> Layer:
    """The layer of each piece, replayed from its seed."""
    return brownian.draw_layer(kind, seeds, *pieces.ends(view.x, offsets), pieces.length, view.diffusion.axis)


def redraw(
    key: Array,
    kind: Kind,
    view: LampertiView,
    proposed: LampertiView,
    pieces: Pieces,
    offsets: Array,
    parity: Array,
    is_cut: bool,
) -> tuple[SeededSkeleton, Array]:
    """An exact draw of the skeleton and of every other imputed point, and whether rejection finished.

    Points are revealed at a rate that is high enough for the parameters of `proposed` too.
    """
    pair_starts = pieces.pair_starts(parity)
    count = len(pieces.length)

    def partner(seed: Array) -> Array:
        return streams.bits(seed, 0, Slot.PARTNER)

    def accepts(seed: Array, index: Array) -> Array:
        shifts: tuple[ArrayLike, ArrayLike] = (0.0, 0.0)
        if is_cut:
            fresh = pieces.redrawn(offsets, streams.normal(seed, 0, Slot.END), index)
            shift = jnp.where(pair_starts[index], fresh - offsets[index], 0.0)
            paired = pair_starts[index]
            seed = jnp.concatenate([seed, partner(seed)])
            index = jnp.concatenate([index, index + paired])
            shifts = (jnp.concatenate([0 * shift, shift]), jnp.concatenate([shift, 0 * shift]))

        def frame(at: LampertiView) -> Layer:
            start, end = (
                x[index] + shift for x, shift in zip(pieces.ends(at.x, offsets), shifts, strict=True)
            )
            return brownian.draw_layer(kind, seed, start, end, pieces.length[index], at.diffusion.axis)

        alive = exact.attempt(
            view.diffusion, kind, seed, frame(view), _finite(proposed.diffusion.rate(frame(proposed)))
        ).alive
        return alive[: len(paired)] & (alive[len(paired) :] | ~paired) if is_cut else alive

    pair_ends = jnp.roll(pair_starts, 1)
    seeds, done = exact.first_accepted(key, accepts, pair_ends, max(count, _LEAST_PIECE_PROPOSALS))
    fresh = jnp.where(pair_starts, pieces.redrawn(offsets, streams.normal(seeds, 0, Slot.END)), offsets)
    seeds = jnp.where(pair_ends, partner(jnp.roll(seeds, 1)), seeds)
    rates = [_finite(at.diffusion.rate(layer_of(kind, at, pieces, fresh, seeds))) for at in (view, proposed)]
    return SeededSkeleton(fresh, seeds, jnp.maximum(*rates)), jnp.all(done)


def _finite(rate: Array) -> Array:
    """Parameters with no finite rate have no density either, so they need no points."""
    return jnp.where(jnp.isfinite(rate), rate, 0.0)


def write_out(
    pieces: Pieces, seeded: SeededSkeleton, capacity: int, stops: Array | None = None
) -> tuple[Skeleton, Array]:
    """The first `capacity` points of each piece of a "bounded" skeleton, and how many each has.

    `stops` must be those with which the bridges were accepted, since they too use up random numbers.
    """
    columns = jnp.arange(len(pieces.length))

    def visit(buffer: jax.Array, at: Visit) -> tuple[jax.Array, Array]:
        row = jnp.where(at.is_point, at.number, capacity)
        buffer = buffer.at[row, columns].set(jnp.stack([at.time, at.value], axis=-1), mode="drop")
        return buffer, jnp.ones_like(at.is_point)

    ends = jnp.roll(seeded.offsets, 1), seeded.offsets
    frame = brownian.draw_layer("bounded", seeded.seeds, *ends, pieces.length, Support())
    empty = jnp.zeros((capacity, len(columns), 2))
    walked = brownian.walk(
        "bounded", seeded.seeds, frame, seeded.revealed, visit, empty, jnp.isfinite(seeded.revealed), stops
    )
    skeleton = Skeleton(
        present=jnp.arange(capacity)[:, None] < walked.points,
        share=(pieces.number + walked.carry[..., 0] / pieces.length) / pieces.count,
        offset=walked.carry[..., 1],
        interval=jnp.asarray(pieces.origin),
        imputed=seeded.offsets,
    )
    return skeleton, walked.points
