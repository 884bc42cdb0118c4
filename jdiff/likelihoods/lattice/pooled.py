"""The default transition density: the steps pooled on one lattice, or on a few.

One even grid suits most series. But a few long gaps, a far excursion or a cluster of values can carry nearly all of
its error, and refining for their sake would slow every step down. So the error is traced to the steps that carry it,
and those get a lattice of their own whenever that is cheaper.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from jdiff.likelihoods.lattice import summed
from jdiff.likelihoods.lattice.ladder import SHORT, is_even
from jdiff.likelihoods.lattice.summed import Lattice, LatticeLayout
from jdiff.likelihoods.protocol import shortfall
from jdiff.likelihoods.resolution import RESOLUTIONS, Resolution
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime import watch
from jdiff.sde.equation import EquationAtPoints
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.walls import NO_WALLS, Walls

_MOST_PARTS = 3
"""Lattices in one density. Each adds to the time of compiling and to that of every gradient."""
_MOST_TRACED = 200_000
"""The errors of more steps than this are not traced one by one, since that would take longer than sampling."""
_NODES = (56, 72, 88, 112, 144, 176, 224, 288, 352)
"""At each level: those of `RESOLUTIONS`, with one between each two. Each level about doubles a matrix product's
work."""
_MOST_ADDED = 160
"""The most nodes that a reference has beyond those of the lattice it checks. Its work grows as their cube."""
_ROUND = 2.0
"""What another round of refinement costs, spread over the gradients of a fit, in the units of `_cost`."""
_GAIN = 0.4
"""A change that adds no nodes is worth making only if it leaves less than this share of the error. Rounds of
refinement are few, and a smaller gain would use one up."""
_NARROWER = 0.6
"""Steps get a grid of their own for its fineness only if its spacing is under this share of the common one. That is
about what two more levels would give."""
_WIDER = (2.5, 25.0)
"""The factors by which margins are widened. The second is for long gaps that have a grid of their own."""
_MORE_REACH, _WIDER_REFERENCE = 0.4, 1.6
"""What a reference adds to the reach, and its factor on the widest margin. They are about one step in
`RESOLUTIONS`."""


class Lattices(NamedTuple):
    """The prepared steps of each part."""

    parts: tuple[Lattice, ...]

    @property
    def points(self) -> Array:
        points = [part.grid.points for part in self.parts]
        return namespace(*points).concatenate(points)

    def log_likelihood(self, equation: EquationAtPoints) -> Array:
        """The summed log transition densities of the grid's coordinate."""
        whole = equation.field()
        total: Array | float = 0.0
        first = 0
        for part in self.parts:
            own = slice(first, first + len(part.grid.points))
            total += summed.log_likelihood(part, Field(*(column[own] for column in whole)))
            first = own.stop
        return cast(Array, total)  # There is always a part.


@dataclass(frozen=True, eq=False)
class Part:
    """Steps that share a lattice."""

    steps: Transitions
    level: int = 0
    """Which of `_NODES` it has."""
    widening: float = 1.0
    """A factor on the widest margin."""
    rungs: int = 1
    pools: dict[int, summed.Pool] = field(default_factory=dict, init=False, repr=False)
    """Kept between lattices, since pooling is most of the work for millions of steps."""


Option = tuple[Part, ...]
"""What might take the place of one part."""


