"""A posterior on one transition density: its mode, its whitening, and the error of its likelihood around them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.protocol import TransitionDensity
from jdiff.numerics.arrays import Array, PyTree
from jdiff.posterior.laplace import Objective
from jdiff.posterior.sampler import Variables
from jdiff.posterior.whitening import Affine, Hierarchical, Point
from jdiff.runtime import watch
from jdiff.runtime.compiling import program
from jdiff.runtime.threads import each_of
from jdiff.sde.closed_form import Parameters
from jdiff.sde.field import FieldAt

PROBES = 12
"""The number of test points, drawn from the posterior, at which the likelihood's error is measured before sampling.
Their mirror images join them if it is not small. Each costs a finer likelihood, and the spread need only be known to
within a third or so."""
MOST_PROBED = 6500
"""The most coefficients along each of which the error's slope is measured in turn. That takes dense square matrices,
which at this size have 340 MB each."""
_START_PULLS, _START_PULL = 30, 0.7
"""How often, and by what factor, an unlikely start is pulled toward the mode. All of them leave 2e-5 of the way."""
Whitening = Affine | Hierarchical


class Density(Hashable, Protocol):
    """The pure part of a model. `arrays` is a pytree that holds the data."""

    def __call__(self, arrays: PyTree, coefficients: Array) -> Array:
        """The log-likelihood, plus any prior that the whitening does not supply."""

    def record(self, arrays: PyTree, point: Point) -> dict[str, Array]:
        """What to keep of a draw."""


@runtime_checkable
class NumpyDensity(Protocol):
    """A `Density` that may be able to run on NumPy arrays, so that its value alone needs no compiling."""

    @property
    def takes_numpy(self) -> bool: ...


@runtime_checkable
class NamedDensity(Density, Protocol):
    """A density that also takes the model's own variables, as a dict of `parameters`."""

    def log_prior(self, arrays: PyTree, parameters: Parameters) -> Array: ...

    def log_likelihood(self, arrays: PyTree, parameters: Parameters) -> Array:
        """In the coordinate of the steps."""

    def point(self, arrays: PyTree, parameters: Parameters) -> Point:
        """The coefficients and the hyperparameters that give these parameters."""


class SampledTarget(Protocol):
    """As much of a posterior as a sampler needs once the mode is known."""

    @property
    def density(self) -> Density: ...

    @property
    def variables(self) -> Variables: ...

    def log_constant(self) -> float:
        """What the density's log-likelihood lacks to be that of the data in their own units."""


class Target(SampledTarget, Protocol):
    """A model's posterior for some data, as the host sees it: with the means to find its mode and to refine it."""

    @property
    def transition(self) -> TransitionDensity:
        """The coarsest worth trying."""

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> PyTree:
        """What `density` takes, with the steps prepared to suit the coefficients `pilot`, if there are any."""

    def field(self, coefficients: np.ndarray) -> FieldAt:
        """The diffusion that these coefficients describe, as a NumPy function."""

    def pilot_field(self, coefficients: np.ndarray) -> FieldAt:
        """As much of that diffusion as a grid should be laid to suit."""

    def whiten(self, objective: Objective, previous: Any) -> Whitening:
        """Find the mode. `previous` is None, or an earlier result of this method to start from."""


@runtime_checkable
class TargetWithEffects(Protocol):
    """What a `Target` has in addition if its equation can vary with the time, covariates or groups."""

    @property
    def has_effects(self) -> bool:
        """Whether some coefficients are missing from its `field`."""

    def located(self, transition: TransitionDensity, previous: Whitening | None) -> Whitening | None:
        """The whitening whose mode `arrays` must be prepared for, since they may hold only near that."""


class WhitenedProblem(NamedTuple):
    """What a kernel needs of the data to evaluate `whitened.log_density`."""

    arrays: PyTree
    whitening: Whitening
    correction: Array | None = None
    """The gradient in the coefficients of the likelihood's measured error, which the log-posterior makes up for."""


def _value(density: Density, arrays: PyTree, coefficients: Array) -> Array:
    return density(arrays, coefficients)


def value_and_grad(density: Density, arrays: PyTree, coefficients: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(density, arrays))(coefficients)


def on_host(function: Callable[..., Any], density: Density, arrays: PyTree) -> Callable[..., Any]:
    """`function(density, arrays, ...)` as a NumPy function of the rest, whose shapes must not change."""
    arrays = jax.device_put(arrays)
    compiled: list[Callable[..., Any]] = []

    def call(*rest: Any) -> Any:
        if not compiled:
            compiled.append(program(function, density, arrays, *rest))
        return jax.tree.map(np.asarray, compiled[0](arrays, *rest))

    return call


def host_value(density: Density, arrays: PyTree) -> Callable[[np.ndarray], float]:
    """The density as a NumPy function of the coefficients."""
    if isinstance(density, NumpyDensity) and density.takes_numpy:
        return np.errstate(all="ignore")(lambda coefficients: float(density(arrays, coefficients)))
    return on_host(_value, density, arrays)


def host_objective(density: Density, arrays: PyTree) -> Objective:
    """The same with its gradient."""
    return on_host(value_and_grad, density, arrays)


