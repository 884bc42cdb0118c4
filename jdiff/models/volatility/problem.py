"""The binned data with the model's priors, as the kernels take them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jdiff.densities import inverse_gamma_chain
from jdiff.numerics.arrays import Array, padded, padded_size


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
    links: Array = 1.0
    """Zero before each bin of padding. Those stand alone, so that similar series share a compiled program."""

    def padded(self) -> "BinnedProblem":
        size = padded_size(len(self.counts))
        counts = padded(self.counts, size, 50.0)
        squares = padded(self.squares, size, 50.0)
        links = padded(np.ones(len(self.counts) - 1), size - 1, 0.0)
        return self._replace(
            counts=counts, squares=squares, centres=padded(self.centres, size, 0.0), links=links
        )


def log_hyperprior(problem: BinnedProblem, log_alpha: Array) -> Array:
    shape, scale = problem.alpha_prior
    return -shape * log_alpha - scale * jnp.exp(-log_alpha)


def shapes(problem: BinnedProblem, log_alpha: Array) -> dict[str, Array]:
    """The chain's three shapes, by the names that its densities and its kernel use."""
    return {
        "alpha": jnp.exp(log_alpha),
        "alpha_zeta": jnp.exp(log_alpha + problem.log_ratio),
        "alpha_1": problem.alpha_1,
    }


def log_density(problem: BinnedProblem, x: Array, log_alpha: Array) -> Array:
    """The joint log-posterior of the log variances `x` and `log alpha`."""
    parameters = {"log_theta": x, **shapes(problem, log_alpha)}
    return inverse_gamma_chain(parameters, problem) + log_hyperprior(problem, log_alpha)
