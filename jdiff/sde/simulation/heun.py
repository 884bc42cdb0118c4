"""Paths of any diffusion by Diffrax's Heun solver, at a step whose error is measured.

The solver is stepped here, not by `diffrax.diffeqsolve`, so that `near_an_end` can replace single steps.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.closed_form import Parameters
from jdiff.sde.equation import Equation
from jdiff.sde.field import Coefficient
from jdiff.sde.support import Support

_NEAR = 6.0
"""Within so many standard deviations of a substep from an end, Heun's scheme is replaced. One in 1e9 goes that
far."""
_STEEPEST = 0.95
"""An end at which the volatility vanishes as a higher power of the distance is never neared. It stops short of 1,
where the Lamperti distance is infinite."""
_FIRST_PAIRS, _MOST_PAIRS = 8, 8192
"""Of substeps in a step. The error falls as their reciprocal, so refining can gain a factor of a thousand."""

Coefficients = Callable[[Array, ArrayLike], tuple[Coefficient, Coefficient]]
"""From a step's number, and a share of the way through it, to the drift and the volatility then."""


def near_an_end(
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
    floor = jnp.maximum(8 * jnp.finfo(v.dtype).eps * jnp.abs(end), jnp.finfo(v.dtype).tiny ** 0.4)
    moved = u + inward * jnp.maximum(growth / (2 * (1 - power)), jnp.log(floor / distance))
    return jnp.where((power < _STEEPEST) & (x**2 < _NEAR**2 * h), moved, otherwise)


def paths(
    key: Array,
    coefficients: Coefficients,
    support: Support,
    start: Array,
    steps: Array,
    pairs: Array | int,
) -> tuple[Array, Array]:
    """States after each of `steps`, `(path, step)`, and the error of each step relative to its noise.

    Heun's scheme, of strong order 1 in one dimension, takes `2 * pairs` substeps. It runs in the support's
    free coordinate, so paths stay inside. The error is the distance to a run at twice the step on the same
    Brownian path.
    """
    # Diffrax takes a second to import, and nothing else needs it.
    import diffrax

    def noise(share: ArrayLike, u: Array, number: Array) -> Array:
        v = support.state(u)
        return jnp.reshape(coefficients(number, share)[1](v), ()) * support.stretch(v)

    def stratonovich(share: ArrayLike, u: Array, number: Array) -> Array:
        drift, volatility = coefficients(number, share)
        v = support.state(u)
        sigma, slope = jax.jvp(
            lambda v: jnp.asarray(volatility(v), v.dtype).reshape(()), (v,), (jnp.ones_like(v),)
        )
        return (jnp.reshape(drift(v), ()) - sigma * slope / 2) * support.stretch(v)

    def substep(u: Array, number: Array, shares: tuple[Array, Array], h: Array, dw: Array) -> Array:
        # The solver's clock counts shares of the step, so both increments are given to it.
        terms: diffrax.MultiTerm = diffrax.MultiTerm(
            diffrax.ControlTerm(stratonovich, lambda t0, t1: h), diffrax.ControlTerm(noise, lambda t0, t1: dw)
        )
        solver = diffrax.Heun()
        moved = solver.step(terms, *shares, u, number, solver.init(terms, *shares, u, number), False)[0]
        if support == Support():
            return moved
        return near_an_end(*coefficients(number, shares[0]), support, u, h, dw, moved)

    def interval(u: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        key, dt, number = inputs
        h = dt / (2 * pairs)

        def move(u: Array, done: Array, count: int, dw: Array) -> Array:
            shares = (done / (2 * pairs), (done + count) / (2 * pairs))
            return jax.vmap(lambda u, dw: substep(u, number, shares, count * h, dw))(u, dw)

        def pair(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, second = jnp.sqrt(h) * jax.random.normal(jax.random.fold_in(key, i), (2, len(u)))
            return move(move(state[0], 2 * i, 1, first), 2 * i + 1, 1, second), move(
                state[1], 2 * i, 2, first + second
            )

        fine, coarse = lax.fori_loop(0, pairs, pair, (u, u))
        scale = jnp.abs(jax.vmap(noise, (None, 0, None))(1.0, fine, number)) * jnp.sqrt(dt)
        # Where there is no noise, the error is measured against a billionth of the move.
        return fine, (support.state(fine), (fine - coarse) / (scale + 1e-9 * jnp.abs(fine - u) + 1e-300))

    states, errors = lax.scan(
        interval, support.free(start), (jax.random.split(key, len(steps)), steps, jnp.arange(len(steps)))
    )[1]
    return states.T, errors.T


@partial(jax.jit, static_argnums=0)
def _paths_of(
    equation: Equation, key: Array, p: Parameters, inputs: Parameters, *rest: Array
) -> tuple[Array, Array]:
    def coefficients(number: Array, share: ArrayLike) -> tuple[Coefficient, Coefficient]:
        now = {**p, **{name: a[0, number] + share * a[1, number] for name, a in inputs.items()}}
        return lambda v: equation.drift(v, now), lambda v: equation.volatility(v, now)

    return paths(key, coefficients, equation.support, *rest)


def accurate_paths(
    key: Array,
    equation: Equation,
    p: Parameters,
    inputs: Parameters,
    start: np.ndarray,
    steps: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """`paths` with ever more substeps, until their error is under `tolerance`. Also returns that error.

    `inputs` are the entries of `p` that change. Each is `(2, step)`: its value at the start, and its rise.
    """
    pairs = _FIRST_PAIRS
    while True:
        states, errors = jax.device_get(_paths_of(equation, key, p, inputs, start, steps, pairs))
        error = np.sqrt(np.mean(np.minimum(errors**2, 1.0)))
        # The mean would hide the rare path that has diverged.
        if (error < tolerance and abs(errors).max() < 1) or pairs >= _MOST_PAIRS:
            break
        pairs *= 2 if error < 2 * tolerance else 4
    if not np.isfinite(states).all():
        raise ModelError("Some paths exploded or reached a boundary. Check the parameters and the support.")
    return states, error
