"""An effect of another column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions, covariate
from jdiff.data.observations import Observations
from jdiff.errors import DataError, ModelError
from jdiff.terms.effect import EffectBasis, EffectTerm, line_and_sines


@dataclass(frozen=True)
class Covariate(EffectTerm):
    """A smooth effect of a column, which is linear between rows or held. Beyond its range the effect is straight.

    Args:
        name: one of `data.covariates`.
        on: "drift" for a shift and a change of its slope, "volatility" for a factor, or "both". On a parametric model
            it may instead list parameters.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Covariate("rain")]).terms
        (Covariate(name='rain', on='drift'),)
    """

    name: str
    on: str | Sequence[str] = "drift"

    kind: ClassVar[str] = "covariate"
    flag: ClassVar[str] = "--covariate"
    goes_on: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.name, str):
            raise ModelError(f"A covariate is chosen by its name in data.covariates, not by {self.name!r}.")
        if self.name in ("time", "group"):
            raise ModelError(
                f"A covariate cannot be called {self.name!r}, which has its own meaning in at=. Rename the column, "
                "or use terms.Trend or terms.ByGroup."
            )

    @property
    def title(self) -> str:
        return f"covariate {self.name}"

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.name,)

    def argument(self, conditions: Conditions, clock: Clock) -> np.ndarray | None:
        return conditions.covariates.get(self.name)

    def basis(self, data: Observations) -> EffectBasis:
        column = covariate(data, self.name)
        if np.ptp(column) == 0:
            raise DataError(
                f"The covariate {self.name!r} is {column[0]:g} in every row, so the data cannot show its effect. "
                "Leave the term out, or choose another column."
            )
        return line_and_sines(column.min(), column.max())
