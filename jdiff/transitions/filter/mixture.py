"""The mixture that a step is: over the number of its jumps, and over the volatility factor's mean level through it.

Given both, the step is normal. The factor's standardised logarithm `g` is kept by three cumulants. Its value at the
start, its mean over the step, its value at the end and the step's own standardised shock are jointly normal but for
that skewness, with the covariances of an Ornstein-Uhlenbeck process in continuous time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.process import VolatilityFactor
from jdiff.numerics.arrays import Array

_TAIL_TERMS = 10
_MOST_BEND = 0.25
"""The nodes' quadratic map turns back within their range beyond this."""
_LEAST_VARIANCE = 1e-6


class Counts(NamedTuple):
    """The numbers of jumps in a step, along the first axis. The last stands for all higher ones too."""

    probability: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, expected: Array, most: int) -> "Counts":
        exact = [jnp.exp(-expected) * expected**k / math.factorial(k) for k in range(most + 1)]
        # One less the others would lose the digits of a small tail, so that is summed as a series.
        is_rare = expected < most / 2
        rare = jnp.where(is_rare, expected, 0.0)
        over_first = jnp.ones_like(expected)
        for k in range(_TAIL_TERMS + most // 2, 0, -1):
            over_first = 1 + over_first * rare / (most + k)
        common = jnp.where(is_rare, 1.0, 1 - sum(exact[:-1]))
        excess = most * jnp.where(is_rare, 1 / over_first, exact[-1] / common)
        zero = jnp.zeros_like(expected)
        return cls(
            jnp.stack([*exact[:-1], jnp.where(is_rare, exact[-1] * over_first, common)]),
            jnp.stack([*(zero + k for k in range(most)), expected + excess]),
            jnp.stack([*[zero] * most, jnp.maximum(expected + excess * (most - expected - excess), 0.0)]),
        )


class Cumulants(NamedTuple):
    mean: Array
    variance: Array
    third: Array


class FactorStep(NamedTuple):
    """How `g` moves over a step, given its start."""

    persistence: Array
    mean_persistence: Array
    """The slope of its mean over the step in its start."""
    mean_variance: Array
    mean_with_shock: Array
    end_with_shock: Array
    """These two are covariances."""

    @classmethod
    def of(cls, factor: VolatilityFactor, dt: Array) -> "FactorStep":
        u = dt / factor.time
        is_short = u < 0.1
        safe = jnp.where(is_short, 1.0, u)
        series = 1 / 2 - u * (1 / 6 - u * (1 / 24 - u * (1 / 120 - u * (1 / 720 - u / 5040))))
        second = jnp.where(is_short, series, (jnp.exp(-safe) - 1 + safe) / safe**2)
        first = 1 - u * second
        push = factor.leverage * jnp.sqrt(2 * dt) * lax.rsqrt(factor.time)
        return cls(1 - u * first, first, 2 * second - first**2, push * second, push * first)


class Levels(NamedTuple):
    """Gauss-Hermite nodes for the mean of `g` over a step. Arrays are `(node, lane)` or `(lane,)`."""

    weight: Array
    away: Array
    """From the expected mean."""
    variance: Array
    """Of that."""
    log_rms: Array
    """Of the factor through the step."""
    scale: Array
    """The factor at each node, over its root mean square."""
    shock: Array
    """The mean of the step's standardised shock at each node, less Ito's correction."""
    explained: Array
    """The share of the shock's variance that the node accounts for."""

    @classmethod
    def of(cls, sd: Array, g: Cumulants, step: FactorStep, count: int) -> "Levels":
        roots, weights = (a[:, None].astype(g.mean.dtype) for a in np.polynomial.hermite_e.hermegauss(count))
        first = step.mean_persistence
        variance = first**2 * g.variance + step.mean_variance + _LEAST_VARIANCE
        root = lax.rsqrt(variance)
        bend = g.third * (first * root) ** 3 / 6
        bend *= lax.rsqrt(1 + (bend / _MOST_BEND) ** 2)
        away = (roots + bend * (roots**2 - 1)) * (variance * root * lax.rsqrt(1 + 2 * bend**2))
        correction = sd * step.mean_with_shock
        return cls(
            weights / weights.sum(),
            away,
            variance,
            sd * first * g.mean + sd**2 * (1 + first**2 * (g.variance - 1)),
            jnp.exp(sd * (away - sd * variance)) * lax.rsqrt(1 + correction**2),
            away * (step.mean_with_shock * root**2) - correction,
            (step.mean_with_shock * root) ** 2,
        )

    def regression(self, with_mean: Array, with_shock: Array, step: FactorStep) -> tuple[Array, Array]:
        """For a variable with these covariances: its slopes in `away`, and in what that leaves of the shock."""
        slope = with_mean / self.variance
        return slope, (with_shock - slope * step.mean_with_shock) / (1 - self.explained)
