"""The prior on the level and the scale of the series, and the moves that sample them given a whole path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jdiff.densities.series import Gaussian, Statistics, gaussian_posterior
from jdiff.kernels import reversible_jump
from jdiff.numerics.arrays import Array, namespace


class SeriesPrior(NamedTuple):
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


def level_weights(prior: SeriesPrior, gaussian: Gaussian) -> Array:
    return prior.log_levels + gaussian.log_evidence(prior.sizes)


def move_scale(key: Array, prior: SeriesPrior, level: Array, theta: Array, hyper: Array) -> Array:
    """Move I: `scale2` given the coefficients."""
    hyper = jnp.asarray(hyper)
    squares = jnp.sum((theta / prior.scales(hyper.at[0].set(0.0))) ** 2)
    drawn = jnp.log(prior.rate + squares / 2) - jax.random.loggamma(
        key, prior.shape + prior.sizes[level - 1] / 2
    )
    return hyper.at[0].set(jnp.where(prior.free[0] > 0, drawn, hyper[0]))


def move_level(key: Array, prior: SeriesPrior, gaussian: Gaussian, level: Array) -> Array:
    """Move II: stay with probability one half, or propose a neighbouring level. One beyond the ends is refused."""
    weights = level_weights(prior, gaussian)
    # The coefficients are integrated out, so there are none to propose.
    kernel = reversible_jump(
        lambda position: weights[position["level"] - 1],
        prior.sizes,
        proposal=lambda _, position, __: (position["coefficients"], jnp.asarray(0.0)),
        stay=0.5,
    )
    return kernel.step(key, kernel.init({"level": level, "coefficients": jnp.zeros(0)}))[0].position["level"]


def draw_level(key: Array, prior: SeriesPrior, gaussian: Gaussian) -> Array:
    """The level from its full conditional, with the coefficients integrated out."""
    return 1 + jax.random.categorical(key, level_weights(prior, gaussian))


def move_hyper(
    key: Array, prior: SeriesPrior, statistics: Statistics, hyper: Array, gaussian: Gaussian
) -> tuple[Array, Gaussian]:
    """A Metropolis step with the level and the coefficients integrated out. `gaussian` belongs to `hyper`."""
    noise_key, coin_key = jax.random.split(key)
    size, tilt = jax.random.normal(noise_key, (2,)) * prior.free
    # A faster decay needs a larger scale to keep the first few coefficients as they are.
    proposal = hyper + jnp.array([size + tilt * prior.free[0], 0.4 * tilt])
    proposed = gaussian_posterior(statistics, prior.scales(proposal))

    def log_density(hyper: Array, gaussian: Gaussian) -> Array:
        return prior.log_hyperprior(hyper) + jax.nn.logsumexp(level_weights(prior, gaussian))

    accept = -jax.random.exponential(coin_key) < log_density(proposal, proposed) - log_density(
        hyper, gaussian
    )
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), (proposal, proposed), (hyper, gaussian))
