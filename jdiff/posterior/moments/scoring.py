"""The gradient and the curvature of the filter's likelihood, from its values alone.

Nudging each coefficient shows how the mean and the covariance of every reading move. Those give Fisher's information
along with the gradient, for about the cost of a Hessian by differences, and nothing but the filter has to be
compiled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.posterior import laplace
from jdiff.posterior.approximation import host_objective
from jdiff.posterior.guided import PriorPart
from jdiff.posterior.rough.density import Arrays, RoughDensity
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.runtime.threads import each_of
from jdiff.transitions.moments import simulation
from jdiff.transitions.moments.propagation import Normal
from jdiff.transitions.moments.series import Series

_NUDGE = 2e-7


class Terms(NamedTuple):
    """What the filter says of each slot of a chunk, along the last axis. Slots that do not count are blank."""

    log_density: Array
    expected: Normal
    """Of the reading's error, in the data's units."""
    ordinary: Array
    rate: Array
    state: Array
    """The mean, given the reading."""


def with_series(arrays: Arrays, series: Series) -> Arrays:
    return arrays._replace(inner=arrays.inner._replace(likelihood=series))


def by_slot(tree: Any) -> Any:
    """From `(place, ..., lane)` to `(..., slot)`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), tree)


def _terms(density: RoughDensity, arrays: Arrays, coefficients: Array) -> Terms:
    dynamics, p, _ = density.parts(arrays, coefficients)
    rows, found = by_slot(arrays.likelihood.filtered(dynamics, p))
    counts = arrays.likelihood.counts.ravel()
    is_read = rows.is_seen & counts
    expected = Normal(
        jnp.where(is_read, (found.expected.mean - rows.value) / rows.unit, 0.0),
        simulation.of_seen(found.expected.covariance / matrices.outer(rows.unit, rows.unit), is_read),
    )
    log_density, ordinary, rate = (
        jnp.where(counts, part, 0.0) for part in (found.log_density, found.ordinary, found.rate)
    )
    return Terms(log_density, expected, ordinary, rate, found.after.mean)


def _features(errors: Normal) -> np.ndarray:
    """Standardised means and covariances `(..., slot)` as one vector, in which Fisher's metric is Euclid's."""
    rows, columns = np.tril_indices(len(errors.mean))
    weights = np.where(rows == columns, 0.5**0.5, 1.0)[:, None]
    return np.concatenate([errors.mean, weights * errors.covariance[rows, columns]]).ravel()


class Slopes(NamedTuple):
    """Of the log-likelihood."""

    value: float
    gradient: np.ndarray
    information: np.ndarray
    expected_scores: np.ndarray
    """The mean gradient under each of some replicates, `(replicate, coefficient)`."""
    excess: np.ndarray
    """The covariance of the gradient under those, less what the normal law takes it to be."""


