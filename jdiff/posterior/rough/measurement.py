"""The `Measurement` of a model with rough terms: from its set-up for plain states to a sampler on the filter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from jdiff.data.checks import repeats, require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.posterior import marginal, methods
from jdiff.posterior import priors as prior_tools
from jdiff.posterior.curves import Curves
from jdiff.posterior.measurement import Exact, GaussianNoise, Setup
from jdiff.posterior.noise.readings import PRIOR_SPREAD
from jdiff.posterior.rough import guess
from jdiff.posterior.rough.instrument import Instrument
from jdiff.posterior.rough.target import RoughTarget
from jdiff.posterior.sampler import Sampler
from jdiff.terms import Outliers, Rounding
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import Prior, RoughTerm
from jdiff.transitions.rough.density import Filtered
from jdiff.transitions.steps import Transitions
from jdiff.transitions.varying import Varying

_BUDGET = 4 * marginal.DEFAULT_BUDGET
_NEGLIGIBLE = 0.01
"""A rounding step of this share of the smallest ordinary move adds a hundred-thousandth to its variance."""
_LONG_RUN = 8
"""Of outliers."""
_MOSTLY_STILL = 0.75
"""The share of steps that do not move, when the rounding step is about three of the process's own."""
_JITTERS = (
    "Readings that follow each other almost at once differ by more than rounding can explain, so an error before the "
    "rounding is estimated too, as noise_sd."
)
_FIXED = "term_"


