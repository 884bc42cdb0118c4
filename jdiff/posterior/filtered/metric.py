"""A metric from draws and their gradients: the normal law that is nearest in Fisher's divergence (Seyboldt, 2024).

Its covariance is the geometric mean of the draws' covariance and the inverse of the gradients'. For a normal
posterior that is exact with few draws, however badly they mix.
"""

import numpy as np

MOST_DENSE = 500
"""Dimensions, beyond which the metric is diagonal."""
_PRIOR_DRAWS = 5.0
"""What the present metric is worth."""
_RIDGE = 0.25
"""Times the dimension over the number of draws. It keeps the directions that the draws have not explored as they
are."""


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def adapted(positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance, from arrays `(draw, dimension)` in coordinates of about unit size."""
    count, size = positions.shape
    if count < 2 * _PRIOR_DRAWS:
        return np.zeros(size), np.eye(size) if size <= MOST_DENSE else np.ones(size)
    spread, pull = ((count * part.var(0) + _PRIOR_DRAWS) for part in (positions, gradients))
    scale = (spread / pull) ** 0.25
    if size > MOST_DENSE:
        return positions.mean(0) + scale**2 * gradients.mean(0), scale
    ridge = _RIDGE * size / count * np.eye(size)
    spread, pull = (np.atleast_2d(np.cov(part.T)) + ridge for part in (positions / scale, gradients * scale))
    half, inverse = _power(pull, 0.5), _power(pull, -0.5)
    root = scale[:, None] * _power(inverse @ _power(half @ spread @ half, 0.5) @ inverse, 0.5)
    return positions.mean(0) + root @ (gradients.mean(0) @ root), root
