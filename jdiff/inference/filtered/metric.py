"""A metric from draws and their gradients: the normal law that is nearest in Fisher's divergence (Seyboldt, 2024).

Its covariance is the geometric mean of the draws' covariance and the inverse of the gradients'. For a normal
posterior that is exact with few draws, however badly they mix.
"""

from typing import Any

import jax
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array
from jdiff.posterior import laplace
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.runtime.compiling import program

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


def misfit(whitening: Hierarchical, coefficients: np.ndarray, values: np.ndarray) -> float:
    """The spread, over draws, of what the log-likelihood's `values` have on top of the whitening's quadratic."""
    return float(
        np.std(values - np.sum((whitening.linear - coefficients @ whitening.hessian / 2) * coefficients, 1))
    )


def refitted(
    whitening: Hierarchical, root: np.ndarray, coefficients: np.ndarray, slopes: np.ndarray
) -> Hierarchical:
    """With the quadratic that best fits the log-likelihood's `slopes` at some draws, by ridge regression.

    As a scale of the prior falls, the coefficients can move by many of their standard deviations, over which the
    curvature at the mode no longer holds. `root` is one of their covariance at the mode.
    """
    centre = coefficients.mean(0)
    moves = np.linalg.solve(root, (coefficients - centre).T).T
    misses = (slopes - slopes.mean(0) + (coefficients - centre) @ whitening.hessian) @ root
    spreads, axes = np.linalg.eigh(moves.T @ moves + _RIDGE * len(centre) * np.eye(len(centre)))
    products = axes.T @ moves.T @ misses @ axes
    axes = np.linalg.solve(root.T, axes)
    change = -axes @ ((products + products.T) / (spreads[:, None] + spreads)) @ axes.T
    hessian = laplace.positive(whitening.hessian + change, 0.0, whitening.prior.scales(whitening.hyper_mean))
    return whitening._replace(hessian=hessian, linear=slopes.mean(0) + hessian @ centre)


def _seen(_: None, whitening: Any, points: Point, slopes: Array) -> tuple[Array, Array]:
    def one(given: tuple[Point, Array]) -> tuple[Array, Array]:
        def density(position: Array) -> Array:
            point = whitening.constrain(position)
            return given[1] @ point.coefficients + point.log_weight

        position = whitening.unconstrain(given[0])
        return position, jax.grad(density)(position)

    return lax.map(one, (points, slopes))


def seen_through(whitening: Any, points: Point, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of some draws in that whitening, and the log-posterior's gradients there."""
    return jax.device_get(program(_seen, None, whitening, points, slopes)(whitening, points, slopes))
