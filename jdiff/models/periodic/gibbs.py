"""The paper's Algorithms 1 and 2, with a step for an unknown volatility."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.densities.series import Statistics, gaussian_posterior
from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.likelihoods.steps import CircleSteps
from jdiff.models.periodic import conjugate, paths
from jdiff.models.periodic.conjugate import SeriesPrior
from jdiff.models.periodic.paths import ImputedBridges
from jdiff.numerics.arrays import Array, ArrayLike


class VariancePrior(NamedTuple):
    """Normal in the logarithm."""

    centre: Array
    spread: ArrayLike

    def log_density(self, log_variance: Array) -> Array:
        return -(((log_variance - self.centre) / self.spread) ** 2) / 2


class Totals(NamedTuple):
    """All that the continuous method needs of the data, at unit variance."""

    statistics: Statistics
    step_count: ArrayLike
    squares: Array
    """The sum of `change^2 / dt`."""


class SeriesProblem(NamedTuple):
    prior: SeriesPrior
    variance: VariancePrior
    table: Array
    data: Totals | CircleSteps
    """The steps themselves only if points are imputed."""


class State(NamedTuple):
    level: Array
    theta: Array
    hyper: Array
    """`log scale2` and `beta`."""
    log_variance: Array
    bridges: ImputedBridges | None = None
    tuning: Tuning | None = None


def record(state: State) -> dict[str, Array]:
    hyper = state.hyper
    return {
        "level": state.level,
        "theta": state.theta,
        "scale2": jnp.exp(hyper[0]),
        "beta": hyper[1],
        "log_variance": state.log_variance,
    }


@dataclass(frozen=True)
class Gibbs:
    imputed_points: int
    wrapped: bool
    known_variance: bool
    reversible_jump: bool
    """Use Move II as published, in place of the direct draw of the level and the collapsed step."""
    sweeps: int = 1

    def init(self, key: Array, problem: SeriesProblem, start: State) -> State:
        count = problem.data.step_count if isinstance(problem.data, Totals) else len(problem.data.dt)
        # A random walk in one dimension is best at a rate of 0.44, with steps of 2.4 sd. The sd is sqrt(2 / count).
        start = start._replace(tuning=adaptation.start_tuning(1, jnp.asarray(0.44), 3 / count**0.5))
        if isinstance(problem.data, Totals):
            return start
        # Straight lines have no quadratic variation, so the first bridges come from the prior.
        size = len(problem.data.dt)
        flat = ImputedBridges(jnp.zeros((self.imputed_points + 2, size)), jnp.zeros(size))
        drawn, *_ = paths.move_bridges(
            key, jnp.zeros(2), problem.data, flat, jnp.exp(start.log_variance), False
        )
        return start._replace(bridges=drawn)

    def move_variance(
        self,
        key: Array,
        problem: SeriesProblem,
        state: State,
        log_likelihood: Callable[[Array], Array],
        now: Array,
        size: Array,
    ) -> tuple[State, ArrayLike]:
        """Random-walk Metropolis. The standard bridges stay fixed, so it mixes however many points they have."""
        if self.known_variance:
            return state, 1.0
        noise_key, coin_key = jax.random.split(key)
        proposal = state.log_variance + size * jax.random.normal(noise_key)
        prior = problem.variance.log_density
        log_ratio = log_likelihood(jnp.exp(proposal)) - now + prior(proposal) - prior(state.log_variance)
        chance = acceptance_chance(log_ratio)
        return state._replace(
            log_variance=jnp.where(jax.random.uniform(coin_key) < chance, proposal, state.log_variance)
        ), chance

    def move_series(
        self, key: Array, prior: SeriesPrior, statistics: Statistics, state: State
    ) -> tuple[State, Array]:
        """Moves I and II, and the coefficients. Also returns their conditional mean."""
        scale_key, hyper_key, level_key, noise_key = jax.random.split(key, 4)
        hyper = conjugate.move_scale(scale_key, prior, state.level, state.theta, state.hyper)
        gaussian = gaussian_posterior(statistics, prior.scales(hyper))
        if self.reversible_jump:
            level = conjugate.move_level(level_key, prior, gaussian, state.level)
        else:
            hyper, gaussian = conjugate.move_hyper(hyper_key, prior, statistics, hyper, gaussian)
            level = conjugate.draw_level(level_key, prior, gaussian)
        noise = jax.random.normal(noise_key, state.theta.shape)
        theta, mean = (gaussian.coefficients(prior.included(level), z) for z in (noise, 0.0))
        return state._replace(level=level, theta=theta, hyper=hyper), mean

    def sweep(
        self, problem: SeriesProblem, size: Array, state: State, key: Array
    ) -> tuple[State, tuple[Array, ArrayLike, ArrayLike]]:
        """Also returns the coefficients' conditional mean, and the acceptance rates of the variance and the
        bridges.
        """
        bridge_key, variance_key, series_key = jax.random.split(key, 3)
        data = problem.data
        theta = state.theta
        variance = jnp.exp(state.log_variance)
        accepted: ArrayLike
        if isinstance(data, Totals):
            energy = theta @ data.statistics.quadratic @ theta
            accepted = 1.0

            def euler(variance: Array) -> Array:
                return (
                    -(data.step_count * jnp.log(variance) + data.squares / variance + energy * variance) / 2
                )

            state, chance = self.move_variance(variance_key, problem, state, euler, euler(variance), size)
            linear, quadratic = data.statistics
        else:
            assert state.bridges is not None
            curve = problem.table @ theta
            bridges, weights, accepted = paths.move_bridges(
                bridge_key, curve, data, state.bridges, variance, self.wrapped
            )

            def imputed(variance: Array) -> Array:
                return paths.log_weights(curve, data, bridges, variance).sum()

            state = state._replace(bridges=bridges)
            state, chance = self.move_variance(variance_key, problem, state, imputed, weights.sum(), size)
            y = paths.points(data, bridges, jnp.exp(state.log_variance))
            linear, quadratic = paths.statistics(
                problem.table, y[:-1], y[1:] - y[:-1], data.dt / (len(y) - 1)
            )
        statistics = Statistics(linear, jnp.exp(state.log_variance) * quadratic)
        state, mean = self.move_series(series_key, problem.prior, statistics, state)
        return state, (mean, chance, accepted)

    def step(self, key: Array, problem: SeriesProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        tuning = state.tuning
        assert tuning is not None
        sweep = partial(self.sweep, problem, adaptation.step_size(tuning, phase))
        state, reports = lax.scan(sweep, state, jax.random.split(key, self.sweeps))
        means, chances, accepted = map(jnp.asarray, reports)
        state = state._replace(
            tuning=adaptation.tune(tuning, state.log_variance[None], chances.mean(), phase)
        )
        return state, Draw(record(state) | {"theta_mean": means[-1]}, {"acceptance_rate": accepted.mean()})
