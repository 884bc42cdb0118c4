"""Where to lay a grid: the stretch of state that bridges between given points can visit."""

from collections.abc import Callable
from typing import NamedTuple

from jdiff.diffusion.grid import Field, Grid, simpson
from jdiff.numerics.arrays import Array, find_cell, namespace

FieldAt = Callable[[Array], Field]

_SURVEY = 128


class Layout(NamedTuple):
    grid: Grid
    spacing: Array
    """The distance between nodes on the Lamperti axis."""


def _lengths(field: FieldAt, start: Array, end: Array) -> Array:
    """Signed Lamperti lengths of short cells."""
    xp = namespace(start, end)
    return simpson(end - start, *field(xp.stack([start, (start + end) / 2, end])).slope)


def _survey(
    field: FieldAt, edge: Array, sign: float, dt: Array, span: Array, reach: float
) -> tuple[Array, Array, Array]:
    """Walk outward from `edge`. Returns the points passed, the margin needed, and the room there is.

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
    return xp.where(sound, u[1:], last), wanted, distance[-1]


def lay_grid(
    field: FieldAt,
    low: Array,
    high: Array,
    dt: Array,
    size: int,
    reach: float = 3.0,
    widest: float | None = None,
) -> Layout:
    """`size` nodes, even on the Lamperti axis, for steps of up to `dt` between `low` and `high`.

    Paths leave the grid with a probability of about `exp(-2 reach^2)`, unless that takes a margin of more
    than `widest` times the distance from `low` to `high`. Works in NumPy and under `jit`.
    """
    xp = namespace(low, high, dt)
    inner = xp.linspace(low, high, 4 * size)
    span = xp.sum(_lengths(field, inner[:-1], inner[1:]))
    below, under, room_under = _survey(field, inner[0], -1.0, dt, span, reach)
    above, over, room_over = _survey(field, inner[-1], 1.0, dt, span, reach)
    if widest is not None:
        under, over = xp.minimum(under, widest * span), xp.minimum(over, widest * span)
    # Coefficients blow up at a boundary, so the outer nodes keep half a spacing from it.
    clearance = (xp.minimum(under, room_under) + span + xp.minimum(over, room_over)) / (2 * size)
    under, over = xp.minimum(under, room_under - clearance), xp.minimum(over, room_over - clearance)

    u = xp.concatenate([below[::-1], inner, above])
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
    return Layout(Grid(points, spacing / field(nodes).slope), spacing)
