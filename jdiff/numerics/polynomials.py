"""Polynomials in several variables."""

import itertools
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored


@cache
def exponents(variables: int, degree: int) -> np.ndarray:
    """Each monomial's degree in each variable, `(function, variable)`, in order of their total degree."""
    rows = (
        np.bincount(np.array(factors, int), minlength=variables)
        for total in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), total)
    )
    return np.array(list(rows))


def degree_of(variables: int, functions: int) -> int:
    """The least total degree at which there are so many monomials in so many variables."""
    return next(degree for degree in itertools.count() if math.comb(variables + degree, degree) >= functions)


def powers(points: np.ndarray, degree: int, along: int | None = None) -> np.ndarray:
    """The monomials at `points` `(point, variable)`, or their derivatives `along` a variable: `(point,
    function)`."""
    own = exponents(points.shape[1], degree)
    if along is None:
        return (points[:, None] ** own).prod(-1)
    lowered = np.maximum(own - np.eye(points.shape[1], dtype=int)[along], 0)
    return own[:, along] * (points[:, None] ** lowered).prod(-1)


def orthonormal(points: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials that are orthonormal over `points`, as weights of the monomials: `(polynomial, function)`.

    The matrix is lower triangular, so its leading blocks serve the lower degrees.
    """
    root = np.linalg.qr(powers(points, degree) / len(points) ** 0.5, mode="r")
    return np.tril(np.linalg.inv(root * np.sign(np.diag(root))[:, None]).T)


@jax.custom_jvp
def horner(weights: Array, points: Array) -> Array:
    """Polynomials by Horner's rule, `(polynomial, ...)`, at `points` `(variable, ...)`.

    `weights` `(polynomial, function)` are those of the monomials, in the order of `exponents`.
    """
    variables = len(points)
    degree = degree_of(variables, weights.shape[1])
    place = {tuple(row): i for i, row in enumerate(exponents(variables, degree).tolist())}
    columns = weights.T.reshape(*weights.shape[::-1], *[1] * (points.ndim - 1))

    def nested(chosen: tuple[int, ...]) -> Array:
        if len(chosen) == variables:
            return columns[place[chosen]]
        highest = degree - sum(chosen)
        total = nested((*chosen, highest))
        for power in reversed(range(highest)):
            total = total * points[len(chosen)] + nested((*chosen, power))
        return total

    return stored(jnp.broadcast_to(nested(()), (len(weights), *points.shape[1:])))


@cache
def _lowering(variables: int, degree: int) -> np.ndarray:
    """From weights to those of each partial derivative: `(variable, function, function of a degree less)`."""
    own = exponents(variables, degree)
    lowered = own - np.eye(variables, dtype=int)[:, None]
    return own.T[..., None] * (lowered[:, :, None] == exponents(variables, max(degree - 1, 0))).all(-1)


@horner.defjvp
def _horner_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivative as matrix products. Differentiating Horner's rule would take a separate sum for every weight."""
    weights, points = primals
    variables = len(points)
    degree = degree_of(variables, weights.shape[1])
    products = jnp.stack(
        [
            math.prod(x**k for x, k in zip(points, row, strict=True))
            for row in exponents(variables, degree).tolist()
        ]
    )
    lowering = _lowering(variables, degree).astype(weights.dtype)
    slopes = jnp.tensordot(weights @ lowering, products[: lowering.shape[2]], 1)
    change = jnp.tensordot(tangents[0], products, 1) + sum(
        slopes[i] * tangents[1][i] for i in range(variables)
    )
    return horner(weights, points), change
