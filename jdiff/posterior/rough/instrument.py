"""What a fit fixes about how its series was read, and so how any series becomes the filter's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.circumstances import Circumstances
from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import padded, padded_size
from jdiff.posterior.effects.layout import setting_of
from jdiff.posterior.noise.readings import precisions
from jdiff.posterior.rough import guess
from jdiff.posterior.variation import Dependence, Setting
from jdiff.terms.rounding import RoundingGrid
from jdiff.transitions.rough.readings import Chart, Readings, Scales, laid_out

_INSTANT = 1e-9
"""The length of a step between two readings at one time, as a share of the usual step."""
_NOISE = 0.3
"""The rough size of noise that is to be estimated, in steps of the readings."""


class Rows(NamedTuple):
    """A series for the filter. At least one further row pads it, which starts a trajectory of its own."""

    readings: Readings
    setting: Callable[[np.ndarray, np.ndarray], Setting]
    """As in `Varying`, for the step to each row."""


@dataclass(frozen=True)
class Instrument:
    scales: Scales
    noise: str | None
    grid: RoundingGrid | None
    has_outliers: bool

    @classmethod
    def suiting(
        cls, good: Observations, noise: str | None, grid: RoundingGrid | None, has_outliers: bool
    ) -> "Instrument":
        """For a series whose plain outliers have been taken out."""
        changes, dt = guess.moving_steps(good)
        variance = guess.ordinary_variance(changes, dt)
        low, centre, high = np.quantile(good.values, [0.05, 0.5, 0.95])
        scales = Scales(
            centre=centre,
            spread=(high - low or np.ptp(good.values)) / 2,
            variance=variance,
            step=np.median(dt),
            noise=_NOISE * np.sqrt(variance * np.median(dt)) if noise == "estimate" else 1.0,
            reach=3 * np.ptp(good.values),
        )
        return cls(scales, noise, grid, has_outliers)

    @property
    def reads_states(self) -> bool:
        """Whether every reading is the state itself."""
        return self.noise is None and self.grid is None and not self.has_outliers

    def to_dataset(self) -> xr.Dataset:
        kept = {f"series_{name}": float(value) for name, value in self.scales._asdict().items()}
        if self.grid is not None:
            kept |= {"rounding_step": self.grid.step, "rounding_before_log": int(self.grid.before_log)}
        return xr.Dataset(kept)

    @classmethod
    def restored(cls, constants: xr.Dataset, noise: str | None, has_outliers: bool) -> "Instrument":
        scales = Scales(*(float(constants[f"series_{name}"]) for name in Scales._fields))
        if "rounding_step" not in constants:
            return cls(scales, noise, None, has_outliers)
        grid = RoundingGrid(float(constants["rounding_step"]), bool(constants["rounding_before_log"]))
        return cls(scales, noise, grid, has_outliers)

    def rows(self, data: Observations, chart: Chart, dependence: Dependence) -> Rows:
        """`data` must have a step. Call it in float64."""
        size = padded_size(len(data) + 1)
        linked = padded(np.append(False, data.linked), size, False)
        dt = padded(np.diff(data.times, prepend=0.0), size)
        dt = np.where(linked, np.maximum(dt, _INSTANT * self.scales.step), self.scales.step)
        values = padded(data.values, size, self.scales.centre)
        errors = None if self.noise is None else padded(precisions(data, self.noise) ** -0.5, size)
        edges = None if self.grid is None else self.grid.edges(values)
        readings = laid_out(values, dt, linked, chart, self.scales, errors, edges, self.has_outliers)
        # A row without a step borrows the circumstances of the first one.
        first = np.where(linked, np.arange(size), linked.argmax()) - 1
        dependence = replace(dependence, clock=data.clock)
        return Rows(readings, setting_of(dependence, Circumstances.of(data, dependence.covariates), first))


def misread(
    values: np.ndarray,
    p: Parameters,
    centre: float,
    grid: RoundingGrid | None,
    rng: np.random.Generator,
    through: float = 0.0,
) -> np.ndarray:
    """`values` with outliers around `centre` if `p` has their parameters, and on any `grid` `through` a value."""
    if "outlier_share" in p:
        strays = centre + p["outlier_spread"] * rng.standard_cauchy(values.shape)
        values = np.where(rng.random(values.shape) < p["outlier_share"], strays, values)
    return values if grid is None else grid.rounded(values, through)
