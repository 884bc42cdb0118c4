"""Local polynomial interpolation, as indices and weights."""

from jdiff.numerics.arrays import Array, find_cell, namespace

POINTS = 6


def stencil(nodes: Array, x: Array, points: int = POINTS) -> tuple[Array, Array]:
    """Indices and weights, each `(points, len(x))`, with `f(x) ~ sum(weights * f(nodes[indices]), 0)`.

    Exact for polynomials of degree below `points`. `nodes` are sorted and need not be even.
    """
    xp = namespace(nodes, x)
    first = xp.clip(find_cell(nodes, x) - (points // 2 - 1), 0, len(nodes) - points)
    indices = first + xp.arange(points)[:, None]
    near = nodes[indices]
    same = xp.eye(points, dtype=bool)[:, :, None]
    above = xp.where(same, 1.0, x - near)
    below = xp.where(same, 1.0, near[:, None] - near)
    return indices, xp.prod(above / below, axis=1)


def cubic(index: Array, size: int) -> tuple[Array, list[Array]]:
    """The same for four of `size` even nodes, at fractional indices: the first node, and the four weights."""
    first = (index.astype("int32") - 1).clip(0, size - 4)
    a, b, c, d = (index.clip(0, size - 1) - first - k for k in range(4))
    return first, [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]


def linear(table: Array, index: Array) -> Array:
    """The entries or rows of `table` at fractional indices of any shape, continued straight beyond its ends.

    Under `jit`, reading several flat tables is quicker than reading one with several columns.
    """
    xp = namespace(table, index)
    cell = xp.clip(index, 0, len(table) - 2).astype("int32")
    share = (index - cell).reshape(*xp.shape(index), *[1] * (table.ndim - 1))
    return table[cell] + share * (table[1:] - table[:-1])[cell]


def smooth(table: Array, index: Array) -> Array:
    """A quadratic spline through a flat `table`, at fractional indices. Beyond the ends it stays as it is.

    Unlike `linear` it has no kinks, whose missing curvature would falsify a Hessian.
    """
    xp = namespace(table, index)
    bends = xp.pad(xp.diff(table, 2), 1, "edge")
    control = xp.pad(table - bends / 8, 1, "reflect", reflect_type="odd")
    level = (control[:-2] + 6 * control[1:-1] + control[2:]) / 8
    inside = xp.clip(index, 0, len(table) - 1)
    node = (inside + 0.5).astype("int32")
    offset = inside - node
    return level[node] + offset * (((control[2:] - control[:-2]) / 2)[node] + offset * (xp.diff(control, 2) / 2)[node])
