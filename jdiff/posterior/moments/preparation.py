"""A posterior on the moment filter: find the mode, refine, subtract the bias, and judge the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from jdiff.posterior import accuracy
from jdiff.posterior.approximation import (
    PROBES,
    Approximation,
    WhitenedProblem,
    Whitening,
    host_objective,
    mode,
)
from jdiff.posterior.moments import bias
from jdiff.posterior.moments.instrument import Instrument
from jdiff.posterior.moments.scoring import Scoring, with_series
from jdiff.posterior.moments.target import MomentTarget
from jdiff.posterior.rough.density import Arrays
from jdiff.posterior.sampler import Review
from jdiff.posterior.whitening import Hierarchical
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of
from jdiff.transitions.moments import propagation
from jdiff.transitions.moments.series import FixedWork

_MOST_PANELS = 32
_MOST_RECALL = 1024
_CURVED = 0.07
"""The spread of an error across the posterior that is left alone, if no correction makes up for it."""
_FORGOTTEN = 0.12
"""The same for the error of a short recall."""
_STRAIGHT = 2.0
"""The same for an error that the simulation measures and subtracts."""
_SETTLED = 0.12
"""The same for a bias that has not been subtracted."""
_MOST_CORRECTIONS = 3
_EXACT = 1e-4
"""An error so small shows that the equation is linear."""
_MOST_WIDTH = 1.25
_SD = "posterior standard deviations"
_UNNOTICED = 0.05
"""A correction too small to mention, in those."""
_HYPER_SPREAD = 0.4
_HEADROOM = 2.0
_ELSEWHERE = 20.0
"""How much faster than at the mode an equation may be among the draws, and where a user evaluates its density."""
_HOPELESS = -1e12
FEW = 12
"""Coefficients. With so few, values are the quicker way to a gradient, and a quadratic is a good guide."""
ADVICE = (
    "Within one step the equation bends too much for a normal law to describe where it ends. Observe more often, or "
    "see the fit's misfits for a term that would explain the large steps."
)


@dataclass(frozen=True)
class Prepared(Approximation):
    """Its `transition` is an `Instrument`, and its `objective` a `Scoring`."""

    target: MomentTarget
    transition: Any
    objective: Scoring

    def value(self, coefficients: np.ndarray) -> float:
        return self.objective.value(coefficients)

    def whole_problem(self) -> WhitenedProblem:
        return self.differentiable(self.transition.thorough(self.target.rows.readings), _ELSEWHERE)

    def differentiable(self, instrument: Instrument, headroom: float = _HEADROOM) -> WhitenedProblem:
        """With loops of a fixed length, which suit an equation of up to `headroom` times the rate at the mode."""
        scales = instrument.scales
        series = instrument.series(self.target.rows.readings)[0]
        longest = self.rate * series.slots.dt.max() / scales.panels
        work = FixedWork(scales.panels, propagation.doublings_for(headroom * longest))
        return self.problem._replace(arrays=with_series(self.problem.arrays, series._replace(work=work)))

    def on_all_rows(self, differentiates: bool) -> Scoring:
        whole = replace(self.objective, is_sample=False)
        if not differentiates or whole.differentiated is not None:
            return whole
        arrays = self.differentiable(self.transition).arrays
        return replace(whole, differentiated=host_objective(self.target.density, arrays))

    @classmethod
    def of(
        cls, target: MomentTarget, instrument: Instrument, scoring: Scoring, whitening: Whitening
    ) -> "Prepared":
        correction = np.zeros(len(mode(whitening))) if scoring.correction is None else scoring.correction
        problem = WhitenedProblem(scoring.arrays, whitening, correction)
        return cls(target, instrument, problem, scoring, scoring.value)

    def on(self, instrument: Instrument, is_shifted: bool = False) -> Scoring:
        return self.objective.on(instrument.series(self.target.rows.readings, is_shifted)[0])

    def moved(self, instrument: Instrument, scoring: Scoring | None = None) -> "Prepared":
        """With the mode found again."""
        scoring = scoring or self.on(instrument)
        previous = self.problem.whitening
        if (
            isinstance(previous, Hierarchical)
            and (growth := len(scoring.chunks) / len(self.objective.chunks)) > 1
        ):
            # The search starts with the last curvature, which was that of fewer rows.
            centre = mode(previous)
            linear = previous.linear + (growth - 1) * previous.hessian @ centre
            previous = previous._replace(hessian=growth * previous.hessian, linear=linear)
        return self.of(self.target, instrument, scoring, self.target.whiten(scoring, previous))

    def probes(self, draws: np.ndarray | None = None) -> np.ndarray:
        """Laplace's approximation overstates the hyperparameters' upper tails, where a field can be wild."""
        whitening = self.problem.whitening
        positions = np.random.default_rng(0).standard_normal((PROBES, whitening.size))
        positions[:, len(mode(whitening)) :] *= _HYPER_SPREAD
        return super().probes(np.array([whitening.constrain(z).coefficients for z in positions]))

    def errors(self, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At `probes`: what twice the panels change, and what the lanes' short recall is estimated to."""
        instrument = self.transition
        finer = self.on(instrument.changed(panels=2 * instrument.scales.panels))
        of_panels = _differences(finer, self.objective, probes)
        if instrument.scales.recall == 1:
            return of_panels, 0 * of_panels
        # Only all the chunks together hold the same rows in both layouts. The probes of a sample lie so much wider.
        shifted, whole = (
            replace(one, is_sample=False) for one in (self.on(instrument, True), self.objective)
        )
        return of_panels, _differences(shifted, whole, probes) * len(self.objective.chunks) / len(
            whole.chunks
        ) / 2**0.5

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


