"""What the draws of a model on the moment filter say about observations."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jdiff.data.checks import latest
from jdiff.data.circumstances import Circumstances, trajectories
from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Parameters
from jdiff.errors import JdiffWarning
from jdiff.numerics.arrays import Array
from jdiff.posterior.curves import Curves
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.moments.instrument import Instrument
from jdiff.posterior.moments.measurement import Hidden
from jdiff.posterior.moments.paths import Paths, Walker
from jdiff.posterior.moments.scoring import by_slot
from jdiff.posterior.predictive import normal_scores
from jdiff.posterior.rough.fitted import over_draws
from jdiff.posterior.variation import Dependence
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.transitions.moments import smoothing
from jdiff.transitions.moments.filtering import History, Row
from jdiff.transitions.moments.series import Series
from jdiff.transitions.rough import smoothing as rough_smoothing
from jdiff.transitions.rough.readings import Chart

_LEAST_RECALLED = 40
"""Readings, from which the state at the end of a trajectory is filtered."""


@dataclass(frozen=True, eq=False)
class MomentPredictor:
    """A `Predictor`. A vector's states and readings have a last axis of components."""

    data: Observations
    posterior: xr.Dataset
    curves: Curves
    measurement: Hidden
    equation: VaryingEquation
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]]
    """What the model's own equation takes, each `(chain, draw, ...)`."""
    chart: Chart
    constants: xr.Dataset

    @cached_property
    def instrument(self) -> Instrument:
        return self.measurement.instrument(Instrument.saved_scales(self.constants))

    @property
    def reads_states(self) -> bool:
        """Whether every reading is the state itself."""
        own = self.instrument
        is_blurred = (
            own.noise is not None or own.grid is not None or own.has_outliers or own.structure.averages
        )
        is_whole = (
            self.data._width == max(len(self.curves.components), 1) and not np.isnan(self.data.values).any()
        )
        return is_whole and not is_blurred

    @property
    def _dependence(self) -> Dependence:
        assert self.curves.variation is not None
        return self.curves.variation.dependence

    def term_draws(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Of the terms' parameters, fixed or not."""
        return self.measurement.draws(posterior, self.constants)

    def _draws(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        weights = {effect.variable: posterior[effect.variable].values for effect in self._dependence.effects}
        return self.parameters_of(posterior) | weights | self.term_draws(posterior)

    @cached_property
    def _typical(self) -> dict[str, np.ndarray]:
        """The draw that lies nearest the middle of them all. Their mean may lie beside a bent posterior."""
        draws = {name: np.concatenate(values) for name, values in self._draws(self.posterior).items()}
        table = np.hstack([values.reshape(len(values), -1) for values in draws.values()])
        if self.curves.components:
            return {name: values.mean(0) for name, values in draws.items()}
        scores = (table - np.median(table, 0)) / (table.std(0) + 1e-300)
        return {name: values[np.argmin(np.sum(scores**2, 1))] for name, values in draws.items()}

    def _filtering(
        self, function: Callable[..., Any], data: Observations
    ) -> tuple[Callable[..., Any], np.ndarray]:
        """From a draw to what `function(p, row, history)` gives for each row. Also the observations' rows."""
        with float64():
            rows = self.instrument.rows(data, self.chart, self._dependence)
            series, lanes = (
                self.instrument if function is _trail else self.instrument.thorough(rows.readings)
            ).series(rows.readings)
            chunks = jax.device_put([series.chunk(i) for i in range(len(series.counts))])
            equation = jax.device_put(self.equation)
            compiled = program(_apply, function, equation, chunks[0], self._typical)
        slots = lanes.slots()

        @float64()
        def call(draw: Parameters) -> Any:
            parts = jax.device_get([compiled(equation, chunk, draw) for chunk in chunks])
            return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., slots], *parts)

        return call, rows.last

    def log_likelihood(self) -> np.ndarray:
        return self.score(self.data)

    def score(self, data: Observations) -> np.ndarray:
        each, last = self._filtering(_log_densities, data)
        found = over_draws(self._draws(self.posterior), lambda draw, _: each(draw)[last[1:][data.linked]])
        return np.where(np.isnan(found), -np.inf, found)

    def residuals(self) -> np.ndarray:
        """Each column's is given the columns before it too. It is NaN where the value is missing."""
        data = self.data
        each, last = self._filtering(_log_tails, data)
        tails = each(self._typical)[..., last]
        values = data.values.reshape(len(data), -1).T
        if self.instrument.has_outliers:
            spread = self._typical["outlier_spread"] * self.instrument.stray_unit[:, None]
            below = np.arctan2(spread, self.instrument.scales.centre[:, None] - np.nan_to_num(values)) / np.pi
            share = self._typical["outlier_share"]
            tails = np.logaddexp(tails + np.log1p(-share), np.log(share * np.stack([below, 1 - below])))
        scores = np.where(np.isnan(values), np.nan, normal_scores(*tails))
        return scores.T[1:][data.linked].reshape(-1, *data.values.shape[1:])

    def _smoothed(self, posterior: xr.Dataset, rng: np.random.Generator, data: Observations) -> np.ndarray:
        """`(chain, draw, entry, observation)`: the state's components, any factor, and two probabilities."""
        each, last = self._filtering(_trail, data)
        with float64():
            trail = each(self._typical)[0]
            shape = trail.after.mean.shape
            like = self.equation, self._typical, trail, np.zeros(shape)
            backward = program(_backward, self.instrument.structure, *like)
        seed = int(rng.integers(2**63))

        @float64()
        def one(draw: Parameters, number: int) -> np.ndarray:
            trail, *chances = each(draw)
            normals = np.random.default_rng([seed, number]).standard_normal(shape)
            return np.vstack([backward(self.equation, draw, trail, normals), *chances])[:, last]

        return over_draws(self._draws(posterior), one)

    def hidden(self, posterior: xr.Dataset, rng: np.random.Generator) -> rough_smoothing.Hidden:
        """Under each draw. The probabilities of jumps and outliers are given the readings up to each."""
        found = self._smoothed(posterior, rng, self.data)
        force = None
        if (size := self.term_draws(posterior).get("memory_sd")) is not None:
            force = size[..., None] * found[:, :, 1]
        factor, jump, outlier = np.moveaxis(found[:, :, -3:], 2, 0)
        return rough_smoothing.Hidden(self._states(found), factor, 0 * factor, jump, outlier, force)

    def _states(self, found: np.ndarray, component: int = 0) -> np.ndarray:
        """From `(..., entry, moment)`: a whole vector, or one `component` of a column's state in the data's units."""
        if count := len(self.curves.components):
            return found[..., :count, :].swapaxes(-1, -2)
        return self.curves.coordinate.state(found[..., component, :])

    def _paths(
        self, start: np.ndarray, moments: Circumstances, rng: np.random.Generator, window: float = np.inf
    ) -> Paths:
        """From `start` `(chain, draw, entry)`, as `_smoothed` gives it, with the same first two axes."""
        draws = {name: np.concatenate(values) for name, values in self._draws(self.posterior).items()}
        own = self.instrument
        walker = Walker(
            own.structure,
            own.extent,
            self.equation,
            self._dependence,
            own.scales.step,
            window,
            own.scales.rate,
        )
        flat = np.concatenate(start)[:, :-2]
        states = flat[:, : flat.shape[1] - ("factor_sd" in draws)]
        found = walker.paths(draws, states, flat[:, -1], moments, rng)
        return Paths(*(part.reshape(*start.shape[:2], *part.shape[1:]) for part in found))

    def _last(self, row: int, rng: np.random.Generator) -> np.ndarray:
        """What `_smoothed` gives at the last observation `row` of a trajectory."""
        data = self.data
        if self.reads_states and self.curves.components:
            shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"], 1
            state = data.values[row][np.argsort(self.instrument.structure.observed or ())]
            return np.tile(np.append(state, [0.0, 0.0]), shape)
        rows = next(own for own in trajectories(data) if own[-1] >= row)
        data = copy.copy(data)
        data.covariates = Circumstances.of(data, self._dependence.covariates).covariates
        recalled = rows[-max(self.instrument.scales.recall, _LEAST_RECALLED) :]
        # A lone reading is doubled, as a trajectory of its own, since the filter lays out steps.
        recent = (
            data._select(recalled) if len(recalled) > 1 else data._select([row, row], groups=np.arange(2.0))
        )
        return self._smoothed(self.posterior, rng, recent)[..., -1]

    def forecast(self, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        last = latest(self.data)
        return self.forecast_from(
            last, None, Circumstances(self.data.times[last] + np.append(0.0, horizons)), rng
        )

    def forecast_from(
        self, row: int, state: Any, moments: Circumstances, rng: np.random.Generator
    ) -> np.ndarray:
        """From observation `row`, or from another `state` in its place, to each of `moments` after the first."""
        start = self._last(row, rng)
        if state is not None:
            start[..., : np.size(state)] = self.curves.coordinate.free(np.asarray(state))
        paths = self._states(self._paths(start, moments, rng).states)
        seen = self.curves.states if self.curves.components else self.curves.grid(2)
        assert seen is not None
        is_outside = (paths < seen.min(0)) | (paths > seen.max(0))
        outside = is_outside.reshape(*paths.shape[:3], -1).any(-1).mean((0, 1)).max()
        if not self.curves.extrapolates and outside > 0.1:
            message = (
                f"{outside:.0%} of the forecasts leave the range of the data. Out there the curves are the prior's. "
                "Use shorter horizons, or a parametric model."
            )
            warnings.warn(message, JdiffWarning, stacklevel=3)
        return paths

    def forecast_factor(self, row: int, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """At sorted `horizons` after observation `row`: `(chain, draw, horizon)`."""
        p = self.term_draws(self.posterior)
        level = self._last(row, rng)[..., -3]
        found = []
        for step in np.diff(horizons, prepend=0.0):
            persistence = np.exp(-step / p["factor_time"])
            level = persistence * level + np.sqrt(1 - persistence**2) * rng.standard_normal(level.shape)
            found.append(np.exp(p["factor_sd"] * level))
        return np.stack(found, axis=-1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        data = self.data
        own = self.instrument
        starts = self._smoothed(self.posterior, rng, data)
        moments = Circumstances.of(data, self._dependence.covariates)
        parts = []
        for rows in trajectories(data):
            start = starts[..., rows[0]]
            later = self._paths(
                start, moments.select(np.append(rows[0], rows)), rng, own.scales.window
            ).states
            later[..., 0] = start[..., : later.shape[2]]
            parts.append(later)
        paths = np.concatenate(parts, axis=-1)
        if own.structure.observed is None:
            values = self._states(paths, -own.structure.averages)[..., None]
        else:
            values = self._states(paths)[..., list(own.structure.observed)]
        p = {
            name: draws.reshape(*draws.shape[:2], 1, -1)
            for name, draws in self.term_draws(self.posterior).items()
        }
        if own.noise is not None:
            values = values + p.get("noise_sd", 1.0) * own.errors(data).T * rng.standard_normal(values.shape)
        if own.has_outliers:
            strays = own.scales.centre + p["outlier_spread"] * own.stray_unit * rng.standard_cauchy(
                values.shape
            )
            values = np.where(rng.random((*values.shape[:3], 1)) < p["outlier_share"], strays, values)
        if own.grid is not None:
            values = own.grid.rounded(values, np.quantile(data.values, 0.5, method="lower"))
        return np.where(np.isnan(data.values), np.nan, values.reshape(*values.shape[:2], *data.values.shape))


def _apply(function: Callable[..., Any], equation: VaryingEquation, series: Series, draw: Parameters) -> Any:
    return function(draw, *by_slot(series.filtered(equation.under(draw), draw, function is _trail)))


def _log_densities(p: Parameters, row: Row, history: History) -> Array:
    return history.log_density


def _log_tails(p: Parameters, row: Row, history: History) -> Array:
    return history.log_tails


def _trail(p: Parameters, row: Row, history: History) -> tuple[smoothing.Trail, Array, Array]:
    return smoothing.Trail.of(p, row, history), history.jump, history.outlier


def _backward(
    structure: Any, equation: VaryingEquation, draw: Parameters, trail: Any, normals: Array
) -> Array:
    """One column, and its mean over a window, are returned in the model's free coordinate."""
    found = smoothing.sample(trail, normals)
    if structure.observed is not None:
        return found
    places = jnp.array([0, structure.averages * (len(found) - 1 - ("factor_sd" in draw))])
    return found.at[places].set(equation.under(draw).own.free(found[places]))
