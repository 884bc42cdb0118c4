"""From a model on the moment filter to its sampler: find the mode, refine, measure the bias, and check the draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import xarray as xr

from jdiff.errors import ModelError
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw
from jdiff.posterior import accuracy, marginal
from jdiff.posterior.approximation import PROBES, Approximation, WhitenedProblem, Whitening, mode
from jdiff.posterior.guided import GuidedHmc, guided_problem
from jdiff.posterior.moments import bias
from jdiff.posterior.moments.instrument import Instrument, Rows
from jdiff.posterior.moments.scoring import Scoring, with_series
from jdiff.posterior.rough.density import Arrays
from jdiff.posterior.rough.target import RoughTarget
from jdiff.posterior.sampler import Review, Sampler
from jdiff.posterior.whitened import whitened_sampler
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of
from jdiff.transitions.moments.series import FixedWork

METHODS = ("marginal", "laplace")
_MOST_PANELS = 32
_MOST_RECALL = 1024
_CURVED = 0.07
"""The spread of an error across the posterior that is left alone, if no correction makes up for it."""
_STRAIGHT = 2.0
"""The same for an error that the simulation measures and subtracts."""
_EXACT = 1e-4
"""An error so small shows that the equation is linear."""
_MOST_WIDTH = 1.25
_SEARCHES = 2
_WARMUP = 75
_LONG = 40_000
"""Rows, from which a posterior is so nearly normal that its quadratic is first sampled by itself."""
_WORK = 4e8
"""The panels that a chain may filter unasked."""
_KEPT_STATES = 2000
_ADVICE = (
    "Within one step the equation bends too much for a normal law to describe where it ends. Observe more often, or "
    "see the fit's misfits for a term that would explain the large steps."
)


def require_method(method: str) -> None:
    if method not in METHODS:
        raise ModelError(
            f"The method {method!r} cannot fit several dimensions, Memory or Averaging. Use method='marginal', or "
            "'laplace' for a first look."
        )


@dataclass(frozen=True, eq=False)
class MomentTarget(RoughTarget):
    """Its `transition` is the `Instrument` to start with."""

    rows: Rows
    term_start: np.ndarray
    """The coefficients of the terms' parameters to search from."""
    hidden: tuple[int, ...] = ()
    """The components of a vector that no column holds."""
    starts: np.ndarray | None = None
    """Candidates for the model's own coefficients. The first search starts from the best few, and from the usual."""

    def whiten(self, objective: Any, previous: Any) -> Whitening:
        inner = self.inner
        if previous is not None or self.starts is None:
            return inner.whiten(objective, previous, spare_start=self.term_start)
        candidates = np.vstack([inner.own.start, self.starts])
        rest = np.append(np.zeros(inner.size - len(inner.own.start)), self.term_start)
        values = np.nan_to_num(
            each_of(lambda own: objective.value(np.append(own, rest)), candidates), nan=-np.inf
        )
        order = [i for i in dict.fromkeys([0, *np.argsort(-values)[:_SEARCHES]]) if values[i] > -1e300] or [0]
        peaks = [
            replace(inner, own=inner.own._replace(start=candidates[i])).whiten(
                objective, None, spare_start=self.term_start
            )
            for i in order
        ]
        return max(peaks, key=lambda peak: objective.value(mode(peak)))