@dataclass(frozen=True)
class Rough:
    """A reading may be noisy, rounded or an outlier, and the path behind it may jump and have spells."""

    terms: tuple[RoughTerm, ...]
    noise: str | None
    given: Mapping[str, Any] = field(default_factory=dict)
    """The user's priors or fixed values for any of the terms' parameters."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """All that the filter takes."""
        return (
            *(name for term in self.terms for name in term.parameters),
            *["noise_sd"] * (self.noise == "estimate"),
        )

    @property
    def has_outliers(self) -> bool:
        return Outliers() in self.terms

    def sampler(
        self,
        data: Observations,
        method: str,
        support: Support,
        least: int,
        set_up: Callable[[Observations], Setup],
    ) -> Sampler:
        require_transitions(data if self.noise is None else data._select(~repeats(data)), least)
        good = guess.without_outliers(data, support) if self.has_outliers else data
        if np.array_equal(*good.transitions()[:2]):
            # A series that rests nearly all the time has only moves that look like glitches.
            good = data
        grid, notes = self._grid(good)
        if grid is not None and self.noise is None and guess.jitters(good, grid):
            return self._with_jitter(data, method, support, least, set_up)
        states = guess.states(good, self.noise, grid, support, least)
        setup = set_up(states)
        instrument = Instrument.suiting(good, self.noise, grid, self.has_outliers)
        priors = self._priors(states, support, instrument)
        target = self._on_grid(setup, priors, instrument, data, self._first_levels(data, good, instrument))
        constants = setup.constants.drop_vars("set_aside", errors="ignore").assign(instrument.to_dataset())
        constants = constants.assign(fixed_values(priors))
        if "span" not in constants:
            constants = constants.assign(span=("end", [states.values.min(), states.values.max()]))
        sampler = methods.sampler(target, method, _BUDGET)
        return setup._replace(constants=constants, notes=setup.notes + notes).annotated(sampler)

    def _on_grid(
        self,
        setup: Setup,
        priors: prior_tools.Priors,
        instrument: Instrument,
        data: Observations,
        levels: dict[str, int],
    ) -> RoughTarget:
        """On the filter at these `levels`."""
        inner = setup.target.with_spare(len(priors.centre))
        assert setup.chart is not None
        readings, setting = instrument.rows(data, setup.chart, inner.layout.dependence)
        like: Varying = inner.transition
        count = len(data) + 1
        states_seen = np.resize(like.steps.start, count)
        steps = Transitions(states_seen, states_seen, readings.dt[:count])
        transition = Filtered(readings, Varying(steps, setting, like.least_rate, like.frequency), levels)
        return RoughTarget(inner, priors, transition)

    def _with_jitter(
        self, data: Observations, method: str, support: Support, least: int, set_up: Callable[..., Setup]
    ) -> Sampler:
        noisy = replace(self, noise="estimate").sampler(data, method, support, least, set_up)
        return replace(noisy, notes=(*noisy.notes, _JITTERS))

    def coarsest(self, instrument: Instrument) -> dict[str, int]:
        """The first level of each aspect of the filter."""
        levels = {"shape": 0} | {term.kind: 0 for term in self.terms if not isinstance(term, Rounding)}
        return levels | ({} if instrument.grid is None else {Rounding.kind: 0})

    def _first_levels(self, data: Observations, good: Observations, instrument: Instrument) -> dict[str, int]:
        """Those to fit with. What the data plainly need is taken at once, which spares a refinement."""
        levels = self.coarsest(instrument)
        if self.noise is not None or levels.keys() - {"shape", "jumps"}:
            levels["recall"] = 0
        if (
            self.has_outliers
            and np.convolve(data.values != good.values, np.ones(_LONG_RUN)).max() == _LONG_RUN
        ):
            levels |= {Outliers.kind: 1, "recall": 1}
        if instrument.grid is not None and np.mean(guess.moving_steps(good)[0] == 0) > _MOSTLY_STILL:
            levels[Rounding.kind] = 1
        return levels

    def _grid(self, data: Observations) -> tuple[RoundingGrid | None, tuple[str, ...]]:
        """That of any rounding which matters, and a note on it."""
        term = next((term for term in self.terms if isinstance(term, Rounding)), None)
        if term is None:
            return None, ()
        if (grid := term.grid(data)) is None:
            return None, (
                "The values lie on no grid, so Rounding has no effect. If they were rounded, give its step.",
            )
        changes, dt = guess.moving_steps(data)
        found = (
            f"The values are rounded to {grid.step:.6g}"
            + " before their logarithm is taken" * grid.before_log
        )
        widest = grid.widths(data.values).max()
        if widest < _NEGLIGIBLE * np.sqrt(guess.ordinary_variance(changes, dt) * dt.min()):
            return None, (f"{found}. That is so fine that Rounding has no effect.",)
        return grid, (f"{found}.",) if term.step is None else ()

    def _priors(self, states: Observations, support: Support, instrument: Instrument) -> prior_tools.Priors:
        sizes = guess.step_sizes(states, support, instrument.scales.spread)
        defaults = {name: prior for term in self.terms for name, prior in term.priors(sizes).items()}
        if self.noise == "estimate":
            defaults["noise_sd"] = Prior("LogNormal", (np.log(instrument.scales.noise), PRIOR_SPREAD))
        return self.chosen_priors(defaults)

    def chosen_priors(self, defaults: Mapping[str, Prior]) -> prior_tools.Priors:
        """The user's, and otherwise these `defaults`."""
        chosen = {name: prior_tools.built(*prior) for name, prior in defaults.items()} | dict(self.given)
        laws = {name: prior for name, prior in chosen.items() if prior_tools.is_law(prior)}
        return prior_tools.standardised(laws, {name: chosen[name] for name in chosen if name not in laws})[0]

    def as_fitted(self, posterior: xr.Dataset) -> "Rough":
        """With any noise that the data called for."""
        has_jitter = (
            self.noise is None
            and "noise_sd" in posterior
            and any(isinstance(t, Rounding) for t in self.terms)
        )
        return replace(self, noise="estimate") if has_jitter else self

    def draws(self, posterior: xr.Dataset, constants: xr.Dataset) -> dict[str, np.ndarray]:
        """Of each of `parameters`, fixed or not: `(chain, draw)`."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        return {
            name: posterior[name].values
            if name in posterior
            else np.full(shape, float(constants[_FIXED + name]))
            for name in self.as_fitted(posterior).parameters
        }

    def described(
        self, curves: Curves, data: Observations, posterior: xr.Dataset, constants: xr.Dataset
    ) -> Curves:
        draws = self.draws(posterior, constants)
        return replace(
            curves,
            scalars=curves.scalars + tuple(name for name in draws if name in posterior),
            rough={
                name: values
                for name, values in draws.items()
                if name not in ("noise_sd", *Outliers.parameters)
            },
            has_outliers=self.has_outliers,
        )

    def errors(self, data: Observations, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        noise = self.as_fitted(posterior).noise
        return (Exact() if noise is None else GaussianNoise(noise)).errors(data, posterior, rng)


def fixed_values(priors: prior_tools.Priors) -> dict[str, Any]:
    """Of the terms' parameters, as a fit keeps them among its constants."""
    return {_FIXED + name: value for name, value in priors.fixed.items()}


def checked_priors(terms: tuple[RoughTerm, ...], priors: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a user's `priors` that are for the parameters of `terms`, once each is known to stay in its range."""
    found = {}
    for term in terms:
        for name in term.parameters.keys() & priors.keys():
            low, high = term.parameters[name]
            prior = found[name] = priors[name]
            if prior_tools.is_law(prior):
                own = prior_tools.support_of(prior)
                is_inside = not prior.shape() and low <= own.low and own.high <= high
            else:
                is_inside = not np.ndim(prior) and low < prior < high
            if not is_inside:
                raise ModelError(
                    f"{name} belongs to {type(term).__name__}, and is one number strictly between {low:g} and "
                    f"{high:g}. Give a value or a prior within that, or leave the term out."
                )
    return dict(sorted(found.items()))
