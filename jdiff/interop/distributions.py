"""NumPyro distributions."""

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Distribution, constraints

from jdiff.data.clock import increasing_times
from jdiff.densities import inverse_gamma
from jdiff.diffusion.field import Coefficient, lamperti_field
from jdiff.diffusion.simulation import heun
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.compiling import is_traced
from jdiff.runtime.process import require_unforked
from jdiff.transitions import adaptive, survey
from jdiff.transitions.ladder import is_even

_STEPS_PER_GRID = 256


def _floats(given: Any) -> Array:
    """Known numbers stay with NumPy. So what depends on them alone is worked out once, and not in every gradient."""
    return jnp.asarray(given, float) if is_traced(given) else np.asarray(given, float)


class Diffusion(Distribution):
    """The values at `times[1:]` of `dV = drift(V) dt + volatility(V) dW`, given `start` at `times[0]`.

    Args:
        drift, volatility: JAX functions of one scalar state. Inside a plate they may return one value per series.
        times, start: either may have leading axes, for a batch of series. The times of one series may also be
            durations or dates.
        time_unit: the unit that durations or dates are converted to. The default is that of `Observations`.
        support: the open interval that the diffusion lives on.
        nodes: of the grid on which `log_prob` integrates out the path. Raise it to check the accuracy.
        substeps: per interval, for `sample`, which uses Diffrax's Heun scheme of strong order 1.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    reparametrized_params: ClassVar[list[str]] = []
    pytree_data_fields = ("times", "start", "intervals")
    pytree_aux_fields = ("drift", "volatility", "domain", "nodes", "substeps", "is_even")

    def __init__(
        self,
        drift: Coefficient,
        volatility: Coefficient,
        times: Any,
        start: Any,
        *,
        support: tuple[float, float] = (-math.inf, math.inf),
        nodes: int = 64,
        substeps: int = 200,
        time_unit: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.drift, self.volatility, self.domain = drift, volatility, Support.of(support)
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(times)):
            times = (
                np.asarray(times)
                if np.asarray(times).dtype.kind in "iuf"
                else increasing_times(times, time_unit)
            )
        self.times = _floats(times)
        self.start = _floats(start)
        self.intervals = namespace(self.times).diff(self.times) if self.times.ndim else self.times
        self.nodes, self.substeps = nodes, substeps
        self.is_even = not isinstance(times, jax.core.Tracer) and is_even(np.diff(np.asarray(times, float)))
        if self.times.ndim == 0 or self.times.shape[-1] < 2:
            raise ModelError("times must hold the time of start and at least one more.")
        if isinstance(times, np.ndarray) and not np.all(np.diff(times) > 0):
            raise ModelError("times must increase. Sort them, and merge any that repeat.")
        shapes = (jax.eval_shape(lambda v, f=f: jnp.asarray(f(v)), 1.0).shape for f in (drift, volatility))
        batch = jnp.broadcast_shapes(self.start.shape, self.times.shape[:-1], *shapes)
        super().__init__(batch, (self.times.shape[-1] - 1,), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        low, high = self.domain.low, self.domain.high
        if math.isinf(high):
            return constraints.independent(
                constraints.real if math.isinf(low) else constraints.greater_than(low), 1
            )
        return constraints.independent(
            constraints.less_than(high) if math.isinf(low) else constraints.interval(low, high), 1
        )

    def _series(self, index: Array) -> tuple[Coefficient, Coefficient, Array, Array]:
        """The functions, the start and the steps of one member of the flattened batch."""

        if not self.batch_shape:
            return self.drift, self.volatility, self.start, self.intervals

        def own(values: Array, event: tuple[int, ...] = ()) -> Array:
            return jnp.broadcast_to(values, self.batch_shape + event).reshape(-1, *event)[index]

        steps = own(self.intervals, self.event_shape)
        return lambda v: own(self.drift(v)), lambda v: own(self.volatility(v)), own(self.start), steps

    def log_prob(self, value: Array) -> Array:
        return self._outcome(value, self._fineness(value)).log_likelihood

    def _fineness(self, value: Array) -> adaptive.Fineness:
        has_gaps = not isinstance(value, jax.core.Tracer) and np.isnan(value).any()
        return adaptive.Fineness(self.nodes, rungs=1 if self.is_even and not has_gaps else 2)

    def _outcome(self, value: Array, fineness: adaptive.Fineness) -> adaptive.Outcome:
        require_unforked()

        def one(index: Array, values: Array) -> adaptive.Outcome:
            drift, volatility, start, intervals = self._series(index)
            steps = survey.steps_of(self.domain, start, values, intervals)
            field = partial(lamperti_field, drift, volatility, self.domain)
            surveyed, log_jacobian = survey.survey(field, steps, fineness.nodes, fineness.reach)
            outcome = adaptive.log_likelihood(fineness, surveyed, steps.counts)
            return outcome._replace(log_likelihood=outcome.log_likelihood + log_jacobian)

        shape = jnp.broadcast_shapes(jnp.shape(value)[:-1], self.batch_shape)
        value = _floats(value)
        rows = namespace(value).broadcast_to(value, shape + self.event_shape)
        if not shape:
            return one(0, rows)
        members = np.broadcast_to(np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape), shape)
        outcomes = lax.map(lambda row: one(*row), (members.ravel(), rows.reshape(-1, *self.event_shape)))
        return jax.tree.map(lambda column: column.reshape(shape), outcomes)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        count = math.prod(self.batch_shape)

        def one(key: Array, index: Array) -> Array:
            drift, volatility, start, steps = self._series(index)
            starts = jnp.full(math.prod(sample_shape), start)
            return heun.paths(key, drift, volatility, self.domain, starts, steps, -(-self.substeps // 2))[0]

        return jax.vmap(one, out_axes=1)(jax.random.split(key, count), jnp.arange(count)).reshape(
            self.shape(sample_shape)
        )


class InverseGammaChain(Distribution):
    """`length` variances, of which the first is `IG(alpha_1, alpha_1)` and each ratio is `F(2 alpha_zeta, 2 alpha)`.

    `alpha_zeta` defaults to `alpha`. The prior on the first has units; see `TimeVaryingVolatility`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("alpha", "alpha_zeta", "alpha_1"), constraints.positive
    )
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    support = constraints.independent(constraints.positive, 1)

    def __init__(
        self,
        length: int,
        alpha: Any,
        alpha_zeta: Any = None,
        alpha_1: Any = 0.1,
        *,
        validate_args: bool | None = None,
    ) -> None:
        given = (alpha, alpha if alpha_zeta is None else alpha_zeta, alpha_1)
        self.alpha, self.alpha_zeta, self.alpha_1 = jnp.broadcast_arrays(
            *(jnp.asarray(a, float) for a in given)
        )
        super().__init__(self.alpha.shape, (length,), validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        x = jnp.log(value)
        prior = jnp.vectorize(inverse_gamma.log_prior, signature="(k),(),(),()->()")(
            x, self.alpha, self.alpha_zeta, self.alpha_1
        )
        return prior + xlogy(self.alpha_1, self.alpha_1) - gammaln(self.alpha_1) - x.sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def log_gamma(key: Array, shape: Array, count: int) -> Array:
            """Over its mean."""
            return (
                jax.random.loggamma(key, shape[..., None], (*sample_shape, *self.batch_shape, count))
                - jnp.log(shape)[..., None]
            )

        keys, links = jax.random.split(key, 3), self.event_shape[0] - 1
        ratios = log_gamma(keys[0], self.alpha_zeta, links) - log_gamma(keys[1], self.alpha, links)
        return jnp.exp(jnp.cumsum(jnp.concatenate([-log_gamma(keys[2], self.alpha_1, 1), ratios], -1), -1))
