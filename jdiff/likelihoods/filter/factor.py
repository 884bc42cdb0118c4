"""Stochastic volatility in the filter.

The factor `exp(sd g)` multiplies the noise, where `g` is a standardised Ornstein-Uhlenbeck process. The filter keeps
three cumulants of `g`. A step involves four scalars, which are jointly normal but for that skewness:

    g0, g1    the values of `g` at the step's start and at its end,
    G         the mean of `g` over the step, which sets the step's volatility,
    e         the step's standardised shock, which leverage correlates with `g`.

Gauss-Hermite quadrature integrates over `G`. Each node is a component of the Gaussian sum, within which the state,
`g0` and `g1` are jointly normal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.filter.mixture import Auxiliary, GaussianSum
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.numerics.storing import stored
from jdiff.sde.process import VolatilityFactor

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_QUADRATIC = 0.25
"""A cap on `c` in the nodes' map `z + c (z^2 - 1)`. The map turns back at `z = -1 / (2 c)`, which this keeps more
than two standard deviations out."""
_MOST_LOG_SCALE = 7.0
"""A cap on the logarithm of a node's factor, which is then about a thousand. The outermost of many nodes have no
weight, and could otherwise overflow single precision."""
_LEAST_VARIANCE = 1e-6
"""Added to `Var(G)`, which is divided by. It is negligible beside the stationary variance of one."""
_SERIES_BELOW = 0.1
"""For a shorter step, in the factor's times, `exp(-u) - 1 + u` loses digits. Its series there errs by under 1e-10."""


class Cumulants(NamedTuple):
    """Of `g`."""

    mean: Float[Array, "*run block"]
    variance: Float[Array, "*run block"]
    third: Float[Array, "*run block"]


class FactorAtStart(NamedTuple):
    """The posterior of `g0`, given the observation at the step's end. The smoother needs it."""

    mean: Float[Array, "*run block"]
    variance: Float[Array, "*run block"]
    covariance_with_end: Float[Array, "*run block"]


class FactorStep(NamedTuple):
    """The exact law of `g1`, `G` and `e`, given `g0`. Below, `u` is the step's length over the factor's time."""

    persistence: Float[Array, " block"]
    """`E[g1 | g0] / g0 = exp(-u)`."""
    mean_persistence: Float[Array, " block"]
    """`E[G | g0] / g0 = (1 - exp(-u)) / u`."""
    mean_variance: Float[Array, " block"]
    """`Var(G | g0)`."""
    mean_with_shock: Float[Array, " block"]
    """`Cov(G, e)`."""
    end_with_shock: Float[Array, " block"]
    """`Cov(g1, e)`."""

    @classmethod
    def of(cls, factor: VolatilityFactor, dt: Array) -> FactorStep:
        u = dt / factor.time
        # phi2 = (exp(-u) - 1 + u) / u^2, and phi1 = (1 - exp(-u)) / u.
        is_short = u < _SERIES_BELOW
        safe = jnp.where(is_short, 1.0, u)
        series = 1 / 2 - u * (1 / 6 - u * (1 / 24 - u * (1 / 120 - u * (1 / 720 - u / 5040))))
        phi2 = jnp.where(is_short, series, (jnp.exp(-safe) - 1 + safe) / safe**2)
        phi1 = 1 - u * phi2
        # leverage sqrt(2 u) is the covariance of e with the noise that drives g.
        with_shock = factor.leverage * jnp.sqrt(2 * dt) * lax.rsqrt(factor.time)
        return cls(1 - u * phi1, phi1, 2 * phi2 - phi1**2, with_shock * phi2, with_shock * phi1)


