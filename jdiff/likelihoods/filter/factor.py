"""The volatility factor in the filter.

Its standardised logarithm `g` is kept by three cumulants. Its value at the start, its mean over the step, its value
at the end and the step's own standardised shock are jointly normal but for that skewness, with the covariances of an
Ornstein-Uhlenbeck process in continuous time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.filter.mixture import Components, JointlyNormal
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.sde.process import VolatilityFactor

_MOST_BEND = 0.25
"""The nodes' quadratic map turns back within their range beyond this."""
_WIDEST = 7.0
"""Of the logarithm of a node's scale. The outermost of many have no weight, and could overflow single precision."""
_LEAST_VARIANCE = 1e-6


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
            jnp.exp(jnp.clip(sd * (away - sd * variance), -_WIDEST, _WIDEST)) * lax.rsqrt(1 + correction**2),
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

    def mixture(self, inherited: Array, noise: Array) -> Components:
        """Over the nodes, from the two parts of the state's covariance. The factor's end and start follow."""
        levels, step, push = self.levels, self.step, self.with_shock
        own = stored(noise - levels.explained * matrices.outer(push, push))
        shift = push[:, None] * (levels.scale * levels.shock)
        if self.with_start is None:
            covariance = inherited[:, :, None] + own[:, :, None] * levels.scale**2
        else:
            slope = stored(self.with_start * (step.mean_persistence / levels.variance))
            across = matrices.outer(slope, push) * step.mean_with_shock
            rest, across = stored(
                (inherited - matrices.outer(slope, slope) * levels.variance, across + across.swapaxes(0, 1))
            )
            covariance = rest[:, :, None] * self.past**2 + levels.scale * (
                own[:, :, None] * levels.scale - across[:, :, None] * self.past
            )
            shift += slope[:, None] * levels.away
        end, start = self._ratios()
        followers = (
            self._follower(step.persistence, end, step.end_with_shock),
            self._follower(1.0, start, 0.0),
        )
        return Components(levels.weight, shift[:, None], covariance[:, :, None], followers)

    def _ratios(self) -> tuple[Array, Array]:
        """The regressions of the factor's end, and of its start, on its mean level."""
        g, step = self.start, self.step
        unit = step.mean_persistence / self.levels.variance
        return stored((unit * (step.persistence * (g.variance - 1) + 1), unit * g.variance))

    def _follower(self, slope: Array, ratio: Array, with_shock: Array) -> JointlyNormal:
        """A value of the factor that has this `slope` in its start, and this covariance with the shock."""
        levels = self.levels
        covariance = (
            stored(self.with_shock * (with_shock - ratio * self.step.mean_with_shock))[:, None] * levels.scale
        )
        if self.with_start is not None:
            covariance += (
                stored(self.with_start * (slope - ratio * self.step.mean_persistence))[:, None] * self.past
            )
        return stored(JointlyNormal((ratio * levels.away)[None], covariance[:, None]))

    def updated(
        self, mixture: Components, read: int, shares: list[Array], state: tuple[Array, Array] | None
    ) -> tuple[Cumulants, Array | None, tuple[Array, Array, Array]]:
        """Given a reading of the component `read`, whose `shares` are the derivatives of its density over that.

        `state` holds the state's expected move times the first of them, and times the second. Returns the factor at
        the end, its covariance with the state, and the mean, the variance and that covariance of the factor at the
        start.
        """
        g, spread, persistence = self.start, self.levels.variance, self.step.persistence
        (a, with_state), (c, earlier) = mixture.followers
        b, d = with_state[read], earlier[read]
        (end_gained, both_gained), (_, start_gained) = mixture.gained or ((0.0, 0.0), (0.0, 0.0))

        def by_node(terms: Array) -> Array:
            """Summed over the counts of jumps, if the followers are the same for all."""
            return stored(terms.sum(-3, keepdims=True)) if len(a) == 1 else terms

        def total(terms: Array) -> Array:
            return stored(terms.sum((-3, -2)))

        s0, s1, s2, s3 = map(by_node, shares)
        ratio, back = self._ratios()
        mean = total(a * s0 + b * s1)
        square = total(a * (a * s0 + 2 * b * s1) + b**2 * s2)
        cube = total(a**2 * (a * s0 + 3 * b * s1) + b**2 * (3 * a * s2 + b * s3))
        if mixture.gained:
            square += total(end_gained * s0)
            cube += 3 * total(end_gained * (a * s0 + b * s1))
        variance = square - mean**2 + 1 + persistence**2 * (g.variance - 1) - ratio**2 * spread
        third = cube - mean * (3 * square - 2 * mean**2)
        after = Cumulants(persistence * g.mean + mean, jnp.maximum(variance, 0.0), third)
        shared = None
        if state is not None:
            moved, onward = map(by_node, state)
            shared = total(with_state * s0 + (a - mean) * moved + b * onward)

        change = total(c * s0 + d * s1)
        own = total(c * (c * s0 + 2 * d * s1) + d**2 * s2 + start_gained * s0) - change**2
        both = total((a * c + both_gained) * s0 + (a * d + b * c) * s1 + b * d * s2) - mean * change
        own += g.variance - back**2 * spread
        return after, shared, (g.mean + change, own, both + persistence * g.variance - back * ratio * spread)
