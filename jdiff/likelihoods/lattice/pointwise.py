"""The log-density of each transition on its own, as a smooth function of its two ends.

It uses the grid and the ladder of times of `summed`, but reads their tables by interpolation at every call.
So it serves ends that are unknown, as under measurement noise, and questions about single observations.
A place is a node's index with a fractional part, and densities are per unit of that index.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view

from jdiff.likelihoods.lattice import grid as grids
from jdiff.likelihoods.lattice.grid import Grid
from jdiff.likelihoods.lattice.ladder import SHORT, ladder_times, time_stencil
from jdiff.likelihoods.lattice.window import lay_grid
from jdiff.likelihoods.resolution import Resolution
from jdiff.numerics import lagrange
from jdiff.numerics.arrays import Array, namespace, smallest_probability
from jdiff.numerics.lagrange import cubic
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import NO_WALLS, Wall, Walls, log_reflection

_FEW_STEPS = 6
"""Up to so many different lengths of step each get a table, so that a step reads one table and not four. Each such
table has to be blended at every call."""
_POINTS = 4
"""Nodes along each axis of the interpolation, which is cubic."""


class Ladder(NamedTuple):
    """The grid and the times at which the bridge term `R` of `grid` is tabulated."""

    grid: Grid
    times: Array
    """`(doubling, rung)`."""
    used: Array
    """Which of the times, counted in order, the steps need."""
    mix: Array
    """Makes each table from the short series' three terms, followed by the bridge term at each used time."""


class Timing(NamedTuple):
    """One column per transition. Its bridge term is the sum of `share` times table `which`."""

    dt: Array
    which: Array
    share: Array
    ceiling: Array
    """The most that a density which the grid resolves can exceed the maximum of Brownian motion's, as a logarithm."""
    short: Array
    """Whether the short-step series gives the bridge term. It knows nothing of walls."""


class Tables(NamedTuple):
    """A diffusion on a ladder. Only `locate` needs the first two."""

    levels: Array | None
    """`x` and `A` at each node: `(2, m)`."""
    slopes: Array | None
    """Their derivatives in the index."""
    bridges: Array
    """`(table, m, m)`."""
    walls: tuple[Wall | None, ...]


class Places(NamedTuple):
    """Points between the nodes, each `(point,)`."""

    index: Array  # type: ignore[assignment]  # It hides the method `tuple.index`.
    x: Array
    potential: Array
    slope: Array
    """`dx / d index`."""

    def steps(self) -> tuple["Places", "Places"]:
        """The start and the end of each step from one of these places to the next."""
        return Places(*(column[:-1] for column in self)), Places(*(column[1:] for column in self))


