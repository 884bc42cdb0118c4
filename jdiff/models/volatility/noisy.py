"""Time-varying volatility under measurement noise: the hidden path is drawn, and any other kernel does the rest."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.metropolis import random_walk
from jdiff.kernels.protocol import Draw, Kernel, Phase
from jdiff.models.volatility.kernels import Start
from jdiff.models.volatility.problem import BinnedProblem
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, PyTree
from jdiff.numerics.smoother import Smoother
from jdiff.posterior.noise import MergedReadings


class NoisyProblem(NamedTuple):
    binned: BinnedProblem
    readings: MergedReadings
    bins: Array
    """The bin of each step."""


State = tuple[PyTree, Array, Array, Tuning]
"""The inner kernel's state, its log variances, the noise's unconstrained score, and the tuning of that."""


def smoother(readings: MergedReadings, link: Array, score: Array) -> Smoother:
    """For the distance of each state from its reading, which keeps a tiny noise from being lost in rounding."""
    precision = readings.weights / readings.noise(score) ** 2
    return Smoother.of(0 * precision, precision, link, offset=-jnp.diff(readings.values))


def log_evidence(readings: MergedReadings, link: Array, score: Array) -> Array:
    """What depends on the noise, with the path integrated out."""
    found = smoother(readings, link, score)
    errors = found.path(0.0)
    steps = jnp.diff(readings.values) + jnp.diff(errors)
    return readings.log_density(errors, score) - link @ steps**2 / 2 + jnp.log(found.spread).sum()


@dataclass(frozen=True)
class Noisy:
    """Each sweep moves the noise with the path integrated out, draws the path, and runs `inner` on its increments."""

    inner: Kernel
    learn_noise: bool
    sweeps: int = 5

    def init(self, key: Array, problem: NoisyProblem, start: tuple[Start, Array]) -> State:
        # 0.44 is the optimal rate for a random walk in one dimension.
        tuning = adaptation.start_tuning(1, jnp.asarray(0.44), 0.1)
        inner, score = start
        x = problem.binned.centres if inner.x is None else inner.x
        return self.inner.init(key, problem.binned, inner), x, score, tuning

    def sweep(self, problem: NoisyProblem, phase: Phase, state: State, key: Array) -> tuple[State, Draw]:
        inner, x, score, tuning = state
        readings = problem.readings
        keys = jax.random.split(key, 3)
        link = readings.linked * jnp.exp(-x)[problem.bins] / readings.dt
        if self.learn_noise:
            size = adaptation.step_size(tuning, phase)
            score, chance = random_walk(keys[0], partial(log_evidence, readings, link), score, size, 1)
            tuning = adaptation.tune(tuning, score[None], chance, phase)
        shocks = streams.normal(streams.seeds(keys[1], 1), jnp.arange(len(readings.values)), 0)
        steps = jnp.diff(readings.values) + jnp.diff(smoother(readings, link, score).path(shocks))
        squares = jax.ops.segment_sum(readings.linked * steps**2 / readings.dt, problem.bins, len(x))
        squares = jnp.where(jnp.append(1.0, problem.binned.links) > 0, squares, problem.binned.squares)
        binned = problem.binned._replace(squares=squares, centres=jnp.log(squares / problem.binned.counts))
        inner, draw = self.inner.step(keys[2], binned, inner, phase)
        return (inner, draw.values["x"], score, tuning), draw

    def step(self, key: Array, problem: NoisyProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        state, draws = lax.scan(
            partial(self.sweep, problem, phase), state, jax.random.split(key, self.sweeps)
        )
        values, stats = jax.tree.map(lambda leaf: leaf[-1], draws)
        return state, Draw(values | {"noise_sd": problem.readings.noise(state[2])}, stats)
