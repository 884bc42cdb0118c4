"""The log-likelihood of many transitions, at a cost that does not depend on how many.

Every term of a transition's log-density is a smooth function of its two ends and its length, times a known
factor. So each transition is spread once, by interpolation weights, over pairs of grid nodes and over a
ladder of times that double. A likelihood is then a weighted sum over the tables of `grid`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jdiff.likelihoods.lattice import grid as grids
from jdiff.likelihoods.lattice.grid import Grid, GridTable
from jdiff.likelihoods.lattice.ladder import (
    SHORT,
    is_even,
    ladder_sum,
    ladder_times,
    log_floored,
    time_stencil,
)
from jdiff.likelihoods.lattice.window import lay_grid
from jdiff.likelihoods.resolution import Resolution
from jdiff.likelihoods.steps import CHUNK, Transitions
from jdiff.numerics.arrays import Array, namespace, padded, padded_size
from jdiff.numerics.lagrange import POINTS, cubic, stencil
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import NO_WALLS, Walls, log_reflection

_LEAST_IMAGE = 16.0
"""A wall matters to a step if Brownian motion's mirror image has more than `exp(-16)`, or 1e-7, of its density."""
_UNDERFLOW = 1000
"""A squared distance in variances. The density there is `exp(-500)`, or 1e-217, near the floor on probabilities."""
_DOUBLINGS = 8
"""The ladder has room for a multiple of so many doublings, so that similar series share a compiled program."""

Pool = list[tuple[Transitions, Array | float]]
"""Chunks of transitions, and how much each counts."""


class LatticeLayout(NamedTuple):
    """The grid and the ladder of times that some transitions are spread over."""

    grid: Grid
    spacing: float
    """The widest between two nodes, on the pilot's Lamperti axis."""
    position: np.ndarray
    """Of each node on that axis."""
    drift: Array
    """The pilot's `alpha` at the nodes."""
    times: np.ndarray
    rungs: int
    """Level `k + rungs` of `times` is twice level `k`."""


class Stencils(NamedTuple):
    """Where some transitions fall on a layout. The last axis of each array runs over them."""

    rows: Array
    """The nodes around each start."""
    row_weights: Array
    columns: Array
    """The nodes around each end."""
    column_weights: Array
    levels: Array
    """The times of the ladder around each length."""
    shares: Array
    """Their weights."""
    short: np.ndarray
    """Whether the short-step series describes the step, in place of the ladder."""

    def pairs(self, size: int) -> tuple[Array, Array]:
        """Flat indices into a table `(size, size)`, and their weights."""
        indices = self.rows[:, None] * size + self.columns
        weights = self.row_weights[:, None] * self.column_weights
        return indices.reshape(POINTS**2, -1), weights.reshape(POINTS**2, -1)


class NearWall(NamedTuple):
    """The short steps that one wall affects. They are taken one by one."""

    nodes: Array
    """Of the stencils of their starts and ends: `(2, POINTS, step)`."""
    weights: Array
    dt: Array
    counts: Array
    """Zero for the steps that pad the arrays."""


class LongSteps(NamedTuple):
    """The weights of the steps that are too long for the series."""

    steps: Array
    """The lowest times of the ladder, one per rung."""
    levels: Array
    """The first level that carries weight, and one past the last."""
    weights: Array
    """Of the log transition matrices: `(capacity, m, m)`."""
    arrivals: Array
    """How many of these steps end at each node."""


class Lattice(NamedTuple):
    """Transitions as weights on a grid of `m` nodes."""

    grid: Grid
    shortest: Array
    """The lowest time of the ladder."""
    series: tuple[Array, ...]
    """Weights of the three terms of the short-step series, each `(m, m)`."""
    secant: Array
    """Weights of the squared mean slope between two nodes: `(m, m)`."""
    potential: Array
    """Weights of `A` at the nodes."""
    log_slope: Array
    """Weights of `log dx/du` at the nodes."""
    constant: Array
    long_steps: LongSteps | None
    """None if every step is short."""
    near_walls: tuple[NearWall | None, ...]


