"""The `Measurement` of one column with `Memory` or `Averaging`, and what it shares with those of vectors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jdiff.data.checks import repeats, require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.support import Support
from jdiff.posterior import priors as prior_tools
from jdiff.posterior.effects.layout import ON_CURVES, Layout, Pace
from jdiff.posterior.measurement import Setup
from jdiff.posterior.moments import sampling
from jdiff.posterior.moments.instrument import Instrument, Rows, Scales
from jdiff.posterior.moments.spectrum import Periodogram
from jdiff.posterior.moments.target import MomentTarget
from jdiff.posterior.rough import guess
from jdiff.posterior.rough import instrument as rough_instrument
from jdiff.posterior.rough.measurement import Rough, fixed_values
from jdiff.posterior.rough.target import RoughTarget
from jdiff.posterior.sampler import Sampler
from jdiff.terms import Averaging, Jumps, Memory, Outliers, StochasticVolatility, lists
from jdiff.terms.effect import EffectTerm
from jdiff.transitions.moments.systems import Structure
from jdiff.transitions.steps import Transitions

FIRST_RECALL = 16
_STEADY = "The spectrum shows no oscillation, so memory_angle is fixed at zero."


@dataclass(frozen=True)
class Hidden(Rough):
    """A reading shows only part of a state that has several components."""

    effects: tuple[EffectTerm, ...] = ()

    @property
    def _averaging(self) -> Averaging | None:
        return next((term for term in self.terms if isinstance(term, Averaging)), None)

    @property
    def structure(self) -> Structure:
        return Structure(None, self._averaging is not None)

    def window(self, data: Observations) -> float:
        """See `Averaging.length`."""
        return np.inf if self._averaging is None else self._averaging.length(data)

    def instrument(self, scales: Scales) -> Instrument:
        return Instrument(self.structure, scales, self.noise, self.has_outliers, Jumps() in self.terms)

    def as_fitted(self, posterior: xr.Dataset) -> "Hidden":
        return self

    def sampler(
        self, data: Observations, method: str, support: Support, least: int, set_up: Callable[..., Setup]
    ) -> Sampler:
        """`set_up` also takes the series' `Pace`."""
        sampling.require_method(method)
        require_transitions(data if self.noise is None else data._select(~repeats(data)), least)
        window = self.window(data)
        good = guess.without_outliers(data, support) if self.has_outliers else data
        grid, notes = self._grid(good)
        has_grid = not lists.add_state(self.terms)
        if has_grid and grid is not None and self.noise is None and guess.jitters(good, grid):
            return self._with_jitter(data, method, support, least, set_up)
        states = _possible_states(good, support, self.noise is not None or grid is not None)
        first = self._periodogram(states, window).best(Memory() in self.terms, self.noise is not None)
        if has_grid:
            # The prior is then the one that the grid filter would have.
            states = guess.states(good, self.noise, grid, support, least)
        setup = set_up(states, None if has_grid else Pace(first.volatility**2, first.rate))
        rough = rough_instrument.Instrument.suiting(good, self.noise, grid, self.has_outliers)
        is_steady = Memory() in self.terms and not first.memory_angle and "memory_angle" not in self.given
        own = replace(self, given={**self.given, "memory_angle": 0.0}) if is_steady else self
        priors = own._priors(states, support, rough)

        assert setup.chart is not None
        sizes = rough.scales
        centre = np.array([np.median(states.values)])
        stretch = float(setup.chart.derivatives(centre)[0][0])
        within = first.volatility * np.sqrt(sizes.variance * min(window, sizes.step) / 3)
        scales = Scales(
            centre=np.array([sizes.centre]),
            spread=np.array([sizes.spread]),
            step=sizes.step,
            state_centre=setup.chart.free(centre),
            state_size=stretch * np.array([sizes.spread, 1.0, within]),
            window=window,
            rounding_step=0.0 if grid is None else grid.step,
            rounding_before_log=int(grid is not None and grid.before_log),
            recall=FIRST_RECALL,
        )
        instrument = self.instrument(scales)
        rows = instrument.rows(data, setup.chart, setup.target.layout.dependence)
        constants = setup.constants.drop_vars("set_aside", errors="ignore")
        if "span" not in constants:
            constants = constants.assign(span=("end", [states.values.min(), states.values.max()]))
        setup = setup._replace(constants=constants, notes=setup.notes + notes + (_STEADY,) * is_steady)
        reference = None
        if has_grid:
            # The grid filter makes the fit's predictions too.
            setup = setup._replace(constants=setup.constants.assign(rough.to_dataset()))
            levels = self._first_levels(data, good, rough)
            finer = {name: level + (name != "shape") for name, level in levels.items()}
            reference = self._on_grid(setup, priors, rough, data, finer)
        guessed = {name: value for name, value in first._asdict().items() if value}
        return self.prepared(
            setup,
            method,
            instrument,
            rows,
            priors,
            guessed,
            reference,
            is_fleeting=not has_grid and first.rate * sizes.step > 1,
        )

    def _periodogram(self, states: Observations, window: float) -> Periodogram:
        """Of what is left when a rough picture of the effects is taken away."""
        layout = Layout.of(
            self.effects, lambda term: ON_CURVES.get(str(term.on), ON_CURVES["drift"]), (), states
        )
        calm = layout.sizes(Transitions(*states.transitions()), layout.first_rows()).calm
        return Periodogram.of(calm, 0.0 if self._averaging is None else window)

    def prepared(
        self,
        setup: Setup,
        method: str,
        instrument: Instrument,
        rows: Rows,
        priors: prior_tools.Priors,
        guessed: Mapping[str, Any],
        reference: RoughTarget | None = None,
        **further: Any,
    ) -> Sampler:
        """The sampler of a model that has been set up. The search starts from any `guessed` parameters of terms.

        Any `reference` is the same model on the grid filter. `further` holds the last fields of `MomentTarget`.
        """
        usual = priors.constrain(np.zeros(len(priors.centre)))[0]
        start = np.asarray(
            priors.unconstrain(usual | {name: guessed[name] for name in priors.named if name in guessed})
        )
        inner = setup.target.with_spare(len(priors.centre))
        target = MomentTarget(inner, priors, instrument, rows, np.nan_to_num(start).clip(-4, 4), **further)
        is_mixture = any(isinstance(term, Jumps | Outliers | StochasticVolatility) for term in self.terms)
        sampler = sampling.sampler(target, method, is_mixture, reference)
        constants = setup.constants.assign(sampler.constants).assign(fixed_values(priors))
        return setup._replace(constants=constants).annotated(sampler)


def _possible_states(data: Observations, support: Support, is_blurred: bool) -> Observations:
    """One for each distinct time. Blurred readings may lie beyond the support, and are then brought inside."""
    states = data._select(~repeats(data))
    inside = states.values[support.contains(states.values)]
    if not is_blurred or not len(inside):
        return states
    return states._with(values=states.values.clip(inside.min(), inside.max()))
