"""Glitches."""

from dataclasses import dataclass
from typing import ClassVar

from jdiff.terms.term import Prior, RoughTerm, StepSizes


@dataclass(frozen=True)
class Outliers(RoughTerm):
    """Readings that say nothing about the state, which goes on unseen behind them.

    Each reading is one with the probability `outlier_share`. It then follows a Cauchy law that is centred on the
    series and as wide as its bulk. `Fit.outliers` says which they were.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Outliers(), jdiff.terms.Jumps()]).terms
        (Outliers(), Jumps())
    """

    kind: ClassVar[str] = "outliers"
    flag: ClassVar[str] = "--outliers"
    parameters: ClassVar[dict[str, tuple[float, float]]] = {"outlier_share": (0.0, 1.0)}

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        # With a first shape of one this is the beta law, and far quicker to compile.
        return {"outlier_share": Prior("Kumaraswamy", (1.0, 19.0))}
