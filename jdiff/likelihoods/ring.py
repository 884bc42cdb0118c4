"""The likelihood of evenly spaced data on a circle, with the path between observations integrated out.

The circle is cut into cells, and the diffusion becomes a chain that hops between neighbours at rate
`variance / (2 int_cell exp(2 B) int_gap exp(-2 B))`, where `B` is the integral of the series. That is a proper
Markov chain for every drift, however irregular. Its error is of second order in the cell, and Richardson's
extrapolation from two rings removes that. Data that are not wrapped use a ring of several periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.steps import CircleSteps
from jdiff.numerics.arrays import Array, smallest_probability
from jdiff.numerics.lagrange import POINTS, stencil
from jdiff.numerics.series import Series
from jdiff.sde.field import FieldAt

_FINE = 8
"""Points per cell, for Simpson's rule. The weights in `_on_ring` are written out for this many."""
_CELLS = (32, 48, 72, 108, 162)
"""Of the coarser ring, at each level of refinement. Each has 1.5 times as many as the last."""
_CHUNK = 30_000
"""Steps that are spread at a time, which bounds the memory."""


class Ring(NamedTuple):
    """The steps as weights on a chain of cells. The drift is a linear combination of the functions of a series."""

    weights: Array
    """Of the log transition probabilities from the cells of one period to all cells."""
    potential: Array
    """The periodic part of each function's integral, at `_FINE` points per cell."""
    halvings: Array
    """Its length is how often the observed step is halved to make one hop's time."""


class Rings(NamedTuple):
    """The prepared steps: two rings, of which the second has twice the cells."""

    coarse: Ring
    fine: Ring
    slope: Array
    """Each function's mean over a period."""
    arrivals: Array
    """The sum of the periodic part of each function's integral over the ends of the steps."""
    dt: Array


def build(series: Series, steps: CircleSteps, cells: int, turns: int, variance: float) -> Rings:
    """`variance` is about the largest that has to be resolved."""
    slope = series.integral(np.ones(1))[0]
    end = steps.start % 1 + steps.change
    dt = steps.dt.mean()

    def periodic(y: np.ndarray) -> Array:
        return series.integral(y % 1) - np.outer(y % 1, slope)

    def ring(cells: int, halvings: int) -> Ring:
        def spread(y: np.ndarray) -> tuple[Array, Array]:
            whole = np.floor(y * cells)
            index, weights = stencil(np.arange(POINTS) - (POINTS // 2 - 1.0), y * cells - whole)
            return index + whole.astype(int) - (POINTS // 2 - 1), weights

        weights = np.zeros(cells * cells * turns)
        for part in np.array_split(np.arange(len(end)), 1 + len(end) // _CHUNK):
            rows, left = spread(steps.start[part] % 1)
            columns, right = spread(end[part])
            # A start that wraps round takes its end along.
            columns = (columns - (rows - rows % cells)[:, None]) % (cells * turns)
            index = (rows % cells)[:, None] * cells * turns + columns
            weights += np.bincount(index.ravel(), (left[:, None] * right).ravel(), len(weights))
        return Ring(
            weights.reshape(cells, -1),
            periodic(np.arange(_FINE * cells) / (_FINE * cells)),
            np.zeros(halvings),
        )

    # A hop is then taken with a probability of at most 2/3. An even count lets similar series share a program.
    halvings = 2 * max(int(np.ceil(np.log2(1.5 * variance * dt * cells**2) / 2)), 1)
    # Each step has a row as long as the series here, so the chunks are smaller.
    chunks = np.array_split(end, 1 + len(end) // (_CHUNK // 3))
    arrivals = reduce(add, (periodic(part).sum(0) for part in chunks))
    return Rings(ring(cells, halvings), ring(2 * cells, halvings + 2), slope, arrivals, dt)


def _on_ring(ring: Ring, theta: Array, slope: Array, spread: Array) -> Array:
    """The log-likelihood on one ring, less `2 B` at the ends. `spread` is the variance of a step."""
    cells, size = ring.weights.shape
    potential = ring.potential @ theta
    offsets = np.arange(-_FINE // 2, _FINE + 1)
    around = potential[(_FINE * np.arange(cells)[:, None] + offsets) % (_FINE * cells)]
    base = around[:, _FINE // 2]
    rise = 2 * (around - base[:, None])
    tilted = rise + 2 * slope * offsets / (_FINE * cells)
    rule = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / (3 * _FINE * cells)
    mass = jnp.exp(tilted[:, : _FINE + 1]) @ rule
    resistance = jnp.exp(-tilted[:, _FINE // 2 :]) @ rule
    behind = jnp.roll(resistance * jnp.exp(tilted[:, -1]), 1)
    hops = spread / 2 ** (len(ring.halvings) + 1) / (mass * jnp.stack([resistance, behind]))
    # Only a drift or a variance far beyond the planned one can reach this cap, which keeps the chain proper.
    up, down = hops / jnp.maximum(hops.sum(0), 1.0)
    here = np.eye(cells, size)
    step = (
        up[:, None] * np.roll(here, 1, 1)
        + down[:, None] * np.roll(here, -1, 1)
        + (1 - up - down)[:, None] * here
    )

    def square(rows: Array, _: Array) -> tuple[Array, None]:
        return rows @ jnp.concatenate([jnp.roll(rows, turn, axis=1) for turn in range(0, size, cells)]), None

    # The density is exp(2 B) at the end point times a smooth function, and only that is interpolated.
    log_mass = jnp.tile(2 * base + jnp.log(jnp.exp(rise[:, : _FINE + 1]) @ rule), size // cells)
    matrix = lax.scan(square, step, ring.halvings)[0]
    # The floor keeps the logarithm finite, and the square of its derivative too.
    return jnp.sum(ring.weights * (jnp.log(matrix + max(smallest_probability(matrix), 1e-100)) - log_mass))


def log_likelihood(rings: Rings, theta: Array, variance: Array) -> Array:
    """For the coefficients `theta` of the series, and a constant `variance`, both in periods."""
    coarse, fine = (_on_ring(ring, theta, rings.slope @ theta, variance * rings.dt) for ring in rings[:2])
    return 2 * rings.arrivals @ theta + (4 * fine - coarse) / 3


@dataclass(frozen=True, eq=False)
class RingDensity:
    """A `TransitionDensity` that prepares `Rings`. Of a pilot it uses only the volatility, which is constant."""

    series: Series
    steps: CircleSteps
    turns: int
    level: int = 0

    correctable = False

    @property
    def cells(self) -> int:
        return _CELLS[self.level]

    def prepare(self, pilot: FieldAt) -> Rings:
        return build(
            self.series, self.steps, self.cells, self.turns, float(pilot(np.zeros(1)).slope[0] ** -2)
        )

    def cost(self, pilot: FieldAt) -> float:
        return 0.0

    def finer(self) -> "RingDensity":
        return replace(self, level=self.level + 1)

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "RingDensity | None":
        return self.finer() if self.level < len(_CELLS) - 2 else None
