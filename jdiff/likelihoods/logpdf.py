"""`transition_logpdf`: it deals separate steps into blocks for `lattice.adaptive`, and checks the result."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.data.clock import Clock
from jdiff.errors import JdiffWarning, ModelError
from jdiff.likelihoods.lattice import adaptive, fine_table
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.runtime.compiling import is_traced
from jdiff.runtime.process import require_unforked
from jdiff.sde.field import Coefficient, FieldAt, lamperti_field
from jdiff.sde.support import Support

_RUNGS = 3
"""Times in each doubling of the ladder. One more than for a sum, since each step must be accurate by itself."""
_GRIDS = 4
"""The least number of blocks. With more, each grid is narrower and so finer, but each costs as much."""
_LONGEST_BLOCK = 1024
"""Steps. The gradient keeps one block's arrays at a time, so this bounds its memory."""
_FINER, _FAR = 1.6, 3.6
"""A check has so many times the nodes, and margins of this reach."""
_AIM, _TOLERANCE = 2e-3, 0.01
"""A step with more error than the first is refined, and one left with more than the second is reported."""
_REFINEMENTS = 2
"""With the check, they take the nodes to four times as many, and the work to some seventy times as much."""


def transition_logpdf(
    drift: Coefficient,
    volatility: Coefficient,
    v0: ArrayLike,
    v1: ArrayLike,
    dt: ArrayLike,
    *,
    support: tuple[float, float] = (-math.inf, math.inf),
    nodes: int = 96,
    return_error: bool = False,
    time_unit: str | None = None,
) -> Array | tuple[Array, Array]:
    """Log-density of `V(t + dt) = v1` given `V(t) = v0`, for `dV = drift(V) dt + volatility(V) dW`.

    The path between the two values is integrated out numerically, for short and long steps alike. The
    result works under `jit`, `grad` and `vmap`, also in parameters that the two functions close over.

    A plain call checks each step against a finer grid, and computes those that are in error again, on finer grids
    of their own. Under a JAX transformation shapes are fixed, so nothing is refined: use `return_error` there.

    Args:
        drift, volatility: JAX functions of one scalar state, smooth on the support.
        v0, v1, dt: broadcast against each other. One call on arrays is much cheaper than `vmap`, because
            neighbouring transitions share a grid.
        support: the open interval that the diffusion lives on. It must not reach a finite end.
        nodes: the size of each grid, before any refinement.
        return_error: also return an estimate of each log-density's absolute error.
        time_unit: the unit of time that the two functions use. It is needed only if `dt` holds durations.

    Returns:
        The log-densities: `-inf` where `v1` is outside the support, NaN where `v0` is or where `dt <= 0`.
        With `return_error`, a pair of them and their errors.

    Warns:
        JdiffWarning: if a plain call leaves a step with an error above 0.01.

    Example:
        >>> logpdf = jax.jit(lambda v1: jdiff.transition_logpdf(lambda v: -v, lambda v: 1.0, 0.0, v1, 1.0))
        >>> print(logpdf(jnp.array([0.0, 1.0])).round(2))
        [-0.5  -1.66]
    """
    domain = Support.of(support)
    if nodes < 16:
        raise ModelError(f"nodes must be at least 16, not {nodes}.")
    require_unforked()
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(dt)):
        dt = Clock(time_unit).ahead(0.0, dt, "dt")
    on_grids = partial(log_densities, drift, volatility, domain)
    logpdf: Array = on_grids(v0, v1, dt, nodes, _GRIDS)
    if is_traced(logpdf) and not return_error:
        return logpdf
    nodes = round(_FINER * nodes)
    error = lax.stop_gradient(_difference(on_grids(v0, v1, dt, nodes, _GRIDS, _FAR), logpdf))
    if not is_traced(logpdf):
        logpdf, error = _refined(on_grids, np.broadcast_arrays(v0, v1, dt), logpdf, error, nodes)
    return (logpdf, error) if return_error else logpdf


def _difference(fine: Array, coarse: Array) -> Array:
    """Zero where both say that the density is zero, or undefined."""
    return jnp.where(jnp.isfinite(fine) | jnp.isfinite(coarse), jnp.abs(fine - coarse), 0.0)


