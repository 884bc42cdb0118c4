"""The posterior's modes, and the one check of the likelihood's accuracy around them.

The reference likelihood is a finer filter, less the slope that its error shows under simulation (see `bias`). The
sampler's is the coarser filter, tilted to have the reference's slope. Importance weights make up for the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jdiff.inference.filtered import bias
from jdiff.inference.filtered.bias import Bias
from jdiff.inference.filtered.local_mode import Mode
from jdiff.likelihoods.protocol import robust_spread
from jdiff.posterior import accuracy
from jdiff.posterior.filtered.target import FilteredTarget, finer
from jdiff.posterior.laplace import Objective
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of

LIGHT = 0.5
"""The spread of an error that importance weights correct cheaply: they keep `exp(-spread^2)` of the draws."""
_EXACT = 0.01
"""An error so small shows that the equation is linear."""
_SPARED = 0.6
"""The share of the tolerable error that may be left in the aspects that are not refined."""
_STEEP = 8.0
"""A tilt of more posterior standard deviations moves the mode to where the error was not measured."""
_SETTLED = 3.0
"""The same for a change in the tilt, beyond which it is measured again."""
_MOST_TILTS = 10
_MIXED = 3
"""The last rounds that the next tilt is found from, if they have not settled."""
_MOST_ANCHORINGS = 3
_FAR_FROM_NORMAL = 0.7
"""The spread of a bias that is too large to be the simulation's noise, and that a grid is then taken for."""
_RUNAWAY = (10.0, 3.0)
"""A mode has run away if it moves by the first, plus the second times the spread of the tilt that moves it. In a
normal posterior it would move by that spread, but the prior's scales are learned anew as well."""
_NUDGE = 0.1
"""In posterior standard deviations, for the slope of the error."""
_NEGLIGIBLE = 6.0
"""A mode whose log-evidence is lower by so much has a quarter of a per cent of the posterior."""
_APART = 4.0
"""Modes that are fewer standard deviations apart are one."""


class CheckedModes(NamedTuple):
    """A target with its modes, the likeliest first."""

    target: FilteredTarget
    modes: list[Mode]
    reference: FilteredTarget

    def error(self, coefficients: np.ndarray, peak: Mode, own: float | None = None) -> float:
        """The reference's log-likelihood less the sampler's. `own` is the filter's density, if that is known."""
        own = self.target.objective(coefficients)[0] if own is None else own
        return self.reference.value(coefficients) - own - peak.offset - peak.tilts.each(coefficients)[0]


