"""What a fit fixes about how its series was read, and so how any series becomes the filter's rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.circumstances import Circumstances
from jdiff.data.observations import Observations
from jdiff.errors import DataError
from jdiff.posterior.variation import Dependence
from jdiff.terms.rounding import RoundingGrid
from jdiff.transitions.moments.filtering import SHARES
from jdiff.transitions.moments.lanes import Lanes
from jdiff.transitions.moments.series import Readings, Series
from jdiff.transitions.moments.systems import Extent, Structure
from jdiff.transitions.rough.readings import Chart

_LONGEST = 1.5
"""A step of more than so many usual ones is cut into rows."""
_MOST_PIECES = 32
_THOROUGH_RECALL = 256
_PREFIX = "filter_"


class Scales(NamedTuple):
    """The numbers that a fit keeps. The first two have an entry for each column."""

    centre: np.ndarray
    spread: np.ndarray
    """Half of the range from the 5% to the 95% quantile."""
    step: float
    """The usual time between readings."""
    state_centre: np.ndarray
    state_size: np.ndarray
    """These two are the system's `Extent`."""
    window: float = np.inf
    """Of any averaging."""
    rounding_step: float = 0.0
    rounding_before_log: int = 0
    panels: int = 1
    """In each row."""
    recall: int = 1
    """See `Lanes`."""
    rate: float = 0.0
    """The fastest at which the fitted equation acts, among the data."""


class Pieces(NamedTuple):
    """The steps between some moments, cut into rows. Every moment ends a row, even one that no step leads to."""

    end: np.ndarray
    """The moment that each row leads toward."""
    shares: np.ndarray
    """`(2, row)`: how far through its step each row starts and ends."""
    dt: np.ndarray
    window: np.ndarray
    opens: np.ndarray
    last: np.ndarray
    """The row that ends at each moment."""

    @classmethod
    def of(cls, steps: np.ndarray, window: float, longest: float, most: int = _MOST_PIECES) -> "Pieces":
        """`steps` holds the time to each moment. A `window` that is shorter starts a row of its own."""
        inside = np.where(steps < 1.001 * window, steps, window)
        parts = np.column_stack([steps - inside, inside]).ravel()
        counts = np.clip(np.ceil(parts / longest), np.arange(len(parts)) % 2, most).astype(int)
        part = np.repeat(np.arange(len(parts)), counts)
        number = np.arange(len(part)) - (np.cumsum(counts) - counts)[part]
        end = part // 2
        dt = parts[part] / counts[part]
        began = part % 2 * (steps - inside)[end] + number * dt
        shares = np.stack([began, began + dt]) / np.where(steps > 0, steps, 1.0)[end]
        opens = (part % 2 == 1) & (number == 0) & (dt > 0)
        return cls(
            end, shares, dt, np.where(inside > 0, inside, 1.0)[end], opens, np.cumsum(counts)[1::2] - 1
        )

    def setting(self, dependence: Dependence, moments: Circumstances) -> Any:
        """At `SHARES` of each row."""
        shares = self.shares[0] + SHARES[:, None] * (self.shares[1] - self.shares[0])
        return dependence.setting(moments.within(np.maximum(self.end - 1, 0), shares))


class Rows(NamedTuple):
    readings: Readings
    last: np.ndarray
    """The row of each observation."""


