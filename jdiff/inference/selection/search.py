"""The search: add the feature that gains most, drop any that no longer pays, and stop when no gain is clear."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdiff.data.checks import near_repeat_advice
from jdiff.data.observations import Observations
from jdiff.errors import JdiffError, ModelError
from jdiff.inference.selection import features as named
from jdiff.inference.selection import pilot_fit, proposals
from jdiff.inference.selection.features import MEMORY, NOISE, Feature, Features
from jdiff.inference.selection.pilot_fit import Column, Pilot
from jdiff.inference.selection.surrogate import Surrogate, SurrogateFitter
from jdiff.io.reader import logarithm
from jdiff.models.base import Model
from jdiff.posterior.effects import layout
from jdiff.results import selection
from jdiff.results.fit import Fit
from jdiff.runtime import watch
from jdiff.sde.walls import NO_WALLS
from jdiff.terms import Averaging, Covariate, Jumps, Outliers, Rounding, Seasonal, StochasticVolatility, lists

_CLEAR, _CLEAR_EACH = 4.0, 0.0015
"""The gain in score that a further feature needs: the first, plus the second for each step. In a long series nearly
any feature gains something."""
_NEARLY = 7.0
"""A hidden force can imitate a season, a trend or noise. Those say more, so they may score so much less."""
_MOST_WORK = 100_000
"""A hidden factor or force is joined by other terms only while the rows, times the factors in `_WORK`, stay under
this. It trades the final fit's time against terms that are left out."""
_WORK = {
    StochasticVolatility.kind: 2.5,
    Jumps.kind: 2.0,
    Outliers.kind: 1.3,
    Seasonal.kind: 1.5,
    Averaging.kind: 1.3,
}
"""About how much each kind of term multiplies the work of a fit."""
_OVER_WALLS = 0.02
"""What terms must gain at each step to be worth fitting without the reflecting ends that were found."""
_LEAST_STEPS = 40
"""With fewer steps no term is tried: a surrogate has about ten parameters before it has any feature."""
_MOST_STEPS, _STRETCHES, _MOST_GROUPS = 24_000, 4, 40
"""Surrogates see no more steps, in so many stretches from all over the series, and no more groups."""
_MOST_ROUNDS = 10
"""The most features that are added, one in each round."""
_MOST_SEASONS = 2
"""The most periods in one model, such as a day and a year."""
_SAME_PERIOD = 0.02
"""Periods that differ by a smaller share are the same season, estimated twice."""


class Candidate(NamedTuple):
    data: Observations
    model: Model
    options: str
    """The flags that it has, besides those that the user gave."""
    method: str


class Choice(NamedTuple):
    candidates: list[Candidate]
    """The best, and then ever simpler ones in case it cannot be fitted."""
    rows: list[selection.SelectionRow]
    notes: tuple[str, ...] = ()

    def table(self, chosen: Candidate) -> pd.DataFrame:
        return selection.table(self.rows, chosen.options)


def require_method(method: str) -> None:
    if method not in ("", *layout.METHODS):
        raise ModelError(
            f"The method {method!r} suits only some of the models that terms='auto' (--auto) chooses from. Leave out "
            "the method, or leave out auto."
        )