class FactorNodes(NamedTuple):
    """Gauss-Hermite quadrature for the prior of `G`."""

    weight: Float[Array, "node 1"]
    deviation: Float[Array, "node block"]
    """`G - E[G]` at each node."""
    variance: Float[Array, " block"]
    """`Var(G)`."""
    log_rms: Float[Array, " block"]
    """The logarithm of the factor's root mean square through the step."""
    scale: Float[Array, "node block"]
    """The factor at each node, over its root mean square."""
    shock: Float[Array, "node block"]
    """`E[e | G]`, less Ito's correction."""
    explained: Float[Array, " block"]
    """`Corr(e, G)^2`, the share of the shock's variance that `G` accounts for."""

    @classmethod
    def of(cls, sd: ArrayLike, start: Cumulants, step: FactorStep, count: int) -> FactorNodes:
        z, weights = (a[:, None].astype(start.mean.dtype) for a in np.polynomial.hermite_e.hermegauss(count))
        slope = step.mean_persistence
        # Var(G) = slope^2 Var(g0) + Var(G | g0).
        variance = slope**2 * start.variance + step.mean_variance + _LEAST_VARIANCE
        inverse_sd = lax.rsqrt(variance)
        # The Cornish-Fisher map z + c (z^2 - 1), with c = skewness / 6, has the variance 1 + 2 c^2.
        c = start.third * (slope * inverse_sd) ** 3 / 6
        c *= lax.rsqrt(1 + (c / _MOST_QUADRATIC) ** 2)
        deviation = (z + c * (z**2 - 1)) * (variance * inverse_sd * lax.rsqrt(1 + 2 * c**2))
        # With leverage, exp(sd G) e has a mean, which an Ito integral does not.
        ito = sd * step.mean_with_shock
        return cls(
            weight=weights / weights.sum(),
            deviation=deviation,
            variance=variance,
            log_rms=sd * slope * start.mean + sd**2 * (1 + slope**2 * (start.variance - 1)),
            scale=jnp.exp(jnp.clip(sd * (deviation - sd * variance), -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
            * lax.rsqrt(1 + ito**2),
            shock=deviation * (step.mean_with_shock * inverse_sd**2) - ito,
            explained=(step.mean_with_shock * inverse_sd) ** 2,
        )

    def scale_at_start(self, sd: ArrayLike, start: Cumulants, step: FactorStep) -> Array:
        """`exp(sd E[g0 | G])` at each node, over its root mean square."""
        scale = jnp.exp(self.deviation * (sd * step.mean_persistence * start.variance / self.variance))
        return stored(scale * lax.rsqrt(jnp.sum(self.weight * scale**2, 0)))


class Coupling(NamedTuple):
    """The joint prior of the factor and of the state at a step's end, `A x + q` plus a constant."""

    start: Cumulants
    step: FactorStep
    nodes: FactorNodes
    with_shock: Float[Array, "state block"]
    """`Cov(q, e)`, with the process noise `q` at the factor's root mean square."""
    with_start: Float[Array, "state block"] | None
    """`Cov(A x, g0)`. None if `x` is known exactly."""
    propagated_scale: Float[Array, "node block"] | float = 1.0
    """The factor by which each node scales the standard deviation of `A x`."""

    def mixture(self, propagated: Array, process_noise: Array) -> GaussianSum:
        """The state given `G` at each node, from `A P A'` and `Q`. The auxiliaries are `g1` and `g0`."""
        nodes, step, with_shock = self.nodes, self.step, self.with_shock
        # Cov(q | G) and E[q | G]. Each node then scales q.
        noise = stored(process_noise - nodes.explained * matrices.outer(with_shock, with_shock))
        shift = with_shock[:, None] * (nodes.scale * nodes.shock)
        if self.with_start is None:
            covariance = propagated[:, :, None] + noise[:, :, None] * nodes.scale**2
        else:
            # The regression of A x on G. Given G, A x and q have the covariance -between.
            slope = stored(self.with_start * (step.mean_persistence / nodes.variance))
            between = matrices.outer(slope, with_shock) * step.mean_with_shock
            residual, between = stored(
                (propagated - matrices.outer(slope, slope) * nodes.variance, between + between.swapaxes(0, 1))
            )
            covariance = residual[:, :, None] * self.propagated_scale**2 + nodes.scale * (
                noise[:, :, None] * nodes.scale - between[:, :, None] * self.propagated_scale
            )
            shift += slope[:, None] * nodes.deviation
        end_on_mean, start_on_mean = self._regressions()
        auxiliaries = (
            self._auxiliary(step.persistence, end_on_mean, step.end_with_shock),
            self._auxiliary(1.0, start_on_mean, 0.0),
        )
        return GaussianSum(nodes.weight, shift[:, None], covariance[:, :, None], auxiliaries)

    def _regressions(self) -> tuple[Array, Array]:
        """`Cov(g1, G) / Var(G)` and `Cov(g0, G) / Var(G)`."""
        start, step = self.start, self.step
        unit = step.mean_persistence / self.nodes.variance
        return stored((unit * (step.persistence * (start.variance - 1) + 1), unit * start.variance))

    def _auxiliary(self, on_start: Array | float, on_mean: Array, with_shock: Array | float) -> Auxiliary:
        """A value `g` given `G`, from its regressions on `g0` and on `G`, and its covariance with `e`."""
        # Cov(g, q | G) + Cov(g, A x | G), where Cov(g, . | G) = Cov(g, .) - on_mean Cov(G, .).
        with_noise = stored(self.with_shock * (with_shock - on_mean * self.step.mean_with_shock))
        covariance = with_noise[:, None] * self.nodes.scale
        if self.with_start is not None:
            with_propagated = stored(self.with_start * (on_start - on_mean * self.step.mean_persistence))
            covariance += with_propagated[:, None] * self.propagated_scale
        return stored(Auxiliary((on_mean * self.nodes.deviation)[None], covariance[:, None]))

    def match_moments(
        self, components: GaussianSum, observed: int, weights: list[Array], state_terms: tuple[Array, Array]
    ) -> tuple[Cumulants, Array | None, FactorAtStart]:
        """The posterior of `g1`, its covariance with the state, and the posterior of `g0`.

        This continues `update.match_moments`, whose `a` and `b` are the `state_terms`. `weights` are those of a
        `PosteriorMixture`, and `observed` is the component of the state that its last observation reads.
        """
        start, mean_variance, persistence = self.start, self.nodes.variance, self.step.persistence
        # In each component, g1 and g0 have the means m1 and m0, and the covariances c1 and c0 with H x.
        (m1, end_with_state), (m0, start_with_state) = components.auxiliaries
        c1, c0 = end_with_state[observed], start_with_state[observed]
        (end_change, both_change), (_, start_change) = components.auxiliary_change or ((0.0, 0.0), (0.0, 0.0))

        def by_node(terms: Array) -> Array:
            """Summed over the counts of jumps already, if the auxiliaries are the same for all."""
            return stored(terms.sum(-3, keepdims=True)) if len(m1) == 1 else terms

        def total(terms: Array) -> Array:
            return stored(terms.sum((-3, -2)))

        w0, w1, w2, w3 = map(by_node, weights)
        end_on_mean, start_on_mean = self._regressions()

        # The moments of g1 about its prior mean are sum_i (m1 + c1 d)^k w_i, where d^j turns w0 into wj.
        first = total(m1 * w0 + c1 * w1)
        second = total(m1 * (m1 * w0 + 2 * c1 * w1) + c1**2 * w2)
        third = total(m1**2 * (m1 * w0 + 3 * c1 * w1) + c1**2 * (3 * m1 * w2 + c1 * w3))
        if components.auxiliary_change:
            second += total(end_change * w0)
            third += 3 * total(end_change * (m1 * w0 + c1 * w1))
        # Those leave out Var(g1 | G) = Var(g1) - end_on_mean^2 Var(G), which is the same in every component.
        variance = (
            second - first**2 + 1 + persistence**2 * (start.variance - 1) - end_on_mean**2 * mean_variance
        )
        third_cumulant = third - first * (3 * second - 2 * first**2)
        end = Cumulants(persistence * start.mean + first, jnp.maximum(variance, 0.0), third_cumulant)

        with_state = None
        if self.with_start is not None:
            a, b = map(by_node, state_terms)
            with_state = total(end_with_state * w0 + (m1 - first) * a + c1 * b)

        # The same for g0, and for the product g0 g1.
        shift = total(m0 * w0 + c0 * w1)
        variance = total(m0 * (m0 * w0 + 2 * c0 * w1) + c0**2 * w2 + start_change * w0) - shift**2
        both = total((m1 * m0 + both_change) * w0 + (m1 * c0 + c1 * m0) * w1 + c1 * c0 * w2) - first * shift
        variance += start.variance - start_on_mean**2 * mean_variance
        at_start = FactorAtStart(
            start.mean + shift,
            variance,
            both + persistence * start.variance - start_on_mean * end_on_mean * mean_variance,
        )
        return end, with_state, at_start
