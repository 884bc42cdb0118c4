"""The periodic model's posterior, as a function of one vector and of named parameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm

from jdiff.densities.parameters import required
from jdiff.likelihoods import ring
from jdiff.models.periodic import gibbs
from jdiff.models.periodic.conjugate import SeriesPrior
from jdiff.models.periodic.gibbs import State, Totals, VariancePrior
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.closed_form import Parameters


class PeriodicArrays(NamedTuple):
    prior: SeriesPrior
    variance: VariancePrior
    hyper: Array
    """`log scale2` and `beta`. Only those that are fixed matter."""
    data: Totals | ring.Rings | None = None
    log_constant: ArrayLike = 0.0


@dataclass(frozen=True)
class PeriodicPosterior:
    """A `NamedPosterior`. A level is no real number, so in the vector it is fixed at the highest.

    The vector holds the coefficients over their prior scales, then any free `log scale2` and log variance.
    """

    period: float
    learns_scale: bool
    learns_variance: bool
    learns_beta: bool

    def variables(self, values: dict[str, Array]) -> dict[str, Array]:
        """From what a kernel records to the model's own variables."""
        kept: dict[str, Array] = {
            name: values[name] for name in ("level", "scale2", "theta", "theta_mean") if name in values
        }
        if self.learns_variance:
            kept["sigma"] = self.period * math.e ** (values["log_variance"] / 2)
        if self.learns_beta:
            kept["beta"] = values["beta"]
        return kept

    def state(self, arrays: PeriodicArrays, parameters: Parameters) -> State:
        """The kernels' state that has these parameters."""
        learned = {"scale2": self.learns_scale, "sigma": self.learns_variance, "beta": self.learns_beta}
        level, theta, *_ = required(parameters, "level", "theta", *filter(learned.get, learned))
        log_scale = jnp.log(parameters["scale2"]) if self.learns_scale else arrays.hyper[0]
        beta = parameters["beta"] if self.learns_beta else arrays.hyper[1]
        log_variance = (
            2 * jnp.log(parameters["sigma"] / self.period) if self.learns_variance else arrays.variance.centre
        )
        level = jnp.asarray(level, int)
        return State(level, arrays.prior.included(level) * theta, jnp.array([log_scale, beta]), log_variance)

    def _unpack(self, arrays: PeriodicArrays, position: Array) -> State:
        size = len(arrays.prior.decay[0])
        hyper = jnp.asarray(arrays.hyper).at[0].set(position[size]) if self.learns_scale else arrays.hyper
        log_variance = position[-1] if self.learns_variance else arrays.variance.centre
        level = jnp.asarray(len(arrays.prior.sizes))
        return State(level, arrays.prior.scales(hyper) * position[:size], hyper, log_variance)

    def log_density(self, arrays: PeriodicArrays, position: Array) -> Array:
        state = self._unpack(arrays, position)
        standardised = position[: len(state.theta)]
        hyperprior = arrays.prior.log_hyperprior(state.hyper) + arrays.variance.log_density(
            state.log_variance
        )
        return hyperprior - standardised @ standardised / 2 + _log_likelihood(arrays, state)

    def constrain(self, arrays: PeriodicArrays, position: Array) -> dict[str, Array]:
        return self.variables(gibbs.record(self._unpack(arrays, position)))

    def unconstrain(self, arrays: PeriodicArrays, parameters: Parameters) -> Array:
        state = self.state(arrays, parameters)
        rest = [state.hyper[0]] * self.learns_scale + [state.log_variance] * self.learns_variance
        return jnp.append(state.theta / arrays.prior.scales(state.hyper), jnp.array(rest))

    def log_prior(self, arrays: PeriodicArrays, parameters: Parameters) -> Array:
        state = self.state(arrays, parameters)
        prior = arrays.prior
        total = jnp.sum(
            norm.logpdf(state.theta, scale=prior.scales(state.hyper)), where=prior.included(state.level)
        )
        is_level = (state.level >= 1) & (state.level <= len(prior.sizes))
        total += jnp.where(is_level, prior.log_levels[state.level - 1], -jnp.inf)
        if self.learns_scale:
            total += prior.log_hyperprior(state.hyper) - state.hyper[0]
        if self.learns_variance:
            total += arrays.variance.log_density(state.log_variance) - state.log_variance / 2
        return total

    def log_likelihood(self, arrays: PeriodicArrays, parameters: Parameters) -> Array:
        return _log_likelihood(arrays, self.state(arrays, parameters)) + arrays.log_constant


def _log_likelihood(arrays: PeriodicArrays, state: State) -> Array:
    variance = jnp.exp(state.log_variance)
    if isinstance(arrays.data, ring.Rings):
        return ring.log_likelihood(arrays.data, state.theta, variance)
    assert arrays.data is not None
    (linear, quadratic), count, squares = arrays.data
    spread = count * state.log_variance + squares / variance
    return state.theta @ (linear - variance * (quadratic @ state.theta) / 2) - spread / 2
