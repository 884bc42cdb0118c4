"""Fine paths of a `System`. Substeps of Runge and Kutta's rule on the drift alternate with kicks of the noise.

The splitting is Strang's. It has weak order 2 if the noise does not depend on the state, and order 1 otherwise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.transitions.moments import filtering
from jdiff.transitions.moments.filtering import History, Row
from jdiff.transitions.moments.propagation import Normal
from jdiff.transitions.moments.systems import Changes, System

SUBSTEP = 0.06
"""In units of the equation's fastest time."""


def drifted(system: System, x: Array, changes: Changes, length: Array) -> Array:
    """Where the drift alone leads."""

    def stage(sums: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        slope = system.drift(x + weights[0] * length * sums[0], changes)
        return (slope, sums[1] + weights[1] * slope), None

    tableau = jnp.array([[0.0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1.0, 1 / 6]], x.dtype)
    return x + length * lax.scan(stage, (jnp.zeros_like(x), jnp.zeros_like(x)), tableau)[0][1]


def stepped(
    key: Array,
    system: System,
    x: Array,
    changes: Changes,
    dt: Array,
    substeps: Any,
    is_mirrored: bool = False,
    jumped: Callable[[Array, Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """States `(component, path, lane)` after a step whose `changes` are as in a `Row`.

    Also the standardised sum of the first component's shocks. If it `is_mirrored`, the second half of the paths have
    the opposite shocks to the first. `jumped(key, x, time)` adds the jumps of so much time.
    """
    length = dt / substeps

    def substep(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = carry
        early = jnp.maximum(number - 0.5, 0.0).astype(x.dtype)
        late = jnp.minimum(number + 0.5, substeps).astype(x.dtype)
        noise = system.noise(x, filtering.changes_at(changes, early / substeps))
        shocks = (number > 0) * _normals(
            jax.random.fold_in(key, number), (noise.shape[1], *x.shape[1:]), is_mirrored
        )
        x += matrices.times(noise, shocks) * jnp.sqrt(length)
        if jumped is not None:
            x = jumped(jax.random.fold_in(key, substeps + 1 + number), x, (number > 0) * length[0])
        middle = filtering.changes_at(changes, (early + late) / (2 * substeps))
        return drifted(system, x, middle, (late - early) * length), total + shocks[0]

    x, total = lax.fori_loop(0, substeps + 1, substep, (x, jnp.zeros_like(x[0])))
    return x, total / substeps**0.5


def _normals(key: Array, shape: tuple[int, ...], is_mirrored: bool) -> Array:
    if not is_mirrored:
        return jax.random.normal(key, shape)
    half = jax.random.normal(key, (shape[0], shape[1] // 2, shape[2]), jnp.float32)
    return jnp.concatenate([half, -half], axis=1)


def replicated_scores(
    key: Array, system: System, p: Parameters, row: Row, found: History, paths: int, substeps: Array
) -> Normal:
    """The first two moments of a reading's standardised error, if its step is simulated from the filter's start.

    Were the filter's normal law right, they would be zero and the identity.
    """
    starting, moving = jax.random.split(key)
    start = filtering.opened(found.before.state, row.opens)
    normals = _normals(starting, (len(start.mean), paths, len(row.dt)), True)
    x = start.mean[:, None] + matrices.times(matrices.cholesky(start.covariance)[:, :, None], normals)
    factor = {name: value[None] for name, value in filtering.usual_factor(p, found.before.factor).items()}
    ends = stepped(moving, system, x, {**row.changes, **factor}, row.dt, substeps, True)[0]
    errors = row.is_seen[:, None] * (ends[jnp.array(system.observed)] - found.expected.mean[:, None])
    whitening = matrices.inverse_root(of_seen(found.expected.covariance, row.is_seen))
    noise = matrices.from_diagonal(jnp.where(row.is_seen, row.doubt, 1.0))
    squares = matrices.outer(errors, errors).mean(2) + noise
    return Normal(matrices.times(whitening, errors.mean(1)), matrices.sandwich(whitening, squares))


def of_seen(covariance: Array, is_seen: Array) -> Array:
    """With the identity's entries for the columns that are missing."""
    return jnp.where(is_seen[:, None] & is_seen, covariance, matrices.identity(covariance))
