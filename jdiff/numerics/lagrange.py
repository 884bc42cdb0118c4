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
    """The rows of `table` at fractional indices of any shape, continued straight beyond its ends."""
    xp = namespace(table, index)
    cell = xp.clip(index, 0, len(table) - 2).astype("int32")
    # Reading a row and its rise at once takes one gather, and its gradient one scatter.
    rows = xp.concatenate([table[:-1], table[1:] - table[:-1]], axis=1)[cell]
    count = table.shape[1]
    return rows[..., :count] + (index - cell)[..., None] * rows[..., count:]
