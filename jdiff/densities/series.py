"""The Gaussian posterior of a periodic drift's series, given a whole path (van der Meulen et al., 2014).

The log-likelihood is `theta . mu - theta' Sigma theta / 2`. With prior scales `S` and `L L' = I + S Sigma S`,
the leading block of `L` is the factor of every lower level. So one Cholesky factor at the top level gives
the evidence and the posterior of them all, in fixed shapes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jdiff.data.checks import require_transitions
from jdiff.densities.parameters import required
from jdiff.errors import ModelError
from jdiff.io.coerce import as_one_column
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.numerics.series import BASES
from jdiff.sde.closed_form import Parameters


class Statistics(NamedTuple):
    """The paper's `mu` and `Sigma`."""

    linear: Array
    quadratic: Array


class Gaussian(NamedTuple):
    """Lemma 1's posterior of the coefficients, for every level at once."""

    scales: Array
    root: Array
    centre: Array

    def log_evidence(self, sizes: Array) -> Array:
        """Lemma 3, for each number of coefficients."""
        return jnp.cumsum(self.centre**2 / 2 - jnp.log(jnp.diagonal(self.root)))[sizes - 1]

    def coefficients(self, included: Array, noise: ArrayLike) -> Array:
        """A draw, if `noise` is standard normal; the mean, if it is zero."""
        return self.scales * solve_triangular(
            self.root, included * (self.centre + noise), lower=True, trans="T"
        )


def gaussian_posterior(statistics: Statistics, scales: Array) -> Gaussian:
    """The posterior of independent normal coefficients with these prior `scales`."""
    root = jnp.linalg.cholesky(jnp.eye(len(scales)) + scales[:, None] * statistics.quadratic * scales)
    return Gaussian(scales, root, solve_triangular(root, scales * statistics.linear, lower=True))


class SeriesData(NamedTuple):
    """What `series_data` returns."""

    statistics: Statistics
    sizes: Array
    """The number of coefficients at each level."""
    decay: tuple[Array, Array]
    """The logarithm of each prior standard deviation is `log(scale2) / 2 - first - beta * second`."""


def series_data(
    data: Any, max_level: int, *, basis: str = "fourier", period: float = 1.0, volatility: float = 1.0
) -> SeriesData:
    """Prepare a finely observed path for the densities of a periodic drift.

    The drift is `volatility^2 / period * sum_l theta_l psi_l(x / period)`, as in `jdiff.PeriodicDrift`. The path is
    taken as continuous, so its steps must be short: Ito's integral becomes a sum over them.

    Args:
        data: observations that are not wrapped, as `jdiff.fit` takes them.
        max_level: the highest level, counted from 1.
        basis: "fourier", whose level `j` has `2 j - 1` functions, or "schauder", with `2^(j - 1)`.
        period, volatility: both known, in the units of the data.

    Returns:
        A pytree. Its `sizes` `(max_level,)` are the numbers of coefficients at each level.

    Example:
        >>> jdiff.densities.series_data(series, 3, period=4.0).sizes
        array([1, 3, 5])
    """
    if basis not in BASES:
        raise ModelError(f"basis must be one of {', '.join(map(repr, BASES))}, not {basis!r}.")
    if not (isinstance(max_level, int | np.integer) and max_level >= 1 and period > 0 and volatility > 0):
        raise ModelError(
            "max_level must be a whole number of at least 1, and period and volatility positive."
        )
    observed = as_one_column(data)
    require_transitions(observed, 1)
    series = BASES[basis](max_level)
    linear = np.zeros(series.sizes[-1])
    quadratic = np.zeros((len(linear), len(linear)))
    for steps in Transitions(*observed.transitions()).chunks():
        functions = series(steps.start / period)
        linear += (steps.end - steps.start) / period @ functions
        quadratic += (volatility / period) ** 2 * (functions.T * steps.dt) @ functions
    return SeriesData(Statistics(linear, quadratic), series.sizes, series.decay())


def _at_level(parameters: Parameters, data: SeriesData) -> tuple[Gaussian, Array]:
    """The posterior at every level, and the number of coefficients at this one."""
    level, scale2 = required(parameters, "level", "scale2")
    scales = jnp.sqrt(scale2) * jnp.exp(-data.decay[0] - parameters.get("beta", 1.5) * data.decay[1])
    # JAX would take an index out of range for the nearest one, or count it from the end.
    scales = jnp.where((level >= 1) & (level <= len(data.sizes)), scales, jnp.nan)
    return gaussian_posterior(data.statistics, scales), jnp.asarray(data.sizes)[level - 1]


def series_evidence(parameters: Parameters, data: SeriesData) -> Array:
    """The log-likelihood of a level and a scale, with the coefficients integrated out (the paper's Lemma 3).

    Args:
        parameters: the `level`, counted from 1, the prior's squared scale `scale2`, and its smoothness `beta`, which
            is 1.5 by default. A level out of range gives NaN.
        data: from `series_data`.

    Returns:
        A scalar: the log Bayes factor against a drift of zero.

    Example:
        >>> data = jdiff.densities.series_data(series, 3, period=4.0)
        >>> evidence = jax.vmap(lambda level: jdiff.densities.series_evidence({"level": level, "scale2": 4.0}, data))
        >>> jax.jit(evidence)(jnp.arange(1, 4)).shape
        (3,)
    """
    gaussian, size = _at_level(parameters, data)
    return gaussian.log_evidence(size)


def series_posterior(parameters: Parameters, data: SeriesData) -> Array:
    """The normalised log-density of the coefficients, given a level and a scale (the paper's Lemma 1).

    With `series_evidence` added, it is the log-likelihood plus the coefficients' log-prior.

    Args:
        parameters: those of `series_evidence`, and `theta` `(data.sizes[-1],)`. Entries beyond the level are ignored.
        data: from `series_data`.

    Returns:
        A scalar.

    Example:
        >>> data = jdiff.densities.series_data(series, 3, period=4.0)
        >>> p = {"level": 2, "scale2": 4.0, "theta": jnp.zeros(5)}
        >>> jax.jit(jdiff.densities.series_posterior)(p, data).shape
        ()
    """
    gaussian, size = _at_level(parameters, data)
    included = jnp.arange(len(gaussian.scales)) < size
    scaled = jnp.where(included, required(parameters, "theta")[0], 0.0) / gaussian.scales
    standardised = scaled @ gaussian.root - gaussian.centre
    each = jnp.log(jnp.diagonal(gaussian.root) / gaussian.scales) - (standardised**2 + np.log(2 * np.pi)) / 2
    return jnp.sum(each, where=included)


def series_moments(parameters: Parameters, data: SeriesData) -> tuple[Array, Array]:
    """The mean and the covariance of the normal law whose log-density is `series_posterior`.

    Args:
        parameters, data: as for `series_evidence`.

    Returns:
        Arrays `(m,)` and `(m, m)`, where `m` is `data.sizes[-1]`. They are zero beyond the level.

    Example:
        >>> data = jdiff.densities.series_data(series, 3, period=4.0)
        >>> mean, covariance = jax.jit(jdiff.densities.series_moments)({"level": 2, "scale2": 4.0}, data)
        >>> covariance.shape, float(mean[3])
        ((5, 5), 0.0)
    """
    gaussian, size = _at_level(parameters, data)
    included = jnp.arange(len(gaussian.scales)) < size
    factor = gaussian.scales[:, None] * solve_triangular(
        gaussian.root, jnp.diag(1.0 * included), lower=True, trans="T"
    )
    return gaussian.coefficients(included, 0.0), factor @ factor.T
