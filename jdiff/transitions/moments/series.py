"""A series as the filter takes it, and so its likelihood under one equation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import cauchy

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import Array
from jdiff.transitions.moments.filtering import Filter, History, Row
from jdiff.transitions.moments.lanes import Lanes
from jdiff.transitions.moments.systems import WINDOW, Extent, Structure, System


class Readings(NamedTuple):
    """The last axis of each array runs over the rows. A row without a reading only splits a step."""

    linked: Array
    dt: Array
    setting: Any
    """What the equation depends on, at `filtering.SHARES` of each step."""
    u: Array
    """The reading in the model's free coordinate, `(column, row)`. A missing one has any finite value."""
    is_seen: Array
    stretch: Array
    """The derivative of `u` in the data's units."""
    errors: Array | None = None
    """The noise's standard deviation, over any `noise_sd`."""
    rounding: Array | None = None
    """The variance that rounding adds."""
    window: Array | None = None
    """The length of the window of averaging that the step lies in."""
    opens: Array | None = None
    jump_start: Array | None = None
    """`u` at the last reading, and its derivative there in the coordinate that jumps add to."""
    from_centre: Array | None = None
    """If there may be outliers, each reading less the centre of their law, in units of its `outlier_spread`."""
    log_spread: Array = None
    """Of that unit."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class FixedWork:
    """Loops of a known length, which a gradient needs."""

    panels: int
    doublings: int


class Series(NamedTuple):
    """`p` below holds the parameters of the terms, by their names in a posterior."""

    structure: Structure
    extent: Extent
    slots: Readings
    """Each array is `(chunk, ..., place, lane)`."""
    counts: Array
    """Whether each slot's reading is a term of the likelihood."""
    work: Any
    """The number of panels in each step, or a `FixedWork`."""

    @classmethod
    def of(
        cls, structure: Structure, extent: Extent, readings: Readings, lanes: Lanes, work: Any
    ) -> "Series":
        slots = jax.tree.map(lambda leaf: _chunks_first(leaf[..., lanes.rows]), readings)
        counts = lanes.is_own & slots.linked & slots.is_seen.any(1)
        is_first = np.arange(lanes.rows.shape[1])[:, None] == 0
        return cls(structure, extent, slots._replace(linked=slots.linked & ~is_first), counts, work)

    def chunk(self, number: int) -> "Series":
        own = jax.tree.map(lambda leaf: leaf[number : number + 1], (self.slots, self.counts))
        return self._replace(slots=own[0], counts=own[1])

    def log_densities(self, dynamics: Any, p: Parameters) -> Array:
        """Of each slot's reading given the earlier ones, in the data's units. It is zero where that does not
        count."""
        found = lax.map(lambda slots: self._filtered(slots, dynamics, p, False)[1].log_density, self.slots)
        return jnp.where(self.counts, found, 0.0)

    def log_likelihood(self, dynamics: Any, p: Parameters) -> Array:
        """Of each trajectory given its first reading. It is `-inf` where the filter fails."""
        total = self.log_densities(dynamics, p).sum()
        return jnp.where(jnp.isfinite(total), total, -np.inf)

    def filtered(self, dynamics: Any, p: Parameters, keeps_gain: bool = False) -> tuple[Row, History]:
        """The filter's input and its results for the first chunk, each `(place, ..., lane)`."""
        return self._filtered(jax.tree.map(lambda leaf: leaf[0], self.slots), dynamics, p, keeps_gain)

    def system(self, dynamics: Any, p: Parameters) -> System:
        return self.structure.system(dynamics, p, self.extent)

    def _filtered(
        self, slots: Readings, dynamics: Any, p: Parameters, keeps_gain: bool
    ) -> tuple[Row, History]:
        system = self.system(dynamics, p)
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), _rows(slots, system, dynamics, p))
        is_fixed = isinstance(self.work, FixedWork)
        panels, doublings = (self.work.panels, self.work.doublings) if is_fixed else (self.work, None)
        is_blurred = slots.errors is not None or slots.rounding is not None
        return Filter(system, p, panels, doublings, keeps_gain, is_blurred).run(rows)


def _chunks_first(array: Array) -> Array:
    last = array.ndim - 1
    return array.transpose(last - 2, *range(last - 2), last - 1, last)


def _rows(slots: Readings, system: System, dynamics: Any, p: Parameters) -> Row:
    """Each `(..., place, lane)`."""
    value, slope = system.place(jnp.asarray(slots.u))
    unit = slope * slots.stretch
    variance = jnp.zeros_like(value) if slots.rounding is None else slots.rounding
    if slots.errors is not None:
        variance += (slots.errors * jnp.reshape(p.get("noise_sd", 1.0), (-1, 1, 1))) ** 2
    changes = {name: change[:, 0] for name, change in dynamics.changes(slots.setting).items()}
    if slots.window is not None:
        changes[WINDOW] = slots.window[None]
    jump_unit = log_stray = None
    if slots.jump_start is not None:
        jump_unit = system.place(slots.jump_start[0])[1] * slots.jump_start[1]
    if slots.from_centre is not None:
        each = cauchy.logpdf(slots.from_centre, 0.0, p["outlier_spread"]) - slots.log_spread
        log_stray = jnp.sum(each, 0, where=slots.is_seen)
    return Row(
        linked=slots.linked,
        dt=slots.dt,
        changes=changes,
        value=value,
        is_seen=slots.is_seen,
        doubt=variance * unit**2,
        unit=unit,
        opens=slots.opens,
        jump_unit=jump_unit,
        log_stray=log_stray,
    )
