"""The periodic model's log-posterior at its top level, as a function of one vector."""

import jax.numpy as jnp
import numpy as np

from jdiff.models.periodic import gibbs
from jdiff.models.periodic.conjugate import Prior
from jdiff.numerics.arrays import Array
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.sampler import Sampler
from jdiff.transitions import ring


def density(sampler: Sampler, prior: Prior, learn_variance: bool) -> LogDensity:
    """The vector holds the coefficients over their prior scales, then any free `log scale2` and log variance."""
    problem, start, size = sampler.problem, sampler.start(np.random.default_rng(0)), int(prior.sizes[-1])
    learn_scale, is_continuous = bool(prior.free[0]), isinstance(problem, gibbs.Problem)
    variance = problem.variance if is_continuous else problem.likelihood.variance

    def unpack(position: Array) -> gibbs.State:
        hyper = jnp.array([position[size] if learn_scale else start.hyper[0], start.hyper[1]])
        log_variance = position[-1] if learn_variance else jnp.asarray(variance.centre)
        return gibbs.State(len(prior.sizes), prior.scales(hyper) * position[:size], hyper, log_variance)

    def function(position: Array) -> Array:
        _, theta, hyper, log_variance = unpack(position)[:4]
        total = (
            prior.log_hyperprior(hyper)
            + variance.log_density(log_variance)
            - position[:size] @ position[:size] / 2
        )
        if not is_continuous:
            return total + ring.log_likelihood(problem.likelihood.rings, theta, jnp.exp(log_variance))
        (linear, quadratic), count, squares = problem.data
        spread = count * log_variance + squares * jnp.exp(-log_variance)
        return total + theta @ (linear - jnp.exp(log_variance) * (quadratic @ theta) / 2) - spread / 2

    rest = [start.hyper[0]] * learn_scale + [start.log_variance] * learn_variance
    initial = np.append(start.theta / prior.scales(start.hyper), rest)
    return LogDensity(
        function, initial, lambda position: sampler.posterior.variables(gibbs.record(unpack(position)))
    )
