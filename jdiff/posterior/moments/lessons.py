"""Mending a guide with what its chains have found.

Every move that a chain proposes shows how far the guide misses the likelihood there. A small network is fitted to
those misses, and added to the guide. It only steers: the likelihood still accepts or refuses each move.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import expit

from jdiff.numerics.arrays import Array, namespace
from jdiff.transitions.protocol import robust_spread

_DIRECTIONS = 24
"""Of the coefficients, that the network sees."""
_UNITS = 24
_ITERATIONS = 40
_PRECISIONS = (4.0, 0.3)
"""Of normal priors on the weights into the hidden units, and on those into the output."""
_FARTHEST = 60.0
"""A miss so far from the usual one is from a place where no chain goes."""
_LEAST_ERROR = 0.3
"""No miss is fitted more closely than this, since a smaller one hardly slows a chain."""


class Network(NamedTuple):
    """One hidden layer of softplus units, beside a linear term."""

    inner: Array
    """`(unit, coefficient)`."""
    offsets: Array
    outer: Array
    linear: Array

    @classmethod
    def zero(cls, size: int) -> "Network":
        return cls(np.zeros((_UNITS, size)), np.zeros(_UNITS), np.zeros(_UNITS), np.zeros(size))

    def __call__(self, coefficients: Array) -> Array:
        xp = namespace(coefficients, self.outer)
        return (
            xp.logaddexp(0.0, coefficients @ self.inner.T + self.offsets) @ self.outer
            + coefficients @ self.linear
        )


def learned(coefficients: np.ndarray, misses: np.ndarray, information: np.ndarray, last: int) -> Network:
    """The network for `misses` at these rows of `coefficients`.

    It sees the `last` so many coefficients, and the directions in which the likelihood has most `information`.
    """
    usual = np.median(misses[np.isfinite(misses)])
    is_near = abs(misses - usual) < _FARTHEST
    points = coefficients[is_near]
    mean = points.mean(0)
    size = len(mean)
    correlation = np.atleast_2d(np.corrcoef(points.T)) + 1e-9 * np.eye(size)
    root = points.std(0)[:, None] * np.linalg.cholesky(correlation)
    informed = np.linalg.eigh(root.T @ information @ root)[1][:, ::-1]
    axes = np.linalg.qr(np.hstack([root.T[:, size - last :], informed]))[0][:, :_DIRECTIONS]
    projection = axes.T @ np.linalg.inv(root)
    inputs = np.column_stack([(points - mean) @ projection.T, np.ones(len(points))])
    inner, outer, linear = _trained(inputs, misses[is_near] - usual)
    whole = inner[:, :-1] @ projection
    return Network(whole, inner[:, -1] - whole @ mean, outer, linear[:-1] @ projection)


def _trained(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, by Levenberg and Marquardt's method with Student errors. The last input is constant."""
    count, width = inputs.shape
    sizes = [_UNITS * width, _UNITS, width]
    precision = np.repeat([_PRECISIONS[0], _PRECISIONS[1], _PRECISIONS[1]], sizes)
    weights = np.repeat([0.15, 0.3, 0.0], sizes) * np.random.default_rng(0).standard_normal(sum(sizes))

    def parts(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inner, outer, linear = np.split(weights, np.cumsum(sizes)[:-1])
        return inner.reshape(_UNITS, width), outer, linear

    def errors(weights: np.ndarray) -> np.ndarray:
        inner, outer, linear = parts(weights)
        return targets - np.logaddexp(0.0, inputs @ inner.T) @ outer - inputs @ linear

    def loss(weights: np.ndarray, scale: float) -> float:
        return 2.5 * np.log1p((errors(weights) / scale) ** 2 / 4).sum() + precision @ weights**2 / 2

    damping = 1.0
    for _ in range(_ITERATIONS):
        inner, outer, _ = parts(weights)
        left = errors(weights)
        scale = max(robust_spread(left), _LEAST_ERROR)
        trust = np.sqrt(1.25 / (scale**2 + left**2 / 4))
        sums = inputs @ inner.T
        of_inner = (outer * expit(sums))[:, :, None] * inputs[:, None]
        jacobian = trust[:, None] * np.hstack([of_inner.reshape(count, -1), np.logaddexp(0.0, sums), inputs])
        curvature = jacobian.T @ jacobian
        slope = jacobian.T @ (trust * left) - precision * weights
        present = loss(weights, scale)
        for _ in range(8):
            damped = scipy.linalg.cho_factor(curvature + np.diag(precision + damping))
            trial = weights + scipy.linalg.cho_solve(damped, slope)
            if loss(trial, scale) < present:
                weights = trial
                damping = max(damping / 3, 0.1)
                break
            damping *= 4
    return parts(weights)
