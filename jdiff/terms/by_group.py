"""Differences between trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.errors import DataError
from jdiff.terms.effect import EffectBasis, EffectTerm

_MOST_GROUPS = 100_000
"""A thousand draws of one effect of so many take 0.8 GB, and a fit keeps about three such arrays."""


@dataclass(frozen=True)
class ByGroup(EffectTerm):
    """Differences between trajectories, partly pooled: how much they differ is learned from the data.

    Args:
        on: "drift" for a shift and a change of its slope, "volatility" for a factor, or "both". On a parametric model
            these mean the parameters of that function, and it may instead list some. For such a parameter `x`, the
            posterior has the population's centre `x` and standard deviation `x_sd`, and `x_by_group`.

    Example:
        >>> jdiff.catalog.ornstein_uhlenbeck(terms=[jdiff.terms.ByGroup(on=["mean"])]).terms
        (ByGroup(on=('mean',)),)
    """

    on: str | Sequence[str] = "drift"

    kind: ClassVar[str] = "group"
    flag: ClassVar[str] = "--by-group"

    def argument(self, conditions: Conditions, clock: Clock) -> np.ndarray | None:
        return conditions.group

    def basis(self, data: Observations) -> EffectBasis:
        codes = np.zeros(1) if data.groups is None else np.unique(data.groups)
        if len(codes) < 2:
            raise DataError(
                "ByGroup needs at least two groups, and the data are a single one. Name the column that tells "
                "trajectories apart with group= (--group), pass groups= to Observations, or leave the term out."
            )
        if len(codes) > _MOST_GROUPS:
            raise DataError(
                f"ByGroup takes up to {_MOST_GROUPS:,} groups, and the data have {len(codes):,}. Fit some of them."
            )
        return EffectBasis(codes, None, np.zeros(len(codes), int), np.ones(len(codes)))
