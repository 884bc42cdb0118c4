"""Volatility clustering, by a latent log-normal factor."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jdiff.numerics.arrays import Array
from jdiff.sde.process import Process, VolatilityFactor
from jdiff.terms.term import LatentTerm, Parameter, Prior, StepSizes

_USUAL_STEPS = 20.0
"""The prior median of `factor_time`, in steps. With a log sd of 1, 95% of the prior lies from 3 to 140."""
_SLIGHT = 0.2
"""A factor whose log sd is under this changes the volatility by less than a fifth most of the time."""


@dataclass(frozen=True)
class StochasticVolatility(LatentTerm):
    """A hidden factor that multiplies the volatility. Its logarithm is an Ornstein-Uhlenbeck process around zero.

    The posterior has that logarithm's standard deviation `factor_sd`, its relaxation time `factor_time`, and the
    correlation of its shocks with the series' own, `leverage`. The factor moves in continuous time.
    `Fit.volatility_factor` gives its path and its future. In a vector it multiplies every noise, without leverage.

    Example:
        >>> jdiff.catalog.geometric_brownian(terms=[jdiff.terms.StochasticVolatility()]).terms
        (StochasticVolatility(),)
    """

    kind: ClassVar[str] = "stochastic_volatility"
    flag: ClassVar[str] = "--stochastic-volatility"
    goes_on: ClassVar[bool] = True
    parameters: ClassVar[dict[str, Parameter]] = {
        "factor_sd": Parameter(0.0, math.inf),
        "factor_time": Parameter(0.0, math.inf, "{time}"),
        "leverage": Parameter(-1.0, 1.0, in_vectors="zero"),
    }

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        return {
            "factor_sd": Prior("LogNormal", (math.log(0.25), 1.0)),
            "factor_time": Prior("LogNormal", (math.log(_USUAL_STEPS * sizes.time), 1.0)),
            # At -1 or 1 the factor would have no noise of its own.
            "leverage": Prior("Uniform", (-0.95, 0.95)),
        }

    def applied(self, process: Process, p: Mapping[str, Array]) -> Process:
        return process._replace(factor=VolatilityFactor(p["factor_sd"], p["factor_time"], p["leverage"]))

    def findings(self, p: Mapping[str, np.ndarray], unit: str) -> tuple[str, ...]:
        if (most := np.quantile(p["factor_sd"], 0.95)) < _SLIGHT:
            return (f"Stochastic volatility: little or none found. Its log sd is under {most:.2f}.",)
        low, high = np.exp(np.median(p["factor_sd"]) * np.array([-1.96, 1.96]))
        return (
            f"Stochastic volatility: 95% of the time the volatility is {low:.2g} to {high:.2g} times its curve. "
            f"The factor relaxes in about {np.median(p['factor_time']):.2g} {unit}s.",
        )
