"""The transition kernel of a diffusion between the nodes of a grid.

On the Lamperti axis, `dX = alpha(X) dt + dW`. With `A' = alpha` and `G = (alpha^2 + alpha') / 2`,

    log p(y | x; t) = log N(y - x; t) + A(y) - A(x) + R,    R = log E exp(-int_0^t G(bridge) ds).

For a short step, `R = t r1 + t^2 r2 + t^3 r3`, where each term needs only the mean and the variance of `G`
along the segment from `x` to `y`. Longer steps are powers of the one-step matrix. Its entries are positive,
so far tails keep their relative accuracy, and its rows sum to at most one, so no parameter value can gain
likelihood from a grid that fails to resolve it. Everything here takes NumPy or JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.sde.field import Field
from jdiff.sde.walls import Wall, log_reflection

STEP_RATIO = 1.3
"""The least step, in squared node spacings, at which a sum over nodes is as good as an integral. For the product of
two such kernels, the trapezoid rule has a relative error of `2 exp(-1.3 pi^2)`, or 5e-6."""

_EDGE = 8
"""How many nodes from the edge one step can still leave the grid. A step on the lowest rungs of a ladder has a
standard deviation of 1.1 to 2.3 nodes, so this is at least 3.5 of those."""
_CORNER = 16
"""How many nodes from a wall its reflection is computed for. That is at least seven such standard deviations."""


class Grid(NamedTuple):
    """`m` nodes in any coordinate `u` of the state, smoothly spaced and about even on the Lamperti axis."""

    points: Array
    """The nodes with their midpoints in between: `(2 m - 1,)`."""
    widths: Array
    """The derivative of a node's `u` with respect to its index: `(m,)`."""
    walls: tuple[ArrayLike | None, ArrayLike | None] = (None, None)
    """The first node and the last, each only if it is a reflecting wall."""
    closed: Array | None = None
    """Whether paths are kept from leaving at the lower edge, and at the upper. By default they are not."""

    @property
    def nodes(self) -> Array:
        return self.points[::2]


class GridTable(NamedTuple):
    """A diffusion on the nodes of a grid."""

    position: Array
    """`x`: `(m,)`."""
    potential: Array
    """`A`: `(m,)`."""
    weights: Array
    """Quadrature weights for `dx`: `(m,)`."""
    terms: tuple[Array, Array, Array]
    """`r1, r2, r3` between each pair of nodes, each `(m, m)`."""
    walls: tuple[Wall | None, ...]
    conserving: Array
    """Whether all paths from each node stay on the grid for one step."""


def simpson(width: Array, left: Array, middle: Array, right: Array) -> Array:
    """Simpson's rule on one cell."""
    return width * (left + 4 * middle + right) / 6


def tabulate(grid: Grid, field: Field) -> GridTable:
    """Integrate `field`, given at `grid.points`, between every pair of nodes."""
    xp = namespace(*field)
    size = len(grid.widths)
    slope, drift, killing = field
    integrands = slope * xp.stack([xp.ones_like(slope), drift, killing, killing**2])
    cells = simpson(xp.diff(grid.nodes), integrands[:, :-1:2], integrands[:, 1::2], integrands[:, 2::2])
    position, potential, first, second = cells @ np.tri(size, size - 1, -1).T.astype(cells.dtype)

    diagonal = xp.eye(size, dtype=bool)
    inverse = 1 / xp.where(diagonal, 1.0, position - position[:, None])
    ends = killing[::2]
    mean = (first - first[:, None]) * inverse
    curvature = (mean - (ends + ends[:, None]) / 2) * inverse**2
    variance = ((second - second[:, None]) * inverse - mean**2) * inverse**2 / 2

    # On the diagonal these tend to -G, -G''/12 and G'^2/24.
    spacing = cells[0]
    gradient = xp.diff(ends) / spacing
    span = spacing[:-1] + spacing[1:]
    second_derivative = xp.pad(2 * xp.diff(gradient) / span, 1)
    first_derivative = xp.pad((ends[2:] - ends[:-2]) / span, 1)
    terms = (
        xp.where(diagonal, -ends, -mean),
        xp.where(diagonal, -second_derivative / 12, curvature),
        xp.where(diagonal, first_derivative**2 / 24, variance),
    )
    weights = slope[::2] * grid.widths
    walls: list[Wall | None] = []
    for place, edge, inward in zip(grid.walls, (0, -1), (1, -1), strict=True):
        if place is None:
            walls.append(None)
            continue
        wall = Wall(position[edge], inward * drift[edge], inward * gradient[edge])
        walls.append(wall)
        # The trapezoid rule, corrected for the slope that a reflected density has at the wall (Euler-Maclaurin).
        # The clip keeps the correction within a factor of e, where the grid does not resolve that slope.
        log_slope = 2 * wall.drift * weights[edge] + xp.log(weights[edge + inward] / weights[edge])
        at_wall = np.arange(size) == edge % size
        weights = weights * xp.where(at_wall, xp.exp(xp.clip(log_slope, -6.0, 6.0) / 6) / 2, 1.0)
    below, above = (False, False) if grid.closed is None else grid.closed
    index = np.arange(size)
    conserving = (below | (index > _EDGE)) & (above | (index[::-1] > _EDGE))
    return GridTable(position, potential, weights, terms, tuple(walls), conserving)


