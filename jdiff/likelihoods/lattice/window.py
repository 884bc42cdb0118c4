"""Where to lay a grid: the stretch of state that bridges between given points can visit."""

from typing import NamedTuple

import numpy as np

from jdiff.likelihoods.lattice.grid import Grid, simpson
from jdiff.likelihoods.resolution import Resolution
from jdiff.numerics.arrays import Array, ArrayLike, find_cell
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import Walls

_OUTER_POINTS = 128
"""Points at which the diffusion is tabulated beyond each edge of the data. Far out, each is a tenth further than the
last, so they cover six orders of magnitude."""
_LEAST_MARGIN = 20
"""A margin is at least the span of the data over this, which leaves room to interpolate at their edges."""
BARRIER = 1.2
"""The density falls as `exp(2 A)`, so a fall in `A` of `reach^2` would end a margin. This factor is a reserve."""
_FADE = 0.15
"""The distance beyond the data, as a share of their range, over which `_floored` lets its floor fade. A sudden end
would spoil the smooth spacing of the nodes, and a slow one would spend nodes on the margins."""


class _Outside(NamedTuple):
    """The stretch beyond one edge of the data. Distances are on the Lamperti axis."""

    points: Array
    margin: Array
    """How far paths can go."""
    room: ArrayLike
    """How far the diffusion is defined."""


def _lengths(field: FieldAt, start: Array, end: Array) -> Array:
    """Signed Lamperti lengths of short cells."""
    return simpson(end - start, *field(np.stack([start, (start + end) / 2, end])).slope)


def _outside(field: FieldAt, edge: Array, sign: float, dt: ArrayLike, span: Array, reach: float) -> _Outside:
    """Walk outward from `edge`.

    The margin ends at a barrier of the potential, or where a bridge of length `dt` cannot get to even when a
    falling `G` pulls it outward. `span` is the distance between the two edges.
    """
    scale = (np.sqrt(dt) + span / _LEAST_MARGIN) / field(edge[None]).slope[0]
    # From a thousandth of that scale to some 800 times it.
    u = edge + sign * scale * np.sinh(np.linspace(0.0, 12.0, _OUTER_POINTS)) / 100
    _, drift, killing = field(u)
    lengths = sign * _lengths(field, u[:-1], u[1:])
    is_defined = np.cumsum(~(np.isfinite(lengths + killing[1:]) & (lengths > 0))) == 0
    lengths = np.where(is_defined, lengths, 0.0)
    distance = np.cumsum(lengths)
    potential = np.cumsum(np.where(is_defined, sign * lengths * (drift[:-1] + drift[1:]) / 2, 0.0))
    earlier = np.tri(_OUTER_POINTS - 1, dtype=bool) & is_defined
    barrier = np.max(np.where(earlier, potential, 0.0), axis=1) - potential
    pull = np.sqrt(2 * np.max(np.where(earlier, killing[0] - killing[1:], 0.0), axis=1).clip(0.0))
    far = (barrier > BARRIER * reach**2) | (distance > pull * dt / 2 + reach * np.sqrt(dt))
    wanted = np.maximum(np.min(np.where(far, distance, np.inf)), span / _LEAST_MARGIN)
    last = u[np.sum(is_defined)]
    return _Outside(np.where(is_defined, u[1:], last), wanted, distance[-1])


def lay_grid(
    walls: Walls, field: FieldAt, low: float, high: float, dt: float, resolution: Resolution
) -> tuple[Grid, float]:
    """Nodes, even on the Lamperti axis, for steps of up to `dt` between `low` and `high`, and their widest spacing.

    Paths leave the grid with a probability of about `exp(-2 reach^2)`. But the margins are no wider than `resolution`
    allows, and end at any wall within reach.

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
        grid = _even_nodes(field, inner, span, sides[0], sides[1], size)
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
    inner = np.linspace(low, high, 4 * size)
    span = np.sum(_lengths(field, inner[:-1], inner[1:]))
    below = _outside(field, inner[0], -1.0, dt, span, reach)
    return inner, span, below, _outside(field, inner[-1], 1.0, dt, span, reach)


def _even_nodes(
    field: FieldAt, inner: Array, span: Array, below: _Outside, above: _Outside, size: int
) -> Grid:
    """Nodes at equal distances on the Lamperti axis, across the data and both margins."""
    # Coefficients blow up at a boundary, so the outer nodes keep half a spacing from it.
    clearance = (np.minimum(below.margin, below.room) + span + np.minimum(above.margin, above.room)) / (
        2 * size
    )
    under, over = (np.minimum(side.margin, side.room - clearance) for side in (below, above))

    u = np.concatenate([below.points[::-1], inner, above.points])
    lengths = _lengths(field, u[:-1], u[1:])
    # Summing outward from `low` keeps far and possibly huge cells from rounding away the near ones.
    x = np.concatenate(
        [
            -np.cumsum(lengths[_OUTER_POINTS - 2 :: -1])[::-1],
            np.zeros(1),
            np.cumsum(lengths[_OUTER_POINTS - 1 :]),
        ]
    )
    spacing = (under + span + over) / (size - 1)
    target = spacing * np.arange(size) - under
    cell = find_cell(x, target)
    nodes = np.interp(target, x, u)
    # Newton's method polishes the linear interpolation.
    for _ in range(2):
        nodes = nodes - (x[cell] + _lengths(field, u[cell], nodes) - target) / field(nodes).slope
    middles = (nodes[:-1] + nodes[1:]) / 2
    points = np.concatenate([np.stack([nodes[:-1], middles], axis=1).ravel(), nodes[-1:]])
    return Grid(points, spacing / field(nodes).slope)
