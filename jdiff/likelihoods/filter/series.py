"""A series as the filter takes it, and so its likelihood under one equation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy

from jdiff.likelihoods.filter import grid as on_grid
from jdiff.likelihoods.filter.blocks import Blocks
from jdiff.likelihoods.filter.factor import FactorStep
from jdiff.likelihoods.filter.filtering import Filter, if_good
from jdiff.likelihoods.filter.grid import StateGrid
from jdiff.likelihoods.filter.mixture import Counts
from jdiff.likelihoods.filter.records import Belief, FilterResolution, Row
from jdiff.likelihoods.filter.starts import Starts
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.compiling import is_traced
from jdiff.sde.process import Process
from jdiff.sde.support import Support
from jdiff.sde.system import Extent, Structure

_OUTSIDE = 1e-6
"""An exact reading beyond an end is seen from so near that, in the series' spreads. Only an outlier can be there."""


class RowSteps(NamedTuple):
    """The last axis of each array runs over the rows. A row without a reading only splits a step."""

    linked: Array | None
    dt: Array
    setting: Any
    """What the equation depends on, in the middle of each substep."""
    window: Array | None = None
    """The length of the window of averaging that the step lies in."""
    opens: Array | None = None


class RowReadings(NamedTuple):
    """Each array ends with axes of columns and of rows. A missing reading has any finite value."""

    value: Array
    """With a first axis of edges: the reading, or both ends of the interval that was rounded to it."""
    u: Array
    """The same in the model's free coordinate. A support with an end has no use for it."""
    stretch: Array
    """The derivative of `u` in the data's units."""
    is_seen: Array
    errors: Array | None = None
    """The noise's standard deviation, over `Process.noise_sd`."""


class Series(NamedTuple):
    """In blocks: the axis of rows has become `(place, block)`."""

    structure: Structure
    resolution: FilterResolution
    extent: Extent
    outlier_law: tuple[Array, Array] | None
    """For each column, the centre of the outliers and the unit of their spread."""
    steps: RowSteps
    readings: RowReadings
    counts: Array
    """Whether each slot's reading is a term of the likelihood."""
    handovers: Array
    """See `Blocks.handovers`."""
    grid: StateGrid | None = None
    """If there is one, densities come from the belief on it."""
    starts: Starts | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        resolution: FilterResolution,
        extent: Extent,
        outlier_law: tuple[Array, Array] | None,
        steps: RowSteps,
        readings: RowReadings,
        blocks: Blocks,
    ) -> "Series":
        restarts = is_traced(steps.linked) or not np.all(np.asarray(steps.linked)[1:])
        steps, readings = jax.tree.map(lambda leaf: leaf[..., blocks.rows], (steps, readings))
        is_first = np.arange(len(blocks.rows))[:, None] == 0
        readings = readings._replace(is_seen=readings.is_seen & (blocks.is_used | is_first))
        counts = (blocks.is_own & steps.linked & readings.is_seen.any(0))[1:]
        steps = steps._replace(
            linked=steps.linked | ~blocks.is_used if restarts else None,
            dt=namespace(steps.dt).where(blocks.is_used, steps.dt, 0.0),
            opens=None if steps.opens is None else steps.opens & blocks.is_used,
        )
        return cls(structure, resolution, extent, outlier_law, steps, readings, counts, blocks.handovers())

    def filter(self, dynamics: Any, process: Process) -> Filter:
        return Filter(
            self.structure.system(dynamics, process, self.extent), process, self.resolution, self.starts
        )

    def log_densities(self, dynamics: Any, process: Process) -> Array:
        """Of each slot's reading given the earlier ones, in the data's units. Zero where that does not count."""
        return self._passed(self.filter(dynamics, process), *self.rows(dynamics, process))[0]

    def handed_over(self, dynamics: Any, process: Process) -> tuple[Array, Starts]:
        """The same, and the starts for another pass."""
        engine, (first, rows) = self.filter(dynamics, process), self.rows(dynamics, process)
        found, beliefs = self._passed(engine, first, rows)
        return found, Starts.handed_over(beliefs, self.handovers, if_good(engine.start(first)[1]))

    def _passed(self, engine: Filter, first: Row, rows: Row) -> tuple[Array, Belief]:
        if self.grid is None:
            found, beliefs = engine.log_densities(first, rows)
        else:
            found, beliefs = on_grid.log_densities(engine, self.grid, first, rows)
        return jnp.where(self.counts, found, 0.0), beliefs

    def log_likelihood(self, dynamics: Any, process: Process) -> Array:
        """Of each trajectory given its first reading."""
        return total(self.log_densities(dynamics, process))

    def rows(self, dynamics: Any, process: Process) -> tuple[Row, Row]:
        """The first of each block, and the others along a first axis. All that needs no belief is worked out here."""
        steps, readings = jax.tree.map(jnp.asarray, (self.steps, self.readings))
        noise = log_outlier = None
        if readings.errors is not None:
            noise = (readings.errors * jnp.reshape(process.noise_sd, (-1, 1, 1))) ** 2
        x, slope = self._placed(dynamics.own, readings, noise)
        if process.outliers is not None and self.outlier_law is not None:
            centre, unit = (jnp.reshape(part, (-1, 1, 1)) for part in self.outlier_law)
            each = cauchy.logpdf(readings.value.mean(0), centre, unit * process.outliers.spread)
            log_outlier = jnp.sum(each, 0, where=readings.is_seen)
        jumps, factor = process.jumps, process.factor
        rows = Row(
            linked=steps.linked,
            dt=steps.dt,
            changes={name: change[:, 0] for name, change in dynamics.changes(steps.setting).items()},
            window=steps.window,
            opens=steps.opens,
            value=readings.value,
            x=x,
            slope=slope,
            is_seen=readings.is_seen,
            noise=noise,
            log_outlier=log_outlier,
            counts=None if jumps is None else Counts.of(jumps.rate * steps.dt, self.resolution.jumps),
            factor=None if factor is None else FactorStep.of(factor, steps.dt),
        )
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), rows)
        return jax.tree.map(lambda leaf: leaf[0], rows), jax.tree.map(lambda leaf: leaf[1:], rows)

    def _placed(self, equation: Any, readings: RowReadings, noise: Array | None) -> tuple[Array, Array]:
        """The readings in the state's own coordinate, and its derivative in the data's units."""
        if self.structure.observed is not None:
            return readings.u, readings.stretch
        if equation.support == Support():
            x, slope = equation.place(readings.u)
            return x, readings.stretch * slope.mean(0)
        # Within its own error of an end, a reading says little about the logarithm of the state's distance from that.
        value = readings.value
        room = (value[-1] - value[0]) / 8 + (0.0 if noise is None else jnp.sqrt(noise))
        outside = _OUTSIDE * self.extent.size[0] / self.extent.stretch
        x, slope = equation.support.continued(
            value, jnp.where((room > 0) | equation.support.contains(value), room, outside)
        )
        return x, slope.min(0)


def total(log_densities: Array) -> Array:
    """Their sum, in the highest precision that is on. It is `-inf` where the filter fails."""
    found = log_densities.astype(float).sum()
    return jnp.where(jnp.isfinite(found), found, -np.inf)
