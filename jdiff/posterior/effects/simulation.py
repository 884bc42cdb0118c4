"""Paths of a varying equation, one for each draw of a posterior, by the scheme of `simulation.tabulated`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.simulation.shocks import Roughness, Shocks
from jdiff.diffusion.simulation.tabulated import platen_step
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, padded
from jdiff.posterior.effects.equation import Varied, VaryingEquation
from jdiff.posterior.variation import Changes, Setting
from jdiff.runtime.precision import float64

_CHUNK = 256
"""Substeps in one compiled call."""


def paths(
    equation: VaryingEquation,
    draws: Parameters,
    start: np.ndarray,
    steps: np.ndarray,
    parts: np.ndarray,
    setting: Callable[[np.ndarray, np.ndarray], Setting],
    rng: np.random.Generator,
    roughness: Roughness | None = None,
) -> np.ndarray:
    """The free coordinate after each of `steps`, in so many `parts` each: `(draw, step)`.

    `draws` and `start` have one entry for each path, and `setting` is as in `Varying`.
    """
    holds = np.ones(len(steps), int) if roughness is None else roughness.holds(steps)
    in_a_hold = -(-parts // holds)
    parts = holds * in_a_hold
    step = np.repeat(np.arange(len(steps)), parts)
    number = np.arange(len(step)) - (np.cumsum(parts) - parts)[step]
    found = []
    with float64():
        dynamics, x = _begin(equation, draws, start)
        for first in range(0, len(step), _CHUNK):
            own = np.arange(first, min(first + _CHUNK, len(step)))
            filled = padded(own, _CHUNK)
            moments = setting(step[filled], (number[filled] + np.array([[0], [1]])) / parts[step[filled]])
            lengths = padded((steps / parts)[step[own]], _CHUNK, 0.0)
            shocks = Shocks(rng.standard_normal((len(start), _CHUNK)))
            if roughness is not None:
                ends_hold = (number[filled] + 1) % in_a_hold[step[filled]] == 0
                shocks = roughness.shocks(shocks.normals, lengths, ends_hold, rng)
            x, free = _walk(dynamics, x, moments, lengths, shocks)
            found.append(np.asarray(free)[:, : len(own)][:, number[own] + 1 == parts[step[own]]])
    result = np.hstack(found)
    if not np.isfinite(result).all():
        raise ModelError("Some paths explode or reach a boundary within that time. Ask for a shorter one.")
    return result


@jax.jit
def _begin(equation: VaryingEquation, draws: Parameters, start: Array) -> tuple[Varied, Array]:
    dynamics = jax.vmap(equation.under)(draws)
    return dynamics, jax.vmap(lambda own, u: own.place(u[None])[0])(dynamics, start)


@jax.jit
def _walk(
    dynamics: Varied, x: Array, moments: Setting, lengths: Array, shocks: Shocks
) -> tuple[Array, Array]:
    """`moments` hold both ends of each substep. Returns the last `x`, and the free coordinate all along."""

    def one(own: Varied, x: Array, shocks: Shocks) -> tuple[Array, Array]:
        def reader(changes: Changes) -> Callable[[Array], tuple[Array, Array]]:
            drift, noise = own.own.motion(changes)
            return lambda x: (jnp.ravel(drift(x[None, None])), jnp.ravel(noise(x[None, None])))

        def changes_at(setting: Setting, side: int, log_factor: Array | None) -> Changes:
            return own.changes(jax.tree.map(lambda leaf: leaf[side, None, None], setting), log_factor)

        def substep(x: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
            setting, h, (z, log_factor, jumps) = inputs
            now = changes_at(setting, 0, log_factor)
            x = x if jumps is None else own.own.jumped(x, jumps[0])
            moved = platen_step(reader(now), reader(changes_at(setting, -1, log_factor)), x, h, z)
            x = jnp.where(h > 0, own.own.kept_inside(now, x, h, z, moved), x)
            x = x if jumps is None else own.own.jumped(x, jumps[1])
            return x, x[0]

        x, path = lax.scan(substep, x, jax.tree.map(jnp.transpose, (moments, lengths, shocks)))
        return x, own.own.free(path)

    return jax.vmap(one)(dynamics, x, shocks)
