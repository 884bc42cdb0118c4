"""The log-density of a model with rough terms. Its coefficients are those of the equation, and then the terms'."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import Array
from jdiff.posterior.effects import density as effects
from jdiff.posterior.effects.equation import Varied
from jdiff.posterior.effects.prior import WIDE
from jdiff.posterior.priors import Priors
from jdiff.posterior.whitening import Point


class Arrays(NamedTuple):
    inner: effects.Arrays
    priors: Priors
    """Of the terms' parameters."""

    @property
    def likelihood(self) -> Any:
        return self.inner.likelihood


@dataclass(frozen=True)
class RoughDensity:
    """A `NamedDensity`."""

    inner: effects.VaryingDensity
    size: int
    """Of the equation's coefficients."""

    def __call__(self, arrays: Arrays, coefficients: Array) -> Array:
        dynamics, p, log_prior = self.parts(arrays, coefficients)
        return log_prior + arrays.likelihood.log_likelihood(dynamics, p)

    def prior_part(self, arrays: Arrays, coefficients: Array) -> Array:
        """The same without the likelihood."""
        return self.parts(arrays, coefficients)[2]

    def parts(self, arrays: Arrays, coefficients: Array) -> tuple[Varied, Parameters, Array]:
        """The dynamics, the terms' parameters, and whatever of the log-prior the whitening does not supply."""
        own = coefficients[self.size :]
        dynamics, log_prior = self.inner.diffusion(arrays.inner, coefficients[: self.size])
        p, of_terms = arrays.priors.constrain(own)
        if self.inner.shapes or self.inner.own_hypers:
            # The whitening gives every coefficient a normal prior, which these must not have.
            of_terms += own @ own / (2 * WIDE**2)
        return dynamics, p, log_prior + of_terms

    def record(self, arrays: Arrays, point: Point) -> dict[str, Array]:
        kept = self.inner.record(arrays.inner, point._replace(coefficients=point.coefficients[: self.size]))
        p = arrays.priors.constrain(point.coefficients[self.size :])[0]
        return kept | {name: p[name] for name in arrays.priors.named}

    def point(self, arrays: Arrays, parameters: Parameters) -> Point:
        point = self.inner.point(arrays.inner, parameters)
        return point._replace(
            coefficients=jnp.append(point.coefficients, arrays.priors.unconstrain(parameters))
        )

    def log_prior(self, arrays: Arrays, parameters: Parameters) -> Array:
        return self.inner.log_prior(arrays.inner, parameters) + arrays.priors.log_density(parameters)

    def log_likelihood(self, arrays: Arrays, parameters: Parameters) -> Array:
        dynamics = self.inner.field(arrays.inner, parameters)
        return arrays.likelihood.log_likelihood(dynamics, arrays.priors.own(parameters))