@dataclass(frozen=True)
class _Prepared(Approximation):
    """Its `transition` is an `Instrument`, and its `objective` a `Scoring`."""

    target: MomentTarget
    transition: Any
    objective: Scoring

    def value(self, coefficients: np.ndarray) -> float:
        return self.objective.value(coefficients)

    def whole_problem(self) -> WhitenedProblem:
        """With loops that can be differentiated."""
        scales = self.transition.scales
        arrays = self.problem.arrays
        longest = scales.rate * arrays.likelihood.slots.dt.max() / scales.panels
        work = FixedWork(scales.panels, 4 + int(np.log2(max(longest, 1.0))))
        return self.problem._replace(arrays=with_series(arrays, arrays.likelihood._replace(work=work)))

    @classmethod
    def of(
        cls, target: MomentTarget, instrument: Instrument, scoring: Scoring, whitening: Whitening
    ) -> "_Prepared":
        correction = np.zeros(len(mode(whitening))) if scoring.correction is None else scoring.correction
        problem = WhitenedProblem(scoring.arrays, whitening, correction)
        return cls(target, instrument, problem, scoring, scoring.value)

    def on(self, instrument: Instrument, is_shifted: bool = False) -> Scoring:
        return self.objective.on(instrument.series(self.target.rows.readings, is_shifted)[0])

    def moved(self, instrument: Instrument, scoring: Scoring | None = None) -> "_Prepared":
        """With the mode found again."""
        scoring = scoring or self.on(instrument)
        return self.of(self.target, instrument, scoring, self.target.whiten(scoring, self.problem.whitening))

    def errors(self, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At `probes`: what twice the panels change, and what the lanes' short recall is estimated to."""
        instrument = self.transition
        finer = self.on(instrument.changed(panels=2 * instrument.scales.panels))
        own, fine = (np.array(each_of(one.log_likelihood, probes)) for one in (self.objective, finer))
        if instrument.scales.recall == 1:
            return np.nan_to_num(fine - own), 0 * own
        shifted = each_of(self.on(instrument, True).log_likelihood, probes)
        return np.nan_to_num(fine - own), np.nan_to_num(shifted - own) / 2**0.5

    @cached_property
    def states(self) -> np.ndarray:
        """The filter's means at the observations, `(observation, component)`, at the mode."""
        return self._at_observations("state").T

    @cached_property
    def rate(self) -> float:
        return float(np.quantile(self._at_observations("rate"), 0.99))

    def _at_observations(self, name: str) -> np.ndarray:
        scoring = replace(self.objective, is_sample=False)
        parts = [
            getattr(scoring.terms(chunk, mode(self.problem.whitening)), name) for chunk in scoring.chunks
        ]
        lanes = self.transition.series(self.target.rows.readings)[1]
        return np.concatenate(parts, axis=-1)[..., lanes.slots()[self.target.rows.last]]


def _curved(errors: np.ndarray) -> np.ndarray:
    """The part of `errors` that mirrored probes share."""
    return (errors[: len(errors) // 2] + errors[len(errors) // 2 :]) / 2


def _located(target: MomentTarget, is_mixture: bool) -> _Prepared:
    """At the mode of a sample of the rows."""
    watch.announce("Finding the mode")
    instrument = target.transition
    arrays = Arrays(target.inner.around(instrument.series(target.rows.readings)[0]), target.priors)
    scoring = replace(Scoring.of(target.density, arrays, is_mixture), is_sample=True)
    current = _Prepared.of(target, instrument, scoring, target.whiten(scoring, None))
    if target.hidden:
        # Each lane starts from a guess at the hidden components, whose size is known only now.
        hidden = np.isin(np.arange(len(instrument.extent.size)), target.hidden)
        states = current.states
        instrument = instrument.changed(
            state_centre=np.where(hidden, states.mean(0), instrument.extent.centre),
            state_size=np.where(hidden & (states.std(0) > 0), 1.5 * states.std(0), instrument.extent.size),
        )
    return current.moved(instrument)


def _refined(current: _Prepared) -> tuple[_Prepared, bool]:
    """With enough panels and recall, at the mode of all rows. Also whether the equation has proved to be linear."""
    while not watch.expired():
        watch.announce("Checking the likelihood")
        scales = current.transition.scales
        of_panels, of_recall = current.errors(current.probes())
        # An error that is linear in the coefficients grows so with the number of rows.
        slack = current.objective.weight**0.5
        excess = max(of_panels.std() / (_STRAIGHT * slack), _curved(of_panels).std() / _CURVED)
        panels = (
            scales.panels if excess < 1 else min(int(scales.panels * min(excess**0.5, 3) + 1), _MOST_PANELS)
        )
        forgets = of_recall.std() > _CURVED and scales.recall < _MOST_RECALL
        recall = scales.recall * (4 if forgets else 1)
        if (panels, recall) == (scales.panels, scales.recall):
            break
        watch.announce("Refining the likelihood")
        current = current.moved(current.transition.changed(panels=panels, recall=recall))
    else:
        return current.moved(current.transition, replace(current.objective, is_sample=False)), True
    if current.objective.weight > 1:
        current = current.moved(current.transition, replace(current.objective, is_sample=False))
    return current, bool(of_panels.std() < _EXACT)


def sampler(target: MomentTarget, method: str, is_mixture: bool) -> Sampler:
    """Its constants are those of the `Instrument`, and some `filtered_states`."""
    current, is_exact = _refined(_located(target, is_mixture))
    measure: Callable[[_Prepared], bias.Bias] | None = None
    if not is_exact and not watch.expired():
        watch.announce("Measuring the likelihood's bias")
        simulator = bias.Simulator(current.objective, mode(current.problem.whitening))

        def measure(at: _Prepared) -> bias.Bias:
            return simulator.bias(at.objective, at.problem.whitening, at.rate)

        current = current.moved(
            current.transition, replace(current.objective, correction=-measure(current).score)
        )
    current = replace(current, transition=current.transition.changed(rate=current.rate))
    some = current.states[:: -(-len(current.states) // _KEPT_STATES)]
    constants = current.transition.to_dataset().assign(
        xr.Dataset({"filtered_states": (("filtered_state", "filtered_component"), some)})
    )
    if method == "laplace":
        return replace(marginal.first_look(current), constants=constants)

    rows = len(target.rows.readings.dt)
    coordinates = target.coordinates(mode(current.problem.whitening))
    problem = guided_problem(current, coordinates, 0 if rows > _LONG or watch.expired() else 3)
    verdict = cache(lambda: _review(current, measure))

    def start(rng: np.random.Generator) -> tuple[Any, ...]:
        return *current.start(rng), hmc.DEFAULT_SETTINGS

    checked = replace(
        whitened_sampler(current, GuidedHmc(target.density), problem),
        start=start,
        constants=constants,
        review=lambda _: verdict(),
        warmup=_WARMUP,
        most_work=max(_WORK / (rows * current.transition.scales.panels * len(some.T)), 1000),
    )
    if rows <= _LONG:
        return checked

    passed: list[Review] = []

    def review_quadratic(draws: Draw) -> Review:
        """Only if the likelihood strays from its quadratic is it worth taking at every draw."""

        def miss(coefficients: np.ndarray) -> float:
            return (
                current.value(coefficients)
                - current.objective.prior(coefficients)[0]
                - problem.quadratic(coefficients)
            )

        if not passed:
            error, shift = accuracy.spread_and_shift(
                miss, np.asarray, np.concatenate(draws.values["coefficients"])
            )
            if not (own := accuracy.review(error, _ADVICE, lambda: checked, shift)).trusted:
                return own
            passed.append(
                verdict()._replace(likelihood_error=float(np.hypot(error, verdict().likelihood_error or 0.0)))
            )
        return passed[0]

    return replace(
        checked, kernel=GuidedHmc(target.density, False), review=review_quadratic, most_work=np.inf
    )


def _review(current: _Prepared, measure: Callable[[_Prepared], bias.Bias] | None) -> Review:
    """What is left after the correction: the curved part of the panels' error, the lanes', and the bias's own change."""
    probes = current.probes()
    of_panels, of_recall = current.errors(probes)
    covariance = bias.covariance_of(current.problem.whitening)
    if measure is None:
        error = float(np.std(of_panels + of_recall))
        return accuracy.review(error, _ADVICE, None, error / 3)
    again = measure(current)
    subtracted = -current.problem.correction
    left = again.score - subtracted
    error = float(np.sqrt(_curved(of_panels).var() + of_recall[:PROBES].var() + left @ covariance @ left))
    shift = float(np.hypot(again.shift(left), np.median(again.doubt)))
    widest = float(again.widths.max())
    note = (
        f"The normal law for a step would have moved a coefficient by up to {again.shift(subtracted):.1f} posterior "
        f"standard deviations. That was measured by simulation and subtracted, which leaves about {shift:.2f}. "
        f"The bands are too narrow by at most {max(widest - 1, 0):.0%} on that account."
    )
    verdict = accuracy.review(error, _ADVICE, None, again.shift(left))
    if widest > _MOST_WIDTH:
        message = f"The bands may be too narrow, by a factor of up to {widest:.2f}. {_ADVICE}"
        verdict = verdict._replace(warnings=(*verdict.warnings, message))
    return verdict._replace(notes=(note,))
