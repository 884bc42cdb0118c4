"""Sampling levels and coefficients under the likelihood of `ring`.

That likelihood is nearly Gaussian in the coefficients, so a quadratic fitted at its mode lets the conjugate
moves propose the level and the scale. The coefficients follow as standard scores of that Gaussian. Every move
is accepted against the full likelihood, so the quadratic affects only the speed.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.kernels import adaptation
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.periodic import conjugate, gibbs
from jdiff.models.periodic.conjugate import Gaussian, Prior, Statistics
from jdiff.models.periodic.gibbs import State
from jdiff.models.periodic.paths import Steps
from jdiff.numerics.arrays import Array
from jdiff.numerics.series import Series
from jdiff.posterior import accuracy, laplace
from jdiff.posterior.approximation import host_objective, host_value
from jdiff.posterior.sampler import Review, Sampler
from jdiff.transitions import ring

_CELLS = (32, 48, 72, 108, 162)
_UNIT = 10.0
"""The size of a step in the coefficients that the search for the mode may take."""


class Likelihood(NamedTuple):
    """The coefficients are the log variance, less the centre of its prior, and then `theta`."""

    rings: ring.Rings
    variance: gibbs.VariancePrior


@dataclass(frozen=True)
class _Density:
    def __call__(self, likelihood: Likelihood, coefficients: Array) -> Array:
        return ring.log_likelihood(
            likelihood.rings, coefficients[1:], jnp.exp(likelihood.variance.centre + coefficients[0])
        )


_DENSITY: Any = _Density()


class Problem(NamedTuple):
    prior: Prior
    """Of all the coefficients: the first has a fixed scale, and belongs to every level."""
    likelihood: Likelihood
    quadratic: Statistics


class _WithVariance(Prior):
    """`decay[0][0]` is minus the log of the first coefficient's fixed scale."""

    def scales(self, hyper: Array) -> Array:
        first = np.arange(len(self.decay[0])) == 0
        return super().scales(hyper) * np.e ** (-hyper[..., :1] / 2 * first)