def choose(
    data: Observations, model: Model, method: str, quick_fit: Callable[[Observations, Model], Fit]
) -> Choice:
    """Among the models that add to the given one, and that `method` can fit. No random number has a say.

    An empty `method` stands for whichever suits the winner.
    """
    given = replace(model, terms=lists.without_auto(model.terms))  # type: ignore[type-var]
    usual = method or given.methods[0]
    plain = _candidate(data, given, "", method)
    if data.linked.sum() < _LEAST_STEPS:
        return Choice([plain], [selection.SelectionRow("", 0.0)], (selection.TOO_SHORT,))
    # So short a step would decide the choice by itself, and stall the winner's fit.
    if advice := near_repeat_advice(data):
        return Choice([plain], [selection.SelectionRow("", 0.0)], (f"No term was tried. {advice}",))
    is_logged = given.suits_any_scale and pilot_fit.suits_logarithm(data)
    scaled = logarithm(data) if is_logged else data
    watch.announce("Choosing terms: a pilot fit")
    pilot = pilot_fit.fit_pilot(scaled, given, quick_fit)
    search = _Search(scaled, given, usual, pilot)
    path = search.run()
    rows = list(search.rows.values())
    notes = (selection.CUT_SHORT,) * watch.current().has_cut
    if search.too_slow is not None:
        notes += (selection.TOO_SLOW.format(named.flags(search.too_slow)),)

    if given.suits_any_scale and pilot.walls != NO_WALLS and not is_logged:
        # The flag takes the file's own units, so for logged values it is left to the fit to find the ends again.
        if not data.source.is_logged:
            options = "--support " + " ".join(repr(float(end)) for end in pilot.walls)
            walled = replace(given, support=pilot.walls)  # type: ignore[type-var]
            plain = plain._replace(model=walled, options=options)
            rows[0] = rows[0]._replace(options=options)
        if search.score(path[-1]) - search.score(path[0]) < _OVER_WALLS * search.steps:
            path = path[:1]
        else:
            notes += (selection.WITHOUT_WALLS,)
    candidates = [
        _candidate(data, named.model_with(given, one), named.flags(one), method) for one in path[:0:-1]
    ]
    # A spline suits any scale, and so does a factor on it. Other terms add to the values.
    if is_logged and any(feature.kind != StochasticVolatility.kind for feature in path[-1]):
        candidates = [one._replace(data=scaled, options=f"--log {one.options}") for one in candidates]
        rows = [rows[0], *(row._replace(options=f"--log {row.options}") for row in rows[1:])]
        notes += (selection.LOGGED,)
    return Choice([*candidates, plain], rows, notes)


def _candidate(data: Observations, model: Model, options: str, method: str) -> Candidate:
    return Candidate(data, model, options, method or model.methods[0])


