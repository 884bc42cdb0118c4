"""The log-density of a model with effects. Its coefficients are the model's own, and then the effects' weights."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jdiff.densities.parameters import required
from jdiff.numerics.arrays import Array, PyTree
from jdiff.numerics.roots import Arrow, ArrowMatrix
from jdiff.posterior.effects.equation import Varied, VaryingEquation
from jdiff.posterior.effects.prior import WIDE, EffectPrior
from jdiff.posterior.whitening import Point
from jdiff.sde.closed_form import Parameters
from jdiff.sde.support import Support

SCALES = "effect_scales"
"""The effects' learned amplitudes and decays, in the posterior."""
_ROOTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
"""Gauss-Hermite quadrature, for the standard deviation of a parameter across the population of groups."""


class TaylorExpansion(NamedTuple):
    """What the log-likelihood of all steps has on top of a subsample's, to second order about `centre`."""

    centre: Array
    value: Array
    gradient: Array
    curvature: Array | ArrowMatrix

    @classmethod
    def zero(cls, size: int, arrow: Arrow | None) -> "TaylorExpansion":
        return cls(
            np.zeros(size),
            np.zeros(()),
            np.zeros(size),
            np.zeros((size, size)) if arrow is None else arrow.zero(),
        )

    def __call__(self, coefficients: Array) -> Array:
        away = coefficients - self.centre
        return self.value + away @ (self.gradient - self.curvature @ away / 2)


class VaryingArrays(NamedTuple):
    own: PyTree
    """What the model's own density needs for its prior."""
    equation: VaryingEquation
    prior: EffectPrior
    likelihood: PyTree
    """The prepared steps, or None on the filter."""
    expansion: TaylorExpansion | None = None


class ByGroupParameter(NamedTuple):
    """A parameter that each group has its own value of."""

    name: str
    support: Support
    variable: str
    column: int
    """Of the variable."""
    weight: int
    """The place of the first group's weight among all the effects'."""


class OwnDensity(Hashable, Protocol):
    """What `VaryingDensity` needs of the density of a model's own coefficients. See `NamedDensity`."""

    def parameters(self, arrays: PyTree, coefficients: Array, /) -> tuple[dict[str, Array], Array]:
        """What the equation takes, and whatever of the log-prior the whitening does not supply."""

    def record(self, arrays: PyTree, point: Point, /) -> dict[str, Array]: ...

    def point(self, arrays: PyTree, parameters: Parameters, /) -> Point: ...

    def log_prior(self, arrays: PyTree, parameters: Parameters, /) -> Array: ...


@dataclass(frozen=True)
class VaryingDensity:
    """A `NamedDensity`, around that of the model's own coefficients."""

    own: OwnDensity
    size: int
    """Of the model's own coefficients."""
    own_hypers: int
    """How many hyperparameters those have. If none, their whole prior is in the model's own density."""
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    """Of each effect's variable."""
    by_group: tuple[ByGroupParameter, ...] = ()

    def __call__(self, arrays: VaryingArrays, coefficients: Array) -> Array:
        parameters, log_prior = self.parameters(arrays, coefficients)
        total = log_prior + arrays.likelihood.log_likelihood(arrays.equation.under(parameters))
        return total if arrays.expansion is None else total + arrays.expansion(coefficients)

    def _weights(self, arrays: VaryingArrays, coefficients: Array) -> dict[str, Array]:
        flat = coefficients[self.size :] * arrays.prior.units
        parts = jnp.split(flat, np.cumsum([math.prod(shape) for _, shape in self.shapes], dtype=int))
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes, parts, strict=False)}

    def parameters(self, arrays: VaryingArrays, coefficients: Array) -> tuple[Parameters, Array]:
        """What the equation takes, and whatever of the log-prior the whitening does not supply."""
        own = coefficients[: self.size]
        parameters, log_prior = self.own.parameters(arrays.own, own)
        if self.shapes and not self.own_hypers:
            # The whitening gives every coefficient a normal prior, which these must not have.
            log_prior += own @ own / (2 * WIDE**2)
        return parameters | self._weights(arrays, coefficients), log_prior

    def field(self, arrays: VaryingArrays, parameters: Parameters) -> Varied:
        """The dynamics of the model's variables."""
        required(parameters, *(name for name, _ in self.shapes))
        return arrays.equation.under(parameters)

    def record(self, arrays: VaryingArrays, point: Point) -> dict[str, Array]:
        kept = self.own.record(arrays.own, point._replace(coefficients=point.coefficients[: self.size]))
        if not self.shapes:
            return kept
        kept |= self._weights(arrays, point.coefficients)
        hyper = point.hyper[self.own_hypers :]
        spreads = arrays.prior.units * arrays.prior.scales(hyper)
        for name, support, variable, column, weight in self.by_group:
            centre = support.free(kept[name])
            population = support.state(centre + spreads[weight] * _ROOTS)
            deviations = population - population @ _WEIGHTS / _WEIGHTS.sum()
            kept[f"{name}_sd"] = jnp.sqrt(deviations**2 @ _WEIGHTS / _WEIGHTS.sum())
            kept[f"{name}_by_group"] = support.state(centre + kept[variable][:, column])
        return kept | {"hyper": point.hyper, SCALES: jnp.exp(hyper)}

    def point(self, arrays: VaryingArrays, parameters: Parameters) -> Point:
        own = self.own.point(arrays.own, parameters)
        if not self.shapes:
            return own
        *weights, scales = required(parameters, *(name for name, _ in self.shapes), SCALES)
        flat = jnp.concatenate([part.ravel() for part in weights]) / arrays.prior.units
        hyper = jnp.append(own.hyper, jnp.log(scales)) if self.own_hypers else jnp.log(scales)
        return Point(jnp.concatenate([own.coefficients, flat]), hyper)

    def log_prior(self, arrays: VaryingArrays, parameters: Parameters) -> Array:
        total = self.own.log_prior(arrays.own, parameters)
        if not self.shapes:
            return total
        coefficients, hyper, _ = self.point(arrays, parameters)
        hyper = hyper[self.own_hypers :]
        total += norm.logpdf(coefficients[self.size :], scale=arrays.prior.scales(hyper)).sum()
        return total + arrays.prior.log_hyperprior(hyper) - hyper.sum()

    def log_likelihood(self, arrays: VaryingArrays, parameters: Parameters) -> Array:
        total = arrays.likelihood.log_likelihood(self.field(arrays, parameters))
        return (
            total
            if arrays.expansion is None
            else total + arrays.expansion(self.point(arrays, parameters).coefficients)
        )


@dataclass(frozen=True)
class WithEffects:
    """The model's own variables, followed by those called `names`."""

    own: Callable[[dict[str, Array]], dict[str, Array]]
    names: tuple[str, ...]

    def __call__(self, values: dict[str, Array]) -> dict[str, Array]:
        return self.own(values) | {name: values[name] for name in self.names}
