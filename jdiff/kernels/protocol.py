"""The shape of a Markov kernel, as the runner drives it."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol, TypeVar

from jdiff.numerics.arrays import Array

Problem = TypeVar("Problem", contravariant=True)
Start = TypeVar("Start", contravariant=True)
State = TypeVar("State")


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


class Kernel(Hashable, Protocol[Problem, Start, State]):
    """A pure transition. Instances are hashable and hold no data, so equal ones share a compiled program.

    `Problem` is the pytree that holds the data, `Start` is what a chain starts from, and `State` is what one
    iteration hands to the next. A bare `Kernel` leaves all three unchecked.
    """

    def init(self, key: Array, problem: Problem, start: Start) -> State:
        """The first state of a chain."""

    def step(self, key: Array, problem: Problem, state: State, phase: Phase) -> tuple[State, Draw]:
        """One iteration."""