def _differences(one: Scoring, other: Scoring, probes: np.ndarray) -> np.ndarray:
    """Of their log-likelihoods, which may be `-inf`."""
    first, second = (np.maximum(each_of(own.log_likelihood, probes), _HOPELESS) for own in (one, other))
    return first - second


def _spread(errors: np.ndarray) -> float:
    """Their standard deviation, without the one probe that lies furthest out, where no posterior may go."""
    return float(errors[np.argsort(abs(errors - np.median(errors)))[:-1]].std())


def _curved(errors: np.ndarray) -> np.ndarray:
    """The part of `errors` that mirrored probes share."""
    return (errors[: len(errors) // 2] + errors[len(errors) // 2 :]) / 2


def _located(target: MomentTarget, is_mixture: bool) -> Prepared:
    """At the mode of a sample of the rows."""
    watch.announce("Finding the mode")
    instrument = target.transition
    arrays = Arrays(target.inner.around(instrument.series(target.rows.readings)[0]), target.priors)
    scoring = replace(Scoring.of(target.density, arrays, is_mixture), is_sample=True)
    current = Prepared.of(target, instrument, scoring, target.first_whitening(scoring))
    if target.hidden:
        # Each lane starts from a guess at the hidden components, whose size is known only now.
        hidden = np.isin(np.arange(len(instrument.extent.size)), target.hidden)
        states = current.states
        instrument = instrument.changed(
            state_centre=np.where(hidden, states.mean(0), instrument.extent.centre),
            state_size=np.where(hidden & (states.std(0) > 0), 1.5 * states.std(0), instrument.extent.size),
        )
    return current.moved(instrument)


def refined(target: MomentTarget, is_mixture: bool) -> tuple[Prepared, bool]:
    """With enough panels and recall, at the mode of all rows. Also whether the equation has proved to be linear."""
    current = _located(target, is_mixture)
    while not watch.expired():
        watch.announce("Checking the likelihood")
        scales = current.transition.scales
        of_panels, of_recall = current.errors(current.probes())
        excess = max(_spread(of_panels) / _STRAIGHT, _spread(_curved(of_panels)) / _CURVED)
        panels = (
            scales.panels if excess < 1 else min(int(scales.panels * min(excess**0.5, 3) + 1), _MOST_PANELS)
        )
        forgets = _spread(of_recall) > _FORGOTTEN and scales.recall < _MOST_RECALL
        recall = scales.recall * (4 if forgets else 1)
        if (panels, recall) == (scales.panels, scales.recall):
            break
        watch.announce("Refining the likelihood")
        current = current.moved(current.transition.changed(panels=panels, recall=recall))
    else:
        return current.moved(current.transition, current.on_all_rows(False)), True
    if len(current.objective.arrays.likelihood.counts) > 1:
        current = current.moved(current.transition, current.on_all_rows(current.target.inner.size > FEW))
    return current, bool(of_panels.std() < _EXACT)


def prepared(target: MomentTarget, is_mixture: bool) -> tuple[Prepared, Callable[[], Review]]:
    """At its mode, with its bias subtracted. Also what measures the error that is left."""
    current, is_exact = refined(target, is_mixture)
    found = None
    if not is_exact and not watch.expired():
        watch.announce("Measuring the likelihood's bias")
        simulator = bias.Simulator(current.objective, mode(current.problem.whitening), current.rate)
        # The bias changes a little with the mode, so it is measured again wherever a correction has moved that far.
        for corrections_left in range(_MOST_CORRECTIONS, -1, -1):
            found = simulator.bias(current.objective, current.problem.whitening)
            if (
                found.spread(found.score + current.problem.correction) < _SETTLED
                or not corrections_left
                or watch.expired()
            ):
                break
            current = current.moved(current.transition, replace(current.objective, correction=-found.score))
    current = replace(current, transition=current.transition.changed(rate=current.rate))
    return current, cache(partial(_review, current, found))


def _review(current: Prepared, again: bias.Bias | None) -> Review:
    """What is left: the curved part of the panels' error, the lanes' error, and how far the bias has changed."""
    of_panels, of_recall = current.errors(current.probes())
    # An error with some standard deviation moves no posterior mean by more than so many of its own.
    rest = float(np.hypot(_spread(of_panels if again is None else _curved(of_panels)), _spread(of_recall)))
    if again is None:
        return accuracy.review(rest, ADVICE, None, rest)
    subtracted = -np.asarray(current.problem.correction)
    left = again.score - subtracted
    error = float(np.hypot(rest, again.spread(left)))
    shift = float(np.hypot(again.shift(left), rest))
    widest = float(again.widths.max())
    removed = again.shift(subtracted)
    remaining = np.hypot(shift, np.median(again.doubt))
    if removed < _UNNOTICED:
        note = f"By simulation, the likelihood's error moves a coefficient by about {remaining:.2f} {_SD}."
    else:
        note = (
            f"The normal law for a step would have moved a coefficient by up to {removed:.1f} {_SD}. That was "
            f"measured by simulation and subtracted, which leaves about {remaining:.2f}."
        )
    if widest > 1.01:
        note += f" The normal law makes the bands too narrow by at most {widest - 1:.0%}."
    verdict = accuracy.review(error, ADVICE, None, shift)
    if widest > _MOST_WIDTH:
        message = f"The bands may be too narrow, by a factor of up to {widest:.2f}. {ADVICE}"
        verdict = verdict._replace(warnings=(*verdict.warnings, message))
    return verdict._replace(notes=(note,))
