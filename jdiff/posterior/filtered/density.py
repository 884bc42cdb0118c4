"""The log-density of a model on the filter. Its coefficients are those of the equation, and then the terms'."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities.parameters import required
from jdiff.likelihoods.filter.series import Series, total
from jdiff.likelihoods.filter.starts import Starts
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.posterior.effects import density as effects
from jdiff.posterior.effects.equation import RescalableEquation, Varied
from jdiff.posterior.effects.prior import WIDE
from jdiff.posterior.filtered.linear_starts import LinearStarts
from jdiff.posterior.priors import Priors
from jdiff.posterior.whitening import Point
from jdiff.sde.closed_form import Parameters
from jdiff.sde.process import Process
from jdiff.terms import lists
from jdiff.terms.term import LatentTerm


class FilteredArrays(NamedTuple):
    inner: effects.VaryingArrays
    priors: Priors
    """Of the terms' parameters."""
    series: Series
    step: Array
    """The usual time between readings."""
    spread: Array
    """The standard deviation of the state, less what effects explain."""
    linear_starts: LinearStarts | None
    """None if the blocks lose nothing of the past."""

    def without_rows(self) -> "FilteredArrays":
        """Enough for the prior, so that its programs serve any series and any resolution."""
        lacking: dict[str, Any] = dict.fromkeys(set(Series._fields) - {"extent"})
        return self._replace(series=self.series._replace(**lacking), linear_starts=None)

    def started(self, coefficients: Array) -> Series:
        """The series, with its blocks' starts at these coefficients."""
        return self.series._replace(
            starts=None if self.linear_starts is None else self.linear_starts.at(coefficients)
        )


@dataclass(frozen=True)
class FilteredDensity:
    """A `NamedDensity`."""

    inner: effects.VaryingDensity
    size: int
    """Of the equation's coefficients."""
    terms: tuple[LatentTerm, ...]
    split_variance: tuple[str, ...]
    """The terms' parameters that have no prior of their own, since they follow from the variance of a step."""
    is_single: bool = False
    """Whether the filter works in single precision, which takes about half the time."""

    def __call__(self, arrays: FilteredArrays, coefficients: Array) -> Array:
        dynamics, process, log_prior = self.parts(arrays, coefficients)
        series = arrays.started(coefficients)
        if not self.is_single:
            return log_prior + series.log_likelihood(dynamics, process)
        series, dynamics, process = jax.tree.map(_single, (series, dynamics, process))
        with jax.enable_x64(False):
            each = series.log_densities(dynamics, process)
        return log_prior + total(each)

    def one_pass(self, arrays: FilteredArrays, coefficients: Array, starts: Starts) -> tuple[Array, Starts]:
        """The log-density from given `starts` of the blocks, and the starts that they hand over."""
        dynamics, process, log_prior = self.parts(arrays, coefficients)
        each, starts = arrays.series._replace(starts=starts).handed_over(dynamics, process)
        return log_prior + total(each), starts

    def parts(self, arrays: FilteredArrays, coefficients: Array) -> tuple[Varied, Process, Array]:
        """The dynamics, what the terms add, and whatever of the log-prior the whitening does not supply."""
        own = coefficients[self.size :]
        parameters, log_prior = self.inner.parameters(arrays.inner, coefficients[: self.size])
        p: Parameters
        p, of_terms = arrays.priors.constrain(own)
        if self.inner.shapes or self.inner.own_hypers:
            # The whitening gives every coefficient a normal prior, which these must not have.
            of_terms += own @ own / (2 * WIDE**2)
        parameters, p = self._carved(arrays, parameters, p)
        return arrays.inner.equation.under(parameters), lists.process(self.terms, p), log_prior + of_terms

    def _carved(
        self, arrays: FilteredArrays, parameters: Parameters, p: Parameters
    ) -> tuple[Parameters, Parameters]:
        """With the terms' shares taken out of the equation's variance."""
        if not self.split_variance:
            return parameters, p
        own = arrays.inner.equation.own
        assert isinstance(own, RescalableEquation)
        extent = arrays.series.extent
        move = jnp.sqrt(arrays.step) / (own.under(parameters).place(extent.centre)[1][0] * extent.stretch)
        left: ArrayLike = 1.0
        for term in self.terms:
            more, share = term.split_variance(p, arrays.step, move * left**0.5)
            p = {**p, **more}
            left *= share
        # The prior takes the drift to confine white noise of the whole variance. Here it must confine the forces.
        variance = move**2 / arrays.step
        rates = [
            force.confining_rate(left * variance, arrays.spread)
            for force in lists.process(self.terms, p).forces
        ]
        stronger = sum(rates) / (variance / (2 * arrays.spread**2)) if rates else 1.0
        return own.rescaled(parameters, left, stronger), p

    def record(self, arrays: FilteredArrays, point: Point) -> dict[str, Array]:
        kept: Parameters = self.inner.record(
            arrays.inner, point._replace(coefficients=point.coefficients[: self.size])
        )
        kept, p = self._carved(arrays, kept, arrays.priors.constrain(point.coefficients[self.size :])[0])
        return {**kept, **{name: p[name] for name in (*arrays.priors.named, *self.split_variance)}}

    def point(self, arrays: FilteredArrays, parameters: Parameters) -> Point:
        point = self.inner.point(arrays.inner, parameters)
        return point._replace(
            coefficients=jnp.append(point.coefficients, arrays.priors.unconstrain(parameters))
        )

    def log_prior(self, arrays: FilteredArrays, parameters: Parameters) -> Array:
        return self.inner.log_prior(arrays.inner, parameters) + arrays.priors.log_density(parameters)

    def log_likelihood(self, arrays: FilteredArrays, parameters: Parameters) -> Array:
        p = arrays.priors.own(parameters) | dict(
            zip(self.split_variance, required(parameters, *self.split_variance), strict=True)
        )
        return arrays.series.log_likelihood(
            self.inner.field(arrays.inner, parameters), lists.process(self.terms, p)
        )


def _single(leaf: Array) -> Array:
    array = jnp.asarray(leaf)
    return array.astype({"f": np.float32, "i": np.int32}.get(array.dtype.kind, array.dtype))
