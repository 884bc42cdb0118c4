"""The log-likelihood of many transitions, at a cost that does not depend on how many.

Every term of a transition's log-density is a smooth function of its two ends and its length, times a known
factor. So each transition is spread once, by interpolation weights, over pairs of grid nodes and over a
ladder of times that double. A likelihood is then a weighted sum over the tables of `grid`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion import grid as grids
from jdiff.diffusion.grid import Field, Grid
from jdiff.diffusion.window import FieldAt, lay_grid
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.lagrange import POINTS, cubic, stencil

_CHUNK = 1 << 15
_TINY = 1e-300


class Transitions(NamedTuple):
    """Pairs of consecutive observations, in the coordinate of the grid."""

    start: np.ndarray
    end: np.ndarray
    dt: np.ndarray

    def select(self, index: Array) -> "Transitions":
        return Transitions(self.start[index], self.end[index], self.dt[index])

    def chunks(self) -> Iterator["Transitions"]:
        return (self.select(slice(i, i + _CHUNK)) for i in range(0, len(self.dt), _CHUNK))


class Resolution(NamedTuple):
    """The first three fields are the arguments of `lay_grid`."""

    nodes: int
    reach: float
    widest: float
    rungs: int
    """Times on the ladder per doubling. Evenly spaced data need only one."""


RESOLUTIONS = (
    Resolution(56, 2.4, 0.18, 1),
    Resolution(88, 2.8, 0.3, 1),
    Resolution(144, 3.2, 0.5, 2),
    Resolution(224, 3.6, 0.8, 2),
    Resolution(352, 4.0, 1.1, 3),
    Resolution(544, 4.4, 1.5, 4),
)
"""From coarse to fine."""


def finer(level: int) -> Resolution:
    """What `RESOLUTIONS[level]` is checked against. It is finer in every respect."""
    return RESOLUTIONS[level + 1]._replace(rungs=RESOLUTIONS[level].rungs + 1)


class Lattice(NamedTuple):
    """Transitions as weights on a grid of `m` nodes."""

    grid: Grid
    steps: Array
    """The lowest times of the ladder, one per rung. Level `k + rungs` is twice level `k`."""
    levels: Array
    """The first level that carries weight, and one past the last."""
    ladder: Array
    """Weights of the log transition matrices: `(capacity, m, m)`."""
    series: tuple[Array, ...]
    """Weights of the three terms of the short-step series, each `(m, m)`."""
    secant: Array
    """Weights of the squared mean slope between two nodes: `(m, m)`."""
    potential: Array
    log_slope: Array
    constant: Array


def log_likelihood(lattice: Lattice, field: Field) -> Array:
    """The summed log transition densities of the grid's coordinate, given `field` at `grid.points`."""
    xp, table = namespace(*field), grids.tabulate(lattice.grid, field)
    nodes, slope = lattice.grid.nodes, field.slope[::2]
    diagonal = xp.eye(len(nodes), dtype=bool)
    run = xp.where(diagonal, 1.0, nodes - nodes[:, None])
    secant = xp.where(diagonal, slope, (table.position - table.position[:, None]) / run)
    cube = lattice.steps[0] ** 3
    first, second, third = lattice.series
    pairs = (
        lattice.secant * secant**2
        + first * table.terms[0]
        + second * table.terms[1]
        + third * grids.bounded(cube * table.terms[2]) / cube
    )
    singles = lattice.potential * table.potential + lattice.log_slope * xp.log(slope)
    matrices = xp.stack([grids.step_matrix(table, step) for step in lattice.steps])
    climbed = (_climb_on_host if xp is np else _climb)(matrices, lattice.ladder, lattice.levels)
    return pairs.sum() + singles.sum() + climbed + lattice.constant


