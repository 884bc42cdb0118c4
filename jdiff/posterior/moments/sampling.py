"""Which sampler suits a model on the moment filter.

A gradient of the filter is dear. So HMC mostly moves on a guide, and one value of the likelihood then accepts or
refuses the move. A short series, whose posterior is far from normal, takes true gradients. A very long one first
tries the guide alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jdiff.errors import ModelError
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw
from jdiff.posterior import accuracy, marginal
from jdiff.posterior.approximation import mode
from jdiff.posterior.guided import GuidedHmc, GuidedProblem, guide_miss, guided_problem
from jdiff.posterior.lessons import Lessons
from jdiff.posterior.moments import against_grid, bias, ridge
from jdiff.posterior.moments.preparation import ADVICE, FEW, Prepared, prepared, refined
from jdiff.posterior.moments.target import MomentTarget
from jdiff.posterior.rough.target import RoughTarget
from jdiff.posterior.sampler import Review, Sampler
from jdiff.posterior.whitened import WhitenedPosterior, whitened_sampler
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of
from jdiff.transitions.protocol import robust_spread

METHODS = ("marginal", "laplace")
_WARMUP = 75
_SHORT = 1500
_LONG = 40_000
"""In rows."""
_POOR = 0.8
"""The spread of a guide's error at which its curvature is measured, and no longer taken to be the expected one."""
_WORK = 4e8
"""The panels, times the state's components, that a chain may filter unasked."""
_ROWS = 8e7
"""The same in rows of one panel, for a column whose terms take most of the work."""
_GRADIENT = 6.0
"""The work of one, in values."""
_LEAST_GRADIENTS = 1500
"""If a chain may not take so many, they are no remedy for a guide that fails."""
_LEAST_ACCEPTANCE = 0.25
"""Of a guide that is kept."""
_ON_GUIDES = hmc.HMCSettings(0.92, 1.5, 24)
_ON_RIDGES = hmc.HMCSettings(0.92, 2.0, 48)
_MOST_DRAWS = 15_000
_WAYS = {"jump_rate": 1.8, "factor_sd": 2.0}
"""How many times more work the filter does if it has these parameters."""
_STRAIGHT = 0.1
"""The posterior sd of the logarithm of `memory_time` under which its ridge has no room to bend."""
_WITH_GRADIENTS = hmc.HMCSettings(0.85, 1.08, 16)
_KEPT_STATES = 2000

Verdict = Callable[[Draw], Review]
"""On the likelihood's accuracy."""


def require_method(method: str) -> None:
    if method not in (*METHODS, "moments"):
        raise ModelError(
            f"The method {method!r} cannot fit several dimensions, Memory or Averaging. Use method='marginal', or "
            "'laplace' for a first look."
        )


