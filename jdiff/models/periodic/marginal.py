"""Sampling levels and coefficients under the likelihood of `ring`.

That likelihood is nearly Gaussian in the coefficients, so a quadratic fitted at its mode lets the conjugate
moves propose the level and the scale. The coefficients follow as standardised values of that Gaussian. Every move
is accepted against the full likelihood, so the quadratic affects only the speed.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities.series import Gaussian, Statistics, gaussian_posterior
from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.likelihoods import ring
from jdiff.likelihoods.protocol import TransitionDensity
from jdiff.likelihoods.steps import CircleSteps
from jdiff.models.periodic import conjugate, gibbs
from jdiff.models.periodic.conjugate import SeriesPrior
from jdiff.models.periodic.gibbs import State
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.numerics.series import Series
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Approximation, Whitening, mode
from jdiff.posterior.refinement import MOST_RETRIES, AccuracyCheck, made_accurate
from jdiff.posterior.sampler import Review, Sampler, Variables
from jdiff.posterior.whitening import Affine, Hierarchical, Point
from jdiff.sde.field import Field, FieldAt

_UNIT = 10.0
"""The unit of `theta` in the search for the mode, whose Newton steps move no coefficient by more than one unit. In
its own units, a deep well would take too many steps to reach."""
_ADVICE = "The wells are too narrow for the finest grid. Fit a shorter stretch, or use method='imputation'."


class Likelihood(NamedTuple):
    """The coefficients are the log variance, less the centre of its prior, and then `theta`."""

    rings: ring.Rings
    variance: gibbs.VariancePrior


def _log_likelihood(likelihood: Likelihood, coefficients: Array) -> Array:
    variance = likelihood.variance
    return ring.log_likelihood(likelihood.rings, coefficients[1:], jnp.exp(variance.centre + coefficients[0]))


class RingProblem(NamedTuple):
    prior: SeriesPrior
    """Of all the coefficients: the first has a fixed scale, and belongs to every level."""
    likelihood: Likelihood
    quadratic: Statistics


class _WithVariance(SeriesPrior):
    """`decay[0][0]` is minus the log of the first coefficient's fixed scale."""

    def scales(self, hyper: Array) -> Array:
        first = np.arange(len(self.decay[0])) == 0
        return super().scales(hyper) * math.e ** (-hyper[..., :1] / 2 * first)


MarginalState = tuple[Array, Array, Array, Tuning]
"""The level, the hyperparameters, the standardised coefficients, and the tuning of the leapfrog step."""
_Current = tuple[Array, Array, Gaussian, Array]
"""The level, the hyperparameters, their Gaussian, and what the log-likelihood has beyond the quadratic."""


