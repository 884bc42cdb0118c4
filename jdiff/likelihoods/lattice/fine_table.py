"""A diffusion as a fine table over all the ground that a series' bridges can cover, made under `jit`.

This is the only use that `adaptive` makes of a user's functions. Whatever follows sees arrays alone, so it is traced
once for all models.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.errors import JdiffWarning
from jdiff.likelihoods.lattice.window import BARRIER
from jdiff.numerics.arrays import Array
from jdiff.runtime.compiling import called_once, is_traced
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.support import Support

_POINTS_PER_NODE = 12
"""How much finer the table is than a grid. A grid may cover only part of the table, and still interpolates in it."""
_OFFSETS = np.append(0.0, np.geomspace(1e-4, 1e4, 127))
"""Where the diffusion is probed beyond the data, in ranges of the data."""
_LEAST_OFFSET = 0.05
"""The table reaches at least so far, which leaves room to interpolate."""


class SeriesSteps(NamedTuple):
    """The `n` steps between `n + 1` readings."""

    readings: Array
    """In the support's free coordinate. A missing one repeats the last."""
    dt: Array
    """Since the last reading that is not missing."""
    counts: Array
    """Whether the step ends at a reading, and one came before."""
    log_jacobian: Array
    """Of the free coordinate, over the steps that count. It is `-inf` if a reading is outside the support."""
    probes: Array
    """Points that lead away from the data, downward and upward: `(2, point)`."""


class FineTable(NamedTuple):
    """A series and its diffusion, in a coordinate that counts the points of the table."""

    field: Field
    places: Array
    """Of the readings."""
    dt: Array


def steps_of(support: Support, start: Array, values: Array, intervals: Array) -> SeriesSteps:
    """The steps of a series in which NaN marks a missing reading."""
    return called_once(_steps_of, support, start, values, intervals)


def _steps_of(support: Support, start: Array, values: Array, intervals: Array) -> SeriesSteps:
    states = jnp.append(start, values)
    is_inside = support.contains(states)
    latest = lax.cummax(jnp.where(is_inside, jnp.arange(len(states)), -1))
    counts = is_inside[1:] & (latest[:-1] >= 0)
    is_impossible = jnp.any(~is_inside & ~jnp.isnan(states))
    states = jnp.where(is_inside, states, support.state(jnp.zeros(())))[
        jnp.maximum(latest, jnp.argmax(is_inside))
    ]
    # A step that spans missing readings is the sum of its parts. Differences of times would lose digits.
    spanned = jax.ops.segment_sum(intervals, latest[:-1], len(intervals))[latest[:-1]]
    readings = support.free(states)
    log_jacobian = jnp.sum(jnp.log(support.stretch(states[1:])), where=counts)
    return SeriesSteps(
        readings=readings,
        probes=_probes(lax.stop_gradient(readings)),
        dt=jnp.where(counts, spanned, intervals.min()),
        counts=counts,
        log_jacobian=jnp.where(is_impossible, -jnp.inf, log_jacobian),
    )


def pairs(start: Array, end: Array, dt: Array) -> SeriesSteps:
    """Separate steps in the free coordinate, laid end to end. Every second step counts, beginning with the first."""
    readings = jnp.stack([start, end], 1).ravel()
    counts = jnp.arange(len(readings) - 1) % 2 == 0
    return SeriesSteps(
        readings, jnp.repeat(dt, 2)[:-1], counts, jnp.zeros(()), _probes(lax.stop_gradient(readings))
    )


def tabulated(field: FieldAt, steps: SeriesSteps, nodes: int, reach: float) -> tuple[FineTable, Array]:
    """Tabulate `field` for grids of so many `nodes`, which paths leave with a chance of about `exp(-2 reach^2)`.

    Returns:
        The table, and what takes each step's log-density from the table's coordinate to that of the readings.
    """
    probed = jax.jit(lambda: lax.stop_gradient(field(steps.probes)))()
    points, stretch, places, log_jacobians = called_once(_layout, (nodes, reach), probed, steps)

    @jax.jit
    def tabulate() -> Field:
        found = field(points)
        return found._replace(slope=found.slope * stretch)

    table = FineTable(tabulate(), places, steps.dt)
    _warn_if_at_an_end(lax.stop_gradient((probed.slope, steps.probes, table.field.slope, places)), nodes)
    return table, log_jacobians


