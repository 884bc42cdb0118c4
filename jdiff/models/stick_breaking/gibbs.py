"""The paper's Gibbs sampler, with its counts `d` and `k` for each step and its two kinds of slice variable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betaln, gammaln

from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.metropolis import random_walk
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.stick_breaking import mixture
from jdiff.models.stick_breaking.mixture import Atoms, MixtureProblem
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array

_PSI = 0.5
"""The labels' slice is under `exp(-_PSI * label)`, and that of `d` is under `exp(-d)`. Any positive value is valid.
A smaller one lets labels move further, and needs more atoms."""


class State(NamedTuple):
    log_abc: Array
    logs: Array
    """The logarithms of the stick and of one minus it: `(2, time)`."""
    d: Array
    k: Array
    labels: Array
    """Counted from 0."""
    atoms: Atoms


def draw_count(key: Array, first: Array, last: Array, ratio: Callable[[Array], Array]) -> Array:
    """A whole number from `first` to `last`, where `ratio(n)` is the mass of `n + 1` over that of `n`.

    One pass keeps the latest number with its share of the mass so far, so no length has to be fixed.
    """
    seeds = streams.seeds(key, len(first))

    def visit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jnp.where(first + i < last, 1 / (1 + 1 / (carry[0] * ratio(first + i))), 0.0)
        return share, jnp.where(streams.uniform(seeds, i, 0) < share, first + i + 1, carry[1])

    return lax.fori_loop(0, jnp.max(last - first).astype(int), visit, (jnp.ones_like(first), first))[1]


def log_conditional(problem: MixtureProblem, state: State, log_abc: Array) -> Array:
    """What depends on `a`, `b` and `c` in the complete likelihood, times their prior."""
    a, b, c = jnp.exp(log_abc)
    d = state.d
    k = state.k
    counts = 2 * gammaln(a + b + d) - gammaln(a + b) - gammaln(a + k) - gammaln(b + d - k)
    ages = (a + b) * jnp.log(-jnp.expm1(-c * problem.steps)) - d * c * problem.steps
    sticks = a * state.logs[0].sum() + b * state.logs[1].sum() - betaln(a, b)
    return jnp.sum(counts + ages) + sticks + mixture.log_hyperprior(problem, log_abc)


@dataclass(frozen=True)
class Gibbs:
    sweeps: int = 5

    def init(self, key: Array, problem: MixtureProblem, start: tuple[Array, Atoms]) -> tuple[State, Tuning]:
        log_abc, atoms = jax.tree.map(lambda leaf: leaf[0], start)
        a, b, c = jnp.exp(log_abc)
        d = jnp.round((a + b) / jnp.expm1(c * problem.steps))
        logs = jnp.log(jnp.full((2, len(d) + 1), 0.5))
        labels = jnp.argmax(atoms.densities(problem.values) * 0.5 ** np.arange(len(atoms.mean)), axis=1)
        state = State(log_abc, logs, d, jnp.round(d / 2), labels, atoms)
        return state, adaptation.start_tuning(1, jnp.asarray(0.3), 0.1, 2.0)

    def sweep(
        self, key: Array, problem: MixtureProblem, state: State, size: Array
    ) -> tuple[State, tuple[Array, Array]]:
        """Also returns the acceptance rate of `a`, `b` and `c`, and whether a slice reached past the atoms held."""
        keys = jax.random.split(key, 9)
        a, b, c = jnp.exp(state.log_abc)
        count = len(state.atoms.mean)
        heads, tails = state.logs[:, :-1] + state.logs[:, 1:]
        odds = jnp.exp(heads - tails)
        d = state.d
        k = draw_count(keys[0], 0 * d, d, lambda k: odds * (d - k) * (b + d - k - 1) / ((k + 1) * (a + k)))
        reach = jnp.floor(d + jax.random.exponential(keys[1], d.shape))
        scale = jnp.exp(1 + tails - c * problem.steps)
        d = draw_count(keys[2], k, reach, lambda d: scale * (a + b + d) ** 2 / ((d + 1 - k) * (b + d - k)))

        own = jnp.stack([jnp.ones_like(problem.values), state.labels])
        shapes = jnp.stack([a, b])[:, None] + jnp.zeros_like(state.logs).at[:, problem.time_index].add(own)
        shared = jnp.stack([k, d - k])
        shapes += jnp.pad(shared, ((0, 0), (0, 1))) + jnp.pad(shared, ((0, 0), (1, 0)))
        logs = jax.nn.log_softmax(jax.random.loggamma(keys[3], shapes), axis=0)

        highest = state.labels + jax.random.exponential(keys[4], own[0].shape) / _PSI
        place = np.arange(count)
        gaps = problem.values[:, None] - state.atoms.mean
        masses = (jnp.log(state.atoms.precision) - state.atoms.precision * gaps**2) / 2
        masses = jnp.where(
            place <= highest[:, None], masses + place * (_PSI + logs[1, problem.time_index, None]), -np.inf
        )
        labels = mixture.pick(jax.nn.softmax(masses), jax.random.uniform(keys[5], highest.shape))
        atoms = mixture.draw_atoms(keys[6], problem.base, problem.values, labels, count)

        state = State(state.log_abc, logs, d, k, labels, atoms)
        log_abc, chance = random_walk(
            keys[7], lambda x: log_conditional(problem, state, x), state.log_abc, size, 4
        )
        return state._replace(log_abc=log_abc), (chance, highest.max() >= count)

    def step(
        self, key: Array, problem: MixtureProblem, state: tuple[State, Tuning], phase: Phase
    ) -> tuple[tuple[State, Tuning], Draw]:
        size = adaptation.step_size(state[1], phase)

        def sweep(chain: State, key: Array) -> tuple[State, tuple[Array, Array]]:
            return self.sweep(key, problem, chain, size)

        chain, reports = lax.scan(sweep, state[0], jax.random.split(key, self.sweeps))
        chances, overflows = reports
        values = {"log_abc": chain.log_abc, "stick": jnp.exp(chain.logs[0]), **chain.atoms._asdict()}
        stats = {"acceptance_rate": chances.mean(), "overflow": overflows.any().astype(float)}
        return (chain, adaptation.tune(state[1], size[None], chances.mean(), phase)), Draw(values, stats)
