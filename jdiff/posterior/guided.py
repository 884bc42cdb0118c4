"""Sampling a posterior whose gradient is dear, by the surrogate transitions of Liu (2001, section 9.4.3).

HMC moves on the true prior times a quadratic that stands in for the log-likelihood. Each move is then accepted or
refused by the ratio of the true likelihood to that quadratic, so the draws are those of the true posterior. An
iteration takes one value of the likelihood, and no gradient.
"""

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

_DURATIONS = np.array([1.0, 1.0, 0.4])
"""Factors on the length of successive trajectories. The short ones get a chain out of where the quadratic is poor."""


class Quadratic(NamedTuple):
    """In `t = (exp(bend * d) - 1) / bend`, where `d` is each coefficient's distance from `centre`.

    A likelihood levels off as the logarithm of a rate or of a spread falls. With a `bend`, so does this.
    """

    centre: Array
    bend: Array
    gradient: Array
    curvature: Array

    def bent(self, coefficients: Array) -> Array:
        return namespace(coefficients, self.bend).expm1(self.bend * (coefficients - self.centre)) / self.bend

    def __call__(self, coefficients: Array) -> Array:
        t = self.bent(coefficients)
        return t @ (self.gradient - self.curvature @ t / 2)


class GuidedProblem(NamedTuple):
    true: WhitenedProblem
    quadratic: Quadratic


@dataclass(frozen=True)
class _Prior:
    """Whatever of a density is not its likelihood."""

    density: Any

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        return self.density.prior_part(arrays, coefficients)

    def record(self, arrays: Any, point: Any) -> dict[str, Array]:
        return {}


def guided_problem(approximation: Approximation, bends: np.ndarray) -> GuidedProblem:
    """With the quadratic whose slopes are the likelihood's at one standard deviation either way along each axis."""
    problem = approximation.problem
    whitening = problem.whitening
    centre = mode(whitening)
    prior = host_objective(_Prior(approximation.target.density), problem.arrays)
    shape = Quadratic(centre, np.maximum(bends, 1e-6), None, None)

    def slope(coefficients: np.ndarray) -> np.ndarray:
        own = approximation.objective(coefficients)[1] - prior(coefficients)[1]
        return np.nan_to_num(own) / np.exp(shape.bend * (coefficients - centre))

    steps = np.array(
        [whitening.constrain(axis).coefficients for axis in np.eye(whitening.size)[: len(centre)]]
    )
    above, below = (np.array(each_of(slope, side)) for side in (steps, 2 * centre - steps))
    distances = shape.bent(steps) - shape.bent(2 * centre - steps)
    curvature = laplace.positive(
        np.linalg.solve(distances, below - above), 0.0, np.linalg.norm(steps - centre, axis=0)
    )
    middles = (above + below + (shape.bent(steps) + shape.bent(2 * centre - steps)) @ curvature) / 2
    # Each axis adds its own skewness to the mean slope over the posterior.
    at_centre = slope(centre)
    gradient = at_centre + (middles - at_centre).sum(0)
    return GuidedProblem(problem, shape._replace(gradient=gradient, curvature=curvature))


class State(NamedTuple):
    guide: hmc.State
    excess: Array
    """Of the true log-posterior over the guide's."""


@dataclass(frozen=True)
class GuidedHmc:
    density: Density

    def _guide(self, problem: GuidedProblem, position: Array) -> Array:
        point = problem.true.whitening.constrain(position)
        prior = _Prior(self.density)(problem.true.arrays, point.coefficients)
        return prior + point.log_weight + problem.quadratic(point.coefficients)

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
        excess = log_density(self.density, problem.true, moved.position) - moved.logdensity
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(excess - state.excess, 0.0)))
        stayed = State(own._replace(tuning=moved.tuning), state.excess)
        state = jax.tree.map(
            partial(jnp.where, jax.random.uniform(deciding) < chance), State(moved, excess), stayed
        )
        stats = {name: stats[name] for name in ("diverging", "step_size")} | {
            "lp": state.guide.logdensity + state.excess,
            "acceptance_rate": chance * stats["acceptance_rate"],
        }
        draw = Draw(record(self.density, problem.true, state.guide.position), stats)
        return state._replace(guide=state.guide._replace(duration=duration)), draw
