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
