"""Square roots `L L'` of precision matrices: dense ones, and those with an arrow's shape."""

from typing import Any, NamedTuple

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
        linalg: Any = scipy.linalg if namespace(self.lower, vector) is np else jax.scipy.linalg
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
    """Where a symmetric matrix can be non-zero, if it has small blocks that meet each other only through the rest."""

    blocks: Array
    """The indices of each: `(block, k)`."""
    rest: Array

    @classmethod
    def of(cls, blocks: np.ndarray, size: int) -> "Arrow":
        return cls(blocks, np.setdiff1d(np.arange(size), blocks))

    def parts(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Within each block `(block, k, k)`, from each to the rest `(block, k, rest)`, and within the rest."""
        rows = self.blocks[..., None]
        return (
            matrix[rows, self.blocks[:, None]],
            matrix[rows, self.rest],
            matrix[self.rest[:, None], self.rest],
        )

    def whole(self, within: np.ndarray, across: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The inverse of `parts`, on the host."""
        rows = self.blocks[..., None]
        matrix = np.zeros((self.blocks.size + len(self.rest),) * 2)
        matrix[rows, self.blocks[:, None]] = within
        matrix[rows, self.rest] = matrix[self.rest, rows] = across
        matrix[self.rest[:, None], self.rest] = rest
        return matrix

    def joined(self, in_blocks: Array, in_rest: Array) -> Array:
        """One vector from its two parts."""
        xp = namespace(in_blocks, in_rest)
        values = xp.concatenate([in_blocks.ravel(), in_rest])
        places = xp.concatenate([self.blocks.ravel(), self.rest])
        return values[np.argsort(places)] if xp is np else xp.zeros_like(values).at[places].set(values)


class ArrowRoot(NamedTuple):
    """Cholesky's factor with the blocks taken first. Its work grows only as their number does."""

    arrow: Arrow
    inverses: Array
    """Of each block's own factor."""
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
        return self.arrow.joined(own, self.rest.variances())