@dataclass(frozen=True, eq=False)
class Pooled:
    """A `TransitionDensity`. Its `walls` are in the coordinate of the steps, and `sparsest` is as in `Resolution`."""

    parts: tuple[Part, ...]
    walls: Walls = NO_WALLS
    sparsest: float = 0.0
    most_cost: float = 250.0
    """What refinement keeps `cost` under."""
    is_reference: bool = False
    correctable = True

    def prepare(self, pilot: FieldAt) -> Lattices:
        return Lattices(tuple(self._build(part, pilot, self.is_reference) for part in self.parts))

    def finer(self) -> "Pooled":
        return replace(self, is_reference=True)

    def cost(self, pilot: FieldAt) -> float:
        return sum(_cost(self._layout(part, pilot, False), part.steps) for part in self.parts)

    def step_errors(self, part: Part, pilot: FieldAt, probes: Sequence[FieldAt]) -> np.ndarray:
        """The error in the log-density of each step of `part`: `(step, probe)`."""
        coarse, fine = (
            summed.each_log_density(self._layout(part, pilot, reference), part.steps, probes)
            for reference in (False, True)
        )
        return fine - coarse

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "Pooled | None":
        """Improve the worst part, in whichever way buys most accuracy for its cost."""
        if len(self.parts[0].steps.dt) > _MOST_TRACED:
            return self._with_more_nodes(pilot)

        @cache
        def totals(part: Part, reference: bool) -> np.ndarray:
            prepared = self._build(part, pilot, reference)
            return np.array([_value(prepared, probe) for probe in probes])

        def total(parts: Sequence[Part], reference: bool) -> np.ndarray:
            return np.sum([totals(part, reference) for part in parts], axis=0)

        def cost(parts: Sequence[Part]) -> float:
            return sum(_cost(self._layout(part, pilot, False), part.steps) for part in parts)

        with np.errstate(all="ignore"):
            worst = max(
                self.parts, key=lambda part: float(shortfall(totals(part, True) - totals(part, False)))
            )
            others = tuple(part for part in self.parts if part is not worst)
            before = shortfall(totals(worst, True) - totals(worst, False))
            # An option should meet the tolerance, and in any case cut the error to a quarter.
            aim = min(1.0, before / 4)
            budget = self.most_cost - cost(others)
            best = None
            least = np.inf
            for option in sorted(self._options(worst, pilot, probes), key=cost):
                if (price := cost(option)) > budget or price + _ROUND >= least or watch.expired():
                    break
                # Margins that are wider than the old reference's can only be judged by a new one.
                references = option if option[-1].widening > worst.widening else (worst,)
                after = shortfall(total(references, True) - total(option, False))
                # As nodes are added, the error falls about as the square of the cost rises.
                expected_cost = (price + _ROUND) * max(after / aim, 1.0) ** 0.5
                if expected_cost < least and (
                    option[0].level > worst.level or after < max(aim, _GAIN * before)
                ):
                    best = option
                    least = expected_cost
        return None if best is None else replace(self, parts=others + best)

    def _with_more_nodes(self, pilot: FieldAt) -> "Pooled | None":
        """For a series so long that trying out the options would take longer than sampling."""
        (part,) = self.parts
        # Two levels are one step in `RESOLUTIONS`, and the margins and the rungs follow that table too.
        level = min(part.level + 2, len(_NODES) - 1)
        rungs = 1 + level // 4
        better = replace(self, parts=(Part(part.steps, level, _WIDER_REFERENCE * part.widening, rungs),))
        return better if level > part.level and better.cost(pilot) < self.most_cost else None

    def _options(self, part: Part, pilot: FieldAt, probes: Sequence[FieldAt]) -> Iterator[Option]:
        """Up to three more levels, wider margins, more rungs, or a lattice apart for the least accurate steps."""
        layout = self._layout(part, pilot, False)
        levels = [level for level in range(part.level + 1, part.level + 4) if level < len(_NODES)]
        yield from ((replace(part, level=level),) for level in levels)
        ends = zip(np.asarray(layout.grid.closed), layout.grid.walls, strict=True)
        if any(is_closed and wall is None for is_closed, wall in ends):
            for level in (part.level, *levels[:1]):
                yield (replace(part, level=level, widening=_WIDER[0] * part.widening),)
        if not is_even(part.steps.dt):
            yield (replace(part, rungs=part.rungs + 1),)
        if len(self.parts) >= _MOST_PARTS:
            return
        for is_inaccurate in _least_accurate(part.steps, self.step_errors(part, pilot, probes)):
            own, rest = (
                replace(part, steps=part.steps.select(mask)) for mask in (is_inaccurate, ~is_inaccurate)
            )
            if min(np.ptp(own.steps.extent), np.ptp(rest.steps.extent)) == 0:
                continue
            if self._layout(own, pilot, False).spacing < _NARROWER * layout.spacing:
                yield rest, own
            if own.steps.dt.min() > np.median(rest.steps.dt):
                yield from ((rest, replace(own, widening=factor * part.widening)) for factor in _WIDER)

    def _resolution(self, part: Part, pilot: FieldAt, reference: bool) -> Resolution:
        # A part's margins are measured against the range of all the steps.
        extents = np.array([other.steps.extent for other in self.parts])
        share = _length(pilot, *part.steps.extent) / _length(pilot, extents.min(), extents.max())
        resolution = RESOLUTIONS[0].widened(part.widening / share)._replace(sparsest=self.sparsest)
        nodes = _NODES[part.level]
        reach = resolution.reach + _MORE_REACH / 2 * part.level
        if not reference:
            return resolution._replace(nodes=nodes, reach=reach, rungs=part.rungs)
        # With twice the nodes, the reference's own error is a small share of what it measures.
        nodes += min(nodes, _MOST_ADDED)
        return resolution._replace(nodes=nodes, reach=reach + _MORE_REACH, rungs=part.rungs + 1).widened(
            _WIDER_REFERENCE
        )

    def _layout(self, part: Part, pilot: FieldAt, reference: bool) -> LatticeLayout:
        return summed.layout_for(part.steps, pilot, self._resolution(part, pilot, reference), self.walls)

    def _build(self, part: Part, pilot: FieldAt, reference: bool) -> Lattice:
        return summed.build(
            part.steps, pilot, self._resolution(part, pilot, reference), self.walls, part.pools
        )