def _climb_on_host(matrices: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> float:
    powers = grids.powers(list(matrices), levels[1])
    return sum(np.vdot(weights[k], np.log(powers[k] + _TINY)) for k in range(*levels))


@jax.custom_vjp
def _climb(matrices: Array, weights: Array, levels: Array) -> Array:
    """`sum_k <weights_k, log P_k>`, where `P` starts with `matrices` and goes on by squaring them.

    The number of levels is data, so series with different steps share one compiled program. Reverse-mode
    differentiation of such a loop has to be written out.
    """
    return _climb_forward(matrices, weights, levels)[0]


def _climb_forward(matrices: Array, weights: Array, levels: Array) -> tuple[Array, tuple[Array, ...]]:
    rungs = len(matrices)

    def square(k: Array, powers: Array) -> Array:
        return powers.at[k].set(powers[k - rungs] @ powers[k - rungs])

    def add(k: Array, total: Array) -> Array:
        return total + jnp.sum(weights[k] * jnp.log(powers[k] + _TINY))

    powers = lax.fori_loop(rungs, levels[1], square, jnp.zeros_like(weights).at[:rungs].set(matrices))
    total = lax.fori_loop(levels[0], levels[1], add, jnp.zeros((), weights.dtype))
    return total, (matrices, powers, weights, levels)


def _climb_backward(saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, None, None]:
    matrices, powers, weights, levels = saved
    rungs, top = len(matrices), levels[1]

    def descend(i: Array, cotangents: Array) -> Array:
        k = top - 1 - rungs - i
        transpose, square = powers[k].T, cotangents[k % rungs]
        return cotangents.at[k % rungs].set(direct(k) + square @ transpose + transpose @ square)

    def direct(k: Array) -> Array:
        return weights[k] / (powers[k] + _TINY)

    rung = jnp.arange(rungs)
    highest = jnp.maximum(top - 1 - (top - 1 - rung) % rungs, rung)
    start = jnp.stack([direct(highest[j]) for j in range(rungs)])
    return cotangent * lax.fori_loop(0, top - rungs, descend, start), None, None


_climb.defvjp(_climb_forward, _climb_backward)


def build(transitions: Transitions, pilot: FieldAt, resolution: Resolution) -> Lattice:
    """Spread `transitions` over a grid that suits diffusions like `pilot`, a NumPy function."""
    start, end, dt = transitions
    low, high = min(start.min(), end.min()), max(start.max(), end.max())
    with np.errstate(all="ignore"):
        grid, spacing = lay_grid(pilot, low, high, dt.max(), *resolution[:3])
    nodes, size = grid.nodes, resolution.nodes
    times, rungs = ladder_times(dt, grids.STEP_RATIO * spacing**2, resolution.rungs)
    drift = pilot(nodes).drift

    capacity = 8 * rungs * max(1, -(-len(times) // (8 * rungs)))
    ladder = np.zeros((capacity, size, size))
    series, secant = np.zeros((3, size, size)), np.zeros((size, size))
    departures, arrivals = np.zeros(size), np.zeros(size)
    for part, counts in _pooled(transitions, size):
        (rows, row_weights), (columns, column_weights) = stencil(nodes, part.start), stencil(nodes, part.end)
        departures += _spread(rows, counts * row_weights, departures)
        arrivals += _spread(columns, counts * column_weights, arrivals)
        pairs = (rows[:, None] * size + columns).reshape(POINTS**2, -1)
        weights = (counts * row_weights[:, None] * column_weights).reshape(POINTS**2, -1)
        secant -= _spread(pairs, weights * ((part.end - part.start) ** 2 / (2 * part.dt)), secant)

        levels, shares = time_stencil(times, part.dt)
        distance = spacing * (np.sum(columns * column_weights, 0) - np.sum(rows * row_weights, 0))
        surprise = np.minimum(abs(distance), abs(distance - drift[rows[POINTS // 2]] * part.dt))
        # A jump whose probability would underflow is nearly a straight line, which the series describes.
        underflows = (surprise + POINTS * spacing) ** 2 > 1000 * times[levels[0]]
        short = (part.dt < 1.999 * times[0]) | underflows
        for power in range(3):
            series[power] += _spread(
                pairs[:, short], weights[:, short] * part.dt[short] ** (power + 1), secant
            )
        for level, share in zip(levels[:, ~short], shares[:, ~short], strict=True):
            ladder += _spread(level * size**2 + pairs[:, ~short], weights[:, ~short] * share, ladder)

    # A matrix holds the whole density, so take out the factors that the other weights put in.
    used = ladder[: len(times)]
    whole = used.sum(0)
    secant += np.tensordot(1 / (2 * times), used, axes=1) * (nodes - nodes[:, None]) ** 2
    constant = (
        np.log(2 * np.pi * times) @ used.sum((1, 2)) / 2
        - whole.sum(0) @ np.log(grid.widths)
        - np.log(2 * np.pi * dt).sum() / 2
    )
    (active,) = np.nonzero(used.any((1, 2)))
    return Lattice(
        grid=grid,
        steps=times[0] * 2 ** (np.arange(rungs) / rungs),
        levels=np.array([active[0], active[-1] + 1] if len(active) else [0, 0]),
        ladder=ladder,
        series=tuple(series),
        secant=secant,
        potential=arrivals - departures - whole.sum(0) + whole.sum(1),
        log_slope=arrivals - whole.sum(0),
        constant=constant,
    )


def _pooled(transitions: Transitions, nodes: int) -> Iterator[tuple[Transitions, Array]]:
    """Chunks of transitions, and how much each counts.

    Many even steps are first spread over a regular table of starts and changes, which is far quicker. That table
    follows the grid's size, so comparing with a finer grid measures its error too.
    """
    (start, end, dt), shape = transitions, (4 * nodes, nodes)
    change = end - start
    # An outlier would make the table's columns wider than a usual change.
    fills_table = np.ptp(start) > 0 and 1e-9 * np.ptp(start) < np.ptp(change) < nodes * change.std()
    if len(dt) < 8 * nodes**2 or not _is_even(dt) or not fills_table:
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
    yield from zip(pool.chunks(), np.split(table[row, column], range(_CHUNK, len(row), _CHUNK)), strict=True)


def _is_even(dt: np.ndarray) -> bool:
    return np.ptp(dt) < 1e-6 * dt.max()


def _spread(indices: np.ndarray, weights: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.bincount(indices.ravel(), weights.ravel(), like.size).reshape(like.shape)


def ladder_times(dt: np.ndarray, least: float, rungs: int) -> tuple[np.ndarray, int]:
    """Times from about `least` upward that include the median step and bracket the others."""
    typical = float(np.median(dt))
    base = typical / 2 ** np.floor(np.log2(typical / least)) if typical > least else least
    top = np.log2(dt.max() / base)
    if _is_even(dt):
        return base * 2.0 ** np.arange(max(round(top), 0) + 1), 1
    return base * 2 ** (np.arange(max(POINTS, np.ceil(top * rungs) + 2)) / rungs), rungs


def time_stencil(times: np.ndarray, dt: np.ndarray, points: int = POINTS) -> tuple[np.ndarray, np.ndarray]:
    """Levels and weights that interpolate `R / t`, which levels off at both ends, in `log t`."""
    if len(times) < POINTS or np.allclose(dt, times[-1], rtol=1e-6, atol=0):
        return np.full((1, len(dt)), len(times) - 1), dt[None] / times[-1]
    levels, weights = stencil(np.log(times), np.log(dt), points)
    return levels, weights * dt / times[levels]