def log_likelihood(lattice: Lattice, field: Field) -> Array:
    """The summed log transition densities of the grid's coordinate, given `field` at `grid.points`."""
    xp = namespace(*field)
    table = grids.tabulate(lattice.grid, field)
    terms = _pair_terms(lattice.grid, field, table, lattice.shortest)
    pairs = sum(
        weights * term for weights, term in zip((lattice.secant, *lattice.series), terms, strict=True)
    )
    singles = lattice.potential * table.potential + lattice.log_slope * xp.log(field.slope[::2])
    total = xp.sum(pairs) + singles.sum() + lattice.constant
    if (long := lattice.long_steps) is not None:
        matrices = xp.stack([grids.step_matrix(table, step) for step in long.steps])
        total += ladder_sum(matrices, long.weights, long.levels) - long.arrivals @ xp.log(table.weights)
    for wall, near in zip(table.walls, lattice.near_walls, strict=True):
        if wall is not None and near is not None:
            x, y = xp.sum(near.weights * table.position[near.nodes], axis=1)
            total += near.counts @ log_reflection(wall, x, y, near.dt)
    return total


def _pair_terms(grid: Grid, field: Field, table: GridTable, shortest: Array) -> tuple[Array, ...]:
    """Between each pair of nodes: the squared mean slope, and the three terms of the short-step series."""
    xp = namespace(*field)
    nodes = grid.nodes
    cube = shortest**3
    diagonal = xp.eye(len(nodes), dtype=bool)
    run = xp.where(diagonal, 1.0, nodes - nodes[:, None])
    secant = xp.where(diagonal, field.slope[::2], (table.position - table.position[:, None]) / run)
    return secant**2, table.terms[0], table.terms[1], grids.bounded(cube * table.terms[2]) / cube


def layout_for(
    transitions: Transitions, pilot: FieldAt, resolution: Resolution, walls: Walls
) -> LatticeLayout:
    """A layout that suits diffusions like `pilot`, a NumPy function."""
    grid, spacing = lay_grid(walls, pilot, *transitions.extent, transitions.dt.max(), resolution)
    times, rungs = ladder_times(transitions.dt, grids.STEP_RATIO * spacing**2, resolution.rungs)
    slope, drift, _ = pilot(grid.nodes)
    widths = slope * grid.widths
    return LatticeLayout(grid, spacing, np.cumsum(widths) - widths / 2, drift, times, rungs)