@dataclass
class _Search:
    data: Observations
    given: Model
    method: str
    pilot: Pilot
    rows: dict[Features, selection.SelectionRow] = field(default_factory=dict)
    too_slow: Features | None = None
    """What would have been better than the winner, had it been quick enough to fit."""
    _surrogates: dict[Features, list[Surrogate]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._fitters = [SurrogateFitter(_sample(column)) for column in self.pilot.columns]
        # The pilot fit has taken in all that the user gave, unless that is noise.
        lacks_noise = self.given.noise is not None and not pilot_fit.takes_noise(self.given)
        self._always = frozenset([Feature(NOISE, "", self.given.noise)] * lacks_noise)

    @property
    def steps(self) -> int:
        return sum(len(fitter.column.scores) for fitter in self._fitters)

    def score(self, features: Features) -> float:
        """It is NaN if their surrogate could not be fitted."""
        return (
            sum(surrogate.score for surrogate in self._surrogates[features])
            if self._surrogates[features]
            else np.nan
        )

    def run(self) -> list[Features]:
        """Each set of features that was the best so far, from the empty one on."""
        path: list[Features] = [frozenset()]
        if not self._try(path[0], None):
            return path
        clear = _CLEAR + _CLEAR_EACH * self.steps
        offered = proposals.standing(self.data, self.pilot)
        if self.pilot.is_adequate:
            # Misfits would have shown all else, but they do not look at covariates.
            offered = [feature for feature in offered if feature.kind == Covariate.kind]
        for _ in range(_MOST_ROUNDS):
            current = path[-1]
            if len(path) > 1 or not self.pilot.is_adequate:
                offered += [one for one in self._seasons(current) if self._is_new(one, offered)]
            larger = [named.joined(current, one) for one in offered if one not in current]
            larger = [one for one in larger if one not in path and self._is_possible(one)]
            best = self._best([one for one in larger if self._is_affordable(one)], current)
            if best is None or self.score(best) < self.score(current) + clear * (len(best) > len(current)):
                expensive = self._best([one for one in larger if not self._is_affordable(one)], current)
                self.too_slow = (
                    expensive if expensive and self.score(expensive) > self.score(current) + clear else None
                )
                break
            path.append(best)
            if (simpler := self._simpler(best, current, offered, clear)) is not None and simpler not in path:
                path.append(simpler)
        return path

    def _simpler(
        self, best: Features, before: Features, offered: list[Feature], clear: float
    ) -> Features | None:
        """`best` without a feature from `before` that no longer pays, or with a plainer one for its memory."""
        fewer = [best - {one} for one in sorted(best & before, key=str)]
        imitated = [one for one in offered if one not in best and _is_imitated(one)] * (MEMORY in best)
        swapped = [named.joined(best - {MEMORY}, one) for one in imitated]
        for candidates, allowed in ((fewer, clear), (swapped, _NEARLY)):
            found = self._best(
                [one for one in candidates if self._is_possible(one) and self._is_affordable(one)], best
            )
            if found is not None and self.score(found) > self.score(best) - allowed:
                return found
        return None

    def _best(self, candidates: list[Features], near: Features) -> Features | None:
        tried = [one for one in candidates if not watch.expired() and self._try(one, near)]
        return max(tried, key=self.score, default=None)

    def _try(self, features: Features, near: Features | None) -> bool:
        """Fit their surrogate, and say whether that gave a score."""
        if features not in self._surrogates:
            watch.announce(f"Choosing terms: {len(self.rows)} tried, now {named.flags(features) or 'none'}")
            nearby = [None] * len(self._fitters) if near is None else self._surrogates[near]
            self._surrogates[features] = []
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                self._surrogates[features] = [
                    fitter.fit(features | self._always, one)
                    for fitter, one in zip(self._fitters, nearby, strict=True)
                ]
            score = self.score(features)
            self.rows[features] = selection.SelectionRow(
                named.flags(features),
                score - self.score(frozenset()),
                None if near is None else named.flags(near),
                np.nan if near is None else score - self.score(near),
            )
        return bool(np.isfinite(self.score(features)))

    def _seasons(self, features: Features) -> list[Feature]:
        found = []
        for fitter, surrogate in zip(self._fitters, self._surrogates[features], strict=True):
            found += proposals.seasons(fitter.column, np.nan_to_num(surrogate.sizes.standardised))
        return list(dict.fromkeys(found))

    def _is_new(self, season: Feature, offered: list[Feature]) -> bool:
        def frequency(feature: Feature) -> float:
            return Seasonal(feature.argument).frequency(self.data.clock)

        known = [frequency(one) for one in offered if (one.kind, one.part) == (season.kind, season.part)]
        return all(abs(frequency(season) / other - 1) > _SAME_PERIOD for other in known)

    def _is_affordable(self, features: Features) -> bool:
        terms = named.model_with(self.given, features).terms
        work = len(self.data) * np.prod([_WORK.get(kind, 1.0) for kind in {term.kind for term in terms}])
        outline = lists.template(terms)
        is_filtered = outline.forces or outline.factor is not None or lists.averages(terms)
        return not is_filtered or len(terms) == 1 or bool(work <= _MOST_WORK)

    def _is_possible(self, features: Features) -> bool:
        """Whether the model takes them, the method can fit them, and the user has not had a say on their kinds."""
        given = self.given
        taken = {term.kind for term in given.terms} | ({NOISE} if given.noise else set())
        periods = {feature.argument for feature in features if feature.kind == Seasonal.kind}
        if any(feature.kind in taken for feature in features) or len(periods) > _MOST_SEASONS:
            return False
        try:
            model = named.model_with(given, features)
            for term in lists.effects(model.terms):
                term.basis(self.data)
        except JdiffError:
            return False
        seasons = [term for term in model.terms[len(given.terms) :] if isinstance(term, Seasonal)]
        return all(
            term.on == "volatility" or proposals.is_seen_all_round(term, self.data) for term in seasons
        )


def _is_imitated(feature: Feature) -> bool:
    return feature.part == "drift" or feature.kind in (NOISE, Averaging.kind, Rounding.kind)


def _sample(column: Column) -> Column:
    steps = np.arange(len(column.scores))
    if column.data.groups is not None:
        groups = column.data.groups[column.ends]
        steps = steps[np.isin(groups, np.unique(groups)[:_MOST_GROUPS])]
    if len(steps) > _MOST_STEPS:
        length = _MOST_STEPS // _STRETCHES
        firsts = np.linspace(0, len(steps) - length, _STRETCHES).astype(int)
        steps = steps[(firsts[:, None] + np.arange(length)).ravel()]
    return column if len(steps) == len(column.scores) else column.select(steps)
