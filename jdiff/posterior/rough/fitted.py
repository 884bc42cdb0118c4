"""The filter under the draws of a fit: densities of readings, residuals, and draws of what is hidden."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.field import FieldAt
from jdiff.errors import JdiffWarning
from jdiff.numerics.arrays import Array
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.noise.readings import fixed_rng
from jdiff.posterior.predictive import normal_scores
from jdiff.posterior.rough.instrument import Instrument
from jdiff.posterior.variation import Dependence
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.runtime.threads import each_of
from jdiff.transitions.rough import filtering, smoothing
from jdiff.transitions.rough.density import Filtered, level_for_jumps
from jdiff.transitions.rough.readings import Chart
from jdiff.transitions.rough.smoothing import Hidden
from jdiff.transitions.rough.steps import RoughSteps
from jdiff.transitions.steps import Transitions
from jdiff.transitions.varying import Varying

Draws = Mapping[str, np.ndarray]
"""Of the equation's variables and the terms' parameters, each `(chain, draw, ...)`."""

_AIM, _TOLERANCE = 0.005, 0.02
"""Of the RMS error of the log-densities. The filter is refined down to the first, and warns above the second."""
_CHECKED = 5000
"""The readings on which that is measured."""
_NEGLECTED = 1e-7
"""The probability of more jumps in a step than are counted."""


@dataclass(frozen=True, eq=False)
class FittedFilter:
    """How finely it works is settled on the fitted `data`, so no other series has a say in its own scores."""

    data: Observations
    instrument: Instrument
    chart: Chart
    equation: VaryingEquation
    dependence: Dependence
    typical: Parameters
    """One draw from the middle of the posterior."""
    pilot: FieldAt
    states: np.ndarray
    """Where the fitted series has been, in the steps' coordinate."""
    coarsest: Mapping[str, int]
    """The levels of `Filtered`."""

    def _compiled(
        self, function: Callable[..., Any], data: Observations, levels: Mapping[str, int], *like: Any
    ) -> Callable[..., Any]:
        """`function(equation, steps, draw, *more)` as a NumPy function of its last arguments."""
        with float64():
            steps = self._density(data, levels).prepare(self.pilot)
            arrays = jax.device_put((self.equation, steps))
            more = [np.zeros(len(steps.readings.dt)) for _ in like]
            compiled = program(_apply, function, *arrays, self.typical, *more)

        def call(draw: Parameters, *columns: np.ndarray) -> Any:
            with float64():
                results = compiled(*arrays, draw, *(np.resize(column, len(more[0])) for column in columns))
                return jax.tree.map(lambda leaf: np.asarray(leaf)[..., : len(data)], results)

        return call

    def _density(self, data: Observations, levels: Mapping[str, int]) -> Filtered:
        readings, setting = self.instrument.rows(data, self.chart, self.dependence)
        states = np.quantile(self.states, np.linspace(0, 1, len(data) + 1))
        steps = _AtFixedRate(
            Transitions(states, states, readings.dt[: len(states)]),
            setting,
            self._rate,
            self.dependence.frequency,
        )
        return Filtered(readings, steps, levels)

    @cached_property
    def _rate(self) -> float:
        steps = Transitions(self.states, self.states, self.states)
        return Varying(steps, lambda *_: None).rate(self.pilot)

    @cached_property
    def _fair(self) -> dict[str, int]:
        """Levels that are good enough for residuals and for the hidden path."""
        levels = {name: level + (name != "shape") for name, level in self.coarsest.items()}
        if "jumps" in levels:
            long_step = np.quantile(self.data.transitions()[2], 0.99)
            levels["jumps"] = max(level_for_jumps(self.typical["jump_rate"] * long_step, _NEGLECTED), 1)
        return levels

    @cached_property
    def _accurate(self) -> Mapping[str, int]:
        """The lowest levels that the next confirm."""
        data = self.data._select(slice(self.data.linked.argmax() + _CHECKED))
        with float64():
            # Each value of the factor, and each blurred end, multiplies the cost of the shape.
            is_cheap = self.instrument.reads_states and "factor_sd" not in self.typical
            density = self._density(data, self._fair | {"shape": 2 if is_cheap else 1})

        def terms(one: Filtered) -> np.ndarray:
            return self._compiled(_log_densities, data, one.levels)(self.typical)[1:][data.linked]

        def distance(one: np.ndarray, other: np.ndarray) -> float:
            return float(np.sqrt(np.mean(np.clip(one - other, -0.1, 0.1) ** 2)))

        coarse = terms(density)
        while (error := distance(coarse, fine := terms(density.finer()))) > _AIM:
            if len(density.refinable) < len(density.levels):
                if error > _TOLERANCE:
                    message = (
                        f"The log-densities are in doubt by {error:.2g} each, so compare them with care."
                    )
                    warnings.warn(message, JdiffWarning, stacklevel=2)
                break
            density = density.finer()
            coarse = fine
        return density.levels

    def log_densities(self, data: Observations, draws: Draws) -> np.ndarray:
        """Of each reading after its trajectory's first, given the earlier ones: `(chain, draw, step)`."""
        each = self._compiled(_log_densities, data, self._accurate)
        return over_draws(draws, lambda draw, _: each(draw)[1:][data.linked])

    def residuals(self, data: Observations) -> np.ndarray:
        """Normal scores of the same under the typical draw. A rounded reading's is drawn within its interval."""
        shares = fixed_rng().uniform(1e-6, 1 - 1e-6, len(data))
        tails = self._compiled(_log_tails, data, self._fair, shares)(self.typical, shares)
        return normal_scores(*tails[:, 1:][:, data.linked])

    def hidden(self, data: Observations, draws: Draws, rng: np.random.Generator) -> Hidden:
        """One draw for each of `draws`, with the state in the steps' coordinate. Each is `(chain, draw, reading)`."""
        # A step's true shape matters for whether it is called a jump or an outlier, and hardly for anything else.
        levels = self._fair | {"shape": int(bool(self._fair.keys() & {"jumps", "outliers"}))}
        each = self._compiled(_hidden, data, levels, data.values, data.values)
        seed = int(rng.integers(2**63))

        def one(draw: Parameters, number: int) -> np.ndarray:
            own = np.random.default_rng([seed, number])
            return np.array(each(draw, own.random(len(data)), own.standard_normal(len(data)))[:-1])

        return Hidden(*np.moveaxis(over_draws(draws, one), 2, 0))


