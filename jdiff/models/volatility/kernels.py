"""Samplers of the binned variances. An iteration costs the same however many increments a bin holds."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.densities import inverse_gamma_chain_with_zeta
from jdiff.kernels import adaptation, gibbs, inverse_gamma_sweep
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance, random_walk
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.volatility.problem import BinnedProblem, log_density, log_hyperprior, shapes
from jdiff.numerics.arrays import Array
from jdiff.numerics.smoother import Smoother


class Start(NamedTuple):
    """Where a chain begins."""

    x: Array | None
    """The log variances. If None, the kernel starts near the data."""
    log_alpha: Array


def _draw(x: Array, log_alpha: Array, acceptance: Array) -> Draw:
    return Draw({"x": x, "log_alpha": log_alpha}, {"acceptance_rate": acceptance})


def _smoother(problem: BinnedProblem, log_alpha: Array) -> Smoother:
    """The posterior if the prior's steps and the bins' likelihoods were Gaussian."""
    inverse = jnp.exp(-log_alpha - jnp.array([0.0, 1.0]) * problem.log_ratio)
    return Smoother.of(problem.centres, problem.counts / 2, problem.links / jnp.sum(inverse + inverse**2 / 2))


@dataclass(frozen=True)
class Collapsed:
    """With `zeta` integrated out: a Hamiltonian move of all bins, then two interwoven moves of `alpha`.

    One holds the variances still. The other holds still their standard scores under a Gaussian smoother, so
    they tighten and loosen with `alpha`, which keeps it mixing when the volatility is nearly constant.
    """

    learn_alpha: bool

    def init(self, key: Array, problem: BinnedProblem, start: Start) -> Any:
        x, log_alpha = start
        if x is None:
            x = _smoother(problem, log_alpha).path(jax.random.normal(key, problem.centres.shape))
        return (
            x,
            log_alpha,
            (
                adaptation.start_tuning(1, jnp.asarray(0.8), 0.3, 0.7),
                adaptation.start_tuning(1, jnp.asarray(0.35), 0.5),
            ),
        )

    def step(self, key: Array, problem: BinnedProblem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        x, log_alpha, (leaping, walking) = state
        momentum_key, coin_key, centered_key, scores_key = jax.random.split(key, 4)
        smoother = _smoother(problem, log_alpha)

        def given_alpha(scores: Array) -> Array:
            return log_density(problem, smoother.path(scores), log_alpha)

        coin, jitter = jax.random.uniform(coin_key, (2,))
        scores = smoother.standardise(x)
        momentum = jax.random.normal(momentum_key, x.shape)
        size = jnp.maximum(adaptation.step_size(leaping, phase), 0.01)
        moved, final = leapfrog(jax.grad(given_alpha), scores, momentum, 1.5 + 1.1 * jitter, size)
        proposal = smoother.path(moved)
        gain = log_density(problem, proposal, log_alpha) - log_density(problem, x, log_alpha)
        chance = acceptance_chance(gain + (momentum @ momentum - final @ final) / 2)
        x = jnp.where(coin < chance, proposal, x)
        leaping = adaptation.tune(leaping, log_alpha[None], chance, phase)
        if self.learn_alpha:
            log_alpha = random_walk(
                centered_key,
                partial(log_density, problem, x),
                log_alpha,
                3.4 / len(x) ** 0.5,
                1,
            )[0]
            scores = _smoother(problem, log_alpha).standardise(x)

            def given_scores(log_alpha: Array) -> Array:
                smoother = _smoother(problem, log_alpha)
                return log_density(problem, smoother.path(scores), log_alpha) + jnp.log(smoother.spread).sum()

            log_alpha, walked = random_walk(
                scores_key, given_scores, log_alpha, adaptation.step_size(walking, phase), 4
            )
            x = _smoother(problem, log_alpha).path(scores)
            walking = adaptation.tune(walking, log_alpha[None], walked, phase)
        return (x, log_alpha, (leaping, walking)), _draw(x, log_alpha, chance)


@dataclass(frozen=True)
class Gibbs:
    """The paper's sampler: `zeta`, then the variances, then a Metropolis step for `alpha`."""

    learn_alpha: bool
    sweeps: int = 10

    def init(self, key: Array, problem: BinnedProblem, start: Start) -> Any:
        x = problem.centres if start.x is None else start.x
        return x, start.log_alpha, adaptation.start_tuning(1, jnp.asarray(0.5), 0.2)

    def step(self, key: Array, problem: BinnedProblem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        # Importing BlackJAX starts JAX's back end, so it waits until a chain is traced.
        from blackjax import normal_random_walk

        x, log_alpha, tuning = state

        def of_alpha(position: dict[str, Array]) -> Any:
            def conditional(log_alpha: Array) -> Array:
                parameters = position | shapes(problem, log_alpha)
                return inverse_gamma_chain_with_zeta(parameters, problem) + log_hyperprior(problem, log_alpha)

            return normal_random_walk(conditional, adaptation.step_size(tuning, phase))

        def of_variances(position: dict[str, Array]) -> Any:
            return inverse_gamma_sweep(problem, **shapes(problem, position["log_alpha"]))

        blocks: dict[Any, Any] = {("log_theta", "log_zeta"): of_variances}
        kernel = gibbs(blocks | ({"log_alpha": of_alpha} if self.learn_alpha else {}))

        def sweep(state: Any, key: Array) -> tuple[Any, Array]:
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
        return state, _draw(x, state, 1.0)
