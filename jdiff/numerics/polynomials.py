"""Products of Hermite polynomials in several variables, orthonormal under the standard normal law."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.polynomial import hermite_e

from jdiff.numerics.arrays import Array


@cache
def exponents(variables: int, degree: int) -> np.ndarray:
    """Each product's degree in each variable, `(function, variable)`, in order of their total degree."""
    rows = (
        np.bincount(np.array(factors, int), minlength=variables)
        for total in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), total)
    )
    return np.array(list(rows))


def degree_of(variables: int, functions: int) -> int:
    """The degree that has so many functions."""
    return next(degree for degree in itertools.count() if math.comb(variables + degree, degree) >= functions)


@cache
def to_powers(variables: int, degree: int) -> np.ndarray:
    """From weights of the Hermite products to those of the plain powers with the same `exponents`."""
    table = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        table[k, : k + 1] = hermite_e.herme2poly(np.eye(k + 1)[k]) / math.sqrt(math.factorial(k))
    own = exponents(variables, degree)
    return table[own[:, None], own].prod(-1)


def design(points: np.ndarray, degree: int, along: int | None = None) -> np.ndarray:
    """The functions at `points` `(point, variable)`, or their derivatives `along` a variable: `(point, function)`."""
    variables = points.shape[1]
    own = exponents(variables, degree)
    if along is None:
        powers = (points[:, None] ** own).prod(-1)
    else:
        lowered = np.maximum(own - np.eye(variables, dtype=int)[along], 0)
        powers = own[:, along] * (points[:, None] ** lowered).prod(-1)
    return powers @ to_powers(variables, degree).T


def horner(weights: Array, points: Array) -> Array:
    """Sums of plain powers, with `weights` `(sum, function)`, at `points` `(variable, ...)`: `(sum, ...)`."""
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

    return nested(())
