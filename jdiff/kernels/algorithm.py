"""What the public kernels share: BlackJAX's `SamplingAlgorithm`, and the plainest state."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array


class State(NamedTuple):
    """The state of a kernel that caches nothing."""

    position: Any


def algorithm(
    step: Callable[[Array, Any], tuple[Any, Any]], first: Callable[[Array], Any] | None = None
) -> Any:
    """A `SamplingAlgorithm` whose state is its position.

    Args:
        step: from a key and a position to the next position, and a record of the move.
        first: draws a position, for `init(None, rng_key)`.
    """
    # Importing BlackJAX starts JAX's back end.
    from blackjax.base import SamplingAlgorithm

    def init(position: Any, rng_key: Array | None = None) -> State:
        if position is not None:
            return State(position)
        if first is None or rng_key is None:
            remedy = (
                "Give a position." if first is None else "Give a position, or an rng_key to draw one with."
            )
            raise ModelError(f"init has nothing to start from. {remedy}")
        return State(first(rng_key))

    def advance(rng_key: Array, state: State) -> tuple[State, Any]:
        position, info = step(rng_key, state.position)
        return State(position), info

    both: Any = init, advance
    return SamplingAlgorithm(*both)
