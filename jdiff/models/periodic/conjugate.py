"""The posterior of the series given a whole path, and the moves that sample it.

The log-likelihood is `theta . mu - theta' Sigma theta / 2`. With prior scales `S` and `L L' = I + S Sigma S`,
the leading block of `L` is the factor of every lower level. So one Cholesky factor at the top level gives
the evidence and the posterior of them all, in fixed shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jdiff.numerics.arrays import Array, namespace


class Statistics(NamedTuple):
    """The paper's `mu` and `Sigma`."""

    linear: Array
    quadratic: Array


class Prior(NamedTuple):
    """The hyperparameters are `log scale2` and `beta`."""

    sizes: Array
    """The number of coefficients at each level."""
    log_levels: Array
    """The log prior of each level, `-inf` for one that is ruled out."""
    decay: tuple[Array, Array]
    shape: Array
    rate: Array
    """Of the inverse gamma prior on `scale2`."""
    beta_range: Array
    free: Array
    """One for each hyperparameter that is learned, zero for one that is fixed."""

    def scales(self, hyper: Array) -> Array:
        return namespace(hyper, self.free).exp(
            hyper[..., :1] / 2 - self.decay[0] - hyper[..., 1:] * self.decay[1]
        )

    def log_hyperprior(self, hyper: Array) -> Array:
        xp = namespace(hyper, self.free)
        inside = (hyper[..., 1] >= self.beta_range[0]) & (hyper[..., 1] <= self.beta_range[1])
        return xp.where(inside, -self.shape * hyper[..., 0] - self.rate * xp.exp(-hyper[..., 0]), -xp.inf)

    def included(self, level: Array) -> Array:
        """Which coefficients a level, counted from 1, has."""
        return jnp.arange(len(self.decay[0])) < self.sizes[level - 1]


class Gaussian(NamedTuple):
    """Lemma 1's posterior of the coefficients, for every level at once."""

    scales: Array
    root: Array
    centre: Array

    def log_evidence(self, sizes: Array) -> Array:
        """Lemma 3, for each number of coefficients."""
        return jnp.cumsum(self.centre**2 / 2 - jnp.log(jnp.diagonal(self.root)))[sizes - 1]

    def coefficients(self, included: Array, noise: Array) -> Array:
        """A draw, if `noise` is standard normal; the mean, if it is zero."""
        return self.scales * solve_triangular(
            self.root, included * (self.centre + noise), lower=True, trans="T"
        )


def posterior(statistics: Statistics, scales: Array) -> Gaussian:
    root = jnp.linalg.cholesky(jnp.eye(len(scales)) + scales[:, None] * statistics.quadratic * scales)
    return Gaussian(scales, root, solve_triangular(root, scales * statistics.linear, lower=True))


def level_weights(prior: Prior, gaussian: Gaussian) -> Array:
    return prior.log_levels + gaussian.log_evidence(prior.sizes)


def move_scale(key: Array, prior: Prior, level: Array, theta: Array, hyper: Array) -> Array:
    """Move I: `scale2` given the coefficients."""
    misfit = jnp.sum((theta / prior.scales(hyper.at[0].set(0.0))) ** 2)
    drawn = jnp.log(prior.rate + misfit / 2) - jax.random.loggamma(
        key, prior.shape + prior.sizes[level - 1] / 2
    )
    return hyper.at[0].set(jnp.where(prior.free[0] > 0, drawn, hyper[0]))


def move_level(key: Array, prior: Prior, gaussian: Gaussian, level: Array) -> Array:
    """Move II: stay with probability one half, or propose a neighbouring level. One beyond the ends is refused."""
    side, coin = jax.random.uniform(key, (2,))
    proposal = level + (side > 0.75) - (side < 0.25)
    weights = jnp.pad(level_weights(prior, gaussian), 1, constant_values=-jnp.inf)
    return jnp.where(jnp.log(coin) < weights[proposal] - weights[level], proposal, level)


def draw_level(key: Array, prior: Prior, gaussian: Gaussian) -> Array:
    """The level from its full conditional, with the coefficients integrated out."""
    return 1 + jax.random.categorical(key, level_weights(prior, gaussian))


def move_hyper(
    key: Array, prior: Prior, statistics: Statistics, hyper: Array, gaussian: Gaussian
) -> tuple[Array, Gaussian]:
    """A Metropolis step with the level and the coefficients integrated out. `gaussian` belongs to `hyper`."""
    noise_key, coin_key = jax.random.split(key)
    size, tilt = jax.random.normal(noise_key, (2,)) * prior.free
    # A faster decay needs a larger scale to keep the first few coefficients as they are.
    proposal = hyper + jnp.array([size + tilt * prior.free[0], 0.4 * tilt])
    rival = posterior(statistics, prior.scales(proposal))

    def log_density(hyper: Array, gaussian: Gaussian) -> Array:
        return prior.log_hyperprior(hyper) + jax.nn.logsumexp(level_weights(prior, gaussian))

    accept = -jax.random.exponential(coin_key) < log_density(proposal, rival) - log_density(hyper, gaussian)
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), (proposal, rival), (hyper, gaussian))