def sampler(target: MomentTarget, method: str, is_mixture: bool, grid: RoughTarget | None = None) -> Sampler:
    """Its constants are those of the `Instrument`, and some `filtered_states`.

    If the model can also be had on the `grid` filter, the likelihood's error is measured against that.
    """
    if grid is None:
        current, measured = prepared(target, is_mixture)
    else:
        current = against_grid.with_reference(refined(target, is_mixture)[0], grid)
    some = current.states[:: -(-len(current.states) // _KEPT_STATES)]
    constants = current.transition.to_dataset().assign(
        xr.Dataset({"filtered_states": (("filtered_state", "filtered_component"), some)})
    )
    rows = len(target.rows.readings.dt)
    panels = current.transition.scales.panels
    values = _WORK / (rows * panels * some.shape[1])
    if _may_bend(target):
        ways = np.prod([times for name, times in _WAYS.items() if name in target.priors.named])
        values = _ROWS / (rows * ways * (1 + panels) / 2)

    def reviewed_by(verdict: Verdict, current: Prepared) -> Sampler:
        if rows < _SHORT and target.inner.size > FEW and not _may_bend(target):
            return _with_gradients(current, verdict, values)
        return _guided(current, verdict, values, rows > _LONG)

    def once_corrected(better: Prepared) -> Sampler:
        return reviewed_by(against_grid.Check(better, None).review, better)

    if method == "laplace":
        chosen = marginal.first_look(current)
    elif grid is None:
        chosen = reviewed_by(lambda _: measured(), current)
    else:
        chosen = reviewed_by(against_grid.Check(current, once_corrected).review, current)
    return replace(chosen, constants=constants)


def _may_bend(target: MomentTarget) -> bool:
    """Whether a term makes the posterior so far from normal that a guide will have to learn it."""
    return not {"memory_time", "factor_sd"}.isdisjoint(target.priors.named)


def _running(current: Prepared, kernel: Any, problem: Any, settings: hmc.HMCSettings, work: float) -> Sampler:
    return replace(
        whitened_sampler(current, kernel, problem),
        start=lambda rng: (*current.start(rng), settings),
        warmup=_WARMUP,
        most_work=max(work, 1000),
    )


def _with_gradients(current: Prepared, verdict: Verdict, values: float) -> Sampler:
    """A chain may do the work of so many `values` of the likelihood."""
    problem = current.differentiable(current.transition)
    kernel = marginal.MarginalHmc(current.target.density)
    return replace(
        _running(current, kernel, problem, _WITH_GRADIENTS, values / _GRADIENT),
        start_at=partial(marginal.hmc_start, WhitenedPosterior.of(current.target), problem, _WITH_GRADIENTS),
        review=verdict,
    )


def _guided(current: Prepared, verdict: Verdict, values: float, is_long: bool) -> Sampler:
    target = current.target
    whitening = current.problem.whitening
    coordinates = target.coordinates(mode(whitening))
    guide = None
    if "memory_time" in target.priors.named:
        watch.announce("Following the memory's ridge")
        index = target.inner.size + target.priors.owners.index("memory_time")
        sd = bias.covariance_of(whitening)[index, index] ** 0.5
        may_bend = sd * target.priors.width("memory_time") > _STRAIGHT
        if may_bend and (found := ridge.follow(current.objective, whitening, coordinates, index, sd)):
            current = replace(current, problem=current.problem._replace(whitening=found[0]))
            guide = found[1]
    pairs = 0 if is_long or watch.expired() else 3 if len(current.objective.chunks) == 1 else 1.5
    measures = False
    if guide is None and not watch.expired():
        miss = guide_miss(current, guided_problem(current, coordinates, 0))
        if robust_spread(np.array(each_of(miss, current.probes()))) > _POOR:
            watch.announce("Measuring the likelihood's curvature")
            current = replace(current, objective=current.on_all_rows(True))
            measures = True
    problem = guided_problem(current, coordinates, pairs, guide, measures)
    if _may_bend(target) and not is_long:
        running = _running(current, GuidedHmc(target.density), problem, _ON_RIDGES, values)
        sampler = replace(running, review=verdict, most_draws=_MOST_DRAWS)
        information = current.objective.slopes(mode(whitening)).information
        return Lessons(current, information, len(target.priors.centre), _ON_RIDGES, sampler.review).given_to(
            sampler
        )

    def review(draws: Draw) -> Review:
        is_poor = draws.stats["acceptance_rate"].mean() < _LEAST_ACCEPTANCE
        if is_poor and values > _GRADIENT * _LEAST_GRADIENTS:
            return verdict(draws)._replace(retry=lambda: _with_gradients(current, verdict, values))
        return verdict(draws)

    checked = replace(
        _running(current, GuidedHmc(target.density), problem, _ON_GUIDES, values), review=review
    )
    return _unchecked(current, verdict, problem, checked) if is_long else checked


def _unchecked(current: Prepared, verdict: Verdict, problem: GuidedProblem, checked: Sampler) -> Sampler:
    """On the guide alone. It gives way to the `checked` sampler if the likelihood strays from that among the
    draws."""
    passed: list[Review] = []

    miss = guide_miss(current, problem)

    def review(draws: Draw) -> Review:
        if not passed:
            error, shift = accuracy.spread_and_shift(
                miss, np.asarray, np.concatenate(draws.values["coefficients"])
            )
            if not (own := accuracy.review(error, ADVICE, lambda: checked, shift)).trusted:
                return own
            other = verdict(draws)
            passed.append(
                other._replace(likelihood_error=float(np.hypot(error, other.likelihood_error or 0.0)))
            )
        return passed[0]

    return replace(checked, kernel=GuidedHmc(current.target.density, False), review=review, most_work=np.inf)
