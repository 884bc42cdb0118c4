"""Coloured noise and inertia."""

import math
from dataclasses import dataclass
from typing import ClassVar

from jdiff.terms.term import Prior, RoughTerm, StepSizes

_USUAL_STEPS = 3.0
"""That the force is expected to last."""


@dataclass(frozen=True)
class Memory(RoughTerm):
    """A hidden force that adds to the drift, and that reverts to zero. It may oscillate as it does so.

    The force has the autocovariance `memory_sd^2 exp(-t / memory_time) cos(memory_angle t / memory_time)`. So
    `memory_angle` is how many radians it turns through while it fades. It is zero unless the spectrum shows that.
    `memory_sd` is in the drift's units at the series' median. Elsewhere the force is in proportion to a spline's
    volatility, or adds to the logarithm or logit if a parametric model's support has an end.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Memory()], noise="estimate").terms
        (Memory(),)
    """

    kind: ClassVar[str] = "memory"
    flag: ClassVar[str] = "--memory"
    goes_on: ClassVar[bool] = True
    adds_state: ClassVar[bool] = True
    parameters: ClassVar[dict[str, tuple[float, float]]] = {
        "memory_time": (0.0, math.inf),
        "memory_sd": (0.0, math.inf),
        "memory_angle": (-math.inf, math.inf),
    }

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        return {
            "memory_time": Prior("LogNormal", (math.log(_USUAL_STEPS * sizes.time), 1.5)),
            "memory_sd": Prior("LogNormal", (math.log(0.5 * sizes.own_move / sizes.time), 1.5)),
            "memory_angle": Prior("LogNormal", (math.log(0.3), 1.5)),
        }
