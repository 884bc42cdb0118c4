"""Samplers of the binned variances. An iteration costs the same however many increments a bin holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.densities import inverse_gamma_chain_with_zeta
from jdiff.kernels import adaptation, gibbs, inverse_gamma_sweep
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.algorithm import State
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance, random_walk
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.volatility.problem import BinnedProblem, Sums, gradient, log_hyperprior, shapes
from jdiff.numerics.arrays import Array
from jdiff.numerics.smoother import Smoother

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_LOGISTIC_SCALE = 3**0.5 / math.pi
"""That of a logistic law whose standard deviation is one."""
_LEAST_SQUARES = 0.01
"""Added to the summed squares of warm-up's draws, so that a proposal has some width before there are any."""


class Start(NamedTuple):
    """Where a chain begins."""

    x: Array | None
    """The log variances. If None, the kernel starts near the data."""
    log_alpha: Array


CollapsedState = tuple[Array, Array, tuple[Tuning, Tuning]]
"""The log variances, `log alpha`, and the tunings of their moves."""
GibbsState = tuple[Array, Array, Tuning]
"""The same, with a tuning for `log alpha` alone."""


def _draw(x: Array, log_alpha: Array, acceptance: Array) -> Draw:
    return Draw({"x": x, "log_alpha": log_alpha}, {"acceptance_rate": acceptance})


def _smoother(problem: BinnedProblem, log_alpha: Array) -> Smoother:
    """The posterior if the prior's steps and the bins' likelihoods were Gaussian."""
    inverse = jnp.exp(-log_alpha - jnp.array([0.0, 1.0]) * problem.log_ratio)
    return Smoother.of(problem.centres, problem.counts / 2, problem.links / jnp.sum(inverse + inverse**2 / 2))


@dataclass(frozen=True)
class Collapsed:
    """With `zeta` integrated out: a Hamiltonian move of all bins, then two interwoven kinds of move of `alpha`.

    One holds the variances still. The other holds still their standard scores under a Gaussian smoother, so
    they tighten and loosen with `alpha`, which keeps it mixing when the volatility is nearly constant.
    """

    learn_alpha: bool

    def init(self, key: Array, problem: BinnedProblem, start: Start) -> CollapsedState:
        x, log_alpha = start
        if x is None:
            x = _smoother(problem, log_alpha).path(jax.random.normal(key, problem.centres.shape))
        return (
            x,
            log_alpha,
            (
                adaptation.start_tuning(1, jnp.asarray(0.9), 0.3, 0.7),
                adaptation.start_tuning(1, jnp.asarray(0.35), 0.5),
            ),
        )

    def step(
        self, key: Array, problem: BinnedProblem, state: CollapsedState, phase: Phase
    ) -> tuple[CollapsedState, Draw]:
        x, log_alpha, (bins_tuning, alpha_tuning) = state
        bins_key, scores_key, centered_key = jax.random.split(key, 3)
        smoother = _smoother(problem, log_alpha)
        # The floor bounds the leapfrog steps of a trajectory.
        size = jnp.maximum(adaptation.step_size(bins_tuning, phase), 0.01)
        point, chance = _move_bins(bins_key, problem, smoother, _Point.at(problem, x, log_alpha), size)
        bins_tuning = adaptation.tune(bins_tuning, log_alpha[None], chance, phase)
        if self.learn_alpha:
            point, walked = _move_with_scores(scores_key, problem, smoother, point, alpha_tuning, phase)
            given_bins = partial(point.sums.log_density, problem)
            # Given the bins, log alpha has an sd of about sqrt(2 / bins), and the best step is 2.4 times that.
            log_alpha = random_walk(centered_key, given_bins, point.log_alpha, 3.4 / len(x) ** 0.5, 1)[0]
            alpha_tuning = adaptation.tune(alpha_tuning, log_alpha[None], walked, phase)
        return (point.x, log_alpha, (bins_tuning, alpha_tuning)), _draw(point.x, log_alpha, chance)


class _Point(NamedTuple):
    """The log variances and `log alpha`, with their log-posterior."""

    x: Array
    log_alpha: Array
    sums: Sums
    log_density: Array

    @classmethod
    def at(cls, problem: BinnedProblem, x: Array, log_alpha: Array) -> "_Point":
        sums = Sums.of(problem, x)
        return cls(x, log_alpha, sums, sums.log_density(problem, log_alpha))


def _move_bins(
    key: Array, problem: BinnedProblem, smoother: Smoother, old: _Point, size: Array
) -> tuple[_Point, Array]:
    """One Hamiltonian move of the log variances, in steps of `size`, and its chance of acceptance."""
    momentum_key, coin_key = jax.random.split(key)
    coin, jitter = jax.random.uniform(coin_key, (2,))

    def force(scores: Array) -> Array:
        path, to_scores = jax.vjp(smoother.path, scores)
        return to_scores(gradient(problem, path, old.log_alpha))[0]

    momentum = jax.random.normal(momentum_key, old.x.shape)
    moved, final = leapfrog(force, smoother.standardise(old.x), momentum, 1.5 + 1.1 * jitter, size)
    new = _Point.at(problem, smoother.path(moved), old.log_alpha)
    chance = acceptance_chance(new.log_density - old.log_density + (momentum @ momentum - final @ final) / 2)
    return jax.tree.map(partial(jnp.where, coin < chance), new, old), chance


