"""NUTS on a likelihood with the path integrated out, refined until its measured error is negligible."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jdiff.data.observations import Observations
from jdiff.diffusion.lattice import RESOLUTIONS, Resolution, finer
from jdiff.errors import ModelError
from jdiff.kernels import nuts
from jdiff.kernels.laplace import Objective
from jdiff.kernels.protocol import Draw, Phase
from jdiff.kernels.whitening import Affine, Hierarchical, Point
from jdiff.models.protocol import LogDensity, Model, Naming, Review, Sampler
from jdiff.numerics.arrays import Array
from jdiff.numerics.compiling import program

TOLERANCE = 0.1
"""The largest accepted standard deviation, over the posterior, of the total log-likelihood's error."""

_FINEST = len(RESOLUTIONS) - 2
_CHECKED_DRAWS = 48

Whitening = Affine | Hierarchical


class Density(Hashable, Protocol):
    """The pure part of a model. `arrays` is a pytree that holds the data."""

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        """The log-likelihood, plus any prior that the whitening does not supply."""

    def record(self, arrays: Any, point: Point) -> dict[str, Array]:
        """What to keep of a draw."""


class Family(Protocol):
    """The host's part of a model."""

    @property
    def density(self) -> Density: ...

    def arrays(self, resolution: Resolution, pilot: np.ndarray | None) -> Any:
        """The data on a grid that suits the coefficients `pilot`, if there are any."""

    def whiten(self, objective: Objective, previous: Any) -> Whitening:
        """Find the mode, from an earlier whitening if there is one."""

    @property
    def posterior(self) -> Naming: ...


class Problem(NamedTuple):
    arrays: Any
    whitening: Any


def log_density(density: Density, problem: Problem, position: Array) -> Array:
    """The log-posterior in whitened coordinates, up to a constant."""
    point = problem.whitening.constrain(position)
    return density(problem.arrays, point.coefficients) + point.log_weight


def record(density: Density, problem: Problem, position: Array) -> dict[str, Array]:
    point = problem.whitening.constrain(position)
    return {"coefficients": point.coefficients, **density.record(problem.arrays, point)}


