"""Outliers: readings that are unrelated to the state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jdiff.numerics.arrays import Array
from jdiff.sde.process import Contamination, Process
from jdiff.terms.term import LatentTerm, Parameter, Prior, StepSizes


@dataclass(frozen=True)
class Outliers(LatentTerm):
    """Readings that say nothing about the state, which goes on unseen behind them.

    Each reading is one with the probability `outlier_share`. It then follows a Cauchy law around the series'
    median, with the half width `outlier_spread`. `Fit.outliers` says which they were.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Outliers(), jdiff.terms.Jumps()]).terms
        (Outliers(), Jumps())
    """

    kind: ClassVar[str] = "outliers"
    flag: ClassVar[str] = "--outliers"
    parameters: ClassVar[dict[str, Parameter]] = {
        "outlier_share": Parameter(0.0, 1.0),
        "outlier_spread": Parameter(0.0, math.inf),
    }

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        return {
            # With a first shape of one this is the beta law, and far quicker to compile. Its mean is 5%.
            "outlier_share": Prior("Kumaraswamy", (1.0, 19.0)),
            # A law narrower than the series could claim its commonest values.
            "outlier_spread": Prior("Pareto", (sizes.spread, 0.7)),
        }

    def applied(self, process: Process, p: Mapping[str, Array]) -> Process:
        return process._replace(outliers=Contamination(p["outlier_share"], p["outlier_spread"]))
