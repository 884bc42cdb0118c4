"""What draws of a varying equation say about observations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jax.nn import logsumexp

from jdiff.data.checks import repeats
from jdiff.data.circumstances import Circumstances
from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.simulation import tabulated
from jdiff.diffusion.simulation.shocks import Roughness
from jdiff.diffusion.support import Support
from jdiff.errors import JdiffWarning
from jdiff.numerics.arrays import Array
from jdiff.posterior.draws import thinned
from jdiff.posterior.effects import hidden, simulation
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.effects.layout import setting_of
from jdiff.posterior.measurement import GaussianNoise
from jdiff.posterior.noise import filtering
from jdiff.posterior.predictive import DiffusionPredictor, normal_scores
from jdiff.posterior.variation import Dependence
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.runtime.threads import each_of
from jdiff.transitions.varying import Batch, Batches, Varying

_TOLERANCE = 0.01
"""Of the RMS error of the log-densities."""
_TOTAL_TOLERANCE = 0.3
"""Of the error of their sum, by which fits are compared."""
_REACH = 6.5
"""How many standard deviations of a step the quadrature of its density goes beyond its ends."""
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_HEADROOM = 1.5
"""Effects can make the drift stiffer than it is on average."""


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
        """The mean. Under noise, the one draw whose hidden path stands in for the data."""
        draws = self._draws(self.posterior)
        return {name: a.mean((0, 1)) if self._curves.path is None else a[0, 0] for name, a in draws.items()}

    def _circumstances(self, rows: np.ndarray) -> Circumstances:
        return Circumstances.of(self.data, self._dependence.covariates).select(rows)

    @cached_property
    def _density(self) -> Varying:
        distinct = np.flatnonzero(~repeats(self.data))
        first = np.flatnonzero(self.data.linked[distinct[1:] - 1])[self._stand_ins]
        setting = setting_of(self._dependence, self._circumstances(distinct), first)
        return Varying(self._steps, setting, frequency=self._dependence.frequency)

    def _each(self, function: Callable[..., Any], density: Varying) -> Callable[[Parameters], np.ndarray]:
        """From a draw to what `function` gives for each step."""
        batches = density.prepare(self._rough.field)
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
            if (better := density.refined(self._rough.field, ())) is None:
                message = (
                    f"The log-densities are in doubt by {abs(errors.sum()):.2g} in all, so compare with care."
                )
                warnings.warn(message, JdiffWarning, stacklevel=2)
                return density.finer()
            density = better

    def _of_steps(self) -> np.ndarray:
        draws = self._draws(self.posterior)
        shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        each = self._each(_log_densities, self._accurate)
        terms = each_of(lambda i: each({name: a[i] for name, a in draws.items()}), np.ndindex(shape))
        return np.reshape(terms, (*shape, -1)) - np.log(self._typical.stretch(self._steps.end))

    def _filtered(self, measurement: GaussianNoise) -> np.ndarray:
        draws = self._draws(self.posterior)
        grid = hidden.even_grid(*self._steps.extent)
        batches = self._accurate.prepare(self._rough.field)

        def laws(draw: tuple[int, ...]) -> hidden.StepLaws:
            with float64():
                dynamics = _dynamics(self.equation, {name: a[draw] for name, a in draws.items()})
            return hidden.StepLaws(grid, batches, dynamics)

        steps = hidden.places_of_steps(batches)
        return filtering.log_likelihood(
            self.data, measurement.sizes, self.posterior, self._curves.coordinate, grid, steps, laws
        )

    def _scores(self) -> np.ndarray:
        return normal_scores(*self._each(_log_tails, replace(self._density, level=1))(self._typical_draw))

    def _paths(
        self,
        posterior: xr.Dataset,
        start: np.ndarray,
        moments: Circumstances,
        rng: np.random.Generator,
        roughness: Roughness | None = None,
    ) -> np.ndarray:
        steps = np.diff(np.asarray(moments.time))
        some = thinned(posterior, 40)
        count = some.sizes["chain"] * some.sizes["draw"]
        equations = self._equations(some)
        if equations.support != Support():
            # The lowest readings would call for endless substeps, and near an end the steps are of another kind.
            equations = equations._replace(span=tuple(np.quantile(self._steps.start, [0.1, 0.9])))
        parts = tabulated.substeps(equations, count, _HEADROOM * steps, self._dependence.frequency)
        draws = {name: np.concatenate(a) for name, a in self._draws(posterior).items()}
        setting = setting_of(self._dependence, moments, np.arange(len(steps)))
        coordinate = self._curves.coordinate
        free = simulation.paths(
            self.equation, draws, coordinate.free(start), steps, parts, setting, rng, roughness
        )
        return coordinate.state(free)


_dynamics = jax.jit(VaryingEquation.under)


def _over_batches(
    function: Callable[..., Any], equation: VaryingEquation, batches: Batches, draw: Parameters
) -> list[Array]:
    dynamics = equation.under(draw)
    return batches.map(lambda batch: function(dynamics, batch, batches.points))


def _log_densities(dynamics: Any, batch: Batch, points: Array) -> Array:
    return batch.log_densities(dynamics)


def _log_tails(dynamics: Any, batch: Batch, points: Array) -> Array:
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
