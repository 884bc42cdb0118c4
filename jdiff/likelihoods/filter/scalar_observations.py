"""What a row says of the state: each column's reading, and that the state lies between any walls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.filter.observation import ScalarObservation
from jdiff.likelihoods.filter.records import Row
from jdiff.numerics.arrays import Array
from jdiff.sde.system import OneColumn, System

_FAR = 1e3
"""In sizes of the state. An end without a wall is taken to be so far off."""
_SOFT = 1e-5
"""The width of a wall in those. A row that takes no time has no variance of its own."""
_IMPOSSIBLE = 1e-20
"""The factor on the density of an exact reading beyond a wall."""
_MOST_SKEW = 0.3
"""The relative change of the noise over a typical step, beyond which a quadratic cannot follow it."""


class RowObservations(NamedTuple):
    columns: list[ScalarObservation]
    jump_unit: Array = 1.0
    """The derivative of `x` in the coordinate that jumps add to."""
    stretch: Array = None
    """The derivative of `x` near a noisy reading, over that near the prediction."""


def of_readings(system: System, row: Row, mean: Array, covariance: Array, added: Array) -> RowObservations:
    """If the state is predicted with this `mean` and `covariance`, of which the row's own noise has `added` so much.

    Noise is normal in the data's units, and a step in `x`. So one column's reading is taken to a coordinate in
    between, which is as bent as `x` in the square of the share that the state has in the reading's variance. That
    gives the reading its skewness to first order.
    """
    is_point = len(row.value) == 1
    jacobians = row.slope if is_point else 1 / (row.value[1] - row.value[0])
    for number, side in enumerate(system.structure.walls if row.noise is None else ()):
        jacobians *= jnp.where(side * (row.x.mean(0) - system.extent.walls[number]) > 1e-3, _IMPOSSIBLE, 1.0)
    columns = [
        ScalarObservation(
            read,
            row.is_seen[column],
            row.x[:, column, None] - mean[read],
            0.0 if row.noise is None else row.noise[column],
            jacobians[column, None],
        )
        for column, read in enumerate(system.observed)
    ]
    equation = system.dynamics.own
    is_state = is_point and row.noise is None and system.observed == (0,)
    if isinstance(system, OneColumn) and is_state and not equation.has_even_noise:
        columns = [_unskewed(system, row, columns[0], mean[0], covariance[0, 0], added[0, 0])]
    if not (isinstance(system, OneColumn) and equation.bends):
        return RowObservations(columns)
    jumps_elsewhere = row.counts is not None and not equation.jumps_in_x
    if row.noise is None and not jumps_elsewhere:
        return RowObservations(columns)
    (on_axis,) = columns
    read = on_axis.component
    level, unit = equation.reading(mean[read])
    noise, variance = on_axis.noise * unit**2, covariance[read, read]
    bent = (jnp.ones_like(level) if row.noise is None else (variance / (variance + noise)) ** 2)[None]
    if row.counts is not None and jumps_elsewhere:
        bent *= (np.arange(len(row.counts.mean)) == 0)[:, None]
    edges = bent * on_axis.edges + (1 - bent) * (row.value - level) * unit
    stretch = bent + (1 - bent) * unit / row.slope[0]
    between = on_axis._replace(
        edges=edges,
        noise=noise,
        jacobian=on_axis.jacobian * stretch if is_point else on_axis.jacobian,
        offset=(bent == 0) * (on_axis.edges - edges).mean(0) if jumps_elsewhere else None,
    )
    return RowObservations(
        [between],
        unit if jumps_elsewhere else 1.0,
        None if row.noise is None else stretch[0] * row.slope[0] / unit,
    )


def _unskewed(
    system: OneColumn, row: Row, exact: ScalarObservation, mean: Array, variance: Array, added: Array
) -> ScalarObservation:
    """In a coordinate in which a step without jumps is normal, to first order in the slope of its noise.

    By Milstein's term, the step is `y + bend (y^2 - variance) / 2` for a normal `y`. That is inverted here, by a map
    that rises everywhere and keeps the mean and the variance.
    """
    changes = {name: change[-1] for name, change in row.changes.items()}
    place = mean[None, None]
    noise, slope = jax.jvp(lambda x: system.own_noise(x, changes)[0, 0, 0], (place,), (jnp.ones_like(place),))
    bend = slope / noise * (added / jnp.where(variance > 0, variance, 1.0)) ** 2
    bend *= lax.rsqrt(1 + bend**2 * variance / _MOST_SKEW**2)
    if row.counts is not None:
        bend *= (np.arange(len(row.counts.mean)) == 0)[:, None]
    step = exact.edges
    root, scale = jnp.sqrt(1 + (2 * bend * step) ** 2), jnp.sqrt(1 + 2.5 * bend**2 * variance)
    return exact._replace(
        edges=scale * (step - bend * (step**2 / (1 + root) - variance / 2)),
        jacobian=exact.jacobian * scale * (1 - bend * step / root)[0],
    )


def of_walls(system: System, mean: Array) -> list[ScalarObservation]:
    """That the state is between them, if there are any."""
    if not (sides := system.structure.walls):
        return []
    far = _FAR * system.extent.size[0] + 0 * mean[0]
    edges = [
        system.extent.walls[sides.index(side)] - mean[0] if side in sides else side * far for side in (-1, 1)
    ]
    return [
        ScalarObservation(
            0, True, jnp.stack(edges)[:, None], (_SOFT * system.extent.size[0]) ** 2, jnp.ones_like(mean[:1])
        )
    ]