def _refined(
    on_grids: Callable[..., Array], steps: Sequence[np.ndarray], logpdf: Array, error: Array, nodes: int
) -> tuple[Array, Array]:
    """Compute the steps that are in error again by themselves, on ever more `nodes`."""
    logpdf = np.array(logpdf)
    error = np.array(error)
    # A density far in a tail cannot be asked for more digits than its floating-point type holds.
    rounding = 1e3 * np.finfo(logpdf.dtype).eps * np.nan_to_num(abs(logpdf), posinf=0.0)
    for _ in range(_REFINEMENTS):
        if not (wrong := ~(error <= _AIM + rounding)).any():
            break
        nodes = round(_FINER * nodes)
        better = on_grids(*(column[wrong] for column in steps), nodes, _GRIDS, _FAR)
        error[wrong] = _difference(better, logpdf[wrong])
        logpdf[wrong] = better
    if (wrong := ~(error <= _TOLERANCE + rounding)).any():
        worst = np.unravel_index(np.argmax(np.where(wrong, error, 0.0)), error.shape)
        start, end, dt = (float(column[worst]) for column in steps)
        message = (
            f"transition_logpdf could not reach an accuracy of {_TOLERANCE} on {wrong.sum()} of {wrong.size} steps. "
            f"The worst, from {start:.4g} to {end:.4g} in a time of {dt:.4g}, may be off by {error[worst]:.2g}. "
            "Check that the coefficients are smooth and that paths cannot reach the support's ends, or raise nodes."
        )
        warnings.warn(message, JdiffWarning, stacklevel=3)
    return jnp.asarray(logpdf), jnp.asarray(error)


def log_densities(
    drift: Coefficient,
    volatility: Coefficient,
    domain: Support,
    v0: ArrayLike,
    v1: ArrayLike,
    dt: ArrayLike,
    nodes: int,
    count: int,
    reach: float = 3.0,
) -> jax.Array:
    """The log-densities, unchecked, on at least `count` grids whose margins have this `reach`."""
    dtype = jnp.result_type(float)
    v0, v1, dt = jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in (v0, v1, dt)))
    if v0.size == 0:
        return jnp.zeros(v0.shape, dtype)

    defined = domain.contains(v0) & (dt > 0) & jnp.isfinite(dt) & ~jnp.isnan(v1)
    usable = defined & domain.contains(v1)
    # Unusable entries borrow a usable one's values, so that they spoil neither a grid nor a gradient.
    donor = jnp.argmax(usable)
    start, end, step = (jnp.where(usable, a, a.ravel()[donor]).ravel() for a in (v0, v1, dt))
    field = partial(lamperti_field, drift, volatility, domain)
    logpdf = _in_blocks(field, domain.free(start), domain.free(end), step, nodes, count, reach)
    logpdf = (logpdf + jnp.log(domain.stretch(end))).reshape(v0.shape)
    return jnp.where(usable, logpdf, jnp.where(defined, -jnp.inf, jnp.nan))


def _in_blocks(
    field: FieldAt, start: Array, end: Array, dt: Array, nodes: int, least: int, reach: float
) -> Array:
    """Sort the transitions by place and give each run of neighbours its own grid."""
    count = len(dt)
    length = min(-(-count // least), _LONGEST_BLOCK)
    order = jnp.argsort(start + end)
    blocks = jnp.pad(order, (0, -count % length), mode="edge").reshape(-1, length)
    block = jax.checkpoint(lambda arrays: _on_one_grid(field, *arrays, nodes=nodes, reach=reach))
    logpdf = lax.map(block, (start[blocks], end[blocks], dt[blocks]))
    return logpdf.ravel()[jnp.argsort(order)]


def _on_one_grid(field: FieldAt, start: Array, end: Array, dt: Array, *, nodes: int, reach: float) -> Array:
    """Log-densities in the free coordinate."""
    steps = fine_table.pairs(start, end, dt)
    table, log_jacobians = fine_table.tabulated(field, steps, nodes, reach)
    return (
        adaptive.log_densities(adaptive.Fineness(nodes, reach, _RUNGS), table, steps.counts) + log_jacobians
    )[::2]
