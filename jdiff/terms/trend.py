"""An effect of time that does not repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.terms.effect import EffectBasis, EffectTerm, line_and_sines


@dataclass(frozen=True)
class Trend(EffectTerm):
    """A slow, smooth change with time. It is straight unless the data bend it, and goes on straight beyond them.

    Args:
        on: "drift" for a shift and a change of its slope, "volatility" for a factor, or "both". On a parametric model
            it may instead list parameters.

    Example:
        >>> jdiff.catalog.ornstein_uhlenbeck(terms=[jdiff.terms.Trend(on=["rate"])]).terms
        (Trend(on=('rate',)),)
    """

    on: str | Sequence[str] = "drift"

    kind: ClassVar[str] = "trend"
    flag: ClassVar[str] = "--trend"
    goes_on: ClassVar[bool] = True

    def argument(self, conditions: Conditions, clock: Clock) -> np.ndarray | None:
        return conditions.time

    def basis(self, data: Observations) -> EffectBasis:
        return line_and_sines(data.times.min(), data.times.max())
