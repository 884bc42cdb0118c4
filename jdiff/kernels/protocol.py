"""The shape of a Markov kernel, as the runner drives it."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from jdiff.numerics.arrays import Array


class Phase(NamedTuple):
    """Where a chain is in its run. A kernel may tune itself while `warming`, and never afterwards."""

    iteration: Array
    warmup: Array

    @property
    def warming(self) -> Array:
        return self.iteration < self.warmup


class Draw(NamedTuple):
    """What one iteration leaves behind."""

    values: dict[str, Array]
    stats: dict[str, Array]


class Kernel(Hashable, Protocol):
    """A pure transition. Instances are hashable and hold no data, so equal ones share a compiled program."""

    def init(self, key: Array, problem: Any, start: Any) -> Any:
        """The first state of a chain."""

    def step(self, key: Array, problem: Any, state: Any, phase: Phase) -> tuple[Any, Draw]:
        """One iteration. `problem` is a pytree that holds the data."""
