"""The inverse-gamma Markov chain prior, and the binned likelihood. `x` is the log variance of each bin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln

from jdiff.numerics.arrays import Array, padded, padded_size


class Problem(NamedTuple):
    counts: Array
    """The number of increments in each bin."""
    squares: Array
    """The sum of their `Y^2 / dt`."""
    alpha_1: Array
    log_ratio: Array
    """`log(alpha_zeta / alpha)`."""
    alpha_prior: Array
    """The shape and scale of the inverse gamma prior on `alpha`."""
    centres: Array
    """Where a Gaussian approximation to each bin's likelihood is centred."""
    links: Array = 1.0
    """Zero before each bin of padding. Those stand alone, so that similar series share a compiled program."""

    def padded(self) -> "Problem":
        size = padded_size(len(self.counts))
        counts, squares = padded(self.counts, size, 50.0), padded(self.squares, size, 50.0)
        links = padded(np.ones(len(self.counts) - 1), size - 1, 0.0)
        return self._replace(
            counts=counts, squares=squares, centres=padded(self.centres, size, 0.0), links=links
        )


def log_likelihood(problem: Problem, x: Array) -> Array:
    return -jnp.sum(problem.counts * x + problem.squares * jnp.exp(-x)) / 2


def log_prior(x: Array, alpha: Array, alpha_zeta: Array, alpha_1: Array = 0.0, links: Array = 1.0) -> Array:
    """The log-density of `x` with `zeta` integrated out, up to a constant that depends on `alpha_1` alone.

    Each ratio of neighbouring variances is `F(2 alpha_zeta, 2 alpha)`, and the first is `IG(alpha_1, alpha_1)`.
    The terms are grouped so that nothing cancels when `alpha` is huge, as its usual prior allows.
    """
    total, steps = alpha + alpha_zeta, jnp.diff(x)
    share = alpha_zeta / total
    mixture = jnp.log1p(share * jnp.expm1((1 - share) * steps) + (1 - share) * jnp.expm1(-share * steps))
    peak = alpha_zeta * jnp.log(share) + alpha * jnp.log1p(-share) - betaln(alpha, alpha_zeta)
    stirling = jnp.log(alpha * share / (2 * jnp.pi)) / 2 + (1 / total - 1 / alpha - 1 / alpha_zeta) / 12
    constant = jnp.where(jnp.minimum(alpha, alpha_zeta) > 300, stirling, peak)
    return jnp.sum(links * (constant - total * mixture)) - alpha_1 * (x[0] + jnp.exp(-x[0]))


def log_hyperprior(problem: Problem, log_alpha: Array) -> Array:
    shape, scale = problem.alpha_prior
    return -shape * log_alpha - scale * jnp.exp(-log_alpha)


def log_density(problem: Problem, x: Array, log_alpha: Array) -> Array:
    """The joint log-posterior of the log variances and `log alpha`."""
    prior = log_prior(
        x, jnp.exp(log_alpha), jnp.exp(log_alpha + problem.log_ratio), problem.alpha_1, problem.links
    )
    return log_likelihood(problem, x) + prior + log_hyperprior(problem, log_alpha)


def log_augmented(x: Array, log_zeta: Array, log_alpha: Array, links: Array) -> Array:
    """What depends on a tied `alpha` in the density of the variances and `zeta` together."""
    alpha, sums = jnp.exp(log_alpha), jnp.stack([x[:-1], x[1:]]) + log_zeta
    peak = jnp.where(
        alpha > 300,
        (log_alpha - jnp.log(2 * jnp.pi)) / 2 - 1 / (12 * alpha),
        alpha * (log_alpha - 1) - gammaln(alpha),
    )
    return jnp.sum(links * (peak - alpha * (sums + jnp.expm1(-sums))))
