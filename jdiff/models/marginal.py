"""HMC on a likelihood with the path integrated out, refined until its measured error is negligible."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jdiff.data.observations import Observations
from jdiff.diffusion.lattice import RESOLUTIONS, Resolution, finer
from jdiff.errors import ModelError
from jdiff.kernels import hmc
from jdiff.kernels.laplace import Objective
from jdiff.kernels.protocol import Draw, Phase
from jdiff.kernels.whitening import Affine, Hierarchical, Point
from jdiff.models import accuracy
from jdiff.models.protocol import LogDensity, Model, Naming, Review, Sampler
from jdiff.numerics.arrays import Array
from jdiff.numerics.compiling import program
from jdiff.numerics.convergence import ess_and_rhat

_FINEST = len(RESOLUTIONS) - 2
_ADVICE = (
    "This happens when the series spans far more than it moves in one step, or touches a boundary. Fit a shorter "
    "stretch, or transform the values (--log)."
)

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
class MarginalHmc:
    density: Density

    def init(self, key: Array, problem: Problem, start: tuple[Array, Array, hmc.Pace]) -> hmc.State:
        return hmc.init(*start)

    def step(self, key: Array, problem: Problem, state: hmc.State, phase: Phase) -> tuple[hmc.State, Draw]:
        state, stats = hmc.step(key, partial(log_density, self.density, problem), state, phase)
        return state, Draw(record(self.density, problem, state.position), stats)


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
    """The target of a model's HMC sampler, whitened so that it is close to a standard normal."""
    if method not in ("marginal", "euler"):
        raise ModelError(f"Only 'marginal' and 'euler' have a plain log-density, not {method!r}.")
    prepared: Any = model.sampler(data, method)
    density, problem = prepared.kernel.density, prepared.problem
    return LogDensity(
        lambda position: log_density(density, jax.device_put(problem), position),
        np.zeros(problem.whitening.size),
        lambda position: prepared.posterior.variables(record(density, jax.device_put(problem), position)),
    )


def _value(density: Density, arrays: Any, coefficients: Array) -> Array:
    return density(arrays, coefficients)


def _value_and_grad(density: Density, arrays: Any, coefficients: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(density, arrays))(coefficients)


def _on_host(function: Callable[..., Any], density: Density, arrays: Any) -> Callable[[np.ndarray], Any]:
    arrays = jax.device_put(arrays)
    compiled = cache(lambda size: program(function, density, arrays, np.zeros(size)))
    return lambda coefficients: jax.tree.map(np.asarray, compiled(len(coefficients))(arrays, coefficients))


def host_value(density: Density, arrays: Any) -> Callable[[np.ndarray], float]:
    """The density as a NumPy function. One that says that it `takes_numpy` needs no compiling."""
    if getattr(density, "takes_numpy", False):
        return np.errstate(all="ignore")(partial(density, arrays))
    return _on_host(_value, density, arrays)


def host_objective(density: Density, arrays: Any) -> Objective:
    """The same with its gradient."""
    return _on_host(_value_and_grad, density, arrays)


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
            # The first grid is laid blind, and the second to suit the mode found on it.
            blind = family.whiten(host_objective(density, family.arrays(resolution, None)), None)
            previous = family.whiten(host_objective(density, family.arrays(resolution, mode(blind))), blind)
        arrays = family.arrays(resolution, mode(previous))
        objective = host_objective(density, arrays)
        whitening = family.whiten(objective, previous)
        fine = cache(lambda: host_value(density, family.arrays(finer(level), mode(previous))))
        return cls(family, level, Problem(arrays, whitening), objective, lambda c: fine()(c))

    def error(self, coefficients: np.ndarray) -> float:
        return self.finer(coefficients) - self.objective(coefficients)[0]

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
    errors = np.array([approximation.error(whitening.constrain(z).coefficients) for z in positions])
    # Laplace's draws can stray where the posterior never goes, so this first look ignores the worst.
    spread = 1.5 * np.median(abs(errors - np.median(errors)))
    return approximation if spread < 0.7 * accuracy.TOLERANCE or level == _FINEST else approximation.refined()


def sampler(approximation: Approximation, pace: hmc.Pace = hmc.BRISK) -> Sampler:
    """HMC on `approximation`."""

    def review(draws: Draw) -> Review:
        refined = None if approximation.level == _FINEST else lambda: sampler(approximation.refined(), pace)
        verdict = accuracy.review(
            accuracy.spread(approximation.error, draws.values["coefficients"]), _ADVICE, refined
        )
        if verdict.retry is None and pace != hmc.CAREFUL and _struggles(draws):
            return verdict._replace(retry=lambda: sampler(approximation, hmc.CAREFUL))
        return verdict

    family = approximation.family
    return Sampler(
        kernel=MarginalHmc(family.density),
        problem=approximation.problem,
        start=lambda rng: (*approximation.start(rng), pace),
        posterior=family.posterior,
        review=review,
        warmup=75,
        most_draws=10_000,
    )


def _struggles(draws: Draw) -> bool:
    """Whether the chains diverge, or crawl as they do where the whitening fails."""
    watched = [draws.values[name] for name in ("coefficients", "hyper") if name in draws.values]
    ess, divergent = ess_and_rhat(np.concatenate(watched, axis=-1))[0].min(), draws.stats["diverging"]
    return divergent.mean() > 0.01 or (divergent.size >= 400 and not ess > 0.02 * divergent.size)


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
