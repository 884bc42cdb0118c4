"""The spline and series priors as pieces of a NumPyro model. Each samples its sites and returns functions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jdiff.data.checks import require_transitions
from jdiff.io.coerce import as_one_column
from jdiff.likelihoods.steps import Transitions
from jdiff.models.periodic.model import PeriodicDrift
from jdiff.models.spline import defaults
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.field import Coefficient
from jdiff.sde.walls import NO_WALLS


def _sample(name: str, law: dist.Distribution) -> Array:
    """One site that holds the whole batch of `law`."""
    return numpyro.sample(name, law.to_event(len(law.batch_shape)))


def spline_prior(name: str, data: Any) -> tuple[Coefficient, Coefficient]:
    """A drift and a volatility from the default prior of `SplineDiffusion`.

    The sites are `{name}_hyper` and `{name}_scores`, both standard normal. Call it outside any plate.

    Args:
        name: the prefix of those sites.
        data: as `jdiff.fit` takes them. They set the knots and the scales, so they must not be traced.

    Returns:
        The two functions. They act on an array of states of any shape, and `Diffusion` takes them.

    Example:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     drift, volatility = jdiff.distributions.spline_prior("curves", series)
        >>> bool(jax.jit(volatility)(0.0) > 0)
        True
    """
    series = as_one_column(data)
    require_transitions(series, 2)
    setup = defaults.choose(Transitions(*series.transitions()), NO_WALLS, False, False)
    shape = setup.geometry
    prior = setup.prior
    spectrum = setup.prior.spectrum
    hyper = spectrum.centre + spectrum.spread * _sample(
        f"{name}_hyper", dist.Normal(np.zeros(len(spectrum.centre)))
    )
    scores = _sample(f"{name}_scores", dist.Normal(np.zeros(len(spectrum.mode))))
    coefficients = prior.splines(shape.potential, spectrum.scales(hyper) * scores)
    basis = shape.lamperti_basis
    pieces = basis.combine(jnp.exp(coefficients.xi))

    def eta(v: Array) -> Array:
        """The Lamperti transform."""
        ends = splines.evaluate(basis.breaks, pieces, jnp.stack([shape.warp(v), shape.anchor]), (0,))[0]
        return ends[0] - ends[1]

    def volatility(v: Array) -> Array:
        return 1 / jax.grad(eta)(jnp.asarray(v, float))

    def drift(v: Array) -> Array:
        sigma, slope = jax.value_and_grad(volatility)(v := jnp.asarray(v, float))
        return sigma * (shape.potential.derivatives(coefficients, eta(v)[None], (1,))[0][0] + slope / 2)

    return jnp.vectorize(drift), jnp.vectorize(volatility)


def series_prior(
    name: str,
    level: int,
    *,
    basis: str = "fourier",
    period: float = 1.0,
    volatility: ArrayLike = 1.0,
    beta: ArrayLike = 1.5,
    scale_prior: tuple[float, float] = (2.5, 2.5),
) -> Coefficient:
    """A drift from the prior of `PeriodicDrift` at a fixed `level`, since NUTS cannot move one.

    The sites are `{name}_scale2` and the standard normal `{name}_scores`. Call it outside any plate.

    Args:
        name: the prefix of those sites.
        level, basis, period, beta, scale_prior: as for `jdiff.PeriodicDrift`.
        volatility: the diffusion's, which sets the drift's unit. It may be a sampled value.

    Returns:
        The drift. It acts on an array of states of any shape.

    Example:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     drift = jdiff.distributions.series_prior("drift", 3, period=2.0)
        >>> bool(jnp.isclose(drift(0.3), drift(2.3)))
        True
    """
    series = PeriodicDrift(basis, period, level=level, scale_prior=scale_prior)._series
    first, second = series.decay()
    scale2 = numpyro.sample(f"{name}_scale2", dist.InverseGamma(*scale_prior))
    theta = (
        jnp.sqrt(scale2) * jnp.exp(-first - beta * second) * _sample(f"{name}_scores", dist.Normal(0 * first))
    )
    return jnp.vectorize(
        lambda v: volatility**2 / period * series(jnp.asarray(v, float)[None] / period)[0] @ theta
    )