class _AtFixedRate(Varying):
    def rate(self, pilot: FieldAt) -> float:
        return self.least_rate


def over_draws(draws: Draws, function: Callable[[Parameters, int], np.ndarray]) -> np.ndarray:
    """`function` of each draw and its number, along two first axes."""
    shape = next(iter(draws.values())).shape[:2]
    results = each_of(
        lambda pair: function({name: values[pair[1]] for name, values in draws.items()}, pair[0]),
        enumerate(np.ndindex(shape)),
    )
    return np.reshape(results, (*shape, *results[0].shape))


def _apply(
    function: Callable[..., Any], equation: VaryingEquation, steps: RoughSteps, draw: Parameters, *more: Array
) -> Any:
    dynamics = equation.under(draw)
    return function(steps, dynamics, draw, *steps.filtered(dynamics, draw), *more)


def _log_densities(steps: RoughSteps, dynamics: Any, p: Parameters, rows: Any, history: Any) -> Array:
    return history.log_density


def _log_tails(
    steps: RoughSteps, dynamics: Any, p: Parameters, rows: Any, history: Any, shares: Array
) -> Array:
    tails = filtering.log_tails(steps.fineness, rows, history, shares)
    if steps.readings.from_centre is None:
        return tails
    below = jnp.arctan2(p["outlier_spread"], -steps.readings.from_centre) / np.pi
    share = p["outlier_share"]
    return jnp.logaddexp(tails + jnp.log1p(-share), jnp.log(share * jnp.stack([below, 1 - below])))


def _hidden(
    steps: RoughSteps, dynamics: Any, p: Parameters, rows: Any, history: Any, *randomness: Array
) -> Hidden:
    found = smoothing.sample(steps.fineness, rows, history, p.get("leverage"), *randomness)
    return found._replace(state=dynamics.own.free(found.state))