@dataclass(frozen=True, eq=False)
class Scoring(laplace.Informed):
    """The density on one `Series`, as an objective."""

    density: RoughDensity
    arrays: Arrays
    is_mixture: bool
    """Whether a reading's law is far from normal, so that the information has to come from the scores' squares."""
    prior: laplace.Objective
    """The density without its likelihood."""
    correction: np.ndarray | None = None
    is_sample: bool = False
    """Whether it takes only the first chunk."""
    differentiated: laplace.Objective | None = None
    """The density with its gradient by autodiff. That takes long to compile, and pays for a long series."""
    _compiled: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, density: RoughDensity, arrays: Arrays, is_mixture: bool) -> "Scoring":
        return cls(density, arrays, is_mixture, host_objective(PriorPart(density), arrays))

    def on(self, series: Series) -> "Scoring":
        return replace(self, arrays=with_series(self.arrays, series), differentiated=None)

    def holding(self, centre: np.ndarray, precision: np.ndarray) -> "Scoring":
        """With a further normal prior on each coefficient."""

        def prior(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.prior(x)
            return value - precision @ (x - centre) ** 2 / 2, gradient - precision * (x - centre)

        return replace(self, prior=prior)

    @cached_property
    def chunks(self) -> list[Arrays]:
        series = self.arrays.likelihood
        count = 1 if self.is_sample else len(series.counts)
        return [jax.device_put(with_series(self.arrays, series.chunk(i))) for i in range(count)]

    def terms(self, chunk: Arrays, coefficients: np.ndarray) -> Terms:
        shape = chunk.likelihood.counts.shape
        with float64():
            if shape not in self._compiled:
                self._compiled[shape] = program(_terms, self.density, chunk, coefficients)
            return jax.tree.map(np.asarray, self._compiled[shape](chunk, coefficients))

    def log_likelihood(self, coefficients: np.ndarray) -> float:
        total = sum(self.terms(chunk, coefficients).log_density.sum() for chunk in self.chunks)
        return float(total) if np.isfinite(total) else -np.inf

    def _rest(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.prior(coefficients)
        if self.correction is None:
            return value, gradient
        return value + self.correction @ coefficients, gradient + self.correction

    def value(self, x: np.ndarray) -> float:
        return self.log_likelihood(x) + self._rest(x)[0]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._rest(x)
        if self.differentiated is not None:
            whole, prior = self.differentiated(x), self.prior(x)
            return whole[0] - prior[0] + value, whole[1] - prior[1] + gradient
        slopes = self.slopes(x)
        return slopes.value + value, slopes.gradient + gradient

    def information(self, x: np.ndarray) -> np.ndarray:
        return self.slopes(x).information + laplace.curvature(self.prior, x, self.prior(x)[1])

    @cached_property
    def _latest(self) -> dict[bytes, Slopes]:
        return {}

    def slopes(self, x: np.ndarray, replicates: Sequence[Sequence[Normal]] = ()) -> Slopes:
        """`replicates` has, for each chunk, some results of `simulation.replicated_scores` by slot."""
        if replicates or x.tobytes() not in self._latest:
            parts = map(partial(self._slopes, x), self.chunks, replicates or [()] * len(self.chunks))
            total: Any = [sum(each) for each in zip(*parts, strict=True)]
            self._latest.clear()
            self._latest[x.tobytes()] = Slopes(*total)
        return self._latest[x.tobytes()]

    @np.errstate(all="ignore")
    def _slopes(self, x: np.ndarray, chunk: Arrays, replicates: Sequence[Normal]) -> Slopes:
        base = self.terms(chunk, x)
        whitening = matrices.inverse_root(base.expected.covariance)
        needs_features = bool(replicates) or not self.is_mixture

        def nudged(axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = self.terms(chunk, x + _NUDGE * axis)
            scores = moved.log_density - base.log_density
            if not needs_features:
                return scores, scores[:0]
            mean, covariance = map(np.subtract, moved.expected, base.expected)
            return scores, _features(
                Normal(matrices.times(whitening, mean), matrices.sandwich(whitening, covariance))
            )

        scores, features = (
            np.array(part) / _NUDGE for part in zip(*each_of(nudged, np.eye(len(x))), strict=True)
        )
        roots = scores if self.is_mixture else features
        information = np.nan_to_num(roots @ roots.T)
        identity = matrices.identity(whitening)
        expected = [
            features
            @ np.nan_to_num(_features(Normal(base.ordinary * mean, base.ordinary * (square - identity))))
            for mean, square in replicates
        ]
        excess = np.zeros_like(information)
        if replicates:
            of_mean = features.reshape(len(x), -1, len(base.rate))[:, : len(whitening)]
            surplus = np.nan_to_num(
                base.ordinary * (np.mean([one.covariance for one in replicates], 0) - identity)
            )
            excess = (
                np.einsum("kis,ijs->kjs", of_mean, surplus).reshape(len(x), -1)
                @ of_mean.reshape(len(x), -1).T
            )
        return Slopes(
            base.log_density.sum(), scores.sum(1), information, np.reshape(expected, (-1, len(x))), excess
        )