def _warn_if_at_an_end(arrays: tuple[Array, ...], nodes: int) -> None:
    """Warn, if the numbers are known, of readings nearer to an end of the Lamperti axis than a grid can resolve.

    That depends on the shape of the volatility but not on its size, so it shows even at a sampler's first guess.
    """
    if is_traced(arrays):
        return
    probed_slope, probes, slope, places = map(np.asarray, arrays)
    with np.errstate(all="ignore"):
        widths = abs(np.diff(probes)) * (probed_slope[:, 1:] + probed_slope[:, :-1]) / 2
        room = np.sum(widths, axis=1, where=np.cumsum(~np.isfinite(widths), axis=1) == 0)
    table = np.arange(len(slope))
    if room.min() < slope[(table > places.min()) & (table < places.max())].sum() / (2 * nodes):
        message = (
            "The readings come nearer to an end of the support than the grid resolves, so the likelihood may be in "
            "error. Measure that with jdiff.distributions.check_accuracy, and raise nodes if need be."
        )
        warnings.warn(message, JdiffWarning, stacklevel=5)


def _probes(readings: Array) -> Array:
    edges = jnp.stack([readings.min(), readings.max()])
    extent = jnp.where(edges[1] > edges[0], edges[1] - edges[0], 1.0)
    return edges[:, None] + extent * jnp.asarray([-_OFFSETS, _OFFSETS], readings.dtype)


def _limits(nodes: int, reach: float, probes: Array, probed: Field, dt: Array) -> Array:
    """How far down and up a bridge of length `dt` can go, by the rules of `window`."""
    widths = jnp.diff(probes) * (probed.slope[:, 1:] + probed.slope[:, :-1]) / 2
    rises = widths * (probed.drift[:, 1:] + probed.drift[:, :-1]) / 2
    # Far out, the user's functions may overflow or be undefined. A gradient needs room for their squares.
    is_sound = (
        jnp.abs(rises) + jnp.abs(widths) + jnp.abs(probed.killing[:, 1:]) < np.finfo(probes.dtype).max ** 0.25
    )
    index = jnp.arange(widths.shape[1])
    is_sound = index < jnp.min(jnp.where(is_sound, len(index), index), axis=1, keepdims=True)
    distance, potential = jnp.cumsum(jnp.where(is_sound, jnp.stack([abs(widths), rises]), 0.0), axis=-1)
    falls = jnp.where(is_sound, probed.killing[:, :1] - probed.killing[:, 1:], 0.0)
    highest, deepest = lax.cummax(jnp.stack([potential, falls]).clip(0.0), axis=2)

    is_barred = highest - potential > BARRIER * reach**2
    is_too_far = distance > jnp.sqrt(2 * deepest) * dt / 2 + reach * jnp.sqrt(dt)
    is_at_an_end = distance[:, -1:] - distance < jnp.sqrt(dt) / (4 * nodes)
    stops = ((is_barred | is_too_far) & (_OFFSETS[1:] > _LEAST_OFFSET)) | is_at_an_end
    return probes[jnp.arange(2), 1 + jnp.argmax(stops, axis=1)]


def _layout(fineness: tuple[int, float], probed: Field, steps: SeriesSteps) -> tuple[Array, ...]:
    """The table's points, their spacing, the readings' places among them, and each step's log-Jacobian.

    The points are about even across the data, and spread out beyond them.
    """
    nodes, reach = fineness
    limits = _limits(nodes, reach, steps.probes, probed, lax.stop_gradient(steps.dt).max())
    edges = steps.probes[:, 0]
    centre = edges.mean()
    width = edges[1] - centre + jnp.abs(limits - edges).min() / 4
    first, last = jnp.arcsinh((limits - centre) / width)
    count = _POINTS_PER_NODE * nodes
    spacing = (last - first) / (count - 1)
    angles = first + spacing * jnp.arange(count)
    places = (jnp.arcsinh((steps.readings - centre) / width) - first) / spacing
    log_stretch = jnp.log(spacing * jnp.sqrt(width**2 + (steps.readings[1:] - centre) ** 2))
    return centre + width * jnp.sinh(angles), spacing * width * jnp.cosh(angles), places, -log_stretch
