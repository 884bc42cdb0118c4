"""A metric from draws and their gradients: the normal law that is nearest in Fisher's divergence (Seyboldt, 2024).

Its covariance is the geometric mean of the draws' covariance and the inverse of the gradients'. For a normal
posterior that is exact with few draws, however badly they mix.

BlackJAX supplies the NUTS that uses it, and has the same estimator as `metric_estimators.fisher_score_low_rank`. That
returns an inverse mass matrix for one kernel, with eigenvalues between 1/2 and 2 set to one, and hardly any shrinkage
by default. Here the metric is a change of variables, which needs the mean and a root, so that it composes with
`marginals` and differs between modes. It is also computed once, in NumPy, with nothing to compile.
"""

import jax
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array
from jdiff.numerics.roots import ArrowMatrix
from jdiff.posterior import laplace
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.runtime.compiling import program

MOST_DENSE = 500
"""The dimension beyond which the metric is diagonal. A pilot run has far fewer draws, and so could show little of a
dense one."""
_PRIOR_DRAWS = 5.0
"""The number of draws that the present metric counts as, when the variances are shrunk toward it."""
_RIDGE = 0.25
"""Times the dimension over the number of draws. It keeps the directions that the draws have not explored as they
are."""


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def balancing_root(of_draws: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
    """The symmetric change of variables under which these two covariances are the same."""
    half, inverse = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    return _power(inverse @ _power(half @ of_draws @ half, 0.5) @ inverse, 0.5)


def adapted(positions: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance, from arrays `(draw, dimension)` in coordinates of about unit size."""
    count, size = positions.shape
    if count < 2 * _PRIOR_DRAWS:
        return np.zeros(size), np.eye(size) if size <= MOST_DENSE else np.ones(size)
    of_draws, of_gradients = ((count * part.var(0) + _PRIOR_DRAWS) for part in (positions, gradients))
    scale = (of_draws / of_gradients) ** 0.25
    if size > MOST_DENSE:
        return positions.mean(0) + scale**2 * gradients.mean(0), scale
    ridge = _RIDGE * size / count * np.eye(size)
    of_draws, of_gradients = (
        np.atleast_2d(np.cov(part.T)) + ridge for part in (positions / scale, gradients * scale)
    )
    root = scale[:, None] * balancing_root(of_draws, of_gradients)
    return positions.mean(0) + root @ (gradients.mean(0) @ root), root


def _dense(whitening: Hierarchical) -> Array:
    assert not isinstance(whitening.hessian, ArrowMatrix)
    return whitening.hessian


def misfit(whitening: Hierarchical, coefficients: np.ndarray, values: np.ndarray) -> float:
    """The spread, over draws, of what the log-likelihood's `values` have on top of the whitening's quadratic."""
    return float(
        np.std(values - np.sum((whitening.linear - coefficients @ _dense(whitening) / 2) * coefficients, 1))
    )


def refitted(
    whitening: Hierarchical, root: np.ndarray, coefficients: np.ndarray, slopes: np.ndarray
) -> Hierarchical:
    """With the quadratic that best fits the log-likelihood's `slopes` at some draws, by ridge regression.

    As a scale of the prior falls, the coefficients can move by many of their standard deviations, over which the
    curvature at the mode no longer holds. `root` is a square root of their covariance at the mode.
    """
    centre = coefficients.mean(0)
    moves = np.linalg.solve(root, (coefficients - centre).T).T
    residuals = (slopes - slopes.mean(0) + (coefficients - centre) @ _dense(whitening)) @ root
    spreads, axes = np.linalg.eigh(moves.T @ moves + _RIDGE * len(centre) * np.eye(len(centre)))
    products = axes.T @ moves.T @ residuals @ axes
    axes = np.linalg.solve(root.T, axes)
    change = -axes @ ((products + products.T) / (spreads[:, None] + spreads)) @ axes.T
    hessian = laplace.positive(_dense(whitening) + change, 0.0, whitening.prior.scales(whitening.hyper_mean))
    return whitening._replace(hessian=hessian, linear=slopes.mean(0) + hessian @ centre)


def _in_whitening(
    _: None, whitening: Hierarchical, coefficients: Array, hyper: Array, slopes: Array
) -> tuple[Array, Array]:
    def one(draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own_coefficients, own_hyper, slope = draw

        def density(position: Array) -> Array:
            point = whitening.constrain(position)
            return slope @ point.coefficients + point.log_weight

        position = whitening.unconstrain(Point(own_coefficients, own_hyper))
        return position, jax.grad(density)(position)

    return lax.map(one, (coefficients, hyper, slopes))


def in_whitening(
    whitening: Hierarchical, coefficients: np.ndarray, hyper: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of some draws in that whitening, and the log-posterior's gradients there.

    `slopes` are the log-likelihood's gradients in the coefficients. Each array has a first axis of draws.
    """
    arguments = whitening, coefficients, hyper, slopes
    return jax.device_get(program(_in_whitening, None, *arguments)(*arguments))
