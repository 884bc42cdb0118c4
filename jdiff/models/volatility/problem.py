"""The binned data with the model's priors, as the kernels take them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities import inverse_gamma
from jdiff.numerics.arrays import Array, ArrayLike, padded, padded_size


class BinnedProblem(NamedTuple):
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
    links: ArrayLike = 1.0
    """Zero before each bin of padding. Those stand alone, so that similar series share a compiled program."""

    def padded(self) -> "BinnedProblem":
        """With further bins of 50 increments and unit variance, whose posterior is near normal and so easy to
        sample.
        """
        size = padded_size(len(self.counts))
        counts = padded(self.counts, size, 50.0)
        squares = padded(self.squares, size, 50.0)
        links = padded(np.ones(len(self.counts) - 1), size - 1, 0.0)
        return self._replace(
            counts=counts, squares=squares, centres=padded(self.centres, size, 0.0), links=links
        )


def log_hyperprior(problem: BinnedProblem, log_alpha: Array | float) -> Array:
    shape, scale = problem.alpha_prior
    return -shape * log_alpha - scale * jnp.exp(-log_alpha)


def shapes(problem: BinnedProblem, log_alpha: Array | float) -> dict[str, Array]:
    """The chain's three shapes, by the names that its densities and its kernel use."""
    return {
        "alpha": jnp.exp(log_alpha),
        "alpha_zeta": jnp.exp(log_alpha + problem.log_ratio),
        "alpha_1": problem.alpha_1,
    }


class Sums(NamedTuple):
    """All that the log-posterior needs of the log variances. Given these, a value of `alpha` costs very little."""

    roughness: Array
    rest: Array
    """The terms that have no `alpha` in them."""

    @classmethod
    def of(cls, problem: BinnedProblem, x: Array) -> "Sums":
        steps = inverse_gamma.roughness(x, jax.nn.sigmoid(problem.log_ratio))
        rest = inverse_gamma.log_likelihood(x, problem) + inverse_gamma.log_first(x, problem.alpha_1)
        return cls(jnp.sum(problem.links * steps), rest)

    def log_density(self, problem: BinnedProblem, log_alpha: Array | float) -> Array:
        alpha, alpha_zeta, _ = shapes(problem, log_alpha).values()
        links = jnp.broadcast_to(problem.links, len(problem.counts) - 1).sum()
        prior = (
            links * inverse_gamma.log_density_at_zero(alpha, alpha_zeta)
            - (alpha + alpha_zeta) * self.roughness
        )
        return prior + self.rest + log_hyperprior(problem, log_alpha)


def log_density(problem: BinnedProblem, x: Array, log_alpha: Array | float) -> Array:
    """The joint log-posterior of the log variances `x` and `log alpha`."""
    return Sums.of(problem, x).log_density(problem, log_alpha)


def gradient(problem: BinnedProblem, x: Array, log_alpha: Array) -> Array:
    """Of `log_density` in `x`. Written out, it takes one exponential a bin where JAX's takes four such functions."""
    precisions = jnp.exp(-x)
    share = jax.nn.sigmoid(problem.log_ratio)
    before, after = precisions[:-1], precisions[1:]
    pulls = (
        problem.links * jnp.exp(log_alpha) * share * (before - after) / (share * before + (1 - share) * after)
    )
    first = problem.alpha_1 * (precisions[:1] - 1)
    return (problem.squares * precisions - problem.counts) / 2 + jnp.diff(
        jnp.concatenate([-first, pulls, 0 * first])
    )
