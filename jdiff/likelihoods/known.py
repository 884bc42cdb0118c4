"""The transition density of an equation whose law is known in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax

from jdiff.numerics.arrays import Array
from jdiff.sde.equation import EquationAtPoints, TransitionLaw
from jdiff.sde.field import FieldAt


@partial(jax.tree_util.register_dataclass, data_fields=["start", "end", "dt"], meta_fields=["law"])
@dataclass(frozen=True, eq=False)
class KnownSteps:
    """Steps in the state's own units. They are their own `TransitionDensity`, with no grid and no error to refine."""

    law: TransitionLaw
    start: Array
    end: Array
    dt: Array

    correctable = False

    @property
    def points(self) -> Array:
        return self.start[:0]

    def log_likelihood(self, equation: EquationAtPoints) -> Array:
        return self.law.log_densities(equation.parameters, self.start, self.end, self.dt).sum()

    def prepare(self, pilot: FieldAt) -> "KnownSteps":
        return self

    def cost(self, pilot: FieldAt) -> float:
        return 0.0

    def finer(self) -> "KnownSteps":
        return self

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> None:
        return None
