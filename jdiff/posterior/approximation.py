"""A posterior on one transition density: its mode, its whitening, and the error of its likelihood around them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.protocol import TransitionDensity
from jdiff.numerics.arrays import Array
from jdiff.posterior.laplace import Objective
from jdiff.posterior.sampler import Variables
from jdiff.posterior.whitening import Affine, Hierarchical, Point
from jdiff.runtime import watch
from jdiff.runtime.compiling import program
from jdiff.runtime.threads import each_of
from jdiff.sde.closed_form import Parameters
from jdiff.sde.field import FieldAt

PROBES = 12
"""Draws at which the error is measured before sampling. Their mirror images join them if it is not small."""
MOST_PROBED = 6500
"""Coefficients, along each of which the error's slope can be measured in turn."""
Whitening = Affine | Hierarchical


class Density(Hashable, Protocol):
    """The pure part of a model. `arrays` is a pytree that holds the data."""

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        """The log-likelihood, plus any prior that the whitening does not supply."""

    def record(self, arrays: Any, point: Point) -> dict[str, Array]:
        """What to keep of a draw."""


class NamedDensity(Density, Protocol):
    """A density that also takes the model's own variables, as a dict of `parameters`."""

    def log_prior(self, arrays: Any, parameters: Parameters) -> Array: ...

    def log_likelihood(self, arrays: Any, parameters: Parameters) -> Array:
        """In the coordinate of the steps."""

    def point(self, arrays: Any, parameters: Parameters) -> Point:
        """The coefficients and the hyperparameters that give these parameters."""


class Target(Protocol):
    """A model's posterior for some data, as the host sees it.

    One whose arrays hold only near the mode also offers `located(transition, previous)`, which finds that first.
    """

    @property
    def density(self) -> Density: ...

    @property
    def transition(self) -> TransitionDensity:
        """The coarsest worth trying."""

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> Any:
        """What `density` takes, with the steps prepared to suit the coefficients `pilot`, if there are any."""

    def field(self, coefficients: np.ndarray) -> FieldAt:
        """The diffusion that these coefficients describe, as a NumPy function."""

    def pilot_field(self, coefficients: np.ndarray) -> FieldAt:
        """As much of that diffusion as a grid should be laid to suit."""

    def whiten(self, objective: Objective, previous: Any) -> Whitening:
        """Find the mode, from an earlier whitening if there is one."""

    @property
    def variables(self) -> Variables: ...

    def log_constant(self) -> float:
        """What the density's log-likelihood lacks to be that of the data in their own units."""


class WhitenedProblem(NamedTuple):
    arrays: Any
    whitening: Any
    correction: Array | None = None
    """The gradient in the coefficients of the likelihood's measured error, which the log-posterior makes up for."""


def _value(density: Density, arrays: Any, coefficients: Array) -> Array:
    return density(arrays, coefficients)


def value_and_grad(density: Density, arrays: Any, coefficients: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(density, arrays))(coefficients)


def on_host(function: Callable[..., Any], density: Density, arrays: Any) -> Callable[..., Any]:
    """`function(density, arrays, ...)` as a NumPy function of the rest, whose shapes must not change."""
    arrays = jax.device_put(arrays)
    compiled: list[Callable[..., Any]] = []

    def call(*rest: Any) -> Any:
        if not compiled:
            compiled.append(program(function, density, arrays, *rest))
        return jax.tree.map(np.asarray, compiled[0](arrays, *rest))

    return call


def host_value(density: Density, arrays: Any) -> Callable[[np.ndarray], float]:
    """The density as a NumPy function. One that says that it `takes_numpy` needs no compiling."""
    if getattr(density, "takes_numpy", False):
        return np.errstate(all="ignore")(partial(density, arrays))
    return on_host(_value, density, arrays)


def host_objective(density: Density, arrays: Any) -> Objective:
    """The same with its gradient."""
    return on_host(value_and_grad, density, arrays)


def mode(whitening: Whitening) -> np.ndarray:
    return whitening.constrain(np.zeros(whitening.size)).coefficients


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.median(values)


