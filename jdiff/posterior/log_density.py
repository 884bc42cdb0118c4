"""x"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jdiff.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class LogDensity:
    """A log-posterior as a pure function of one flat vector, for `jit`, `grad` and any sampler.

    Attributes:
        initial_position: a point of high density.
        constrain: maps a position to the model's own variables.
    """

    _function: Callable[[Array], Array]
    initial_position: np.ndarray
    constrain: Callable[[Array], dict[str, Array]]

    def __call__(self, position: Array) -> Array:
        return self._function(position)
