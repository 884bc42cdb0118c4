"""Binned variances under the inverse-gamma Markov chain (Gugushvili, van der Meulen, Schauer and Spreij, 2019)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln

from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.densities.parameters import required
from jdiff.errors import ModelError
from jdiff.io.coerce import as_one_column
from jdiff.kernels.variances import Bins
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.closed_form import Parameters

_STIRLING = 300
"""From this shape on, Stirling's series replaces a difference of log-gammas, which cancels. Its next term, `1 /
(360 shape^3)`, is then 1e-10."""


class BinnedData(NamedTuple):
    """What `binned_data` returns."""

    counts: Array
    """The number of increments in each bin."""
    squares: Array
    """The sum of their squares, each over its length in time."""
    edges: Array
    links: ArrayLike = 1.0
    """Whether the chain ties each bin to the next."""


def binned_data(data: Any, bins: int) -> BinnedData:
    """Sum a series' increments in bins of time, for the densities and the kernel of the inverse-gamma chain.

    Args:
        data: observations, as `jdiff.fit` takes them. Trajectories are pooled in order of time.
        bins: their number, `N`. Each has the same count of increments, and the last also takes the remainder. Steps
            that start together stay together, which can leave fewer bins.

    Returns:
        A pytree with each bin's `counts` `(N,)`, its sum `squares` of `increment^2 / dt` `(N,)`, and the times of
        the `edges` `(N + 1,)`.

    Example:
        >>> jdiff.densities.binned_data(series, bins=4).counts
        array([50., 50., 50., 50.])
    """
    series = as_one_column(data)
    require_transitions(series, 1)
    start, end, dt = series.transitions()
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise ModelError(f"bins must be a whole number of at least 1, not {bins!r}.")
    if bins > len(dt):
        raise ModelError(f"There are {len(dt)} increments, too few for {bins} bins. Ask for fewer bins.")
    order = order_in_time(series)
    starts = series.times[:-1][series.linked][order]
    first = np.unique(np.searchsorted(starts, starts[len(dt) // bins * np.arange(bins)]))
    squares = np.add.reduceat(((end - start) ** 2 / dt)[order], first)
    return BinnedData(
        np.diff(first, append=len(dt)).astype(float), squares, np.append(starts[first], series.times.max())
    )


def order_in_time(data: Observations) -> slice | np.ndarray:
    """The index that sorts the steps by the time at which they start."""
    return slice(None) if data.groups is None else np.argsort(data.times[:-1][data.linked], kind="stable")


def inverse_gamma_chain(parameters: Parameters, data: Bins) -> Array:
    """The log-density of the increments and the bins' log variances, with `zeta` integrated out.

    An increment in bin `k` is `N(0, theta_k dt)`. The first variance is `IG(alpha_1, alpha_1)`, and each ratio
    `theta_k+1 / theta_k` is `F(2 alpha_zeta, 2 alpha)`.

    Args:
        parameters: `log_theta` `(N,)` and `alpha`; larger is smoother. Optionally `alpha_zeta`, by default `alpha`,
            and `alpha_1`, by default the limit 0, which is free of units.
        data: from `binned_data`.

    Returns:
        A scalar, up to a constant that depends on the data and `alpha_1` alone. So `alpha` can be learned from it.

    Example:
        >>> data = jdiff.densities.binned_data(series, bins=4)
        >>> p = {"log_theta": jnp.zeros(4), "alpha": 20.0}
        >>> jax.jit(jax.grad(jdiff.densities.inverse_gamma_chain))(p, data)["log_theta"].shape
        (4,)
    """
    x, alpha = required(parameters, "log_theta", "alpha")
    prior = log_prior(
        x, alpha, parameters.get("alpha_zeta", alpha), parameters.get("alpha_1", 0.0), data.links
    )
    return log_likelihood(x, data) + prior


def inverse_gamma_chain_with_zeta(parameters: Parameters, data: Bins) -> Array:
    """The log-density of the increments, the bins' log variances, and the logarithms of the `zeta` between them.

    This is the paper's own form of `inverse_gamma_chain`, in which every conditional law is inverse gamma:

        zeta_k ~ IG(alpha_zeta, alpha_zeta / theta_k),    theta_k+1 ~ IG(alpha, alpha / zeta_k).

    Args:
        parameters: those of `inverse_gamma_chain`, and `log_zeta` `(N - 1,)`.
        data: from `binned_data`.

    Returns:
        A scalar, up to the same constant as `inverse_gamma_chain`.

    Example:
        >>> data = jdiff.densities.binned_data(series, bins=4)
        >>> p = {"log_theta": jnp.zeros(4), "log_zeta": jnp.zeros(3), "alpha": 20.0}
        >>> jax.jit(jdiff.densities.inverse_gamma_chain_with_zeta)(p, data).shape
        ()
    """
    x, log_zeta, alpha = required(parameters, "log_theta", "log_zeta", "alpha")
    links = _log_link(parameters.get("alpha_zeta", alpha), x[:-1] + log_zeta) + _log_link(
        alpha, x[1:] + log_zeta
    )
    return (
        log_likelihood(x, data) + jnp.sum(data.links * links) + log_first(x, parameters.get("alpha_1", 0.0))
    )


def _log_link(shape: Array, log_product: Array) -> Array:
    """The log-density of the logarithm of an `IG(shape, shape)` variable."""
    stirling = jnp.log(shape / (2 * jnp.pi)) / 2 - 1 / (12 * shape)
    at_zero = jnp.where(shape > _STIRLING, stirling, shape * (jnp.log(shape) - 1) - gammaln(shape))
    return at_zero - shape * (log_product + jnp.expm1(-log_product))


def log_first(x: Array, alpha_1: Array | float) -> Array:
    """The log-density of the first bin's log variance, less a constant."""
    return -alpha_1 * (x[0] + jnp.exp(-x[0]))


def log_likelihood(x: Array, data: Bins) -> Array:
    """Of the log variances `x`, less a constant."""
    return -jnp.sum(data.counts * x + data.squares * jnp.exp(-x)) / 2


def log_prior(
    x: Array, alpha: Array, alpha_zeta: Array, alpha_1: Array | float = 0.0, links: ArrayLike = 1.0
) -> Array:
    """The log-density of the log variances `x` with `zeta` integrated out.

    It lacks a constant that depends on `alpha_1` alone. The law is that of `inverse_gamma_chain`.
    The terms are grouped so that nothing cancels when `alpha` is huge, as its usual prior allows.
    """
    total = alpha + alpha_zeta
    each = log_density_at_zero(alpha, alpha_zeta) - total * roughness(x, alpha_zeta / total)
    return jnp.sum(links * each) + log_first(x, alpha_1)


def roughness(x: Array, share: Array) -> Array:
    """What each step of the log variances `x` costs in log-density, for each unit of `alpha + alpha_zeta`.

    `share` is `alpha_zeta / (alpha + alpha_zeta)`. For a small step `d` it is `share (1 - share) d^2 / 2`.
    """
    steps = jnp.diff(x)
    return jnp.log1p(share * jnp.expm1((1 - share) * steps) + (1 - share) * jnp.expm1(-share * steps))


def log_density_at_zero(alpha: Array, alpha_zeta: Array) -> Array:
    """The log-density of a step of zero from one bin's log variance to the next."""
    total = alpha + alpha_zeta
    share = alpha_zeta / total
    at_zero = alpha_zeta * jnp.log(share) + alpha * jnp.log1p(-share) - betaln(alpha, alpha_zeta)
    stirling = jnp.log(alpha * share / (2 * jnp.pi)) / 2 + (1 / total - 1 / alpha - 1 / alpha_zeta) / 12
    return jnp.where(jnp.minimum(alpha, alpha_zeta) > _STIRLING, stirling, at_zero)
