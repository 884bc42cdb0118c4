"""Where to lay a grid: the stretch of state that bridges between given points can visit."""

from typing import NamedTuple

import numpy as np

from jdiff.likelihoods.lattice.grid import Grid, simpson
from jdiff.likelihoods.resolution import Resolution
from jdiff.numerics.arrays import Array, ArrayLike, find_cell, namespace
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import Walls

_OUTER_POINTS = 128
"""Points at which the diffusion is tabulated beyond each edge of the data. Far out, each is a tenth further than the
last, so they cover six orders of magnitude."""
_LEAST_MARGIN = 20
"""A margin is at least the span of the data over this, which leaves room to interpolate at their edges."""
_BARRIER = 1.2
"""The density falls as `exp(2 A)`, so a fall in `A` of `reach^2` would end a margin. This factor is a reserve."""
_FADE = 0.15
"""The distance beyond the data, as a share of their range, over which `_floored` lets its floor fade. A sudden end
would spoil the smooth spacing of the nodes, and a slow one would spend nodes on the margins."""


class GridLayout(NamedTuple):
    grid: Grid
    spacing: Array
    """The widest distance between nodes on the Lamperti axis."""


class _Outside(NamedTuple):
    """The stretch beyond one edge of the data. Distances are on the Lamperti axis."""

    points: Array
    margin: Array
    """How far paths can go."""
    room: ArrayLike
    """How far the diffusion is defined."""


def _lengths(field: FieldAt, start: Array, end: Array) -> Array:
    """Signed Lamperti lengths of short cells."""
    xp = namespace(start, end)
    return simpson(end - start, *field(xp.stack([start, (start + end) / 2, end])).slope)


def _outside(field: FieldAt, edge: Array, sign: float, dt: ArrayLike, span: Array, reach: float) -> _Outside:
    """Walk outward from `edge`.

    The margin ends at a barrier of the potential, or where a bridge of length `dt` cannot get to even when a
    falling `G` pulls it outward. `span` is the distance between the two edges.
    """
    xp = namespace(edge, dt)
    scale = (xp.sqrt(dt) + span / _LEAST_MARGIN) / field(edge[None]).slope[0]
    # From a thousandth of that scale to some 800 times it.
    u = edge + sign * scale * xp.sinh(xp.linspace(0.0, 12.0, _OUTER_POINTS)) / 100
    _, drift, killing = field(u)
    lengths = sign * _lengths(field, u[:-1], u[1:])
    is_defined = xp.cumsum(~(xp.isfinite(lengths + killing[1:]) & (lengths > 0))) == 0
    lengths = xp.where(is_defined, lengths, 0.0)
    distance = xp.cumsum(lengths)
    potential = xp.cumsum(xp.where(is_defined, sign * lengths * (drift[:-1] + drift[1:]) / 2, 0.0))
    earlier = xp.tri(_OUTER_POINTS - 1, dtype=bool) & is_defined
    barrier = xp.max(xp.where(earlier, potential, 0.0), axis=1) - potential
    pull = xp.sqrt(2 * xp.max(xp.where(earlier, killing[0] - killing[1:], 0.0), axis=1).clip(0.0))
    far = (barrier > _BARRIER * reach**2) | (distance > pull * dt / 2 + reach * xp.sqrt(dt))
    wanted = xp.maximum(xp.min(xp.where(far, distance, xp.inf)), span / _LEAST_MARGIN)
    last = u[xp.sum(is_defined)]
    return _Outside(xp.where(is_defined, u[1:], last), wanted, distance[-1])


def lay_grid(field: FieldAt, low: Array, high: Array, dt: Array, size: int, reach: float = 3.0) -> GridLayout:
    """`size` nodes, even on the Lamperti axis, for steps of up to `dt` between `low` and `high`.

    Paths leave the grid with a probability of about `exp(-2 reach^2)`. Works in NumPy and under `jit`.
    """
    inner, span, below, above = _inside_and_outside(field, low, high, dt, size, reach)
    return _even_nodes(field, inner, span, below, above, size)


