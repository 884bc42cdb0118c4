"""The `TransitionDensity` of a rough series: how finely each of its aspects is resolved."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import pdtrc

from jdiff.diffusion.field import FieldAt
from jdiff.numerics.arrays import padded
from jdiff.transitions.rough.filtering import Fineness
from jdiff.transitions.rough.readings import Readings
from jdiff.transitions.rough.steps import RoughSteps
from jdiff.transitions.varying import Varying

LADDERS: dict[str, tuple[dict[str, Any], ...]] = {
    "shape": tuple({"shaped": n > 5, "anchors": n} for n in (5, 7, 10, 13, 16)),
    "jumps": tuple(
        {"most_jumps": n, "jump_times": k} for n, k in ((2, 1), (4, 2), (8, 2), (13, 3), (20, 3), (30, 4))
    ),
    "stochastic_volatility": tuple({"nodes": n} for n in (20, 30, 44, 64)),
    "rounding": tuple({"cells": n} for n in (1, 3, 6, 10, 16)),
    "outliers": tuple({"lags": n} for n in (1, 3, 8, 16, 32)),
    "recall": tuple({"recall": n} for n in (24, 96, 384, 0)),
}
"""For the steps' shape and for each kind of term, its `Fineness` from coarse to fine. The last is only a reference.
Each level of the shape also takes the next rule of `bridged`."""


def fineness_at(levels: Mapping[str, int]) -> Fineness:
    """For a level of each aspect that the model has."""
    return Fineness(
        **{name: value for kind, level in levels.items() for name, value in LADDERS[kind][level].items()}
    )


def level_for_jumps(expected: float, neglected: float) -> int:
    """The lowest that counts every number of jumps by itself, but for those that have this probability in all."""
    ladder = LADDERS["jumps"][:-1]
    enough = (i for i, rung in enumerate(ladder) if pdtrc(rung["most_jumps"], expected) < neglected)
    return next(enough, len(ladder) - 1)


@dataclass(frozen=True, eq=False)
class Filtered:
    """A `TransitionDensity`."""

    readings: Readings
    steps: Varying
    """Those to the rows, up to the first that pads them. Their values only say where the equation matters."""
    levels: Mapping[str, int]
    """In `LADDERS`."""
    correctable = True

    def prepare(self, pilot: FieldAt) -> RoughSteps:
        steps = replace(self.steps, level=self.levels["shape"])
        batches = steps.prepare(pilot)
        order = None
        if len(batches.parts) > 1 or batches.parts[0].dt.size < len(self.readings.dt):
            rows = np.concatenate([part.step.ravel() for part in batches.parts])
            order = padded(np.unique(rows, return_index=True)[1], len(self.readings.dt))
        return RoughSteps(
            fineness_at(self.levels), self.readings, batches, order, np.float64(steps.rate(pilot))
        )

    def cost(self, pilot: FieldAt) -> float:
        """That of 2,000 rows, so that a long series is allowed as many gradients as a short one."""
        own = fineness_at(self.levels)
        slots = own.cells + own.lags
        shapes = own.shaped * (replace(self.steps, level=self.levels["shape"]).cost(pilot) - 1)
        each = own.nodes**2 / 100 + own.nodes * slots * own.cells * (1 + own.most_jumps) / 10
        return (
            2 + each + (own.anchors if own.nodes > 1 else 1) * (1 + 2000 * shapes / len(self.steps.steps.dt))
        )

    def finer(self, aspects: Iterable[str] | None = None) -> "Filtered":
        """In these aspects, or in all."""
        raised = {name: self.levels[name] + 1 for name in (self.levels if aspects is None else aspects)}
        return replace(self, levels={**self.levels, **raised})

    @property
    def refinable(self) -> Collection[str]:
        """The aspects whose next level still has a reference."""
        return [name for name, level in self.levels.items() if level + 2 < len(LADDERS[name])]

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "Filtered | None":
        return self.finer(self.refinable) if self.refinable else None
