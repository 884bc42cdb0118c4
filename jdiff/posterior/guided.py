"""Sampling a posterior whose gradient is dear, by the surrogate transitions of Liu (2001, section 9.4.3).

HMC moves on the true prior times a quadratic that stands in for the log-likelihood. Each move is then accepted or
refused by the ratio of the true likelihood to that quadratic, so the draws are those of the true posterior. An
iteration takes one value of the likelihood, and no gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array, namespace
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Approximation, Density, WhitenedProblem, host_objective, mode
from jdiff.posterior.whitened import log_density, record
from jdiff.runtime.threads import each_of
from jdiff.transitions.protocol import robust_spread

_DURATIONS = np.array([1.0, 0.5, 1.0, 0.25])
"""Factors on the length of successive trajectories. The short ones get a chain out of where the quadratic is poor."""
_PAIRS = 3
"""Of mirrored draws, for each coefficient."""
_HYPER_SPREAD = 0.8
"""Laplace's approximation overstates the upper tails of the hyperparameters."""
_USUAL_TILT = 0.2
"""In log-likelihood per standard deviation."""


class Coordinates(NamedTuple):
    """Those in which a log-likelihood is closest to a quadratic. They are zero at `centre`.

    With `d` the coefficients less `centre`, they are
    `(offset + (exp(bend * mixing @ d) - 1) / bend) * exp(scaling @ d) - offset`.
    """

    centre: Array
    mixing: Array
    bend: Array
    """A likelihood levels off as the logarithm of a rate or of a spread falls. With a bend, so does the quadratic."""
    scaling: Array
    """For a coefficient whose effect, or whose precision, depends on others."""
    offset: Array

    @classmethod
    def plain(cls, centre: np.ndarray) -> "Coordinates":
        size = len(centre)
        return cls(centre, np.eye(size), np.full(size, 1e-6), np.zeros((size, size)), np.zeros(size))

    def __call__(self, coefficients: Array) -> Array:
        xp = namespace(coefficients, self.bend)
        away = coefficients - self.centre
        bent = xp.expm1(self.bend * (self.mixing @ away)) / self.bend
        return (self.offset + bent) * xp.exp(self.scaling @ away) - self.offset

    def jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        away = coefficients - self.centre
        own = np.exp(self.bend * (self.mixing @ away) + self.scaling @ away)
        return own[:, None] * self.mixing + (self(coefficients) + self.offset)[:, None] * self.scaling


class Quadratic(NamedTuple):
    coordinates: Coordinates
    gradient: Array
    curvature: Array

    def __call__(self, coefficients: Array) -> Array:
        t = self.coordinates(coefficients)
        return t @ (self.gradient - self.curvature @ t / 2)


class GuidedProblem(NamedTuple):
    true: WhitenedProblem
    quadratic: Quadratic
    ridge: Any = None
    """A function of the coefficients that follows a bent ridge. The quadratic is then only its tilt."""
    lesson: Any = None
    """A function of the coefficients that has been learned from earlier chains. With one, the draws also say where
    each move was proposed to go, and what the guide missed there."""

    def stand_in(self, coefficients: Array) -> Array:
        """For the log-likelihood."""
        further = (part(coefficients) for part in (self.ridge, self.lesson) if part is not None)
        return self.quadratic(coefficients) + sum(further)


@dataclass(frozen=True)
class PriorPart:
    """Whatever of a density is not its likelihood."""

    density: Any

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        return self.density.prior_part(arrays, coefficients)

    def record(self, arrays: Any, point: Any) -> dict[str, Array]:
        return {}


def guide_miss(approximation: Approximation, problem: GuidedProblem) -> Callable[[np.ndarray], float]:
    """By how much the log-likelihood exceeds its stand-in, as a function of the coefficients."""
    prior = host_objective(PriorPart(approximation.target.density), problem.true.arrays)
    return lambda coefficients: (
        approximation.value(coefficients) - prior(coefficients)[0] - problem.stand_in(coefficients)
    )


