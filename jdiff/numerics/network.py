"""A small neural network, for a smooth function that is known only at some thousands of points."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import expit

from jdiff.numerics.arrays import Array, namespace

_UNITS = 24
_ITERATIONS = 40
_PRECISIONS = (4.0, 0.3)
"""Of normal priors on the weights into the hidden units, and on those into the output."""
_LEAST_ERROR = 0.3
"""No target is fitted more closely than this."""


class Network(NamedTuple):
    """One hidden layer of softplus units, beside a linear term."""

    inner: Array
    """`(unit, coordinate)`."""
    offsets: Array
    outer: Array
    linear: Array

    @classmethod
    def zero(cls, size: int) -> "Network":
        return cls(np.zeros((_UNITS, size)), np.zeros(_UNITS), np.zeros(_UNITS), np.zeros(size))

    def __call__(self, point: Array) -> Array:
        xp = namespace(point, self.outer)
        return xp.logaddexp(0.0, point @ self.inner.T + self.offsets) @ self.outer + point @ self.linear


def trained(points: np.ndarray, targets: np.ndarray, projection: np.ndarray) -> Network:
    """For `targets` at the rows of `points`, up to a constant. It sees a point only through the `projection`."""
    mean = points.mean(0)
    inputs = np.column_stack([(points - mean) @ projection.T, np.ones(len(points))])
    inner, outer, linear = _weights(inputs, targets - np.median(targets))
    whole = inner[:, :-1] @ projection
    return Network(whole, inner[:, -1] - whole @ mean, outer, linear[:-1] @ projection)


def _weights(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By Levenberg and Marquardt's method with Student errors. The last input is constant."""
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
        scale = max(1.48 * np.median(abs(left - np.median(left))), _LEAST_ERROR)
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