@dataclass(frozen=True)
class MarginalKernel:
    def init(self, key: Array, problem: Problem, start: State) -> Any:
        scores = 0.5 * jax.random.normal(key, problem.quadratic.linear.shape)
        return start.level, start.hyper, scores, adaptation.start_tuning(1, jnp.asarray(0.8), 0.3, 0.6)

    def step(self, key: Array, problem: Problem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        (level, hyper, scores, tuning), (prior, likelihood, quadratic) = state, problem
        momentum_key, coin_key, *jump_keys = jax.random.split(key, 5)

        def residual(gaussian: Gaussian, level: Array, scores: Array) -> Array:
            c = gaussian.coefficients(prior.included(level), scores)
            return _DENSITY(likelihood, c) - c @ (quadratic.linear - quadratic.quadratic @ c / 2)

        gaussian, momentum = (
            conjugate.posterior(quadratic, prior.scales(hyper)),
            jax.random.normal(momentum_key, scores.shape),
        )
        coin, jitter = jax.random.uniform(coin_key, (2,))
        # Scores beyond the level are standard normal already, and can be drawn afresh.
        included = prior.included(level)
        scores, momentum = jnp.where(included, scores, momentum), included * momentum
        force = jax.grad(lambda z: residual(gaussian, level, z) - (included * z) @ z / 2)
        moved, final = leapfrog(
            force,
            scores,
            momentum,
            1.1 + 0.8 * jitter,
            jnp.maximum(adaptation.step_size(tuning, phase), 0.03),
        )
        old, new = jax.lax.map(partial(residual, gaussian, level), jnp.stack([scores, moved]))
        gain = new - old + (scores @ scores - moved @ moved + momentum @ momentum - final @ final) / 2
        chance = acceptance_chance(gain)
        scores, value = jnp.where(coin < chance, moved, scores), jnp.where(coin < chance, new, old)

        def jump(current: Any, key: Array) -> tuple[Any, None]:
            hyper_key, level_key, coin_key = jax.random.split(key, 3)
            hyper, gaussian = conjugate.move_hyper(hyper_key, prior, quadratic, *current[1:3])
            level = conjugate.draw_level(level_key, prior, gaussian)
            proposal = (level, hyper, gaussian, residual(gaussian, level, scores))
            accept = -jax.random.exponential(coin_key) < proposal[3] - current[3]
            return jax.tree.map(partial(jnp.where, accept), proposal, current), None

        level, hyper, gaussian, _ = jax.lax.scan(jump, (level, hyper, gaussian, value), jnp.stack(jump_keys))[
            0
        ]
        c = gaussian.coefficients(prior.included(level), scores)
        values = gibbs.record(State(level, c[1:], hyper, likelihood.variance.centre + c[0]))
        return (level, hyper, scores, adaptation.tune(tuning, scores[:1], chance, phase)), Draw(
            values, {"acceptance_rate": chance}
        )


class _Search(NamedTuple):
    """The prior as the search for the mode sees it: `log scale2` alone, and coefficients in `units`."""

    prior: Prior
    beta: float
    units: np.ndarray

    def _both(self, hyper: np.ndarray) -> np.ndarray:
        return np.concatenate([hyper, np.full_like(hyper, self.beta)], axis=-1)

    def scales(self, hyper: np.ndarray) -> np.ndarray:
        return self.prior.scales(self._both(hyper)) / self.units

    def log_hyperprior(self, hyper: np.ndarray) -> np.ndarray:
        return self.prior.log_hyperprior(self._both(hyper))


def sampler(
    base: Sampler, series: Series, steps: Steps, wrapped: bool, pilot: State, fineness: int = 0
) -> Sampler:
    """`base` is the continuous method's sampler, and `pilot` a rough fit to start the search from."""
    plain, variance = base.problem.prior, base.problem.variance
    decay = (np.append(-np.log(variance.spread), plain.decay[0]), np.append(0.0, plain.decay[1]))
    prior = _WithVariance(*plain._replace(sizes=plain.sizes + 1, decay=decay))
    turns = 1 if wrapped else int(2 * abs(steps.change).max() + 1.3)
    units = np.append(1.0, np.full(len(pilot.theta), _UNIT))
    search = _Search(prior, pilot.hyper[1], units)

    def likelihood(fineness: int, planned: float) -> Likelihood:
        return Likelihood(ring.build(series, steps, _CELLS[fineness], turns, planned), variance)

    # Long steps hide much of the variance, so the plan follows the mode upward until it has room to spare.
    mode, hyper, planned = np.append(pilot.log_variance - variance.centre, pilot.theta), pilot.hyper[:1], 0.0
    while (found := np.exp(variance.centre + mode[0])) > planned / 1.15:
        planned = (1.2 if variance.spread < 1e-3 else 1.6) * found
        used = likelihood(fineness, planned)
        objective = host_objective(_DENSITY, used)

        def scaled(x: np.ndarray, objective: laplace.Objective = objective) -> tuple[float, np.ndarray]:
            value, gradient = objective(units * x)
            return value, units * gradient

        fitted = laplace.hierarchical(scaled, mode / units, search, hyper, learn=bool(prior.free[0]))
        mode, hyper = units * fitted.constrain(np.zeros(fitted.size)).coefficients, fitted.hyper_mean
    quadratic = Statistics(fitted.linear / units, fitted.hessian / np.outer(units, units))
    pilot = pilot._replace(theta=mode[1:], hyper=np.append(hyper, pilot.hyper[1]), log_variance=np.log(found))
    finer = host_value(_DENSITY, likelihood(fineness + 1, planned))

    def error(coefficients: np.ndarray) -> float:
        return finer(coefficients) - objective(coefficients)[0]

    def refined() -> Sampler:
        return sampler(base, series, steps, wrapped, pilot, fineness + 1)

    can_refine, rng = fineness < len(_CELLS) - 2, np.random.default_rng(0)
    nearby = [error(units * fitted.constrain(z).coefficients) for z in rng.standard_normal((10, fitted.size))]
    if can_refine and not np.std(nearby) < accuracy.TOLERANCE:
        return refined()

    def review(draws: Draw) -> Review:
        shifted = draws.values["log_variance"][..., None] - variance.centre
        measured = accuracy.spread(error, np.concatenate([shifted, draws.values["theta"]], axis=-1))
        advice = (
            "The wells are too narrow for the finest grid. Fit a shorter stretch, or use method='imputation'."
        )
        verdict = accuracy.review(measured, advice, refined if can_refine else None)
        return verdict._replace(notes=(f"The path was integrated out on {2 * _CELLS[fineness]} cells.",))

    def start(rng: np.random.Generator) -> State:
        level = int(np.argmax(prior.log_levels)) + 1 if np.isinf(prior.log_levels).any() else len(prior.sizes)
        return pilot._replace(
            level=np.int64(level), hyper=pilot.hyper + prior.free * rng.normal(0, [0.3, 0.0])
        )

    return Sampler(
        MarginalKernel(), Problem(prior, used, quadratic), start, base.posterior, review=review, warmup=75
    )
