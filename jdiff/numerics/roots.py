"""Cholesky factors `L L'` of precision matrices: dense ones, and block arrowhead ones."""

from typing import NamedTuple, overload

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from jdiff.numerics.arrays import Array, namespace


class DenseRoot(NamedTuple):
    """Cholesky's factor."""

    lower: Array

    @classmethod
    def of(cls, matrix: Array) -> "DenseRoot":
        return cls(namespace(matrix).linalg.cholesky(matrix))

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        """`L^-1 vector`, or `L'^-1 vector`."""
        linalg = scipy.linalg if namespace(self.lower, vector) is np else jax.scipy.linalg
        trans = "T" if transposed else "N"
        return linalg.solve_triangular(self.lower, vector, lower=True, trans=trans, check_finite=False)

    def transposed_times(self, vector: Array) -> Array:
        return vector @ self.lower

    def log_determinant(self) -> Array:
        xp = namespace(self.lower)
        return xp.log(xp.diagonal(self.lower)).sum()

    def inverse(self) -> np.ndarray:
        """`L^-1`, on the host."""
        return scipy.linalg.lapack.dtrtri(self.lower, lower=True)[0]

    def variances(self) -> np.ndarray:
        """The diagonal of `(L L')^-1`, on the host."""
        return np.sum(self.inverse() ** 2, axis=0)


class Arrow(NamedTuple):
    """The pattern of a block arrowhead matrix: diagonal blocks that are coupled only through the `rest`."""

    blocks: Array
    """The indices of each: `(block, k)`."""
    rest: Array

    @classmethod
    def of(cls, blocks: np.ndarray, size: int) -> "Arrow":
        return cls(blocks, np.setdiff1d(np.arange(size), blocks))

    def zero(self) -> "ArrowMatrix":
        (count, k), shared = self.blocks.shape, len(self.rest)
        return ArrowMatrix(
            self, np.zeros((count, k, k)), np.zeros((count, k, shared)), np.zeros((shared, shared))
        )

    def joined(self, in_blocks: Array, in_rest: Array) -> Array:
        """One vector from its two parts."""
        xp = namespace(in_blocks, in_rest)
        values = xp.concatenate([in_blocks.ravel(), in_rest])
        places = xp.concatenate([self.blocks.ravel(), self.rest])
        return values[np.argsort(places)] if xp is np else xp.zeros_like(values).at[places].set(values)


class ArrowMatrix(NamedTuple):
    """A symmetric block arrowhead matrix. Its storage is linear in the number of blocks."""

    arrow: Arrow
    within: Array
    """`(block, k, k)`."""
    across: Array
    """From each block to the rest, `(block, k, rest)`."""
    rest: Array

    def __matmul__(self, vector: Array) -> Array:
        xp = namespace(self.within, vector)
        own, shared = vector[self.arrow.blocks], vector[self.arrow.rest]
        return self.arrow.joined(
            xp.sum(self.within * own[:, None], 2) + self.across @ shared,
            xp.tensordot(own, self.across, 2) + self.rest @ shared,
        )


@overload
def scaled(matrix: Array, units: Array) -> Array: ...
@overload
def scaled(matrix: ArrowMatrix, units: Array) -> ArrowMatrix: ...
def scaled(matrix: Array | ArrowMatrix, units: Array) -> Array | ArrowMatrix:
    """`diag(units) matrix diag(units)`, of a dense matrix or an `ArrowMatrix`."""
    if not isinstance(matrix, ArrowMatrix):
        return units[:, None] * matrix * units
    arrow, within, across, rest = matrix
    own, shared = units[arrow.blocks], units[arrow.rest]
    return ArrowMatrix(
        arrow, own[..., None] * within * own[:, None], own[..., None] * across * shared, scaled(rest, shared)
    )


def root_with_identity(matrix: Array | ArrowMatrix) -> "DenseRoot | ArrowRoot":
    """The Cholesky factor of `I + matrix`."""
    if not isinstance(matrix, ArrowMatrix):
        return DenseRoot.of(np.eye(len(matrix), dtype=matrix.dtype) + matrix)
    arrow, within, across, rest = matrix
    first, last = (np.eye(part.shape[-1], dtype=part.dtype) + part for part in (within, rest))
    return ArrowRoot.of(arrow, first, across, last)


class ArrowRoot(NamedTuple):
    """The Cholesky factor of an `ArrowMatrix`, with the methods of `DenseRoot`. Its work is linear in the blocks."""

    arrow: Arrow
    inverses: Array
    """The inverse of each block's own factor."""
    links: Array
    """Those inverses times the entries between the block and the rest."""
    rest: DenseRoot
    """The factor of the Schur complement."""

    @classmethod
    def of(cls, arrow: Arrow, within: Array, across: Array, rest: Array) -> "ArrowRoot":
        xp = namespace(within)
        inverses = xp.linalg.inv(xp.linalg.cholesky(within))
        links = inverses @ across
        flat = links.reshape(-1, len(rest))
        return cls(arrow, inverses, links, DenseRoot.of(rest - flat.T @ flat))

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        xp = namespace(self.links, vector)
        own = vector[self.arrow.blocks]
        shared = vector[self.arrow.rest]
        if transposed:
            shared = self.rest.solve(shared, True)
            return self.arrow.joined(
                xp.sum(self.inverses * (own - self.links @ shared)[..., None], 1), shared
            )
        own = xp.sum(self.inverses * own[:, None], 2)
        return self.arrow.joined(own, self.rest.solve(shared - xp.tensordot(own, self.links, 2)))

    def transposed_times(self, vector: Array) -> Array:
        xp = namespace(self.links, vector)
        shared = vector[self.arrow.rest]
        own = xp.sum(xp.linalg.inv(self.inverses) * vector[self.arrow.blocks][..., None], 1)
        return self.arrow.joined(own + self.links @ shared, self.rest.transposed_times(shared))

    def log_determinant(self) -> Array:
        xp = namespace(self.inverses)
        return self.rest.log_determinant() - xp.log(xp.diagonal(self.inverses, 0, 1, 2)).sum()

    def variances(self) -> np.ndarray:
        through_rest = self.inverses.swapaxes(1, 2) @ self.links @ self.rest.inverse().T
        own = np.sum(self.inverses**2, axis=1) + np.sum(through_rest**2, axis=2)
        return np.asarray(self.arrow.joined(own, self.rest.variances()))
