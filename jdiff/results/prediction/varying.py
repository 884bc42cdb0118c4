"""What draws of a varying equation say about observations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jax.nn import logsumexp

from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.errors import JdiffWarning
from jdiff.likelihoods.bridge_rule.varying import Batch, Batches, Dynamics, Varying
from jdiff.numerics.arrays import Array
from jdiff.numerics.normal import normal_scores
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.effects.layout import setting_of
from jdiff.posterior.effects.simulation import Simulator
from jdiff.posterior.variation import Dependence
from jdiff.results.prediction.diffusion import DiffusionPredictor
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.runtime.threads import each_of
from jdiff.sde.closed_form import Parameters
from jdiff.sde.field import FieldAt
from jdiff.sde.simulation.splitting import State
from jdiff.sde.system import Extent, Structure

_TOLERANCE = 0.01
"""Of the RMS error of the log-densities, as for an equation that does not vary."""
_TOTAL_TOLERANCE = 0.3
"""Of the error of their sum, by which fits are compared. A difference of under one decides nothing."""
_REACH = 6.5
"""How many standard deviations the quadrature goes beyond a step's ends.

A normal has 4e-11 of its mass further out.
"""
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_TURN = 1.5
"""The radians of a season that one polynomial follows in a simulation: about a quarter of a cycle."""

_OfBatch = Callable[[Dynamics, Batch, Array], Array]


@dataclass(frozen=True, eq=False)
class VaryingPredictor(DiffusionPredictor):
    """The `Predictor` of a model whose curves have a `variation`."""

    equation: VaryingEquation
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]]
    """What the model's own equation takes, each `(chain, draw, ...)`."""

    @property
    def _dependence(self) -> Dependence:
        variation = self._curves.variation
        return Dependence((), (), self.data.clock) if variation is None else variation.dependence

    def _draws(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        weights = {effect.variable: posterior[effect.variable].values for effect in self._dependence.effects}
        return self.parameters_of(posterior) | weights

    @cached_property
    def _typical_draw(self) -> dict[str, np.ndarray]:
        return {name: a.mean((0, 1)) for name, a in self._draws(self.posterior).items()}

    def _conditions(self, rows: np.ndarray) -> Conditions:
        return Conditions.of(self.data, self._dependence.covariates).select(rows)

    @cached_property
    def _density(self) -> Varying:
        first = np.flatnonzero(self.data.linked)[self._step_index]
        setting = setting_of(self._dependence, self._conditions(np.arange(len(self.data))), first)
        return Varying(self._steps, setting, frequency=self._dependence.frequency)

    def _each(self, function: _OfBatch, density: Varying) -> Callable[[Parameters], np.ndarray]:
        """From a draw to what `function` gives for each step."""
        batches = density.prepare(self._pilot_equation.field)
        with float64():
            arrays = jax.device_put((self.equation, batches))
            compiled = program(_over_batches, function, *arrays, self._typical_draw)
        return float64()(lambda draw: batches.in_order(compiled(*arrays, draw)))

    @cached_property
    def _accurate(self) -> Varying:
        """The coarsest density that a finer one confirms."""
        density = self._density
        while True:
            coarse, fine = (
                self._each(_log_densities, one)(self._typical_draw) for one in (density, density.finer())
            )
            errors = np.clip(fine - coarse, -0.1, 0.1)
            if np.sqrt(np.mean(errors**2)) < _TOLERANCE and abs(errors.sum()) < _TOTAL_TOLERANCE:
                return density
            if (better := density.refined(self._pilot_equation.field, ())) is None:
                message = (
                    f"The log-densities may be off by {abs(errors.sum()):.2g} in all, so compare with care."
                )
                warnings.warn(message, JdiffWarning, stacklevel=2)
                return density.finer()
            density = better

    def _of_steps(self) -> np.ndarray:
        return self._under_draws(self._accurate)

    def _under_draws(self, density: Varying) -> np.ndarray:
        draws = self._draws(self.posterior)
        shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        each = self._each(_log_densities, density)
        terms = each_of(lambda i: each({name: a[i] for name, a in draws.items()}), np.ndindex(shape))
        return np.reshape(terms, (*shape, -1)) - np.log(self._typical.stretch(density.steps.end))

    def score(self, data: Observations) -> np.ndarray:
        """By the rules that suit the fitted data, so that no value affects the score of an earlier one."""
        is_possible = self._curves.support.contains(data.values)
        steps = self._steps_of(data, np.where(is_possible, data.values, np.median(self.data.values)))
        dependence = replace(self._dependence, clock=data.clock)
        setting = setting_of(
            dependence, Conditions.of(data, dependence.covariates), np.flatnonzero(data.linked)
        )
        fitted = self._accurate
        density = _AtFixedRate(
            steps, setting, fitted.rate(self._pilot_equation.field), fitted.frequency, level=fitted.level
        )
        found = self._under_draws(density.finer())
        return np.where((is_possible[1:] & is_possible[:-1])[data.linked] & ~np.isnan(found), found, -np.inf)

    def _scores(self) -> np.ndarray:
        return normal_scores(*self._each(_log_tails, replace(self._density, level=1))(self._typical_draw))

    def _paths(
        self, posterior: xr.Dataset, start: np.ndarray, conditions: Conditions, rng: np.random.Generator
    ) -> np.ndarray:
        curves = self._curves
        span = curves.coordinate.free(curves.grid(2))
        step = np.median(self._steps.dt)
        longest = min(
            max(step, np.ptp(self.data.times) / 100), _TURN / max(self._dependence.frequency, 1e-300)
        )
        simulator = Simulator(
            Structure(),
            (),
            Extent(span.mean()[None], np.ptp(span)[None] / 2),
            self.equation,
            self._dependence,
            1.001 * longest,
            support=curves.support,
        )
        draws = {name: np.concatenate(a) for name, a in self._draws(posterior).items()}
        first = State(curves.coordinate.free(start)[:, None], 0 * start)
        return curves.coordinate.state(np.asarray(simulator.paths(draws, first, conditions, rng).x[:, 0]))


class _AtFixedRate(Varying):
    def rate(self, pilot: FieldAt) -> float:
        return self.least_rate


def _over_batches(
    function: _OfBatch, equation: VaryingEquation, batches: Batches, draw: Parameters
) -> list[Array]:
    dynamics = equation.under(draw)
    return batches.map(lambda batch: function(dynamics, batch, batches.points))


def _log_densities(dynamics: Dynamics, batch: Batch, points: Array) -> Array:
    return batch.log_densities(dynamics)


def _log_tails(dynamics: Dynamics, batch: Batch, points: Array) -> Array:
    """The logarithm of the mass below each step's end, and of that above it. `points` span the data."""
    x, slope = dynamics.place(batch.end)
    noise = dynamics.motion(batch.setting).noise(x[None, None]) * jnp.ones((1, 1, len(x)))
    # A long step ends among the data, however far its noise alone would carry it.
    reach = jnp.minimum(_REACH * noise.max((0, 1)) * jnp.sqrt(batch.dt) / slope, points[-1] - points[0])
    limits = jnp.stack(
        [jnp.minimum(batch.start, batch.end) - reach, jnp.maximum(batch.start, batch.end) + reach]
    )
    lengths = limits - batch.end
    ends = (batch.end + lengths * (1 + _ABSCISSAE[:, None, None]) / 2).reshape(-1, len(x))
    logs = lax.map(lambda end: batch._replace(end=end).log_densities(dynamics), ends).reshape(-1, 2, len(x))
    return logsumexp(jnp.nan_to_num(logs, nan=-np.inf) + np.log(_WEIGHTS)[:, None, None], 0) + jnp.log(
        abs(lengths)
    )