@dataclass(frozen=True)
class Instrument:
    structure: Structure
    scales: Scales
    noise: str | None
    has_outliers: bool = False
    has_jumps: bool = False

    @property
    def extent(self) -> Extent:
        return Extent(self.scales.state_centre, self.scales.state_size)

    @property
    def grid(self) -> RoundingGrid | None:
        step = self.scales.rounding_step
        return RoundingGrid(step, bool(self.scales.rounding_before_log)) if step else None

    @property
    def stray_unit(self) -> np.ndarray:
        """That of `outlier_spread` in each column. For vectors it counts in each column's own spread."""
        return np.ones(1) if self.structure.observed is None else self.scales.spread

    def changed(self, **scales: Any) -> "Instrument":
        return replace(self, scales=self.scales._replace(**scales))

    def thorough(self, readings: Readings) -> "Instrument":
        """With a recall that leaves no trace in the density of any of these `readings`. It is slow to sample with."""
        recall = self.scales.recall
        if recall == 1 and readings.is_seen.all():
            return self
        return self.changed(recall=max(4 * recall, _THOROUGH_RECALL))

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {
                _PREFIX + name: ([f"{_PREFIX}{name}_entry"] * np.ndim(value), value)
                for name, value in self.scales._asdict().items()
            }
        )

    @staticmethod
    def saved_scales(constants: xr.Dataset) -> Scales:
        kept: list[Any] = [constants[_PREFIX + name].values for name in Scales._fields]
        return Scales(*(array if array.ndim else array.item() for array in kept))

    def rows(self, data: Observations, chart: Chart, dependence: Dependence) -> Rows:
        scales = self.scales
        linked = np.append(False, data.linked)
        steps = np.where(linked, np.diff(data.times, prepend=0.0), 0.0)
        pieces = Pieces.of(steps, scales.window, _LONGEST * scales.step)
        values = data.values.reshape(len(data), -1).T
        is_seen = ~np.isnan(values)
        values = np.where(is_seen, values, scales.centre[:, None])
        # A reading that no state could give is an outlier or is blurred. It is seen from the nearest possible one.
        room = 1e-3 * scales.spread[:, None]
        support = chart.support
        held = np.where(
            support.contains(values), values, values.clip(support.low + room, support.high - room)
        )
        stretch = chart.derivatives(held)[0]
        u = chart.free(held) + (values - held) * stretch
        has_reading = np.isin(np.arange(len(pieces.dt)), pieces.last)

        def each_row(columns: np.ndarray) -> np.ndarray:
            return columns[..., pieces.end]

        dependence = replace(dependence, clock=data.clock)
        readings = Readings(
            linked=each_row(linked),
            dt=pieces.dt,
            setting=pieces.setting(dependence, Circumstances.of(data, dependence.covariates)),
            u=each_row(u),
            is_seen=each_row(is_seen) & has_reading,
            stretch=each_row(stretch),
        )
        if self.noise is not None:
            readings = readings._replace(errors=each_row(self.errors(data)))
        if (grid := self.grid) is not None:
            readings = readings._replace(rounding=each_row(grid.widths(values[0])[None] ** 2 / 12))
        if self.structure.averages:
            readings = readings._replace(window=pieces.window, opens=pieces.opens)
        if self.has_jumps:
            starts = np.concatenate([chart.free(held), stretch / support.stretch(held)])
            readings = readings._replace(jump_start=each_row(np.roll(starts, 1, 1)))
        if self.has_outliers:
            unit = self.stray_unit[:, None] * np.ones_like(values)
            from_centre = (values - scales.centre[:, None]) / unit
            readings = readings._replace(from_centre=each_row(from_centre), log_spread=each_row(np.log(unit)))
        return Rows(readings, pieces.last)

    def errors(self, data: Observations) -> np.ndarray:
        """The noise's standard deviation over any `noise_sd`, `(column, observation)`."""
        values = data.values.reshape(len(data), -1)
        if self.noise != "known":
            return np.ones(values.shape).T
        if data.errors is None:
            raise DataError(
                "noise='known' needs each value's error. Name their column with error= (--error), pass errors= "
                "to Observations, or use noise='estimate'."
            )
        errors = np.where(np.isnan(values), 1.0, data.errors.reshape(values.shape))
        if (unusable := ~(errors > 0)).any():
            raise DataError(
                f"The error is zero or missing at {data.name_rows(unusable)}. Give those rows a positive error, "
                "or use noise='estimate'."
            )
        return errors.T

    def series(self, readings: Readings, is_shifted: bool = False) -> tuple[Series, Lanes]:
        lanes = Lanes.of(len(readings.dt), self.scales.recall, is_shifted)
        return Series.of(self.structure, self.extent, readings, lanes, np.int64(self.scales.panels)), lanes