def lay_grid_between(
    walls: Walls, field: FieldAt, low: float, high: float, dt: float, resolution: Resolution
) -> tuple[Grid, float]:
    """The same in NumPy, with margins no wider than `resolution` allows, that end at any wall within reach.

    Paths that would cross a margin which has been cut short are kept on the grid. That is the smaller error: on
    a long step the true path comes back, and a lost one would count against the parameters.
    """
    size = resolution.nodes
    given = field
    with np.errstate(all="ignore"):
        field = _floored(given, low, high, resolution.sparsest) if resolution.sparsest else given
        inner, span, *sides = _inside_and_outside(field, low, high, dt, size, resolution.reach)
        closed = []
        ends = []
        for side, (outside, edge, wall) in enumerate(zip(sides, (low, high), walls, strict=True)):
            margin = min(outside.margin, resolution.widest * span)
            points = outside.points.clip(*walls)
            to_wall = abs(_lengths(field, np.append(edge, points[:-1]), points).sum())
            is_wall = points[-1] == wall and to_wall < margin + span / size
            ends.append(np.float64(wall) if is_wall else None)
            closed.append(is_wall or margin < outside.margin)
            sides[side] = _Outside(points, to_wall, np.inf) if is_wall else outside._replace(margin=margin)
        grid = _even_nodes(field, inner, span, sides[0], sides[1], size).grid
        spacing = np.max(given(grid.nodes).slope * grid.widths)
    return Grid(grid.points.clip(*walls), grid.widths, (ends[0], ends[1]), np.array(closed)), spacing


def _floored(field: FieldAt, low: float, high: float, share: float) -> FieldAt:
    """`field` with its slope kept above that `share` of its mean, from `low` to `high` and a little beyond."""
    least = share * field(np.linspace(low, high, _OUTER_POINTS)).slope.mean()

    def floored(u: Array) -> Field:
        found = field(u)
        outside = (u - u.clip(low, high)) / (high - low)
        return found._replace(slope=np.hypot(found.slope, least * np.exp(-((outside / _FADE) ** 2))))

    return floored


def _inside_and_outside(
    field: FieldAt, low: ArrayLike, high: ArrayLike, dt: ArrayLike, size: int, reach: float
) -> tuple[Array, Array, _Outside, _Outside]:
    """Points from `low` to `high`, the Lamperti distance between those two, and what lies below and above."""
    xp = namespace(low, high, dt)
    inner = xp.linspace(low, high, 4 * size)
    span = xp.sum(_lengths(field, inner[:-1], inner[1:]))
    below = _outside(field, inner[0], -1.0, dt, span, reach)
    return inner, span, below, _outside(field, inner[-1], 1.0, dt, span, reach)


def _even_nodes(
    field: FieldAt, inner: Array, span: Array, below: _Outside, above: _Outside, size: int
) -> GridLayout:
    """Nodes at equal distances on the Lamperti axis, across the data and both margins."""
    xp = namespace(inner, span, below.margin)
    # Coefficients blow up at a boundary, so the outer nodes keep half a spacing from it.
    clearance = (xp.minimum(below.margin, below.room) + span + xp.minimum(above.margin, above.room)) / (
        2 * size
    )
    under, over = (xp.minimum(side.margin, side.room - clearance) for side in (below, above))

    u = xp.concatenate([below.points[::-1], inner, above.points])
    lengths = _lengths(field, u[:-1], u[1:])
    # Summing outward from `low` keeps far and possibly huge cells from rounding away the near ones.
    x = xp.concatenate(
        [
            -xp.cumsum(lengths[_OUTER_POINTS - 2 :: -1])[::-1],
            xp.zeros(1),
            xp.cumsum(lengths[_OUTER_POINTS - 1 :]),
        ]
    )
    spacing = (under + span + over) / (size - 1)
    target = spacing * xp.arange(size) - under
    cell = find_cell(x, target)
    nodes = xp.interp(target, x, u)
    # Newton's method polishes the linear interpolation.
    for _ in range(2):
        nodes = nodes - (x[cell] + _lengths(field, u[cell], nodes) - target) / field(nodes).slope
    middles = (nodes[:-1] + nodes[1:]) / 2
    points = xp.concatenate([xp.stack([nodes[:-1], middles], axis=1).ravel(), nodes[-1:]])
    return GridLayout(Grid(points, spacing / field(nodes).slope), spacing)