def tilted(objective: Objective, tilt: np.ndarray) -> Objective:
    def with_tilt(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(coefficients)
        return value + tilt @ coefficients, slope + tilt

    return with_tilt


def found_again(target: FilteredTarget, peak: Mode, furthest: float = np.inf) -> Mode:
    """The search stops so many posterior standard deviations from where it starts."""
    objective = tilted(target.objective, peak.tilt)

    def nearby(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(coefficients)
        return (value if furthest == np.inf or peak.distance(coefficients) < furthest else -np.inf), slope

    return replace(peak, whitening=target.inner.whiten(nearby, peak.whitening, updates=True))


def distinct(target: FilteredTarget, modes: Sequence[Mode]) -> list[Mode]:
    """Those that matter, the likeliest first, by Laplace's evidence.

    A force and a state that have changed places can fit exactly as well, and default priors must not decide between
    them. So if the target `is_impartial`, each mode is favoured until its weight is its typical likelihood.
    """

    def evidence(peak: Mode) -> float:
        point = peak.whitening.constrain(np.zeros(peak.whitening.size))
        value = target.objective(peak.centre)[0] + peak.offset
        return np.nan_to_num(value + point.log_weight + peak.log_volume + peak.favour, nan=-np.inf)

    def is_apart(one: Mode, other: Mode) -> bool:
        return all(
            np.max(abs(one.centre - other.centre) / np.linalg.norm(own.root, axis=1)) > _APART / 2
            and max(own.distance(one.centre), own.distance(other.centre)) > _APART
            for own in (one, other)
        )

    if len(modes) == 1:
        return [replace(modes[0], favour=0.0)]
    if target.is_impartial:
        typical = [np.median([target.log_likelihood(probe) for probe in peak.probes]) for peak in modes]
        favours = [
            own + peak.offset + peak.favour - evidence(peak) for own, peak in zip(typical, modes, strict=True)
        ]
        modes = [replace(peak, favour=own - favours[0]) for peak, own in zip(modes, favours, strict=True)]
    best, *others = sorted(modes, key=evidence, reverse=True)
    rivals = [
        peak for peak in others if evidence(peak) > evidence(best) - _NEGLIGIBLE and is_apart(best, peak)
    ]
    return [best, *rivals[:1]]


def _excess(errors: np.ndarray) -> float:
    """How many times too large the errors at mirrored probes are, for a tilt and weights to correct them."""
    first, mirrored = np.split(np.nan_to_num(errors, nan=1e9, posinf=1e9, neginf=-1e9), 2)
    return float(
        max(robust_spread((first + mirrored) / 2) / LIGHT, np.median(abs(first - mirrored)) / 2 / _STEEP)
    )


# Where both filters fail at a probe, the error is NaN, which `excess` expects.
@np.errstate(invalid="ignore")
def refined(
    target: FilteredTarget, probes: np.ndarray, excess: Callable[[np.ndarray], float]
) -> FilteredTarget | None:
    """Finer in the aspects that carry most of the error at `probes`, since each multiplies the cost.

    `excess` says how many times too large some errors are.
    """
    watch.announce("Refining the likelihood")

    def at_probes(own: FilteredTarget) -> np.ndarray:
        return np.array(each_of(own.value, probes))

    base = np.array([value for value, _ in each_of(target.objective, probes)])
    each = {}
    if target.has_doublings:
        own, base = base, at_probes(replace(target.finer([]), passes=1))
        each["rate"] = excess(base - own)
    if target.forgets:
        own, base = base, at_probes(target.finer([]))
        each["overlap"] = excess(base - own)
    each |= {name: excess(at_probes(target.finer([name])) - base) for name in target.refinable}
    if not sum(each.values()) > 0:
        return None
    order = sorted(each, key=each.__getitem__)
    spared = int(np.sum(np.cumsum([each[name] for name in order[:-1]]) < _SPARED))
    worst = order[spared:]
    better = target.at(finer(target.scales, [name for name in worst if name != "rate"]))
    return better.quicker() if "rate" in worst else better


def _anchored(target: FilteredTarget, modes: Sequence[Mode]) -> tuple[FilteredTarget, Sequence[Mode]]:
    """With its blocks' starts, and the modes where those have moved them."""
    for _ in range(_MOST_ANCHORINGS * target.forgets):
        if watch.expired():
            break
        before = [target.objective(peak.centre)[1] for peak in modes]
        target = target.anchored([(peak.centre, peak.root) for peak in modes])
        moves = [
            peak.spread(target.objective(peak.centre)[1] - slope)
            for peak, slope in zip(modes, before, strict=True)
        ]
        modes = [
            found_again(target, peak) if move > LIGHT else peak
            for peak, move in zip(modes, moves, strict=True)
        ]
        if not max(moves) > _SETTLED:
            break
    return target, modes


def prepared(target: FilteredTarget, modes: Sequence[Mode]) -> CheckedModes:
    """On the cheapest filter that is accurate around the best of the `modes`, which are the target's own."""
    is_exact = False
    reference = target.finer()
    while not watch.expired():
        watch.announce("Checking the likelihood")
        target, modes = _anchored(target, modes)
        reference = target.finer()
        probes = modes[0].probes
        own = np.array([value for value, _ in each_of(target.objective, probes)])
        errors = np.array(each_of(reference.value, probes)) - own
        is_exact = target.rows.model.is_normal and not target.scales.cells and np.ptp(errors) < _EXACT
        if _excess(errors) < 1 or (better := refined(target, probes, _excess)) is None:
            break
        target, reference = better, better.finer()
        modes = [found_again(target, peak) for peak in modes]
    if is_exact:
        return CheckedModes(target, distinct(target, modes), reference)
    on_grid = target.on_grid(modes[0].centre)
    tilted_modes = [_with_tilt(target, reference, peak, 1 if on_grid else _MOST_TILTS) for peak in modes]
    best = tilted_modes[0]
    if on_grid and (best.unsettled or (best.bias and best.spread(best.bias.score) > _FAR_FROM_NORMAL)):
        watch.announce("Refining the likelihood")
        return prepared(on_grid, [found_again(on_grid, peak) for peak in modes])
    modes = tilted_modes
    return CheckedModes(target, distinct(target, modes), reference)


def _is_far(peak: Mode, slope: np.ndarray, found: Bias) -> bool:
    """Whether the tilt surely changes by so much that it must be measured again."""
    return peak.spread(slope - found.score - peak.tilt) > _SETTLED + found.uncertainty


def _mixed(tried: Sequence[tuple[np.ndarray, np.ndarray]], root: np.ndarray) -> np.ndarray:
    """The tilt that would reproduce itself (Anderson, 1965). Each pair is one as used, and then as measured."""
    used, measured = np.swapaxes(tried, 0, 1)
    changes = (measured - used) @ root
    shares = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1])[0]
    return measured[-1] - shares @ (measured[-1] - measured[:-1])


def _with_tilt(target: FilteredTarget, reference: FilteredTarget, peak: Mode, rounds: int) -> Mode:
    """With the slope of the error of `target` made up for."""

    def error(coefficients: np.ndarray) -> float:
        return reference.value(coefficients) - target.objective(coefficients)[0]

    tried: list[tuple[np.ndarray, np.ndarray]] = []
    first_change = np.inf
    for _ in range(rounds):
        if watch.expired():
            break
        watch.announce("Measuring the likelihood's bias")
        level = error(peak.centre)
        rises = np.array(each_of(error, peak.centre + _NUDGE * peak.root.T)) - level
        slope = np.linalg.solve(peak.root.T, np.nan_to_num(rises, posinf=0.0, neginf=0.0) / _NUDGE)
        # So slight a slope needs no tilt, and beyond where it was measured one could do harm.
        slope *= peak.spread(slope) > accuracy.TOLERANCE
        # A finer grid shows every error of a grid.
        is_far = partial(_is_far, peak, slope)
        found = None if target.scales.cells else bias.measured(target, peak.centre, peak.root, -slope, is_far)
        tilt = slope if found is None else slope - found.score
        change = peak.spread(tilt - peak.tilt)
        tried.append((peak.tilt, tilt))
        if found is not None and change > _SETTLED and len(tried) >= _MIXED:
            tilt = _mixed(tried[-_MIXED:], peak.root)
            found = found._replace(score=slope - tilt)
        moved = replace(peak, tilt=tilt, offset=level, bias=found, unsettled=0.0)
        limit = _RUNAWAY[0] + _RUNAWAY[1] * change
        if change > LIGHT:
            moved = found_again(target, moved, 1.3 * limit)
            moved = replace(moved, offset=level + slope @ (moved.centre - peak.centre))
        # Where the likelihood levels off, a tilt would run away.
        if not change < first_change or peak.distance(moved.centre) > limit:
            return replace(peak, unsettled=change)
        if change < _SETTLED:
            return moved
        peak = replace(moved, unsettled=change)
        first_change = change if len(tried) == 1 else first_change
    return peak
