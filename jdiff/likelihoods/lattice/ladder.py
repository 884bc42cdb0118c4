"""A ladder of times that double, and a weighted sum of the log transition matrices along it."""

from functools import partial, reduce
from operator import add
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.lattice import grid as grids
from jdiff.numerics.arrays import Array, namespace, smallest_probability
from jdiff.numerics.lagrange import POINTS, stencil

SHORT = 1.999
"""A step under so many times the ladder's lowest time takes the short-step series, and a longer one the matrices.
It is just under two, so that rounding cannot make a step on the first doubling short."""
_EVEN = 1e-6
"""The relative difference up to which steps count as equal. It allows for the rounding of times, and moves a
log-density by about as little."""


def log_floored(probabilities: Array) -> Array:
    """The logarithm, kept finite where a probability has underflowed."""
    return namespace(probabilities).log(probabilities + smallest_probability(probabilities))


def is_even(dt: np.ndarray) -> bool:
    """Whether all steps have the same length."""
    return bool(np.ptp(dt) < _EVEN * dt.max())


def ladder_times(dt: np.ndarray, least: float, rungs: int) -> tuple[np.ndarray, int]:
    """Times from about `least` upward that include the median step and bracket the others, and their number
    per doubling. That is `rungs`, or one for even steps."""
    typical = float(np.median(dt))
    base = typical / 2 ** np.floor(np.log2(typical / least)) if typical > least else least
    top = np.log2(dt.max() / base)
    if is_even(dt):
        return base * 2.0 ** np.arange(max(round(top), 0) + 1), 1
    return base * 2 ** (np.arange(max(POINTS, np.ceil(top * rungs) + 2)) / rungs), rungs


def time_stencil(times: np.ndarray, dt: np.ndarray, points: int = POINTS) -> tuple[Array, Array]:
    """Levels and weights that interpolate `R / t`, which levels off at both ends, in `log t`."""
    if len(times) < POINTS or np.allclose(dt, times[-1], rtol=_EVEN, atol=0):
        return np.full((1, len(dt)), len(times) - 1), dt[None] / times[-1]
    levels, weights = stencil(np.log(times), np.log(dt), points)
    return levels, weights * dt / times[levels]


def ladder_sum(matrices: Array, weights: Array, levels: Array) -> Array:
    """`sum_k <weights_k, log P_k>` over `range(*levels)`. `P` starts with `matrices` and goes on by squaring."""
    if namespace(matrices) is not np:
        return _ladder_sum(matrices, weights, levels)
    first, end = map(int, levels)
    powers = grids.powers(list(matrices), end)
    # NumPy's stubs take the product of arrays of unknown type for a boolean.
    terms = [cast(Array, np.vdot(weights[k], log_floored(powers[k]))) for k in range(first, end)]
    return reduce(add, terms)


@jax.custom_vjp
def _ladder_sum(matrices: Array, weights: Array, levels: Array) -> Array:
    """The number of levels is data, so series with different steps share one compiled program.

    Reverse-mode differentiation of such a loop has to be written out.
    """
    return _ladder_sum_forward(matrices, weights, levels)[0]


def _ladder_sum_forward(matrices: Array, weights: Array, levels: Array) -> tuple[Array, tuple[Array, ...]]:
    def add(k: Array, total: Array) -> Array:
        return total + jnp.sum(weights[k] * log_floored(powers[k]))

    powers = _powers(matrices, len(weights), levels[1])
    total = lax.fori_loop(levels[0], levels[1], add, jnp.zeros((), weights.dtype))
    return total, (matrices, powers, weights, levels)


def _ladder_sum_backward(saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, None, None]:
    return cotangent * _gradient(*saved), None, None


_ladder_sum.defvjp(_ladder_sum_forward, _ladder_sum_backward)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_powers(capacity: int, matrices: Array, levels: Array) -> Array:
    """`log P_k` for `k` in `range(*levels)`, among zeros: `(capacity, m, m)`. `P` is as in `ladder_sum`.

    `levels` may be traced, and only those that are asked for cost any work.
    """
    return _log_powers_forward(capacity, matrices, levels)[0]


def _log_powers_forward(capacity: int, matrices: Array, levels: Array) -> tuple[Array, tuple[Array, ...]]:
    def take_log(k: Array, logs: jax.Array) -> jax.Array:
        return logs.at[k].set(log_floored(powers[k]))

    powers = _powers(matrices, capacity, levels[1])
    return lax.fori_loop(levels[0], levels[1], take_log, jnp.zeros_like(powers)), (matrices, powers, levels)


def _log_powers_backward(capacity: int, saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, None]:
    matrices, powers, levels = saved
    return _gradient(matrices, powers, cotangent, levels), None


log_powers.defvjp(_log_powers_forward, _log_powers_backward)


def _powers(matrices: Array, capacity: int, top: Array) -> Array:
    """The first `top` matrices of the ladder, followed by zeros."""
    rungs = len(matrices)

    def square(k: Array, powers: jax.Array) -> jax.Array:
        return powers.at[k].set(powers[k - rungs] @ powers[k - rungs])

    return lax.fori_loop(rungs, top, square, jnp.pad(matrices, ((0, capacity - rungs), (0, 0), (0, 0))))


def _gradient(matrices: Array, powers: Array, weights: Array, levels: Array) -> Array:
    """The gradient of `sum_k <weights_k, log P_k>` in the lowest `matrices`, by descending the ladder."""
    rungs = len(matrices)
    top = levels[1]

    def descend(i: Array, cotangents: jax.Array) -> jax.Array:
        k = top - 1 - rungs - i
        transpose = powers[k].T
        square = cotangents[k % rungs]
        return cotangents.at[k % rungs].set(direct(k) + square @ transpose + transpose @ square)

    def direct(k: Array) -> Array:
        # A second derivative would multiply a weight of zero by the overflowed square of the reciprocal.
        return weights[k] / jnp.where(weights[k] == 0, 1.0, powers[k] + smallest_probability(powers))

    rung = jnp.arange(rungs)
    highest = jnp.maximum(top - 1 - (top - 1 - rung) % rungs, rung)
    start = jnp.stack([direct(highest[j]) for j in range(rungs)])
    return lax.fori_loop(0, top - rungs, descend, start)
