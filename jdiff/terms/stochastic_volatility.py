"""Calm and wild spells."""

import math
from dataclasses import dataclass
from typing import ClassVar

from jdiff.terms.term import Prior, RoughTerm, StepSizes

_USUAL_STEPS = 20.0
"""That a spell is expected to last."""


@dataclass(frozen=True)
class StochasticVolatility(RoughTerm):
    """A hidden factor that multiplies the volatility. Its logarithm is an Ornstein-Uhlenbeck process around zero.

    The posterior has that logarithm's standard deviation `factor_sd`, its relaxation time `factor_time`, and the
    correlation of its shocks with the series' own, `leverage`. The factor is held through each step between readings.
    `Fit.volatility_factor` gives its path and its future.

    Example:
        >>> jdiff.catalog.geometric_brownian(terms=[jdiff.terms.StochasticVolatility()]).terms
        (StochasticVolatility(),)
    """

    kind: ClassVar[str] = "stochastic_volatility"
    flag: ClassVar[str] = "--stochastic-volatility"
    goes_on: ClassVar[bool] = True
    parameters: ClassVar[dict[str, tuple[float, float]]] = {
        "factor_sd": (0.0, math.inf),
        "factor_time": (0.0, math.inf),
        "leverage": (-1.0, 1.0),
    }

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        return {
            "factor_sd": Prior("LogNormal", (math.log(0.25), 1.0)),
            "factor_time": Prior("LogNormal", (math.log(_USUAL_STEPS * sizes.time), 1.0)),
            "leverage": Prior("Uniform", (-0.95, 0.95)),
        }
