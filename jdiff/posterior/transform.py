"""The coordinate in which a model takes its steps."""

from collections.abc import Callable
from typing import NamedTuple

from jdiff.numerics.arrays import Array
from jdiff.sde.support import Support


class Transform(NamedTuple):
    """From a state to the model's free coordinate `u`."""

    free: Callable[[Array], Array]
    stretch: Callable[[Array], Array]
    """The derivative of that."""
    state: Callable[[Array], Array]
    """Its inverse."""
    support: Support = Support()

    @classmethod
    def of(cls, support: Support) -> "Transform":
        return cls(support.free, support.stretch, support.state, support)
