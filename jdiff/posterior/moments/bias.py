"""How far the normal law for a step misleads the posterior, measured by simulating the fitted equation finely.

If the likelihood were right, its gradient would have a mean of zero over new ends of the observed steps. The mean
that it has, times the posterior covariance, is the bias. Subtracting that mean from the gradient removes it.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jdiff.numerics import streams
from jdiff.numerics.arrays import Array
from jdiff.posterior.approximation import Whitening, mode
from jdiff.posterior.moments.scoring import Scoring, by_slot
from jdiff.posterior.rough.density import Arrays, RoughDensity
from jdiff.runtime.compiling import program
from jdiff.runtime.threads import each_of
from jdiff.transitions.moments import simulation
from jdiff.transitions.moments.propagation import Normal

_PATHS = 16
"""From each step's start, in one replicate."""
_REPLICATES = 12
_LEAST_REPLICATES = 4
_SUBSTEPS = (6, 64)


class Bias(NamedTuple):
    score: np.ndarray
    """The mean gradient, shrunk as far as it is only the simulation's own noise."""
    doubt: np.ndarray
    """The standard error of the shift that it makes in each coefficient, in posterior standard deviations."""
    covariance: np.ndarray
    """Of the coefficients' posterior."""
    widths: np.ndarray
    """For each coefficient, the spread that its estimate has under simulation, over the spread that is assumed."""

    def spread(self, score: np.ndarray) -> float:
        """The standard deviation, across the posterior, of an error of the log-likelihood that has this gradient."""
        return float(np.sqrt(score @ self.covariance @ score))

    def shift(self, score: np.ndarray) -> float:
        """The most that such a gradient moves a coefficient, in posterior standard deviations."""
        return float(np.max(abs(self.covariance @ score) / np.sqrt(np.diag(self.covariance))))


def _replicated(
    density: RoughDensity, arrays: Arrays, coefficients: Array, seed: Array, substeps: Array
) -> Normal:
    series = arrays.likelihood
    dynamics, p, _ = density.parts(arrays, coefficients)
    system = series.system(dynamics, p)
    rows, found = series.filtered(dynamics, p)
    keys = jax.random.split(streams.key(seed), len(rows.dt))

    def one(inputs: tuple) -> Normal:
        key, row, own = inputs
        return simulation.replicated_scores(key, system, p, row, own, _PATHS, substeps)

    return by_slot(lax.map(one, (keys, rows, found)))


def covariance_of(whitening: Whitening) -> np.ndarray:
    """Of the coefficients, with any hyperparameters at their mode."""
    centre = mode(whitening)
    axes = np.array(
        [whitening.constrain(axis).coefficients for axis in np.eye(whitening.size)[: len(centre)]]
    )
    return (axes - centre).T @ (axes - centre)


class Simulator:
    """It always draws the same random numbers, so that two measurements differ by the equation alone."""

    def __init__(self, scoring: Scoring, like: np.ndarray, rate: float) -> None:
        """`rate` is the equation's fastest."""
        longest = np.quantile(scoring.arrays.likelihood.slots.dt, 0.9)
        self._substeps = np.int64(np.clip(longest * rate / (2 * simulation.SUBSTEP), *_SUBSTEPS))
        arguments = scoring.chunks[0], like, np.zeros(2, np.uint32), self._substeps
        self._compiled = program(_replicated, scoring.density, *arguments)

    def bias(self, scoring: Scoring, whitening: Whitening) -> Bias:
        """At the mode."""
        centre = mode(whitening)
        count = max(_REPLICATES // len(scoring.chunks), _LEAST_REPLICATES)

        def replicate(place: tuple[int, ...]) -> Normal:
            chunk = scoring.chunks[place[0]]
            return jax.device_get(self._compiled(chunk, centre, np.array(place, np.uint32), self._substeps))

        flat = each_of(replicate, np.ndindex(len(scoring.chunks), count))
        slopes = scoring.slopes(centre, [flat[i : i + count] for i in range(0, len(flat), count)])
        covariance = covariance_of(whitening)
        scores = slopes.expected_scores
        mean = scores.mean(0)
        noise = np.sum((scores - mean) @ covariance * (scores - mean)) / (count * (count - 1))
        share = max(1 - noise / max(mean @ covariance @ mean, 1e-300), 0.0)
        variances = np.diag(covariance)
        return Bias(
            share * mean,
            np.sqrt(share * (scores @ covariance).var(0, ddof=1) / count / variances),
            covariance,
            np.sqrt(np.maximum(1 + np.diag(covariance @ slopes.excess @ covariance) / variances, 0.0)),
        )