@dataclass(frozen=True)
class MarginalKernel:
    """A Hamiltonian move of the standardised coefficients, then three proposals of the level and the scale."""

    def init(self, key: Array, problem: RingProblem, start: State) -> MarginalState:
        prior = problem.prior
        gaussian = gaussian_posterior(problem.quadratic, prior.scales(start.hyper))
        coefficients = jnp.append(start.log_variance - problem.likelihood.variance.centre, start.theta)
        standardised = coefficients / gaussian.scales @ gaussian.root - gaussian.centre
        return start.level, start.hyper, standardised, adaptation.start_tuning(1, jnp.asarray(0.8), 0.3, 0.6)

    def step(
        self, key: Array, problem: RingProblem, state: MarginalState, phase: Phase
    ) -> tuple[MarginalState, Draw]:
        level, hyper, standardised, tuning = state
        prior, likelihood, quadratic = problem
        momentum_key, coin_key, *jump_keys = jax.random.split(key, 5)

        def residual(gaussian: Gaussian, level: Array, standardised: Array) -> Array:
            c = gaussian.coefficients(prior.included(level), standardised)
            return _log_likelihood(likelihood, c) - c @ (quadratic.linear - quadratic.quadratic @ c / 2)

        gaussian = gaussian_posterior(quadratic, prior.scales(hyper))
        momentum: Array = jax.random.normal(momentum_key, standardised.shape)
        coin, jitter = jax.random.uniform(coin_key, (2,))
        # Those beyond the level are standard normal already, and can be drawn afresh.
        included = prior.included(level)
        standardised = jnp.where(included, standardised, momentum)
        momentum = included * momentum
        force = jax.grad(lambda z: residual(gaussian, level, z) - (included * z) @ z / 2)
        # The duration is jittered about pi / 2, which gives an independent draw. The floor on the step bounds the
        # time.
        moved, final = leapfrog(
            force,
            standardised,
            momentum,
            1.1 + 0.8 * jitter,
            jnp.maximum(adaptation.step_size(tuning, phase), 0.03),
        )
        old, new = jax.lax.map(partial(residual, gaussian, level), jnp.stack([standardised, moved]))
        log_ratio = (
            new
            - old
            + (standardised @ standardised - moved @ moved + momentum @ momentum - final @ final) / 2
        )
        chance = acceptance_chance(log_ratio)
        standardised = jnp.where(coin < chance, moved, standardised)
        value = jnp.where(coin < chance, new, old)

        def jump(current: _Current, key: Array) -> tuple[_Current, None]:
            hyper_key, level_key, coin_key = jax.random.split(key, 3)
            hyper, gaussian = conjugate.move_hyper(hyper_key, prior, quadratic, *current[1:3])
            level = conjugate.draw_level(level_key, prior, gaussian)
            proposal = (level, hyper, gaussian, residual(gaussian, level, standardised))
            accept = -jax.random.exponential(coin_key) < proposal[3] - current[3]
            return jax.tree.map(partial(jnp.where, accept), proposal, current), None

        current: _Current = (level, hyper, gaussian, value)
        (level, hyper, gaussian, _), _ = jax.lax.scan(jump, current, jnp.stack(jump_keys))
        c = gaussian.coefficients(prior.included(level), standardised)
        values = gibbs.record(State(level, c[1:], hyper, likelihood.variance.centre + c[0]))
        return (level, hyper, standardised, adaptation.tune(tuning, standardised[:1], chance, phase)), Draw(
            values, {"acceptance_rate": chance}
        )


class _Search(NamedTuple):
    """The prior as the search for the mode sees it: `log scale2` alone, and coefficients in `units`."""

    prior: SeriesPrior
    beta: ArrayLike
    units: np.ndarray
    first_hyper: Array
    """Where the search starts."""

    def _both(self, hyper: Array) -> Array:
        return np.concatenate([hyper, np.full_like(hyper, self.beta)], axis=-1)

    def scales(self, hyper: Array) -> Array:
        return self.prior.scales(self._both(hyper)) / self.units

    def log_hyperprior(self, hyper: Array) -> Array:
        return self.prior.log_hyperprior(self._both(hyper))


@dataclass(frozen=True)
class _ScaledDensity:
    """The density in the units of the search for its mode."""

    def __call__(self, arrays: Likelihood, coefficients: Array) -> Array:
        return _log_likelihood(arrays, _units(len(coefficients)) * coefficients)

    def record(self, arrays: Likelihood, point: Point) -> dict[str, Array]:
        return {}


def _units(size: int) -> np.ndarray:
    return np.append(1.0, np.full(size - 1, _UNIT))


