"""Many small matrices at once. The matrix axes come first, and any others run over the batch.

Everything is written as sums of elementwise products. For a few rows that is far quicker than a library call for each
matrix, and it serves both NumPy and JAX.
"""

import numpy as np

from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.storing import stored


def identity(like: Array) -> np.ndarray:
    """An identity matrix that broadcasts against the matrices `like`."""
    return np.eye(len(like), dtype=like.dtype).reshape(len(like), len(like), *[1] * (like.ndim - 2))


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).stack([matrix[i, i] for i in range(len(matrix))])


def from_diagonal(vector: Array) -> Array:
    return identity(vector[:, None]) * vector


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    return stored((matrix * vector).sum(1)) if len(vector) > 1 else matrix[:, 0] * vector[0]


def product(left: Array, right: Array) -> Array:
    """`left @ right`."""
    return stored((left[:, :, None] * right).sum(1)) if len(right) > 1 else left * right


def square(root: Array) -> Array:
    """`root root'`."""
    return product(root, root.swapaxes(0, 1))


def sandwich(outside: Array, inside: Array) -> Array:
    """`outside inside outside'`."""
    return product(product(outside, inside), outside.swapaxes(0, 1))


def cholesky(matrix: Array) -> Array:
    """The lower triangular root. Where the matrix is singular, a column of the root is zero."""
    xp = namespace(matrix)
    size = len(matrix)
    # A pivot within a few rounding errors of zero is taken as zero.
    negligible = 8 * np.finfo(matrix.dtype).eps * diagonal(matrix)
    columns = []
    for j in range(size):
        is_positive = matrix[j, j] > negligible[j]
        scale = is_positive / xp.sqrt(xp.where(is_positive, matrix[j, j], 1.0))
        columns.append(matrix[:, j] * scale * (np.arange(size) >= j).reshape(-1, *[1] * (matrix.ndim - 2)))
        matrix = matrix - outer(columns[-1], columns[-1])
    return xp.stack(columns, axis=1)


def over(matrix: Array, lower: Array) -> Array:
    """`matrix` times the inverse of a lower triangular one. A direction in which that is singular is dropped."""
    xp = namespace(matrix, lower)
    columns: dict[int, Array] = {}
    for j in reversed(range(len(lower))):
        left = matrix[:, j] - sum(column * lower[k, j] for k, column in columns.items())
        columns[j] = left * ((lower[j, j] > 0) / xp.where(lower[j, j] > 0, lower[j, j], 1.0))
    return xp.stack([columns[j] for j in range(len(lower))], axis=1)
