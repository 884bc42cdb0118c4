"""Algorithm 1 of Jenkins, Pollock and Roberts: an exact skeleton, then MALA on the joint density (21)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.densities.skeleton import at_points
from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.bridges import redraw, write_out
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.augmented import skeleton as skeletons
from jdiff.models.augmented.pieces import PathDensity, PathProblem, view
from jdiff.numerics.arrays import Array
from jdiff.posterior import whitened
from jdiff.sde.pieces import Skeleton

_ACCEPTANCE = 0.57
"""The optimal rate for MALA in many dimensions (Roberts and Rosenthal, 1998)."""

State = tuple[Array, Array, Tuning, Array]
"""The position, the path's offsets at the cuts, the tuning, and whether every rejection loop has finished."""


def joint_log_density(
    density: PathDensity, problem: PathProblem, skeleton: Skeleton, position: Array
) -> Array:
    """The paper's (21) at a whitened position, up to a constant."""
    lamperti, value = view(density, problem, position)
    return value + at_points(lamperti, problem.pieces.length.sum(), skeleton)


@dataclass(frozen=True)
class Mala:
    """Proposes the volatility's coordinates, then the others given those, and accepts or rejects both.

    The gradients see `capacity` points per piece. That only shapes the proposal, in both directions alike;
    the acceptance ratio replays every point, so a full buffer biases nothing.
    """

    density: PathDensity
    is_cut: bool
    capacity: int
    volatility: tuple[int, int]
    """The range of the position that stands for `xi`."""

    def init(self, key: Array, problem: PathProblem, position: Array) -> State:
        tuning = adaptation.start_tuning(len(position), jnp.asarray(_ACCEPTANCE), 0.02)
        return position, jnp.zeros(len(problem.pieces.length)), tuning, jnp.asarray(True)

    def step(self, key: Array, problem: PathProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        position, offsets, tuning, finished = state
        pieces = problem.pieces
        path_key, noise_key, coin_key = jax.random.split(key, 3)
        coin, parity = jax.random.uniform(coin_key, (2,))
        lamperti = view(self.density, problem, position)[0]
        skeleton, done = redraw(
            path_key, "bounded", lamperti, lamperti, pieces, offsets, parity < 0.5, self.is_cut
        )
        points = write_out(pieces, skeleton, self.capacity)[0]
        gradient = jax.grad(partial(joint_log_density, self.density, problem, points))
        size = adaptation.step_size(tuning, phase)
        noise = jax.random.normal(noise_key, position.shape)
        index = jnp.arange(len(position))
        first = (index >= self.volatility[0]) & (index < self.volatility[1])

        # Two blocks forward, then the same two, in the same order, back to the start. An energy is minus the log
        # of the proposal density.
        def block(here: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            chosen, forward = inputs
            mean = here + size**2 / 2 * gradient(here)
            there = jnp.where(chosen, jnp.where(forward, mean + size * noise, position), here)
            return there, (there, jnp.sum(jnp.where(chosen, (there - mean) ** 2, 0.0)) / (2 * size**2))

        blocks = (jnp.stack([first, ~first] * 2), jnp.array([True, True, False, False]))
        visited, energies = lax.scan(block, position, blocks)[1]

        def log_density(position: Array) -> tuple[Array, Array]:
            there, value = view(self.density, problem, position)
            latent, count = skeletons.centered_log_density("bounded", there, lamperti, pieces, skeleton)
            return value + latent, count

        values, counts = lax.map(log_density, jnp.stack([position, visited[1]]))
        log_ratio = values[1] - values[0] + energies[:2].sum() - energies[2:].sum()
        chance = acceptance_chance(log_ratio)
        position = jnp.where(coin < chance, visited[1], position)
        finished = finished & done
        stats = {"acceptance_rate": chance, "points": counts[0] / pieces.linked.sum(), "finished": finished}
        state = (position, skeleton.offsets, adaptation.tune(tuning, position, chance, phase), finished)
        return state, Draw(whitened.record(self.density, problem.marginal, position), stats)
