"""An effect of time that does not repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jdiff.data.circumstances import Circumstances
from jdiff.data.clock import Clock
from jdiff.data.observations import Observations
from jdiff.terms.effect import Basis, EffectTerm, line_and_bends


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

    def argument(self, circumstances: Circumstances, clock: Clock) -> np.ndarray | None:
        return circumstances.time

    def basis(self, data: Observations) -> Basis:
        return line_and_bends(data.times.min(), data.times.max())
