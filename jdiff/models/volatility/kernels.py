"""Samplers of the binned variances. An iteration costs the same however many increments a bin holds."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.densities import inverse_gamma
from jdiff.densities.inverse_gamma import Problem
from jdiff.kernels import adaptation
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance, random_walk
from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array
from jdiff.numerics.smoother import Smoother


def _draw(x: Array, log_alpha: Array, acceptance: Array) -> Draw:
    return Draw({"x": x, "log_alpha": log_alpha}, {"acceptance_rate": acceptance})


def _smoother(problem: Problem, log_alpha: Array) -> Smoother:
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

    def init(self, key: Array, problem: Problem, log_alpha: Array) -> Any:
        x = _smoother(problem, log_alpha).path(jax.random.normal(key, problem.centres.shape))
        return (
            x,
            log_alpha,
            (
                adaptation.start_tuning(1, jnp.asarray(0.8), 0.3, 0.7),
                adaptation.start_tuning(1, jnp.asarray(0.35), 0.5),
            ),
        )

    def step(self, key: Array, problem: Problem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        x, log_alpha, (leaping, walking) = state
        momentum_key, coin_key, centered_key, scores_key = jax.random.split(key, 4)
        smoother = _smoother(problem, log_alpha)

        def given_alpha(scores: Array) -> Array:
            return inverse_gamma.log_density(problem, smoother.path(scores), log_alpha)

        (coin, jitter), scores, momentum = (
            jax.random.uniform(coin_key, (2,)),
            smoother.scores(x),
            jax.random.normal(momentum_key, x.shape),
        )
        size = jnp.maximum(adaptation.step_size(leaping, phase), 0.01)
        moved, final = leapfrog(jax.grad(given_alpha), scores, momentum, 1.5 + 1.1 * jitter, size)
        proposal = smoother.path(moved)
        gain = inverse_gamma.log_density(problem, proposal, log_alpha) - inverse_gamma.log_density(
            problem, x, log_alpha
        )
        chance = acceptance_chance(gain + (momentum @ momentum - final @ final) / 2)
        x, leaping = (
            jnp.where(coin < chance, proposal, x),
            adaptation.tune(leaping, log_alpha[None], chance, phase),
        )
        if self.learn_alpha:
            log_alpha = random_walk(
                centered_key,
                partial(inverse_gamma.log_density, problem, x),
                log_alpha,
                3.4 / len(x) ** 0.5,
                1,
            )[0]
            scores = _smoother(problem, log_alpha).scores(x)

            def given_scores(log_alpha: Array) -> Array:
                smoother = _smoother(problem, log_alpha)
                return (
                    inverse_gamma.log_density(problem, smoother.path(scores), log_alpha)
                    + jnp.log(smoother.spread).sum()
                )

            log_alpha, walked = random_walk(
                scores_key, given_scores, log_alpha, adaptation.step_size(walking, phase), 4
            )
            x, walking = (
                _smoother(problem, log_alpha).path(scores),
                adaptation.tune(walking, log_alpha[None], walked, phase),
            )
        return (x, log_alpha, (leaping, walking)), _draw(x, log_alpha, chance)


@dataclass(frozen=True)
class Gibbs:
    """The paper's sampler: `zeta`, then the variances, then a Metropolis step for `alpha`."""

    learn_alpha: bool
    sweeps: int = 10

    def init(self, key: Array, problem: Problem, log_alpha: Array) -> Any:
        return problem.centres, log_alpha, adaptation.start_tuning(1, jnp.asarray(0.5), 0.2)

    def step(self, key: Array, problem: Problem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        x, log_alpha, tuning = state
        first = jnp.arange(len(x)) == 0

        def sweep(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
            (x, log_alpha), (zeta_key, theta_key, alpha_key) = state, jax.random.split(key, 3)
            alpha, alpha_zeta, ones = (
                jnp.exp(log_alpha),
                jnp.exp(log_alpha + problem.log_ratio),
                jnp.ones(len(x) - 1),
            )
            zeta_scale = alpha_zeta * jnp.exp(-x[:-1]) + alpha * jnp.exp(-x[1:])
            log_zeta = jnp.log(zeta_scale) - jax.random.loggamma(zeta_key, (alpha + alpha_zeta) * ones)

            def from_neighbours(terms: Array) -> Array:
                return (
                    jnp.pad(problem.links * alpha * terms, (1, 0))
                    + jnp.pad(problem.links * alpha_zeta * terms, (0, 1))
                    + problem.alpha_1 * first
                )

            scale = from_neighbours(jnp.exp(-log_zeta)) + problem.squares / 2
            x, chance = (
                jnp.log(scale) - jax.random.loggamma(theta_key, from_neighbours(ones) + problem.counts / 2),
                1.0,
            )
            if self.learn_alpha:

                def conditional(log_alpha: Array) -> Array:
                    return inverse_gamma.log_augmented(
                        x, log_zeta, log_alpha, problem.links
                    ) + inverse_gamma.log_hyperprior(problem, log_alpha)

                log_alpha, chance = random_walk(
                    alpha_key, conditional, log_alpha, adaptation.step_size(tuning, phase), 1
                )
            return (x, log_alpha), chance

        (x, log_alpha), chances = lax.scan(sweep, (x, log_alpha), jax.random.split(key, self.sweeps))
        return (x, log_alpha, adaptation.tune(tuning, log_alpha[None], chances.mean(), phase)), _draw(
            x, log_alpha, chances.mean()
        )


@dataclass(frozen=True)
class Independent:
    """Under independent `IG(alpha_1, alpha_1)` priors, the posterior can be drawn from directly."""

    def init(self, key: Array, problem: Problem, log_alpha: Array) -> Array:
        return log_alpha

    def step(self, key: Array, problem: Problem, state: Array, phase: Phase) -> tuple[Array, Draw]:
        x = jnp.log(problem.alpha_1 + problem.squares / 2) - jax.random.loggamma(
            key, problem.alpha_1 + problem.counts / 2
        )
        return state, _draw(x, state, 1.0)
