"""A series as the filter reads it: one row for each reading, with the step that leads to it.

Nothing in a row depends on a later value. The functions take NumPy arrays, or traced ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.support import Support
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.compiling import is_traced

_SURPRISE = 5.0
"""A reading so many rough standard deviations from the last trusted one may be an outlier or a jump."""


class Chart(NamedTuple):
    """The coordinate `u` in which a model takes its steps."""

    free: Callable[[Array], Array]
    """`u` of a state."""
    derivatives: Callable[[Array], tuple[Array, Array]]
    """`u'` and `u'' / u'^2` at a state."""
    support: Support = Support()
    """Jumps add to its free coordinate."""

    @classmethod
    def of(cls, support: Support) -> "Chart":
        def derivatives(v: Array) -> tuple[Array, Array]:
            return support.stretch(v), support.bend(v) / support.stretch(v) ** 2

        return cls(support.free, derivatives, support)


class Scales(NamedTuple):
    """Rough sizes of a series, in its own units. A fit fixes them, so that they are the same for any new data."""

    centre: Array
    """The median of the values."""
    spread: Array
    """Half of the range from their 5% to their 95% quantile."""
    variance: Array
    """Of ordinary steps, per unit of time."""
    step: Array
    """The usual time between readings."""
    noise: Array
    """The standard deviation of the noise, or one if the data give each reading's."""
    reach: Array
    """The equation is not consulted further than this from the last trusted state, since it may overflow there."""


class Places(NamedTuple):
    """One state for each row."""

    u: Array
    level: Array
    """The coordinate that jumps add to."""
    level_slope: Array
    """Its derivative in `u`."""


class Readings(NamedTuple):
    """The last axis of each array runs over the rows."""

    linked: Array
    """Whether a step leads to the row. If not, it starts a trajectory."""
    dt: Array
    at: Places
    """The reading or, if no state could be there, the nearest place where one could."""
    excess: Array
    """The reading, less the state at that place."""
    stretch: Array
    bend: Array
    """The first two derivatives of `u` there."""
    starts: Places
    """Guesses at the step's start, about which the step is made linear: `(guess, row)`. The first takes the last
    reading to be good, and any second to be an outlier."""
    start_spread: Array
    """The standard deviation of the first guess, in `u`."""
    usual: Array
    """`u` of the series' centre, the distance in `u` of its spread, and the rate at which the noise crosses that."""
    errors: Array | None
    """Under noise, each reading's standard deviation, over any `noise_sd`."""
    edges: Array | None
    """Of the interval that was rounded to each reading, in `u`: `(2, row)`."""
    log_width: Array | None
    """Of that interval, in the data's units."""
    from_centre: Array | None
    """If there may be outliers, each reading less the centre of their law."""


@jax.jit
def _guesses(values: Array, variances: Array, doubts: Array, linked: Array) -> tuple[Array, ...]:
    """Kalman's filter for a random walk, which starts afresh at a surprise and also recalls the state before it.

    `variances` are those of the steps and `doubts` those of the readings. Returns, after each reading, the mean and
    the variance if it is good, and the mean that is trusted.
    """

    def blend(law: tuple[Array, Array], value: Array, ahead: Array, doubt: Array) -> tuple[Array, ...]:
        total = law[1] + ahead + doubt
        gain = 1 - doubt / total
        return law[0] + gain * (value - law[0]), gain * doubt, (value - law[0]) ** 2 < _SURPRISE**2 * total

    def advance(laws: tuple, row: tuple[Array, ...]) -> tuple[tuple, tuple[Array, ...]]:
        value, ahead, doubt, is_linked = row
        mean, variance, is_usual = blend(laws[0], value, ahead, doubt)
        is_usual &= is_linked
        near = jnp.where(is_usual, mean, value), jnp.where(is_usual, variance, doubt)
        is_trusted = blend(laws[1], value, ahead, doubt)[2] | ~is_linked
        held = jnp.where(is_trusted, near[0], laws[1][0]), jnp.where(is_trusted, near[1], laws[1][1] + ahead)
        return (near, held), (*near, held[0])

    first = values[0], doubts[0]
    return lax.scan(advance, (first, first), (values, variances, doubts, linked))[1]


def laid_out(
    values: Array,
    dt: Array,
    linked: Array,
    chart: Chart,
    scales: Scales,
    errors: Array | None = None,
    edges: Array | None = None,
    has_outliers: bool = False,
) -> Readings:
    """The `Readings` of `values`. `dt` and `linked` are those of the step to each, and `edges` are in their units."""
    xp = jnp if is_traced((values, dt, linked, scales, errors, edges)) else np
    doubts = xp.zeros_like(values)
    if errors is not None:
        doubts = doubts + (errors * scales.noise) ** 2
    if edges is not None:
        doubts = doubts + (edges[1] - edges[0]) ** 2 / 12
    near, variance, held = values, doubts, values
    if has_outliers or errors is not None:
        found = _guesses(values, scales.variance * dt, doubts, linked)
        near, variance, held = (xp.asarray(part) for part in found)

    support = chart.support
    # Next to an end, the coordinate bends too much within a reading's own doubt.
    room = xp.minimum(xp.sqrt(doubts), (support.high - support.low) / 4)

    def inside(v: Array) -> Array:
        v = xp.clip(v, held - scales.reach, held + scales.reach) if has_outliers else v
        least = xp.where(
            support.contains(v), 0.0, 1e-3 * xp.minimum(scales.spread, support.high - support.low)
        )
        return xp.clip(v, support.low + xp.maximum(room, least), support.high - xp.maximum(room, least))

    def places(v: Array) -> Places:
        return Places(chart.free(v), support.free(v), support.stretch(v) / chart.derivatives(v)[0])

    def before(column: Array) -> Array:
        return xp.where(linked, xp.roll(column, 1), column)

    anchors = inside(values)
    stretch, bend = chart.derivatives(anchors)
    starts = xp.stack([before(inside(guess)) for guess in (near, held)[: 1 + has_outliers]])
    centre = xp.where(support.contains(scales.centre), scales.centre, anchors[:1])
    return Readings(
        linked=linked,
        dt=dt,
        at=places(anchors),
        excess=values - anchors,
        stretch=stretch,
        bend=bend * stretch**2,
        starts=places(starts),
        start_spread=xp.sqrt(before(variance)) * chart.derivatives(starts[0])[0],
        usual=xp.concatenate(
            [
                chart.free(centre),
                scales.spread * chart.derivatives(centre)[0],
                xp.reshape(scales.variance / scales.spread**2, 1),
            ]
        ),
        errors=errors,
        edges=None if edges is None else _continued(chart, edges, anchors, room),
        log_width=None if edges is None else xp.log(edges[1] - edges[0]),
        from_centre=values - scales.centre if has_outliers else None,
    )


def _continued(chart: Chart, points: Array, anchors: Array, room: Array) -> Array:
    """`u` at `points`. Near an end of the support, and beyond it, it goes on straight from the `anchors`."""
    xp = namespace(points, anchors)
    support = chart.support
    held = xp.clip(
        points,
        xp.minimum(support.low + room / 8, anchors),
        xp.maximum(support.high - room / 8, anchors),
    )
    return chart.free(held) + (points - held) * chart.derivatives(held)[0]