def _value(prepared: Lattice, diffusion: FieldAt) -> Array:
    return summed.log_likelihood(prepared, diffusion(prepared.grid.points))


def _length(pilot: FieldAt, low: float, high: float) -> float:
    """From `low` to `high` on the Lamperti axis."""
    points = np.linspace(low, high, 257)
    return float(np.trapezoid(pilot(points).slope, points))


def _cost(layout: LatticeLayout, steps: Transitions) -> float:
    """The work of a gradient, counted from the sizes of its arrays. The coarsest usual lattice takes about one."""
    # A fixed part, the tables between pairs of nodes, and for each time a logarithm and a matrix product.
    size = len(layout.drift) / RESOLUTIONS[0].nodes
    if steps.dt.max() < SHORT * layout.times[0]:
        return 0.35 + 0.1 * size**2
    return (
        0.35 + (0.1 + 0.15 * layout.rungs) * size**2 + len(layout.times) * (0.05 * size**2 + 0.04 * size**3)
    )


def _least_accurate(steps: Transitions, errors: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the fewest steps that hold most of `errors`, among the longest, shortest, lowest and highest."""
    # The others may keep half of the error, if that is within half of the tolerance, and three tenths in any case.
    allowed = max(0.3 * shortfall(errors.sum(0)), min(0.5, 0.5 * shortfall(errors.sum(0))))
    keys = [np.minimum(steps.start, steps.end), -np.maximum(steps.start, steps.end)]
    if steps.dt.max() > 2 * steps.dt.min():
        keys += [-steps.dt, steps.dt]
    counts = np.unique(np.geomspace(1, len(steps.dt) - 1, 60).astype(int))
    for key in keys:
        order = np.argsort(key, kind="stable")
        left = shortfall(np.cumsum(errors[order[::-1]], axis=0)[::-1][counts])
        # Errors can cancel by chance, so the rest must stay accurate as more steps are taken from it.
        (enough,) = np.nonzero(np.maximum.accumulate(left[::-1])[::-1] < allowed)
        if len(enough) and not (is_inaccurate := key <= key[order[counts[enough[0]] - 1]]).all():
            yield is_inaccurate
