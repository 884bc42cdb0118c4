"""A posterior in whitened coordinates: its log-density, its variables, and the way back from those."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jdiff.errors import ModelError
from jdiff.kernels.protocol import Kernel
from jdiff.numerics.arrays import Array, ArrayLike, PyTree
from jdiff.posterior.approximation import (
    Density,
    LaplaceApproximation,
    NamedDensity,
    SampledTarget,
    WhitenedProblem,
    mode,
)
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.sampler import Sampler
from jdiff.sde.closed_form import Parameters

Arrays = tuple[WhitenedProblem, Array]
"""The problem, and the constant of its log-likelihood."""


def log_density(density: Density, problem: WhitenedProblem, position: Array) -> Array:
    """The log-posterior in whitened coordinates, up to a constant."""
    point = problem.whitening.constrain(position)
    return (
        density(problem.arrays, point.coefficients)
        + point.log_weight
        + _correction(problem, point.coefficients)
    )


def _correction(problem: WhitenedProblem, coefficients: Array) -> ArrayLike:
    return 0.0 if problem.correction is None else problem.correction @ coefficients


def record(density: Density, problem: WhitenedProblem, position: Array) -> dict[str, Array]:
    """What a kernel keeps of a draw at this whitened position."""
    point = problem.whitening.constrain(position)
    return {"coefficients": point.coefficients, **density.record(problem.arrays, point)}


@dataclass(frozen=True)
class WhitenedPosterior:
    """The `NamedPosterior` of any model whose path is integrated out."""

    density: Density
    variables: Callable[[dict[str, Array]], dict[str, Array]]

    @classmethod
    def of(cls, target: SampledTarget) -> "WhitenedPosterior":
        return cls(target.density, target.variables.from_record)

    @property
    def _named(self) -> NamedDensity:
        if not isinstance(self.density, NamedDensity):
            raise ModelError("This model's density cannot be evaluated at named parameters.")
        return self.density

    def bound(self, problem: WhitenedProblem, constant: float) -> LogDensity:
        """With its data. `constant` is the target's `log_constant`."""
        if problem.correction is None or not problem.correction.any():
            problem = problem._replace(correction=None)
        else:
            constant -= float(_correction(problem, mode(problem.whitening)))
        return LogDensity.of(self, (problem, np.float64(constant)), np.zeros(problem.whitening.size))

    def position(self, problem: WhitenedProblem, parameters: Parameters) -> Array:
        return problem.whitening.unconstrain(self._named.point(problem.arrays, parameters))

    def log_density(self, arrays: Arrays, position: Array) -> Array:
        return log_density(self.density, arrays[0], position)

    def constrain(self, arrays: Arrays, position: Array) -> dict[str, Array]:
        return self.variables(record(self.density, arrays[0], position))

    def unconstrain(self, arrays: Arrays, parameters: Parameters) -> Array:
        return self.position(arrays[0], parameters)

    def log_prior(self, arrays: Arrays, parameters: Parameters) -> Array:
        return self._named.log_prior(arrays[0].arrays, parameters)

    def log_likelihood(self, arrays: Arrays, parameters: Parameters) -> Array:
        problem, constant = arrays
        total = self._named.log_likelihood(problem.arrays, parameters) + constant
        if problem.correction is None:
            return total
        return total + _correction(problem, self._named.point(problem.arrays, parameters).coefficients)


def whitened_sampler(approximation: LaplaceApproximation, kernel: Kernel, problem: PyTree) -> Sampler:
    """The sampler of a `kernel` that starts from a whitened position of `approximation`."""
    target = approximation.target
    posterior = WhitenedPosterior.of(target)
    return Sampler(
        kernel,
        problem,
        approximation.start_position,
        target.variables,
        start_at=lambda parameters: posterior.position(jax.device_put(approximation.problem), parameters),
        log_density=lambda: posterior.bound(approximation.whole_problem(), target.log_constant()),
    )
