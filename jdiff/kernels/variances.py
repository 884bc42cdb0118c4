"""The conjugate sweep over an inverse-gamma Markov chain (Gugushvili, van der Meulen, Schauer and Spreij, 2019)."""

from typing import Protocol

import jax
import jax.numpy as jnp

from jdiff.kernels.algorithm import Algorithm, algorithm
from jdiff.numerics.arrays import Array, ArrayLike


class Bins(Protocol):
    """What the sweep and the densities use of their data. See `jdiff.densities.binned_data`."""

    @property
    def counts(self) -> Array: ...
    @property
    def squares(self) -> Array: ...
    @property
    def links(self) -> ArrayLike: ...


def inverse_gamma_sweep(
    data: Bins, alpha: ArrayLike, alpha_zeta: ArrayLike | None = None, alpha_1: ArrayLike = 0.0
) -> Algorithm[dict[str, Array], None]:
    """Draw every `zeta` given the variances `theta`, then every variance given `zeta` and the data.

    Both conditional laws are inverse gamma, so nothing is rejected. The target is
    `jdiff.densities.inverse_gamma_chain_with_zeta`, whose page has the model.

    Args:
        data: from `jdiff.densities.binned_data`, with `N` bins.
        alpha, alpha_zeta: the chain's two shapes. By default they are equal.
        alpha_1: the first variance is `IG(alpha_1, alpha_1)`.

    Returns:
        A `blackjax.base.SamplingAlgorithm` whose position is a dict of `log_theta` `(N,)` and `log_zeta` `(N - 1,)`.
        Only `log_theta` is read. A step's info is None.

    Example:
        >>> data = jdiff.densities.binned_data(series, bins=4)
        >>> kernel = jdiff.kernels.inverse_gamma_sweep(data, alpha=20.0)
        >>> state, _ = jax.jit(kernel.step)(jax.random.key(0), kernel.init({"log_theta": jnp.zeros(4)}))
        >>> state.position["log_zeta"].shape
        (3,)
    """
    backward = alpha if alpha_zeta is None else alpha_zeta

    def from_neighbours(terms: Array) -> Array:
        """What the `zeta` on either side of each bin, and the first bin's prior, add to its shape or its scale."""
        terms = data.links * terms
        return jnp.append(alpha_1, alpha * terms) + jnp.pad(backward * terms, (0, 1))

    def step(key: Array, position: dict[str, Array]) -> tuple[dict[str, Array], None]:
        zeta_key, theta_key = jax.random.split(key)
        precision = jnp.exp(-position["log_theta"])
        ones = jnp.ones(len(precision) - 1)
        scale = backward * precision[:-1] + alpha * precision[1:]
        log_zeta = jnp.log(scale) - jax.random.loggamma(zeta_key, (alpha + backward) * ones)
        scale = from_neighbours(jnp.exp(-log_zeta)) + data.squares / 2
        log_theta = jnp.log(scale) - jax.random.loggamma(theta_key, from_neighbours(ones) + data.counts / 2)
        return {"log_theta": log_theta, "log_zeta": log_zeta}, None

    return algorithm(step)
