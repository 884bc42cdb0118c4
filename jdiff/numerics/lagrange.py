"""Local polynomial interpolation, as indices and weights."""

from collections.abc import Sequence

from jdiff.numerics.arrays import Array, find_cell, namespace

POINTS = 6
"""Nodes in a stencil. An even number centres it on a cell, and six make the error of order `spacing^6`."""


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
    """Cubic interpolation on `size` even nodes at fractional indices: the first of four nodes, and their weights."""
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


def quadratic_pieces(tables: Sequence[Array]) -> Array:
    """The quadratic splines through flat `tables`: at each node, their values, slopes and half curvatures."""
    xp = namespace(*tables)
    values = xp.stack(tables, axis=1)
    around = ((1, 1), (0, 0))
    control = xp.pad(
        values - xp.pad(xp.diff(values, 2, 0), around, "edge") / 8, around, "reflect", reflect_type="odd"
    )
    before, own, after = control[:-2], control[1:-1], control[2:]
    return xp.concatenate(
        [(before + 6 * own + after) / 8, (after - before) / 2, (before + after) / 2 - own], axis=1
    )


def smooth(pieces: Array, index: Array) -> list[Array]:
    """The splines of `quadratic_pieces` at fractional indices. Beyond the ends they go on straight.

    Unlike `linear` they have no kinks, whose missing curvature would falsify a Hessian.
    """
    xp = namespace(pieces, index)
    inside = xp.clip(index, 0, len(pieces) - 1)
    node = (inside + 0.5).astype("uint32")
    offset = inside - node
    # With this in place of the square, the value beyond an end follows the tangent there.
    square = offset * (2 * (index - node) - offset)
    # One gather of whole rows is several times quicker than one for each column.
    found = xp.unstack(pieces[node], axis=-1)
    count = len(found) // 3
    return [
        found[i] + (index - node) * found[count + i] + square * found[2 * count + i] for i in range(count)
    ]