def _move_with_scores(
    key: Array,
    problem: BinnedProblem,
    smoother: Smoother,
    point: _Point,
    tuning: adaptation.Tuning,
    phase: Phase,
) -> tuple[_Point, Array]:
    """Two moves of `log alpha` that carry the log variances along, and the first one's chance of acceptance.

    The first is a random walk, which serves any posterior. The second proposes afresh from a logistic law around the
    draws of warm-up, which crosses a usual posterior in one step.
    """
    scores = smoother.standardise(point.x)
    count, total, squares = tuning.moments[:, 0]
    centre = total / jnp.maximum(count, 1)
    scale = _LOGISTIC_SCALE * jnp.sqrt((squares - total * centre + _LEAST_SQUARES) / jnp.maximum(count, 1))
    size = adaptation.step_size(tuning, phase)

    def move(
        current: tuple[_Point, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[_Point, Array], Array]:
        old, old_jacobian = current
        is_fresh, (place, coin) = inputs
        noise = jax.scipy.special.logit(place)
        log_alpha = jnp.where(
            is_fresh, centre + scale * noise, old.log_alpha + _LOGISTIC_SCALE * size * noise
        )
        back, forth = jax.scipy.stats.logistic.logpdf(jnp.stack([old.log_alpha, log_alpha]), centre, scale)
        carried = _smoother(problem, log_alpha)
        new = _Point.at(problem, carried.path(scores), log_alpha)
        jacobian = jnp.log(carried.spread).sum()
        log_ratio = new.log_density + jacobian - old.log_density - old_jacobian
        chance = acceptance_chance(log_ratio + is_fresh * (back - forth))
        return jax.tree.map(partial(jnp.where, coin < chance), (new, jacobian), current), chance

    inputs = jnp.array([False, True]), jax.random.uniform(key, (2, 2))
    first: tuple[_Point, Array] = point, jnp.log(smoother.spread).sum()
    (point, _), chances = lax.scan(move, first, inputs)
    return point, chances[0]


@dataclass(frozen=True)
class Gibbs:
    """The paper's sampler: `zeta`, then the variances, then a Metropolis step for `alpha`."""

    learn_alpha: bool
    sweeps: int = 10

    def init(self, key: Array, problem: BinnedProblem, start: Start) -> GibbsState:
        x = problem.centres if start.x is None else start.x
        return x, start.log_alpha, adaptation.start_tuning(1, jnp.asarray(0.5), 0.2)

    def step(
        self, key: Array, problem: BinnedProblem, state: GibbsState, phase: Phase
    ) -> tuple[GibbsState, Draw]:
        # Importing BlackJAX starts JAX's back end, so it waits until a chain is traced.
        from blackjax import normal_random_walk

        x, log_alpha, tuning = state

        def of_alpha(position: dict[str, Array]) -> "SamplingAlgorithm":
            def conditional(log_alpha: Array) -> Array:
                parameters = position | shapes(problem, log_alpha)
                return inverse_gamma_chain_with_zeta(parameters, problem) + log_hyperprior(problem, log_alpha)

            return normal_random_walk(conditional, adaptation.step_size(tuning, phase))

        def of_variances(position: dict[str, Array]) -> "SamplingAlgorithm":
            return inverse_gamma_sweep(problem, **shapes(problem, position["log_alpha"]))

        blocks: dict[str | tuple[str, ...], Callable[[dict[str, Array]], SamplingAlgorithm]] = {
            ("log_theta", "log_zeta"): of_variances
        }
        kernel = gibbs(blocks | ({"log_alpha": of_alpha} if self.learn_alpha else {}))

        def sweep(state: State, key: Array) -> tuple[State, Array]:
            state, info = kernel.step(key, state)
            return state, info["log_alpha"].acceptance_rate if self.learn_alpha else jnp.ones(())

        first = kernel.init({"log_theta": x, "log_zeta": x[1:], "log_alpha": log_alpha})
        last, chances = lax.scan(sweep, first, jax.random.split(key, self.sweeps))
        x = last.position["log_theta"]
        log_alpha = last.position["log_alpha"]
        tuning = adaptation.tune(tuning, log_alpha[None], chances.mean(), phase)
        return (x, log_alpha, tuning), _draw(x, log_alpha, chances.mean())


@dataclass(frozen=True)
class Independent:
    """Under independent `IG(alpha_1, alpha_1)` priors, the posterior can be drawn from directly."""

    def init(self, key: Array, problem: BinnedProblem, start: Start) -> Array:
        return start.log_alpha

    def step(self, key: Array, problem: BinnedProblem, state: Array, phase: Phase) -> tuple[Array, Draw]:
        x = jnp.log(problem.alpha_1 + problem.squares / 2) - jax.random.loggamma(
            key, problem.alpha_1 + problem.counts / 2
        )
        return state, _draw(x, state, jnp.asarray(1.0))
