"""Where to lay a grid: the stretch of state that bridges between given points can visit."""

from typing import NamedTuple

import numpy as np

from jdiff.likelihoods.lattice.grid import Grid, simpson
from jdiff.likelihoods.resolution import Resolution
from jdiff.numerics.arrays import Array, find_cell, namespace
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import Walls

_SURVEY = 128


class GridLayout(NamedTuple):
    grid: Grid
    spacing: Array
    """The widest distance between nodes on the Lamperti axis."""


class _Survey(NamedTuple):
    """The stretch beyond one edge of the data. Distances are on the Lamperti axis."""

    points: Array
    margin: Array
    """How far paths can go."""
    room: Array
    """How far the diffusion is defined."""


def _lengths(field: FieldAt, start: Array, end: Array) -> Array:
    """Signed Lamperti lengths of short cells."""
    xp = namespace(start, end)
    return simpson(end - start, *field(xp.stack([start, (start + end) / 2, end])).slope)


def _survey(field: FieldAt, edge: Array, sign: float, dt: Array, span: Array, reach: float) -> _Survey:
    """Walk outward from `edge`.

    The margin ends at a wall of the potential, or where a bridge of length `dt` cannot get to even when a
    falling `G` pulls it outward. It is no less than a twentieth of the `span` between the edges, which
    leaves room to interpolate.
    """
    xp = namespace(edge, dt)
    scale = (xp.sqrt(dt) + span / 20) / field(edge[None]).slope[0]
    u = edge + sign * scale * xp.sinh(xp.linspace(0.0, 12.0, _SURVEY)) / 100
    _, drift, killing = field(u)
    lengths = sign * _lengths(field, u[:-1], u[1:])
    sound = xp.cumsum(~(xp.isfinite(lengths + killing[1:]) & (lengths > 0))) == 0
    lengths = xp.where(sound, lengths, 0.0)
    distance = xp.cumsum(lengths)
    potential = xp.cumsum(xp.where(sound, sign * lengths * (drift[:-1] + drift[1:]) / 2, 0.0))
    earlier = xp.tri(_SURVEY - 1, dtype=bool) & sound
    climb = xp.max(xp.where(earlier, potential, 0.0), axis=1) - potential
    pull = xp.sqrt(2 * xp.max(xp.where(earlier, killing[0] - killing[1:], 0.0), axis=1).clip(0.0))
    far = (climb > 1.2 * reach**2) | (distance > pull * dt / 2 + reach * xp.sqrt(dt))
    wanted = xp.maximum(xp.min(xp.where(far, distance, xp.inf)), span / 20)
    last = u[xp.sum(sound)]
    return _Survey(xp.where(sound, u[1:], last), wanted, distance[-1])


def lay_grid(field: FieldAt, low: Array, high: Array, dt: Array, size: int, reach: float = 3.0) -> GridLayout:
    """`size` nodes, even on the Lamperti axis, for steps of up to `dt` between `low` and `high`.

    Paths leave the grid with a probability of about `exp(-2 reach^2)`. Works in NumPy and under `jit`.
    """
    inner, span, below, above = _surveys(field, low, high, dt, size, reach)
    return _even_nodes(field, inner, span, below, above, size)


def lay_grid_between(
    walls: Walls, field: FieldAt, low: float, high: float, dt: float, resolution: Resolution
) -> GridLayout:
    """The same in NumPy, with margins no wider than `resolution` allows, that end at any wall within reach.

    Paths that would cross a margin which has been cut short are kept on the grid. That is the smaller error: on
    a long step the true path comes back, and a lost one would count against the parameters.
    """
    size = resolution.nodes
    given = field
    with np.errstate(all="ignore"):
        field = _floored(given, low, high, resolution.sparsest) if resolution.sparsest else given
        inner, span, *surveys = _surveys(field, low, high, dt, size, resolution.reach)
        closed = []
        ends = []
        for side, (survey, edge, wall) in enumerate(zip(surveys, (low, high), walls, strict=True)):
            margin = min(survey.margin, resolution.widest * span)
            points = survey.points.clip(*walls)
            to_wall = abs(_lengths(field, np.append(edge, points[:-1]), points).sum())
            is_wall = points[-1] == wall and to_wall < margin + span / size
            ends.append(np.float64(wall) if is_wall else None)
            closed.append(is_wall or margin < survey.margin)
            surveys[side] = _Survey(points, to_wall, np.inf) if is_wall else survey._replace(margin=margin)
        grid = _even_nodes(field, inner, span, surveys[0], surveys[1], size).grid
        spacing = np.max(given(grid.nodes).slope * grid.widths)
    return GridLayout(
        Grid(grid.points.clip(*walls), grid.widths, (ends[0], ends[1]), np.array(closed)), spacing
    )


def _floored(field: FieldAt, low: float, high: float, share: float) -> FieldAt:
    """`field` with its slope kept above that `share` of its mean, from `low` to `high` and a little beyond."""
    least = share * field(np.linspace(low, high, _SURVEY)).slope.mean()

    def floored(u: np.ndarray) -> Field:
        found = field(u)
        outside = (u - u.clip(low, high)) / (high - low)
        return found._replace(slope=np.hypot(found.slope, least * np.exp(-((outside / 0.15) ** 2))))

    return floored


def _surveys(
    field: FieldAt, low: Array, high: Array, dt: Array, size: int, reach: float
) -> tuple[Array, Array, _Survey, _Survey]:
    """Points from `low` to `high`, the Lamperti distance between those two, and what lies below and above."""
    xp = namespace(low, high, dt)
    inner = xp.linspace(low, high, 4 * size)
    span = xp.sum(_lengths(field, inner[:-1], inner[1:]))
    below = _survey(field, inner[0], -1.0, dt, span, reach)
    return inner, span, below, _survey(field, inner[-1], 1.0, dt, span, reach)


def _even_nodes(
    field: FieldAt, inner: Array, span: Array, below: _Survey, above: _Survey, size: int
) -> GridLayout:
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
        [-xp.cumsum(lengths[_SURVEY - 2 :: -1])[::-1], xp.zeros(1), xp.cumsum(lengths[_SURVEY - 1 :])]
    )
    spacing = (under + span + over) / (size - 1)
    target = spacing * xp.arange(size) - under
    cell = find_cell(x, target)
    nodes = xp.interp(target, x, u)
    for _ in range(2):
        nodes = nodes - (x[cell] + _lengths(field, u[cell], nodes) - target) / field(nodes).slope
    middles = (nodes[:-1] + nodes[1:]) / 2
    points = xp.concatenate([xp.stack([nodes[:-1], middles], axis=1).ravel(), nodes[-1:]])
    return GridLayout(Grid(points, spacing / field(nodes).slope), spacing)
