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

from jdiff.diffusion.process import Process, VolatilityFactor
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored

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


class Components(NamedTuple):
    """Of the mixture. The last three axes of each array are `(count, node, lane)`, or broadcast to those."""

    weight: Array
    shift: Array
    """Of the mean."""
    covariance: Array


def with_jumps(
    mixture: Components, process: Process, counts: Counts, unit: Array, left: Array, gain: Array
) -> Components:
    """`left` is what remains on average of a unit jump, and `gain` what remains of one at the step's start."""
    assert process.jumps is not None
    mean, sd = process.jumps.mean * unit, process.jumps.sd * unit
    fading = gain - matrices.identity(gain[:, None])[0]
    square = matrices.outer(left, left)
    each = sd**2 * square + (mean**2 + sd**2) * matrices.outer(fading, fading) / 12
    added = each[:, :, None] * counts.mean + (mean**2 * square)[:, :, None] * counts.variance
    shift = ((mean * left)[:, None] * counts.mean)[:, :, None]
    return Components(
        mixture.weight * counts.probability[:, None],
        shift if mixture.shift is None else mixture.shift + shift,
        mixture.covariance + stored(added)[:, :, :, None],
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


def past_scale(sd: Array, g: Cumulants, step: FactorStep, levels: Levels) -> Array:
    """The factor that each node implies for the step's start, over its root mean square."""
    scale = jnp.exp(levels.away * (sd * step.mean_persistence * g.variance / levels.variance))
    return stored(scale * lax.rsqrt(jnp.sum(levels.weight * scale**2, 0)))


class Coupling(NamedTuple):
    """How the state at the end of a step goes with the factor. Its covariances are `(component, lane)`."""

    start: Cumulants
    step: FactorStep
    levels: Levels
    with_shock: Array
    """Of the step's own noise, at the factor's root mean square, with the standardised shock."""
    with_start: Array | None
    """Of what the state inherits, with the factor at the start."""
    past: Array = 1.0
    """At each node, the factor on the size of what the state inherits."""

    def given_levels(self, inherited: Array, noise: Array) -> tuple[Array, Array]:
        """At each node, the shift of the state's mean and its covariance, from the two parts of the latter."""
        levels, step, push = self.levels, self.step, self.with_shock
        own = stored(noise - levels.explained * matrices.outer(push, push))
        shift = push[:, None] * (levels.scale * levels.shock)
        if self.with_start is None:
            return shift, inherited[:, :, None] + own[:, :, None] * levels.scale**2
        slope = stored(self.with_start * (step.mean_persistence / levels.variance))
        across = matrices.outer(slope, push) * step.mean_with_shock
        rest, across = stored(
            (inherited - matrices.outer(slope, slope) * levels.variance, across + across.swapaxes(0, 1))
        )
        covariance = rest[:, :, None] * self.past**2 + levels.scale * (
            own[:, :, None] * levels.scale - across[:, :, None] * self.past
        )
        return shift + slope[:, None] * levels.away, covariance

    def _regressed(self, slope: Array, with_mean: Array, with_shock: Array) -> tuple[Array, Array, Array]:
        """For a value of the factor that has this `slope` in its start, and these covariances.

        Its regression on the mean level, and at each node its expected distance and its covariance with the state.
        """
        levels = self.levels
        ratio = with_mean / levels.variance
        covariance = (
            stored(self.with_shock * (with_shock - ratio * self.step.mean_with_shock))[:, None] * levels.scale
        )
        if self.with_start is not None:
            covariance += (
                stored(self.with_start * (slope - ratio * self.step.mean_persistence))[:, None] * self.past
            )
        return stored((ratio, ratio * levels.away, covariance))

    def updated(
        self, read: int, shares: list[Array], state: tuple[Array, Array] | None
    ) -> tuple[Cumulants, Array | None, tuple[Array, Array, Array]]:
        """Given a reading of the component `read`, whose `shares` are the derivatives of its density over that.

        `state` holds the state's expected move times the first of them, and times the second. Returns the factor at
        the end, its covariance with the state, and the mean, the variance and that covariance of the factor at the
        start.
        """
        g, step, spread = self.start, self.step, self.levels.variance
        s0, s1, s2, s3 = stored([share.sum(0) for share in shares])
        first, persistence = step.mean_persistence, step.persistence
        ratio, a, with_state = self._regressed(
            persistence, first * (persistence * (g.variance - 1) + 1), step.end_with_shock
        )
        b = with_state[read]
        mean, square, cube = stored(
            (
                (a * s0 + b * s1).sum(0),
                (a * (a * s0 + 2 * b * s1) + b**2 * s2).sum(0),
                (a**2 * (a * s0 + 3 * b * s1) + b**2 * (3 * a * s2 + b * s3)).sum(0),
            )
        )
        variance = square - mean**2 + 1 + persistence**2 * (g.variance - 1) - ratio**2 * spread
        third = cube - mean * (3 * square - 2 * mean**2)
        after = Cumulants(persistence * g.mean + mean, jnp.maximum(variance, 0.0), third)
        shared = None
        if state is not None:
            moved, onward = stored([part.sum(1) for part in state])
            shared = (with_state * s0 + (a - mean) * moved + b * onward).sum(1)

        back, c, with_state = self._regressed(1.0, first * g.variance, 0.0)
        d = with_state[read]
        change = (c * s0 + d * s1).sum(0)
        own = (c * (c * s0 + 2 * d * s1) + d**2 * s2).sum(0) - change**2 + g.variance - back**2 * spread
        both = (a * c * s0 + (a * d + b * c) * s1 + b * d * s2).sum(0) - mean * change
        return after, shared, (g.mean + change, own, both + persistence * g.variance - back * ratio * spread)
