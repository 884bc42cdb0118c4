"""NUTS on a posterior with one or two modes, each in its own whitened coordinates.

With two, the chain's state also names a mode, and its density is the posterior's times a weight for that mode. The
weights sum to one everywhere, so the draws are the posterior's. A jump proposes the same position in the other
mode's coordinates (Pompe, Holmes and Latuszynski, 2020).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.inference.filtered.preconditioning import Preconditioner
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array, ArrayLike, PyTree
from jdiff.posterior.filtered.density import FilteredArrays, FilteredDensity

_MOST_JUMPS = 0.8
"""The highest probability of a jump. Were every one taken, equal modes would alternate in step, and thinned draws
would see only one."""


class Problem(NamedTuple):
    arrays: FilteredArrays
    preconditioners: Preconditioner
    """Each array has a first axis of modes."""
    thinning: ArrayLike
    """The trajectories for each draw."""

    @property
    def has_two_modes(self) -> bool:
        return len(self.preconditioners.mean) > 1

    def preconditioner(self, mode: Array) -> Preconditioner:
        return jax.tree.map(lambda leaf: leaf[mode] if len(leaf) > 1 else leaf[0], self.preconditioners)


class State(NamedTuple):
    chain: hmc.State
    mode: Array


def log_density(density: FilteredDensity, problem: Problem, mode: Array, position: Array) -> Array:
    preconditioner = problem.preconditioner(mode)
    point = preconditioner.point(position)
    rest = preconditioner.log_weight(point, problem.has_two_modes)
    if preconditioner.emulator is None:
        return density(problem.arrays, point.coefficients) + rest
    log_prior = density.parts(problem.arrays, point.coefficients)[2]
    return preconditioner.emulator(point.coefficients) + log_prior + rest


@dataclass(frozen=True)
class FilteredNuts:
    density: FilteredDensity
    doublings: int
    """The most doublings of a trajectory: its maximum tree depth."""

    def init(self, key: Array, problem: Problem, start: PyTree) -> State:
        """`start` holds a mode, and the arguments of `hmc.init`."""
        return State(hmc.init(*start[1:]), start[0])

    def step(self, key: Array, problem: Problem, state: State, phase: Phase) -> tuple[State, Draw]:
        jumping, moving = jax.random.split(key)
        chain, mode = state
        if problem.has_two_modes:
            value, gradient = jax.value_and_grad(partial(log_density, self.density, problem, 1 - mode))(
                chain.position
            )
            is_taken = jax.random.uniform(jumping) < _MOST_JUMPS * jnp.exp(
                jnp.minimum(value - chain.logdensity, 0.0)
            )
            is_taken &= jnp.isfinite(gradient).all()
            mode = jnp.where(is_taken, 1 - mode, mode)
            chain = chain._replace(
                logdensity=jnp.where(is_taken, value, chain.logdensity),
                gradient=jnp.where(is_taken, gradient, chain.gradient),
            )
        target = partial(log_density, self.density, problem, mode)

        def trajectory(
            number: Array, last: tuple[hmc.State, PyTree, Array]
        ) -> tuple[hmc.State, PyTree, Array]:
            own = Phase(phase.iteration * problem.thinning + number, phase.warmup * problem.thinning)
            return hmc.nuts_step(jax.random.fold_in(moving, number), target, last[0], own, self.doublings)

        # What a trajectory gives has the same shapes on any density, and a normal one is the quickest to trace.
        blank = jax.eval_shape(lambda: hmc.nuts_step(key, lambda z: -z @ z, chain, phase, 1)[1:])
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        chain, stats, failure = lax.fori_loop(0, problem.thinning, trajectory, (chain, *blank))
        preconditioner = problem.preconditioner(mode)
        point = preconditioner.point(chain.position)
        values = {
            **self.density.record(problem.arrays, point),
            "coefficients": point.coefficients,
            "the mode": mode,
            "the failure": failure,
            "the position": chain.position,
            "the gradient": chain.gradient,
            "the density": chain.logdensity - preconditioner.log_weight(point, problem.has_two_modes),
        }
        return State(chain, mode), Draw(values, stats)
