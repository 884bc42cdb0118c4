"""Paths of any diffusion by Diffrax, at a step whose error is measured."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.equation import Equation
from jdiff.diffusion.field import Coefficient
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array

_NEAR = 6.0
"""Within so many standard deviations of a substep from an end, Heun's scheme is unstable."""
_STEEPEST = 0.95
"""An end at which the volatility vanishes as a higher power of the distance than this is never neared."""
_MOST_PAIRS = 8192


def _near_an_end(
    drift: Coefficient,
    volatility: Coefficient,
    support: Support,
    u: Array,
    h: Array,
    dw: Array,
    otherwise: Array,
) -> Array:
    """A step that cannot overshoot, if `u` is near an end, and `otherwise` if not.

    The volatility is taken as a power of the distance from the end. The squared Lamperti distance, whose drift is
    `delta`, then moves by a log-normal with the mean and variance that it would have were `delta` constant.
    """
    v = support.state(u)
    inward = jnp.where(v - support.low < support.high - v, 1.0, -1.0)
    distance = jnp.minimum(v - support.low, support.high - v)
    sigma, slope = jax.jvp(
        lambda v: jnp.abs(jnp.asarray(volatility(v), v.dtype)).reshape(()), (v,), (inward.astype(v.dtype),)
    )
    power = jnp.minimum(slope * distance / sigma, _STEEPEST)
    x = distance / (sigma * (1 - power))
    delta = 1 + 2 * x * (inward * jnp.reshape(drift(v), ()) / sigma - slope / 2)
    mean = jnp.where(delta > 0, x**2 + delta * h, x**2 * jnp.exp(jnp.clip(delta * h / x**2, -5, 0)))
    variance = jnp.log1p(2 * (x**2 + mean) * h / mean**2)
    growth = jnp.log(mean / x**2) - variance / 2 + inward * jnp.sqrt(variance / h) * dw
    # Short of the end by some units in the last place, so that the state stays inside.
    end = jnp.where(inward > 0, support.low, support.high)
    floor = jnp.maximum(8 * jnp.finfo(v.dtype).eps * abs(end), jnp.finfo(v.dtype).tiny ** 0.4)
    moved = u + inward * jnp.maximum(growth / (2 * (1 - power)), jnp.log(floor / distance))
    return jnp.where((power < _STEEPEST) & (x**2 < _NEAR**2 * h), moved, otherwise)


def paths(
    key: Array,
    drift: Coefficient,
    volatility: Coefficient,
    support: Support,
    start: Array,
    steps: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """States after each of `steps`, `(path, step)`, and the error of each step relative to its noise.

    Heun's scheme, of strong order 1 in one dimension, takes `2 * pairs` substeps. It runs in the support's
    free coordinate, so paths stay inside. The error is the distance to a run at twice the step on the same
    Brownian path.
    """
    # Diffrax takes a second to import, and nothing else needs it.
    import diffrax

    def noise(_: Any, u: Array, __: Any = None) -> Array:
        v = support.state(u)
        return jnp.reshape(volatility(v), ()) * support.stretch(v)

    def stratonovich(_: Any, u: Array, __: Any) -> Array:
        v = support.state(u)
        sigma, slope = jax.jvp(
            lambda v: jnp.asarray(volatility(v), v.dtype).reshape(()), (v,), (jnp.ones_like(v),)
        )
        return (jnp.reshape(drift(v), ()) - sigma * slope / 2) * support.stretch(v)

    def substep(u: Array, h: Array, dw: Array) -> Array:
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(stratonovich), diffrax.ControlTerm(noise, lambda t0, t1: dw)
        )
        solver: Any = diffrax.Heun()
        moved = solver.step(terms, 0.0, h, u, None, solver.init(terms, 0.0, h, u, None), False)[0]
        return moved if support == Support() else _near_an_end(drift, volatility, support, u, h, dw, moved)

    move = jax.vmap(substep, (0, None, 0))

    def interval(u: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        key, dt = inputs
        h = dt / (2 * pairs)

        def pair(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, second = jnp.sqrt(h) * jax.random.normal(jax.random.fold_in(key, i), (2, len(u)))
            return move(move(state[0], h, first), h, second), move(state[1], 2 * h, first + second)

        fine, coarse = lax.fori_loop(0, pairs, pair, (u, u))
        scale = abs(jax.vmap(noise, (None, 0))(0.0, fine)) * jnp.sqrt(dt)
        return fine, (support.state(fine), (fine - coarse) / (scale + 1e-9 * abs(fine - u) + 1e-300))

    states, errors = lax.scan(interval, support.free(start), (jax.random.split(key, len(steps)), steps))[1]
    return states.T, errors.T


@partial(jax.jit, static_argnums=0)
def _paths_of(equation: Equation, key: Array, p: Parameters, *rest: Array) -> tuple[Array, Array]:
    return paths(
        key, lambda v: equation.drift(v, p), lambda v: equation.volatility(v, p), equation.support, *rest
    )


def accurate_paths(
    key: Array, equation: Equation, p: Parameters, start: np.ndarray, steps: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """`paths` with ever more substeps, until their error is under `tolerance`. Also returns that error."""
    pairs = 8
    while True:
        states, errors = jax.device_get(_paths_of(equation, key, p, start, steps, pairs))
        error = np.sqrt(np.mean(np.minimum(errors**2, 1.0)))
        # The mean would hide the rare path that has gone astray.
        if (error < tolerance and abs(errors).max() < 1) or pairs >= _MOST_PAIRS:
            break
        pairs *= 2 if error < 2 * tolerance else 4
    if not np.isfinite(states).all():
        raise ModelError("Some paths exploded or reached a boundary. Check the parameters and the support.")
    return states, error