def _stencils(layout: LatticeLayout, steps: Transitions) -> Stencils:
    rows, row_weights = stencil(layout.grid.nodes, steps.start)
    columns, column_weights = stencil(layout.grid.nodes, steps.end)
    levels, shares = time_stencil(layout.times, steps.dt)
    distance = np.diff(np.interp([steps.start, steps.end], layout.grid.nodes, layout.position), axis=0)[0]
    innovation = np.minimum(abs(distance), abs(distance - layout.drift[rows[POINTS // 2]] * steps.dt))
    # A jump whose probability would underflow is nearly a straight line, which the series describes.
    underflows = (innovation + POINTS * layout.spacing) ** 2 > _UNDERFLOW * layout.times[levels[0]]
    short = (steps.dt < SHORT * layout.times[0]) | underflows
    return Stencils(rows, row_weights, columns, column_weights, levels, shares, short)


def build(
    transitions: Transitions,
    pilot: FieldAt,
    resolution: Resolution,
    walls: Walls = NO_WALLS,
    pools: dict[int, Pool] | None = None,
) -> Lattice:
    """Spread `transitions` over a grid that suits diffusions like `pilot`, a NumPy function.

    `pools` keeps what does not depend on the pilot, for further calls with the same transitions.
    """
    layout = layout_for(transitions, pilot, resolution, walls)
    grid = layout.grid
    times = layout.times
    rungs = layout.rungs
    size = resolution.nodes
    is_walled = any(wall is not None for wall in grid.walls)

    capacity = _DOUBLINGS * rungs * max(1, -(-len(times) // (_DOUBLINGS * rungs)))
    ladder = np.zeros((capacity, size, size))
    series = np.zeros((3, size, size))
    secant = np.zeros((size, size))
    departures = np.zeros(size)
    arrivals = np.zeros(size)
    near_walls: tuple[list[NearWall], ...] = ([], [])
    pools = {} if pools is None else pools
    if size not in pools:
        pools[size] = (
            [(part, 1.0) for part in transitions.chunks()] if is_walled else list(_pooled(transitions, size))
        )
    for part, counts in pools[size]:
        at = _stencils(layout, part)
        departures += _spread(at.rows, counts * at.row_weights, departures)
        arrivals += _spread(at.columns, counts * at.column_weights, arrivals)
        pairs, weights = at.pairs(size)
        weights = counts * weights
        short = at.short
        secant -= _spread(pairs, weights * ((part.end - part.start) ** 2 / (2 * part.dt)), secant)
        for power in range(3):
            series[power] += _spread(
                pairs[:, short], weights[:, short] * part.dt[short] ** (power + 1), secant
            )
        for level, share in zip(at.levels[:, ~short], at.shares[:, ~short], strict=True):
            ladder += _spread(level * size**2 + pairs[:, ~short], weights[:, ~short] * share, ladder)
        for side, wall in enumerate(grid.walls):
            if wall is not None:
                near_walls[side].append(_near_wall(layout, side, at, part.dt))

    # A matrix holds the whole density, so take out the factors that the other weights put in.
    used = ladder[: len(times)]
    whole = used.sum(0)
    secant += np.tensordot(1 / (2 * times), used, axes=1) * (grid.nodes - grid.nodes[:, None]) ** 2
    constant = np.log(2 * np.pi * times) @ used.sum((1, 2)) - np.log(2 * np.pi * transitions.dt).sum()
    (active,) = np.nonzero(used.any((1, 2)))
    lowest = times[0] * 2 ** (np.arange(rungs) / rungs)
    return Lattice(
        grid=grid,
        shortest=times[0],
        series=tuple(series),
        secant=secant,
        potential=arrivals - departures - whole.sum(0) + whole.sum(1),
        log_slope=arrivals,
        constant=constant / 2,
        long_steps=LongSteps(lowest, np.array([active[0], active[-1] + 1]), ladder, whole.sum(0))
        if len(active)
        else None,
        near_walls=tuple(map(_joined, near_walls)),
    )


def _near_wall(layout: LatticeLayout, side: int, at: Stencils, dt: np.ndarray) -> NearWall:
    """Those of the short steps that are near the wall on that `side`, 0 for the lower and 1 for the upper."""
    nodes = np.stack([at.rows, at.columns])
    weights = np.stack([at.row_weights, at.column_weights])
    distances = abs(np.sum(layout.position[nodes] * weights, axis=1) - layout.position[-side])
    is_near = at.short & (2 * distances.prod(0) < _LEAST_IMAGE * dt)
    return NearWall(nodes[..., is_near], weights[..., is_near], dt[is_near], np.ones(is_near.sum()))


def _joined(chunks: list[NearWall]) -> NearWall | None:
    count = sum(len(chunk.dt) for chunk in chunks)
    if not count:
        return None
    *columns, counts = (np.concatenate(column, axis=-1) for column in zip(*chunks, strict=True))
    size = padded_size(count)
    nodes, weights, dt = (padded(column.T, size).T for column in columns)
    return NearWall(nodes, weights, dt, padded(counts, size, 0.0))


def each_log_density(
    layout: LatticeLayout, transitions: Transitions, diffusions: Sequence[FieldAt]
) -> np.ndarray:
    """The terms that `log_likelihood` sums, under each of some diffusions: `(step, diffusion)`, in NumPy."""
    size = len(layout.drift)
    times = layout.times[:, None, None]
    result = np.empty((len(transitions.dt), len(diffusions)))
    tabulated = []
    for diffusion in diffusions:
        field = diffusion(layout.grid.points)
        table = grids.tabulate(layout.grid, field)
        bridges: Array = np.zeros((len(times), size, size))
        if transitions.dt.max() >= SHORT * layout.times[0]:
            lowest = [grids.step_matrix(table, t) for t in layout.times[: layout.rungs]]
            powers = np.stack(grids.powers(lowest, len(times))[: len(times)])
            bridges = grids.bridge_terms(table, log_floored(powers), times)
        pair_terms = np.stack(_pair_terms(layout.grid, field, table, layout.times[0]))
        tabulated.append((table, np.log(field.slope[::2]), pair_terms.reshape(4, -1), bridges.ravel()))

    for first, part in zip(range(0, len(result), CHUNK), transitions.chunks(), strict=True):
        at = _stencils(layout, part)
        dt = part.dt
        pairs, weights = at.pairs(size)
        short = at.short
        factors = [-((part.end - part.start) ** 2) / (2 * dt), *(short * dt**power for power in (1, 2, 3))]
        starts = _matrix(at.rows, at.row_weights, size)
        ends = _matrix(at.columns, at.column_weights, size)
        between = _matrix(pairs, weights, size**2)
        on_ladder = sum(
            _matrix(level * size**2 + pairs, weights * share * ~short, len(times) * size**2)
            for level, share in zip(at.levels, at.shares, strict=True)
        )
        for column, (table, log_slope, pair_terms, bridges) in enumerate(tabulated):
            each = np.sum(factors * (between @ pair_terms.T).T, axis=0) + on_ladder @ bridges
            each += ends @ (table.potential + log_slope) - starts @ table.potential
            for wall in filter(None, table.walls):
                each += short * log_reflection(wall, starts @ table.position, ends @ table.position, dt)
            result[first : first + CHUNK, column] = each - np.log(2 * np.pi * dt) / 2
    return result


def _matrix(indices: Array, weights: Array, size: int) -> csr_array:
    """The sparse matrix `(step, size)` that interpolates a flat table."""
    points, count = indices.shape
    return csr_array((weights.T.ravel(), indices.T.ravel(), points * np.arange(count + 1)), (count, size))


def _pooled(transitions: Transitions, nodes: int) -> Iterator[tuple[Transitions, Array | float]]:
    """Chunks of transitions, and how much each counts.

    Many even steps are first spread over a regular table of starts and changes, which is far quicker. That table
    follows the grid's size, so comparing with a finer grid measures its error too.
    """
    start, end, dt = transitions
    shape = (4 * nodes, nodes)
    change = end - start
    # The changes must differ by more than rounding, and no outlier may make a column wider than a usual change.
    fills_table = np.ptp(start) > 0 and 1e-9 * np.ptp(start) < np.ptp(change) < nodes * change.std()
    # Pooling pays only if the steps are at least twice as many as the cells of the table.
    if len(dt) < 2 * np.prod(shape) or not is_even(dt) or not fills_table:
        yield from ((part, 1.0) for part in transitions.chunks())
        return
    starts, changes = (
        np.linspace(values.min(), values.max(), size)
        for values, size in zip((start, change), shape, strict=True)
    )
    table = np.zeros(shape)
    for part in transitions.chunks():
        (row, left), (column, right) = (
            cubic((values - axis[0]) / (axis[1] - axis[0]), len(axis))
            for values, axis in ((part.start, starts), (part.end - part.start, changes))
        )
        cells = row * nodes + column + (np.arange(4)[:, None] * nodes + np.arange(4))[..., None]
        table += _spread(cells, np.array(left)[:, None] * np.array(right), table)
    row, column = np.nonzero(table)
    pool = Transitions(starts[row], starts[row] + changes[column], np.full(len(row), dt.mean()))
    yield from zip(pool.chunks(), np.split(table[row, column], range(CHUNK, len(row), CHUNK)), strict=True)


def _spread(indices: Array, weights: Array, like: np.ndarray) -> np.ndarray:
    return np.bincount(indices.ravel(), weights.ravel(), like.size).reshape(like.shape)