def mode(whitening: Whitening) -> np.ndarray:
    """The coefficients at the whitening's centre."""
    return np.asarray(whitening.constrain(np.zeros(whitening.size)).coefficients)


def tilted(objective: Objective, tilt: np.ndarray) -> Objective:
    """The objective plus `tilt @ coefficients`."""

    def with_tilt(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(coefficients)
        return value + tilt @ coefficients, slope + tilt

    return with_tilt


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.median(values)


def pulled_in(position: np.ndarray, is_likely: Callable[[np.ndarray], bool]) -> np.ndarray:
    """A whitened `position`, moved toward the mode until it `is_likely` enough for a chain to start from."""
    for _ in range(_START_PULLS):
        if is_likely(position):
            break
        position = _START_PULL * position
    return position


@dataclass(frozen=True)
class LaplaceApproximation:
    """A posterior with its mode found, and with the whitening that makes it about standard normal."""

    target: SampledTarget
    problem: WhitenedProblem
    objective: Objective
    """The density, with any correction."""

    def whole_problem(self) -> WhitenedProblem:
        """The problem for a log-density that holds far from the mode too."""
        return self.problem

    def value(self, coefficients: Array) -> float:
        return self.objective(np.asarray(coefficients))[0]

    def start(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A whitened draw, pulled in if the posterior there is far lower than expected, and its log-density."""
        whitening = self.problem.whitening

        def value(position: np.ndarray) -> float:
            point = whitening.constrain(position)
            return float(self.value(point.coefficients) + point.log_weight)

        position = rng.standard_normal(whitening.size)
        # A normal draw lies about `size / 2` below the mode. This allows four times that, and more for a small size.
        floor = value(0 * position) - 2 * whitening.size - 10
        position = pulled_in(position, lambda trial: value(trial) > floor)
        return position, value(position)

    def start_position(self, rng: np.random.Generator) -> np.ndarray:
        return self.start(rng)[0]


@dataclass(frozen=True)
class Approximation(LaplaceApproximation):
    """That of a target on one transition density, whose error can be measured, corrected and refined away."""

    target: Target
    transition: TransitionDensity
    finer: Callable[[np.ndarray], float]
    """The density that this one is checked against."""
    refinements: int = 0

    @classmethod
    def at(
        cls, target: Target, previous: Whitening | None = None, transition: TransitionDensity | None = None
    ) -> "Approximation":
        """By default on the target's coarsest transition density. The search for the mode starts from `previous`."""
        density = target.density
        chosen = transition or target.transition
        watch.announce("Finding the mode")
        if isinstance(target, TargetWithEffects):
            previous = target.located(chosen, previous)
        if previous is None:
            # The first grid is laid without a pilot, and the second to suit the mode found on the first.
            first = target.whiten(host_objective(density, target.arrays(chosen, None)), None)
            previous = target.whiten(host_objective(density, target.arrays(chosen, mode(first))), first)
        arrays = target.arrays(chosen, mode(previous))
        objective = host_objective(density, arrays)
        whitening = target.whiten(objective, previous)
        fine = cache(lambda: host_value(density, target.arrays(chosen.finer(), mode(previous))))
        # A correction of zero lets a fit that needs none share its compiled programs with one that does.
        correction = np.zeros(len(mode(whitening))) if chosen.correctable else None
        problem = WhitenedProblem(arrays, whitening, correction)
        return cls(target, problem, objective, chosen, lambda coefficients: fine()(coefficients))

    def whole_problem(self) -> WhitenedProblem:
        """With all the steps, where the sampler has a subsample or an expansion that holds only near the mode."""
        steps = self.transition
        if not isinstance(steps, Varying) or not steps.is_sampled:
            return self.problem
        centre = mode(self.problem.whitening)
        arrays = self.target.arrays(steps.whole(self.target.field(centre)), centre)
        return WhitenedProblem(arrays, self.problem.whitening)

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

        The error is not smooth on a small scale, so the slope is taken over a standard deviation either way, unless
        there are too many directions for that.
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
        """With the linear part of its error, which has this `gradient`, added to the log-density."""
        objective = tilted(self.objective, gradient)
        whitening = self.target.whiten(objective, self.problem.whitening)
        return replace(
            self, problem=WhitenedProblem(self.problem.arrays, whitening, gradient), objective=objective
        )

    def shift_of(self, coefficients: Array) -> float:
        """How far the mean of other draws is from this posterior's, in its standard deviations, at worst.

        This posterior's moments come from importance sampling, which suits a few parameters. The proposal is
        Student's t with five degrees of freedom, so that its tails are the heavier.
        """
        rng = np.random.default_rng(0)
        whitening = self.problem.whitening
        positions = rng.standard_t(5, (3000, whitening.size))
        points = [whitening.constrain(position) for position in positions]
        log_weights = np.array([self.value(point.coefficients) + point.log_weight for point in points])
        log_weights = np.nan_to_num(log_weights, nan=-np.inf) + 3 * np.log1p(positions**2 / 5).sum(1)
        weights = np.exp(log_weights - log_weights.max())
        sample = np.array([point.coefficients for point in points])
        mean = np.average(sample, 0, weights)
        return float(
            np.max(
                abs(coefficients.mean((0, 1)) - mean) / np.sqrt(np.average((sample - mean) ** 2, 0, weights))
            )
        )