@dataclass(frozen=True)
class Approximation:
    """A target on one transition density, with its mode found."""

    target: Target
    transition: TransitionDensity
    problem: WhitenedProblem
    objective: Objective
    """The density, with any correction."""
    finer: Callable[[np.ndarray], float]
    """The density that this one is checked against."""
    refinements: int = 0

    @classmethod
    def at(
        cls, target: Target, previous: Whitening | None = None, transition: TransitionDensity | None = None
    ) -> "Approximation":
        """By default on the target's coarsest density. The search for the mode starts from `previous`."""
        density = target.density
        chosen = transition or target.transition
        watch.announce("Finding the mode")
        if hasattr(target, "located"):
            previous = target.located(chosen, previous)
        if previous is None:
            # The first grid is laid blind, and the second to suit the mode found on it.
            blind = target.whiten(host_objective(density, target.arrays(chosen, None)), None)
            previous = target.whiten(host_objective(density, target.arrays(chosen, mode(blind))), blind)
        arrays = target.arrays(chosen, mode(previous))
        objective = host_objective(density, arrays)
        whitening = target.whiten(objective, previous)
        fine = cache(lambda: host_value(density, target.arrays(chosen.finer(), mode(previous))))
        # A correction of zero lets a fit that needs none share its compiled programs with one that does.
        correction = np.zeros(len(mode(whitening))) if chosen.correctable else None
        return cls(
            target, chosen, WhitenedProblem(arrays, whitening, correction), objective, lambda c: fine()(c)
        )

    def whole_problem(self) -> WhitenedProblem:
        """With all the steps where the sampler has stand-ins for them, which hold only near the mode."""
        steps = self.transition
        if not isinstance(steps, Varying) or not steps.is_sampled:
            return self.problem
        centre = mode(self.problem.whitening)
        arrays = self.target.arrays(steps.whole(self.target.field(centre)), centre)
        return WhitenedProblem(arrays, self.problem.whitening)

    def value(self, coefficients: np.ndarray) -> float:
        return self.objective(coefficients)[0]

    def error(self, coefficients: np.ndarray) -> float:
        return self.finer(coefficients) - self.value(coefficients)

    def probes(self, draws: np.ndarray | None = None) -> np.ndarray:
        """Some `draws` of the coefficients, by default from Laplace's approximation, and their mirror images."""
        whitening = self.problem.whitening
        if draws is None:
            positions = np.random.default_rng(0).standard_normal((PROBES, whitening.size))
            some = np.array([whitening.constrain(z).coefficients for z in positions])
            centre = mode(whitening)
        else:
            some = draws[np.linspace(0, len(draws) - 1, PROBES).astype(int)]
            centre = draws.mean(0)
        return np.vstack([some, 2 * centre - some])

    def refined(self, probes: np.ndarray) -> "Approximation | None":
        """On a density that is more accurate at `probes`, if there is one."""
        target = self.target
        whitening = self.problem.whitening
        watch.announce("Refining the likelihood")
        better = self.transition.refined(target.pilot_field(mode(whitening)), list(map(target.field, probes)))
        if better is None:
            return None
        return replace(Approximation.at(target, whitening, better), refinements=self.refinements + 1)

    def error_gradient(self, probes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The slope of the error across the posterior, scaled to fit the `errors` at `probes` best.

        The error is rough on a small scale, so the slope is taken over a standard deviation either way, unless there
        are too many directions for that.
        """
        whitening = self.problem.whitening
        centre = mode(whitening)
        if len(centre) > MOST_PROBED:
            fine = host_objective(self.target.density, self.target.arrays(self.transition.finer(), centre))
            gradient = fine(centre)[1] - self.objective(centre)[1]
        else:
            axes = np.eye(whitening.size)[: len(centre)]
            steps = np.array([whitening.constrain(axis).coefficients for axis in axes]) - centre
            rises = each_of(lambda step: (self.error(centre + step) - self.error(centre - step)) / 2, steps)
            gradient = np.linalg.solve(steps, np.nan_to_num(rises, posinf=0.0, neginf=0.0))
        predicted = (probes - probes.mean(0)) @ gradient
        return gradient * min(
            np.linspace(0, 1, 11), key=lambda share: float(np.sum(abs(_centred(errors - share * predicted))))
        )

    def corrected(self, gradient: np.ndarray) -> "Approximation":
        """With the linear part of its error made up for."""
        uncorrected = self.objective

        def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = uncorrected(coefficients)
            return value + gradient @ coefficients, slope + gradient

        whitening = self.target.whiten(objective, self.problem.whitening)
        return replace(
            self, problem=WhitenedProblem(self.problem.arrays, whitening, gradient), objective=objective
        )

    def start(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A draw from Laplace's approximation, pulled in if the posterior there is far lower than it says."""
        whitening = self.problem.whitening

        def value(position: np.ndarray) -> float:
            point = whitening.constrain(position)
            return self.value(point.coefficients) + point.log_weight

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
        rng = np.random.default_rng(0)
        whitening = self.problem.whitening
        positions = rng.standard_t(5, (3000, whitening.size))
        points = [whitening.constrain(position) for position in positions]
        log_weights = np.array([self.objective(point.coefficients)[0] + point.log_weight for point in points])
        log_weights = np.nan_to_num(log_weights, nan=-np.inf) + 3 * np.log1p(positions**2 / 5).sum(1)
        weights = np.exp(log_weights - log_weights.max())
        sample = np.array([point.coefficients for point in points])
        mean = np.average(sample, 0, weights)
        return float(
            np.max(
                abs(coefficients.mean((0, 1)) - mean) / np.sqrt(np.average((sample - mean) ** 2, 0, weights))
            )
        )
