"""What the public kernels share: BlackJAX's `SamplingAlgorithm`, with types, and the plainest state."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array

Position = TypeVar("Position")
Info = TypeVar("Info", covariant=True)


class State(NamedTuple, Generic[Position]):
    """The state of a kernel that caches nothing."""

    position: Position


class Algorithm(Protocol[Position, Info]):
    """A `blackjax.base.SamplingAlgorithm` as a type checker should see it. BlackJAX ships no types of its own."""

    def init(self, position: Position | tuple[()] | None, rng_key: Array | None = None) -> State[Position]:
        """The state at `position`. Some kernels draw one with `rng_key`, and one that never reads it takes `()`."""

    def step(self, rng_key: Array, state: State[Position]) -> tuple[State[Position], Info]:
        """The next state, and a record of the move."""


def algorithm(
    step: Callable[[Array, Position], tuple[Position, Info]], first: Callable[[Array], Position] | None = None
) -> Algorithm[Position, Info]:
    """A `SamplingAlgorithm` whose state is its position.

    Args:
        step: from a key and a position to the next position, and a record of the move.
        first: draws a position, for `init(None, rng_key)`.
    """
    # Importing BlackJAX starts JAX's back end.
    from blackjax.base import SamplingAlgorithm

    def init(position: Position | None, rng_key: Array | None = None) -> State[Position]:
        if position is not None:
            return State(position)
        if first is None or rng_key is None:
            remedy = (
                "Give a position." if first is None else "Give a position, or an rng_key to draw one with."
            )
            raise ModelError(f"init has nothing to start from. {remedy}")
        return State(first(rng_key))

    def advance(rng_key: Array, state: State[Position]) -> tuple[State[Position], Info]:
        position, info = step(rng_key, state.position)
        return State(position), info

    return SamplingAlgorithm(init, advance)
