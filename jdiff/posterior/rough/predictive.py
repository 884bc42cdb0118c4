"""What draws of a model with rough terms say about observations."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import xarray as xr

from jdiff.data.checks import repeats
from jdiff.data.circumstances import Circumstances, trajectories
from jdiff.data.observations import Observations
from jdiff.diffusion.simulation.shocks import FactorPaths, Roughness
from jdiff.posterior.draws import thinned
from jdiff.posterior.effects.predictive import VaryingPredictor
from jdiff.posterior.measurement import GaussianNoise
from jdiff.posterior.noise.readings import state_of
from jdiff.posterior.rough.fitted import FittedFilter
from jdiff.posterior.rough.instrument import Instrument, misread
from jdiff.posterior.rough.measurement import Rough
from jdiff.transitions.rough.readings import Chart
from jdiff.transitions.rough.smoothing import Hidden
from jdiff.transitions.steps import Transitions

_RECALLED = 600
"""The readings from which the state and the factor at the end of a trajectory are filtered."""


@dataclass(frozen=True, eq=False)
class RoughPredictor(VaryingPredictor):
    """The `Predictor` of a model with rough terms. It also scores new data for any other with noise or effects."""

    chart: Chart
    constants: xr.Dataset

    def without_filter(self) -> VaryingPredictor:
        """For a model that has effects alone."""
        return VaryingPredictor(*(getattr(self, field.name) for field in fields(VaryingPredictor)))

    @cached_property
    def _terms(self) -> Rough:
        if isinstance(self.measurement, Rough):
            return self.measurement.as_fitted(self.posterior)
        return Rough((), self.measurement.sizes if isinstance(self.measurement, GaussianNoise) else None)

    def term_draws(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Of the terms' parameters, fixed or not."""
        return self._terms.draws(posterior, self.constants)

    def _draws(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        return super()._draws(posterior) | self.term_draws(posterior)

    @cached_property
    def _all_steps(self) -> Transitions:
        """Outliers are brought into the range of the states."""
        start, end, dt = self.data.transitions()
        start, end = self._curves.coordinate.free(np.clip([start, end], *self._curves.grid(2)))
        return Transitions(start, end, dt)

    @cached_property
    def filter(self) -> FittedFilter:
        terms = self._terms
        if terms.terms:
            instrument = Instrument.restored(self.constants, terms.noise, terms.has_outliers)
        else:
            instrument = Instrument.suiting(self.data, terms.noise, None, False)
        draws = self._draws(self.posterior)
        typical = {name: values.mean((0, 1)) for name, values in draws.items()}
        return FittedFilter(
            data=self.data,
            instrument=instrument,
            chart=self.chart,
            equation=self.equation,
            dependence=self._dependence,
            typical=typical | {name: np.median(draws[name]) for name in terms.parameters},
            pilot=self._equations(thinned(self.posterior, 8), True).field,
            states=self._all_steps.start,
            coarsest=terms.coarsest(instrument),
        )

    @property
    def reads_states(self) -> bool:
        """Whether every reading is the state itself."""
        return self.filter.instrument.reads_states

    def log_likelihood(self) -> np.ndarray:
        """Readings at one time share a term, as they do under noise alone."""
        terms = self.score(self.data)
        is_repeat = repeats(self.data)[1:][self.data.linked]
        if not is_repeat.any():
            return terms
        state = state_of(self.data)[1:][self.data.linked]
        firsts = np.flatnonzero(np.diff(state, prepend=-1))
        return np.add.reduceat(terms, firsts, axis=-1)[..., ~is_repeat[firsts]]

    def score(self, data: Observations) -> np.ndarray:
        found = self.filter.log_densities(data, self._draws(self.posterior))
        is_possible = self._curves.support.contains(data.values) | (not self.filter.instrument.reads_states)
        return np.where((is_possible[1:] & is_possible[:-1])[data.linked], found, -np.inf)

    def residuals(self) -> np.ndarray:
        return self.filter.residuals(self.data)

    def hidden(
        self, posterior: xr.Dataset, rng: np.random.Generator, rows: np.ndarray | None = None
    ) -> Hidden:
        """Under each draw, given the observations `rows` or all. The state is in the data's units."""
        data = self.data if rows is None else self.data._select(rows)
        found = self.filter.hidden(data, self._draws(posterior), rng)
        return found._replace(state=self._curves.coordinate.state(found.state))

    def _last(
        self, posterior: xr.Dataset, row: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, FactorPaths | None]:
        """Under each draw, the state at the last observation `row` of a trajectory, and the factor from then on."""
        p = {name: values.ravel() for name, values in self.term_draws(posterior).items()}
        rows = next(own for own in trajectories(self.data) if own[-1] >= row)[-_RECALLED:]
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        is_read = self.filter.instrument.reads_states
        states = np.full(count, self.data.values[row])
        factor = FactorPaths(p, rng.standard_normal(count)) if "factor_sd" in p else None
        if len(rows) < 2 or (is_read and factor is None):
            return states, factor
        last = Hidden(*(part[..., -1].ravel() for part in self.hidden(posterior, rng, rows)[:-1]))
        if factor is not None:
            factor = FactorPaths(p, last.factor).moved(np.diff(self.data.times[rows])[-1], last.shock, rng)
        return states if is_read else last.state, factor

    def _simulate(
        self,
        posterior: xr.Dataset,
        row: int,
        state: float | None,
        moments: Circumstances,
        rng: np.random.Generator,
    ) -> np.ndarray:
        start, factor = self._last(posterior, row, rng)
        if state is not None:
            start = np.full(len(start), state)
        self._require_near(start, row, state)
        hold = self.filter.instrument.scales.step
        return self._rough_paths(posterior, start, moments, factor, hold, rng)

    def _rough_paths(
        self,
        posterior: xr.Dataset,
        start: np.ndarray,
        moments: Circumstances,
        factor: FactorPaths | None,
        hold: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        p = {name: values.ravel() for name, values in self.term_draws(posterior).items()}
        paths = self._paths(posterior, start, moments, rng, Roughness(p, factor, hold))
        return paths.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

    def forecast_factor(self, row: int, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """At sorted `horizons` after observation `row`: `(chain, draw, horizon)`."""
        factor = self._last(self.posterior, row, rng)[1]
        assert factor is not None
        found = []
        for step in np.diff(horizons, prepend=0.0):
            factor = factor.moved(step, rng.standard_normal(len(factor.standardised)), rng)
            found.append(np.exp(factor.logarithm))
        return np.stack(found, axis=-1).reshape(
            self.posterior.sizes["chain"], self.posterior.sizes["draw"], -1
        )

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        data = self.data
        posterior = self.posterior
        p = self.term_draws(posterior)
        flat = {name: values.ravel() for name, values in p.items()}
        starts = self.hidden(posterior, rng).state
        parts = []
        for rows in trajectories(data):
            start = starts[..., rows[0]].ravel()
            factor = FactorPaths(flat, rng.standard_normal(len(start))) if "factor_sd" in p else None
            moments = self._circumstances(np.append(rows[0], rows))
            parts.append(self._rough_paths(posterior, start, moments, factor, np.inf, rng))
        values = np.concatenate(parts, axis=-1) + self.measurement.errors(data, posterior, rng)
        instrument = self.filter.instrument
        each = {name: draws[..., None] for name, draws in p.items()}
        through = np.quantile(data.values, 0.5, method="lower")
        return misread(values, each, instrument.scales.centre, instrument.grid, rng, through)
