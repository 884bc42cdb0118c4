"""Jumps: sudden, lasting moves of the state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jdiff.numerics.arrays import Array
from jdiff.sde.process import NormalJumps, Process
from jdiff.terms.term import LatentTerm, Parameter, Prior, StepSizes

_USUAL_SHARE = 0.01
"""The prior median of the jumps in a step. With a log sd of 2, 95% of the prior lies from 1 in 5,000 to 1 in 2."""
_USUAL_SIZE = 4.0
"""In ordinary steps. Much smaller jumps could not be told from the diffusion."""


@dataclass(frozen=True)
class Jumps(LatentTerm):
    """Normal jumps at the times of a Poisson process: any number in a step, with diffusion before and after each.

    The posterior has `jump_rate`, per unit of time, and the jumps' `jump_mean` and `jump_sd`. A jump adds to the
    state, or to its logarithm or logit if a parametric model's support has an end. `Fit.jumps` says where they were.
    The columns of a vector jump at the same times, by independent amounts with a mean and an sd of their own.

    Example:
        >>> jdiff.SplineDiffusion(terms=[jdiff.terms.Jumps()]).terms
        (Jumps(),)
    """

    kind: ClassVar[str] = "jumps"
    flag: ClassVar[str] = "--jumps"
    goes_on: ClassVar[bool] = True
    parameters: ClassVar[dict[str, Parameter]] = {
        "jump_rate": Parameter(0.0, math.inf, "1 / {time}"),
        "jump_mean": Parameter(-math.inf, math.inf, in_vectors="each", shown_by="jump_rate"),
        "jump_sd": Parameter(0.0, math.inf, in_vectors="each"),
    }

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        # The large steps are the tail of the jumps, so they overstate the size of the usual one.
        size = max(_USUAL_SIZE * sizes.move, 0.7 * sizes.large_move)
        return {
            "jump_rate": Prior("LogNormal", (math.log(_USUAL_SHARE / sizes.time), 2.0)),
            "jump_mean": Prior("Normal", (0.0, size / 2)),
            "jump_sd": Prior("LogNormal", (math.log(size), 0.6)),
        }

    def applied(self, process: Process, p: Mapping[str, Array]) -> Process:
        return process._replace(jumps=NormalJumps(p["jump_rate"], p["jump_mean"], p["jump_sd"]))