def build(
    pilot: FieldAt,
    low: float,
    high: float,
    dt: np.ndarray,
    resolution: Resolution,
    blur: float = 0.0,
    walls: Walls = NO_WALLS,
) -> tuple[Ladder, Timing]:
    """`blur` is the standard deviation of `low` and `high` on the Lamperti axis, if they are uncertain."""
    grid, spacing = lay_grid(walls, pilot, low, high, dt.max() + 2 * blur**2, resolution)
    # Lengths that agree to six digits count as one.
    _, first, which = np.unique(np.log(dt).round(6), return_index=True, return_inverse=True)
    few = len(first) <= _FEW_STEPS
    times, rungs = ladder_times(dt, grids.STEP_RATIO * spacing**2, resolution.rungs + (not few))
    steps = dt[first] if few else dt
    levels, shares = time_stencil(times, steps, lagrange.POINTS if few else _POINTS)
    levels, shares = (np.pad(a, ((0, max(3 - len(a), 0)), (0, 0))) for a in (levels + 3, shares))
    term = np.arange(len(levels))[:, None]
    short = steps < SHORT * times[0]
    levels = np.where(short, term % 3, levels)
    shares = np.where(short, (term < 3) * steps ** (term + 1), shares)

    # Rounding the count of doublings up lets similar series share a compiled program.
    times = times[:rungs] * 2.0 ** np.arange(3 * -(-len(times) // (3 * rungs)))[:, None]
    mix = np.eye(3 + times.size)
    if few:
        mix = np.sum(mix[levels] * shares[..., None], axis=0)
        levels = which[None]
        shares = np.ones((1, len(dt)))
    needed = mix[:, 3:].any(0)
    used = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
    # No resolved density is much narrower than that of the lowest time. A wall can double it, and 1 is a reserve.
    ceiling = 1 + np.log1p(dt / times[0, 0]) / 2 + np.log(2) * any(wall is not None for wall in grid.walls)
    timing = Timing(dt, levels, shares, ceiling, short[which] if few else short)
    return Ladder(grid, times, used, mix[:, [0, 1, 2, *(3 + used)]]), timing


def tabulate(ladder: Ladder, field: Field) -> Tables:
    """From `field` at `ladder.grid.points`."""
    xp = namespace(*field)
    table = grids.tabulate(ladder.grid, field)
    times = ladder.times.reshape(-1, 1, 1)[ladder.used]
    widths = field.slope[::2] * ladder.grid.widths
    powers = grids.powers([grids.step_matrix(table, t) for t in ladder.times[0]], ladder.times.size)
    used = xp.stack(powers)[ladder.used]
    # The floor keeps the logarithm finite, and the square of its derivative too.
    on_ladder = grids.bridge_terms(table, xp.log(used + max(smallest_probability(used), 1e-150)), times)
    cube = ladder.times[0, 0] ** 3
    series = xp.stack([*table.terms[:2], grids.bounded(cube * table.terms[2]) / cube])
    return Tables(
        xp.stack([table.position, table.potential]),
        xp.stack([widths, widths * field.drift[::2]]),
        xp.tensordot(ladder.mix, xp.concatenate([series, on_ladder]), axes=1),
        table.walls,
    )


def index_of(grid: Grid, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of points of the grid's coordinate, and the derivative of that map."""
    index = np.interp(u, grid.nodes, np.arange(len(grid.widths)))
    # Newton's method, from the linear interpolation.
    for _ in range(3):
        (reached,), (slope,) = hermite(grid.nodes[None], grid.widths[None], index)
        index = index + (u - reached) / slope
    return index, 1 / slope


def hermite(levels: Array, slopes: Array, index: Array) -> tuple[Array, Array]:
    """Values and derivatives `(function, point)` of cubics that match both at the nodes, and are straight beyond."""
    xp = namespace(levels, index)
    rise = xp.diff(levels)
    left = slopes[:, :-1]
    right = slopes[:, 1:]
    pieces = xp.concatenate([levels[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])
    # Just short of the last node, so that every index falls in a cell.
    inside = xp.clip(index, 0, rise.shape[1] - 1e-4)
    cell = inside.astype(int)
    offset = inside - cell
    a, b, c, d = xp.split(pieces.T[cell].T, 4)
    slope = b + offset * (2 * c + 3 * offset * d)
    return a + offset * (b + offset * (c + offset * d)) + slope * (index - inside), slope


def locate(tables: Tables, index: Array) -> Places:
    """The diffusion at fractional indices of the nodes."""
    assert tables.levels is not None and tables.slopes is not None
    values, slopes = hermite(tables.levels, tables.slopes, index)
    return Places(index, values[0], values[1], slopes[0])


class _Saved(NamedTuple):
    """What the gradient of `_read` needs."""

    bridges: Array
    timing: Timing
    start: Array
    end: Array
    corners: Array
    """The table, the row and the column at which each window starts."""
    near: Array
    """Each step's blend of its windows."""
    windows: Array


@jax.custom_vjp
def _read(bridges: Array, timing: Timing, start: Array, end: Array) -> Array:
    """Bicubic interpolation. XLA differentiates it into many small copies, so its gradient is written out."""
    return _read_forward(bridges, timing, start, end)[0]


def _blend(near: Array, start: Array, end: Array, size: int) -> Array:
    rows = cubic(start, size)[1]
    columns = cubic(end, size)[1]
    terms = (rows[i] * sum(near[:, i, j] * columns[j] for j in range(_POINTS)) for i in range(_POINTS))
    return cast(Array, sum(terms))  # To mypy, a sum may be the empty one, 0.


def _read_forward(bridges: Array, timing: Timing, start: Array, end: Array) -> tuple[Array, _Saved]:
    size = bridges.shape[-1]
    rows, columns = (cubic(index, size)[0] + 0 * timing.which for index in (start, end))
    corners = lax.optimization_barrier(jnp.stack([timing.which, rows, columns], axis=-1).astype(jnp.int32))
    layout = lax.GatherDimensionNumbers((2, 3), (0,), (0, 1, 2))
    windows = lax.gather(bridges, corners, layout, (1, _POINTS, _POINTS), mode="clip")
    near = sum(share[:, None, None] * window for share, window in zip(timing.share, windows, strict=True))
    near = lax.optimization_barrier(near)
    left, right = (jnp.stack(cubic(index, size)[1], axis=1) for index in (start, end))
    # A sum by a matrix product is made once. XLA would make a plain one again wherever it is used.
    terms = (near * left[:, :, None] * right[:, None]).reshape(len(near), -1)
    return terms @ jnp.ones(_POINTS**2), _Saved(bridges, timing, start, end, corners, near, windows)


def _read_backward(saved: _Saved, cotangent: Array) -> tuple[Array, Timing, Array, Array]:
    bridges, timing, start, end, corners, near, windows = saved
    size = bridges.shape[-1]
    rows, columns = lax.optimization_barrier(
        [jnp.stack(cubic(index, size)[1], axis=1) for index in (start, end)]
    )
    updates = (cotangent * timing.share)[..., None, None] * rows[:, :, None] * columns[:, None]
    layout = lax.ScatterDimensionNumbers((2, 3), (0,), (0, 1, 2))
    of_bridges = lax.scatter_add(jnp.zeros_like(bridges), corners, updates, layout, mode="clip")
    of_share = cotangent * jnp.sum(windows * rows[:, :, None] * columns[:, None], (2, 3))
    return (
        of_bridges,
        # To JAX, None is a cotangent of zero.
        Timing._make((None, None, of_share, None, None)),
        jax.jvp(lambda index: _blend(near, index, end, size), (start,), (cotangent,))[1],
        jax.jvp(lambda index: _blend(near, start, index, size), (end,), (cotangent,))[1],
    )


_read.defvjp(_read_forward, _read_backward)


def _read_on_host(bridges: Array, timing: Timing, start: Array, end: Array) -> Array:
    """`_read` in NumPy."""
    size = bridges.shape[-1]
    windows = sliding_window_view(bridges, (_POINTS, _POINTS), (1, 2))
    near = windows[timing.which, cubic(start, size)[0], cubic(end, size)[0]]
    return _blend(np.einsum("lt,ltij->tij", timing.share, near), start, end, size)


def logpdf(tables: Tables, timing: Timing, start: Places, end: Places) -> Array:
    """The log-density of each step from `start` to `end`, per unit of the index."""
    free = end.potential - start.potential - (end.x - start.x) ** 2 / (2 * timing.dt)
    xp = namespace(free)
    bridge = (_read_on_host if xp is np else _read)(tables.bridges, timing, start.index, end.index)
    for wall in filter(None, tables.walls):
        bridge = bridge + timing.short * log_reflection(wall, start.x, end.x, timing.dt)
    # Where the series fails it can overstate the density without bound, which would attract a sampler. Reflecting
    # the excess over the ceiling repels it instead.
    return (
        timing.ceiling
        - abs(timing.ceiling - bridge - free)
        + xp.log(end.slope / xp.sqrt(2 * np.pi * timing.dt))
    )