@dataclass(frozen=True)
class MarginalNuts:
    density: Density

    def init(self, key: Array, problem: Problem, start: tuple[Array, Array, Array]) -> Any:
        position, value, acceptance = start
        # The whitened target's gradient is about -position. That serves for the first step of warm-up, and
        # saves compiling the density once more.
        return nuts.hmc_state(position, value, -position), nuts.start_tuning(len(position), acceptance)

    def step(self, key: Array, problem: Problem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        chain, tuning, stats = nuts.nuts_step(
            key, partial(log_density, self.density, problem), state[0], state[1], phase
        )
        return (chain, tuning), Draw(record(self.density, problem, chain.position), stats)


@dataclass(frozen=True)
class LaplaceDraws:
    """Independent draws of the normal law that the whitening takes the posterior to be."""

    density: Density

    def init(self, key: Array, problem: Problem, start: Array) -> Array:
        return start

    def step(self, key: Array, problem: Problem, state: Array, phase: Phase) -> tuple[Array, Draw]:
        position = jax.random.normal(key, state.shape)
        return state, Draw(record(self.density, problem, position), {"lp": -position @ position / 2})


def flat_density(model: Model, data: Observations, method: str) -> LogDensity:
    """The target of a model's NUTS sampler, whitened so that it is close to a standard normal."""
    if method not in ("marginal", "euler"):
        raise ModelError(f"Only 'marginal' and 'euler' have a plain log-density, not {method!r}.")
    prepared: Any = model.sampler(data, method)
    density, problem = prepared.kernel.density, prepared.problem
    return LogDensity(
        lambda position: log_density(density, jax.device_put(problem), position),
        np.zeros(problem.whitening.size),
        lambda position: prepared.posterior.variables(record(density, jax.device_put(problem), position)),
    )


def value_of(density: Density, arrays: Any, coefficients: Array) -> Array:
    return density(arrays, coefficients)


def _value_and_grad(density: Density, arrays: Any, coefficients: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(density, arrays))(coefficients)


def host_objective(density: Density, arrays: Any) -> Objective:
    """The density and its gradient as a NumPy function."""
    arrays = jax.device_put(arrays)

    def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = program(_value_and_grad)(density, arrays, coefficients)
        return float(value), np.asarray(gradient)

    return objective


def mode(whitening: Whitening) -> np.ndarray:
    return whitening.constrain(np.zeros(whitening.size)).coefficients


@dataclass(frozen=True)
class Approximation:
    """A family at one resolution, with its mode found."""

    family: Family
    level: int
    problem: Problem
    objective: Objective
    finer: Callable[[np.ndarray], float]
    """The same density at the next resolution."""

    @classmethod
    def at(cls, family: Family, level: int, previous: Whitening | None) -> "Approximation":
        density, resolution = family.density, RESOLUTIONS[level]
        if previous is None:
            previous = family.whiten(host_objective(density, family.arrays(resolution, None)), None)
            previous = family.whiten(
                host_objective(density, family.arrays(resolution, mode(previous))), previous
            )
        arrays = family.arrays(resolution, mode(previous))
        objective = host_objective(density, arrays)
        whitening = family.whiten(objective, previous)
        fine = cache(lambda: jax.device_put(family.arrays(finer(level), mode(previous))))
        return cls(
            family,
            level,
            Problem(arrays, whitening),
            objective,
            lambda c: float(program(value_of)(density, fine(), c)),
        )

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        return np.array([self.finer(c) - self.objective(c)[0] for c in coefficients])

    def refined(self) -> "Approximation":
        return approximate(self.family, self.level + 1, self.problem.whitening)

    def start(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A draw from Laplace's approximation, pulled in if the posterior there is far lower than it says."""
        whitening = self.problem.whitening

        def value(position: np.ndarray) -> float:
            point = whitening.constrain(position)
            return self.objective(point.coefficients)[0] + point.log_weight

        position = rng.standard_normal(whitening.size)
        floor = value(0 * position) - 2 * whitening.size - 10
        for _ in range(30):
            if value(position) > floor:
                break
            position = 0.7 * position
        return position, value(position)

    def start_position(self, rng: np.random.Generator) -> np.ndarray:
        return self.start(rng)[0]

    def shift_of(self, coefficients: np.ndarray) -> float:
        """How far the mean of other draws is from this posterior's, in its standard deviations, at worst.

        This posterior's moments come from importance sampling, which suits a few parameters.
        """
        rng, whitening = np.random.default_rng(0), self.problem.whitening
        positions = rng.standard_t(5, (3000, whitening.size))
        points = [whitening.constrain(position) for position in positions]
        log_weights = np.array([self.objective(point.coefficients)[0] + point.log_weight for point in points])
        log_weights = np.nan_to_num(log_weights, nan=-np.inf) + 3 * np.log1p(positions**2 / 5).sum(1)
        weights, sample = (
            np.exp(log_weights - log_weights.max()),
            np.array([point.coefficients for point in points]),
        )
        mean = np.average(sample, 0, weights)
        return float(
            np.max(
                abs(coefficients.mean((0, 1)) - mean) / np.sqrt(np.average((sample - mean) ** 2, 0, weights))
            )
        )


def approximate(family: Family, level: int = 0, previous: Whitening | None = None) -> Approximation:
    """The coarsest resolution, from `level` on, that looks accurate around the mode."""
    approximation = Approximation.at(family, level, previous)
    whitening = approximation.problem.whitening
    positions = np.random.default_rng(0).standard_normal((12, whitening.size))
    errors = approximation.errors(np.array([whitening.constrain(z).coefficients for z in positions]))
    # Laplace's draws can stray where the posterior never goes, so this first look ignores the worst.
    spread = 1.5 * np.median(abs(errors - np.median(errors)))
    return approximation if spread < 0.7 * TOLERANCE or level == _FINEST else approximation.refined()


def sampler(approximation: Approximation, acceptance: float = 0.83) -> Sampler:
    """NUTS on `approximation`."""

    def review(draws: Draw) -> Review:
        verdict = review_accuracy(approximation, draws)
        if not verdict.trusted and approximation.level < _FINEST:
            return verdict._replace(retry=lambda: sampler(approximation.refined(), acceptance))
        if draws.stats["diverging"].mean() > 0.015 and acceptance < 0.9:
            return verdict._replace(retry=lambda: sampler(approximation, 0.95))
        return verdict

    family = approximation.family
    return Sampler(
        kernel=MarginalNuts(family.density),
        problem=approximation.problem,
        start=lambda rng: (*approximation.start(rng), acceptance),
        posterior=family.posterior,
        review=review,
    )


def first_look(approximation: Approximation) -> Sampler:
    """Laplace's approximation around the mode, in place of sampling."""
    family, problem = approximation.family, approximation.problem
    message = (
        "These bands are Laplace's approximation around the mode. Use method='marginal' for ones to rely on."
    )
    return Sampler(
        LaplaceDraws(family.density),
        problem,
        lambda _: np.zeros(problem.whitening.size),
        family.posterior,
        review=lambda _: Review((message,), approximate=True),
        warmup=0,
    )


def review_accuracy(approximation: Approximation, draws: Draw) -> Review:
    coefficients = np.concatenate(draws.values["coefficients"])
    sample = coefficients[np.linspace(0, len(coefficients) - 1, _CHECKED_DRAWS).astype(int)]
    error = float(np.std(approximation.errors(sample)))
    if error <= TOLERANCE:
        return Review(likelihood_error=error)
    message = (
        f"The likelihood could not be computed accurately: its error varies by {error:.2g} across draws, "
        f"and should stay under {TOLERANCE}. This happens when the series spans far more than it moves in "
        "one step, or touches a boundary. Fit a shorter stretch, or transform the values (--log)."
    )
    return Review((message,), False, error)