def guided_problem(
    approximation: Approximation,
    coordinates: Coordinates,
    pairs: float = _PAIRS,
    ridge: Any = None,
    measures: bool = False,
) -> GuidedProblem:
    """With the quadratic whose slopes are the likelihood's at one standard deviation either way along each axis.

    A `ridge` spares those, and so does an objective that knows its own curvature, unless it still `measures`. The
    quadratic is then tilted to suit so many `pairs` of mirrored draws for each coefficient.
    """
    problem = approximation.problem
    whitening = problem.whitening
    objective = approximation.objective
    centre = coordinates.centre
    prior = host_objective(PriorPart(approximation.target.density), problem.arrays)

    def slope(coefficients: np.ndarray) -> np.ndarray:
        own = objective(coefficients)[1] - prior(coefficients)[1]
        return np.linalg.solve(coordinates.jacobian(coefficients).T, np.nan_to_num(own))

    steps = np.array(
        [whitening.constrain(axis).coefficients for axis in np.eye(whitening.size)[: len(centre)]]
    )
    sides = steps, 2 * mode(whitening) - steps
    high, low = (np.array([coordinates(one) for one in side]) for side in sides)
    units = np.linalg.norm(steps - centre, axis=0)
    if ridge is not None:
        quadratic = Quadratic(coordinates, 0 * centre, 0 * np.outer(centre, centre))
    elif isinstance(objective, laplace.Informed) and not measures:
        back = np.linalg.inv(coordinates.jacobian(centre))
        own = objective.information(centre) - laplace.curvature(prior, centre, prior(centre)[1])
        quadratic = Quadratic(coordinates, slope(centre), laplace.positive(back.T @ own @ back, 0.0, units))
    else:
        above, below = (np.array(each_of(slope, side)) for side in sides)
        curvature = laplace.positive(np.linalg.solve(high - low, below - above), 0.0, units)
        quadratic = Quadratic(
            coordinates, np.mean(above + below + (high + low) @ curvature, axis=0) / 2, curvature
        )
    guided = GuidedProblem(problem, quadratic, ridge)
    if not pairs:
        return guided

    # The likelihood's skewness tilts it across the posterior, which shows at mirrored draws.
    draws = np.random.default_rng(0).standard_normal((int(pairs * len(centre)), whitening.size))
    draws[:, len(centre) :] *= _HYPER_SPREAD
    first = np.array([whitening.constrain(draw).coefficients for draw in draws])
    second = np.array(
        [
            whitening.constrain(draw).coefficients
            for draw in draws * np.where(np.arange(whitening.size) < len(centre), -1, 1)
        ]
    )

    miss = guide_miss(approximation, guided)
    with np.errstate(invalid="ignore"):
        rises = np.nan_to_num(np.subtract(each_of(miss, first), each_of(miss, second))).clip(-1e9, 1e9)
    moves = np.array(
        [coordinates(one) - coordinates(other) for one, other in zip(first, second, strict=True)]
    )
    axes = (high - low) / 2
    tilt = _robust_slopes(np.linalg.solve(axes.T, moves.T).T, rises)
    return guided._replace(
        quadratic=quadratic._replace(gradient=quadratic.gradient + np.linalg.solve(axes, tilt))
    )


def _robust_slopes(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """By regression with Student errors, shrunk toward zero. A few draws stray where no posterior goes."""
    slopes = np.zeros(design.shape[1])
    for _ in range(10):
        residuals = response - design @ slopes
        weights = 1 / (robust_spread(residuals) ** 2 + residuals**2 / 4 + 1e-6)
        precision = design.T * weights @ design + np.eye(len(slopes)) / _USUAL_TILT**2
        slopes = np.linalg.solve(precision, design.T @ (weights * response))
    return slopes


class State(NamedTuple):
    guide: hmc.State
    excess: Array
    """Of the true log-posterior over the guide's."""


@dataclass(frozen=True)
class GuidedHmc:
    density: Density
    is_checked: bool = True
    """If not, every move is accepted, and the draws are those of the quadratic."""

    def _guide(self, problem: GuidedProblem, position: Array) -> Array:
        point = problem.true.whitening.constrain(position)
        prior = PriorPart(self.density)(problem.true.arrays, point.coefficients)
        return prior + point.log_weight + problem.stand_in(point.coefficients)

    def init(self, key: Array, problem: GuidedProblem, start: tuple[Any, ...]) -> State:
        """`start` holds a position, the true log-posterior there, and the settings of HMC."""
        position, value, settings = start[:3]
        guide, gradient = jax.value_and_grad(partial(self._guide, problem))(position)
        return State(hmc.init(position, guide, settings, gradient), value - guide)

    def step(self, key: Array, problem: GuidedProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        moving, deciding = jax.random.split(key)
        duration = state.guide.duration
        own = state.guide._replace(
            duration=duration * jnp.asarray(_DURATIONS)[phase.iteration % len(_DURATIONS)]
        )
        moved, stats = hmc.step(moving, partial(self._guide, problem), own, phase)
        excess = state.excess
        if self.is_checked:
            excess = log_density(self.density, problem.true, moved.position) - moved.logdensity
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(excess - state.excess, 0.0)))
        stayed = State(own._replace(tuning=moved.tuning), state.excess)
        state = jax.tree.map(
            partial(jnp.where, jax.random.uniform(deciding) < chance), State(moved, excess), stayed
        )
        stats = {name: stats[name] for name in ("diverging", "step_size")} | {
            # The one value of the likelihood is what counts toward a chain's work.
            "n_steps": jnp.ones((), int),
            "lp": state.guide.logdensity + state.excess,
            "acceptance_rate": chance * stats["acceptance_rate"],
        }
        values = record(self.density, problem.true, state.guide.position)
        if problem.lesson is not None:
            is_reached = (moved.position == state.guide.position).all()
            values |= {"proposal": moved.position, "proposal_miss": excess, "is_reached": is_reached}
        draw = Draw(values, stats)
        return state._replace(guide=state.guide._replace(duration=duration)), draw