@dataclass(frozen=True, eq=False)
class RingTarget:
    """The `Target` at the top level, whose mode and curvature give the kernel its quadratic."""

    transition: ring.RingDensity
    search: _Search
    variance: gibbs.VariancePrior
    variables: Variables

    density = _ScaledDensity()

    def variance_at(self, coefficients: np.ndarray) -> float:
        return np.exp(self.variance.centre + coefficients[0])

    def field(self, coefficients: np.ndarray) -> FieldAt:
        """A ring needs only the largest variance that it has to resolve, which leaves room above this one."""
        # A known variance, whose prior has next to no width, needs less room than one that is sampled.
        planned = (1.2 if self.variance.spread < 1e-3 else 1.6) * self.variance_at(coefficients)
        return lambda u: Field(np.full_like(u, planned**-0.5), 0 * u, 0 * u)

    pilot_field = field

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> Likelihood:
        assert pilot is not None
        return Likelihood(transition.prepare(self.field(pilot)), self.variance)

    def whiten(self, objective: laplace.Objective, previous: Whitening | None) -> Hierarchical:
        assert previous is not None
        learn = bool(self.search.prior.free[0])
        hyper = previous.hyper_mean if isinstance(previous, Hierarchical) else self.search.first_hyper
        return laplace.hierarchical(objective, mode(previous), self.search, np.asarray(hyper), learn)

    def log_constant(self) -> float:
        """In periods."""
        return 0.0


def sampler(base: Sampler, series: Series, steps: CircleSteps, wrapped: bool, pilot: State) -> Sampler:
    """`base` is the continuous method's sampler, and `pilot` a quick fit to start the search from."""
    plain = base.problem.prior
    variance = base.problem.variance
    decay = (np.append(-np.log(variance.spread), plain.decay[0]), np.append(0.0, plain.decay[1]))
    prior = _WithVariance(*plain._replace(sizes=plain.sizes + 1, decay=decay))
    # Unwrapped steps are laid on a ring of several periods, over twice as long as the longest of them.
    turns = 1 if wrapped else int(2 * np.abs(steps.change).max() + 1.3)
    units = _units(1 + len(pilot.theta))
    search = _Search(prior, pilot.hyper[1], units, pilot.hyper[:1])
    target = RingTarget(ring.RingDensity(series, steps, turns), search, variance, base.variables)

    # Long steps hide much of the variance, so the ring follows the mode upward until it has room to spare.
    whitening: Whitening = Affine(
        np.append(pilot.log_variance - variance.centre, pilot.theta) / units, np.eye(len(units))
    )
    planned: ArrayLike = 0.0
    while target.variance_at(mode(whitening)) > planned / 1.15:
        planned = target.field(mode(whitening))(np.zeros(1)).slope[0] ** -2
        approximation = Approximation.at(target, whitening)
        whitening = approximation.problem.whitening
    return _sampler(made_accurate(approximation), MOST_RETRIES)


def _sampler(approximation: Approximation, retries: int) -> Sampler:
    target, transition = approximation.target, approximation.transition
    likelihood, fitted, _ = approximation.problem
    assert isinstance(target, RingTarget) and isinstance(transition, ring.RingDensity)
    assert isinstance(fitted, Hierarchical)
    prior, beta, units, _ = target.search
    centre = target.variance.centre
    quadratic = Statistics(fitted.linear / units, fitted.hessian / np.outer(units, units))
    check = AccuracyCheck(approximation, _ADVICE)

    def review(draws: Draw) -> Review:
        coefficients = np.concatenate(
            [draws.values["log_variance"][..., None] - centre, draws.values["theta"]], -1
        )
        verdict = check.review(
            coefficients / units, partial(_sampler, retries=retries - 1) if retries else None
        )
        return verdict._replace(notes=(f"The path was integrated out on {2 * transition.cells} cells.",))

    def start(rng: np.random.Generator) -> State:
        level = int(np.argmax(prior.log_levels)) + 1 if np.isinf(prior.log_levels).any() else len(prior.sizes)
        coefficients = units * fitted.constrain(0.5 * rng.standard_normal(fitted.size)).coefficients
        hyper = np.append(fitted.hyper_mean, beta) + prior.free * rng.normal(0, [0.3, 0.0])
        return State(np.array(level, np.int64), coefficients[1:], hyper, centre + coefficients[0])

    problem = RingProblem(prior, likelihood, quadratic)
    return Sampler(MarginalKernel(), problem, start, target.variables, review=review, warmup=75)