def bounded(term: Array) -> Array:
    """The third-order term, which is positive, capped where the series no longer holds.

    A term that is small beside 8 is left nearly as it is, and none comes out above 4.
    """
    # In single precision, the gradient of the square below would overflow.
    if term.dtype != np.float64:
        term = term.clip(-1e8, 1e8)
    return term / (1 + (term / 8) ** 2)


def short_logpdf(distance: Array, rise: Array, terms: Array | tuple[Array, Array, Array], t: Array) -> Array:
    """`log p` of a short step over `distance` on the Lamperti axis, along which `A` changes by `rise`."""
    xp = namespace(distance, t)
    bridge = t * terms[0] + t**2 * terms[1] + bounded(t**3 * terms[2])
    return rise + bridge - distance**2 / (2 * t) - xp.log(2 * xp.pi * t) / 2


def probabilities(logpdf: Array, weights: Array, interior: Array | bool) -> Array:
    """Rows of densities as rows of probabilities.

    The `interior` rows sum to one. The others may lose mass over the edge of the grid, but not gain any.
    """
    xp = namespace(logpdf)
    # A gradient holds the squares of these limits, which must stay within the floating-point range.
    most_log, least_total = (60.0, 1e-30) if logpdf.dtype == np.float64 else (15.0, 1e-12)
    mass = xp.exp(xp.minimum(logpdf, most_log)) * weights
    total = mass.sum(-1)
    excess = xp.maximum(total - 1, 0.0)
    # The last divisor is max(total, 1), with its corner rounded off so that it has a derivative.
    return mass * (1 / xp.where(interior, total + least_total, 1 + excess**2 / (excess + 1e-3)))[:, None]


def step_matrix(table: GridTable, t: Array) -> Array:
    """The probability of going from node `i` to node `j` in the short time `t`."""
    xp = namespace(table.position)
    x = table.position
    potential = table.potential
    logpdf = short_logpdf(x - x[:, None], potential - potential[:, None], table.terms, t)
    rest = len(x) - _CORNER
    for wall, near, padding in zip(table.walls, (x[:_CORNER], x[rest:]), ((0, rest), (rest, 0)), strict=True):
        if wall is not None:
            logpdf = logpdf + xp.pad(log_reflection(wall, near[:, None], near, t), padding)
    return probabilities(logpdf, table.weights, table.conserving)


def bridge_terms(table: GridTable, log_matrices: Array, times: Array) -> Array:
    """`R` between each pair of nodes, from the logarithms of the transition matrices over `times` `(k, 1, 1)`."""
    xp = namespace(table.position)
    x = table.position
    potential = table.potential
    free = (
        potential - potential[:, None] - (x - x[:, None]) ** 2 / (2 * times) - xp.log(2 * np.pi * times) / 2
    )
    return log_matrices - xp.log(table.weights) - free


def powers(rungs: list[Array], count: int) -> list[Array]:
    """The matrices of the lowest times of a ladder, continued by squaring to `count` levels."""
    levels = list(rungs)
    for lower in range(count - len(rungs)):
        levels.append(levels[lower] @ levels[lower])
    return levels
