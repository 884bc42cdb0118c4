"""The usual parametric diffusions, each built as `jdiff.catalog.cir(priors=None)`."""

from jdiff.models.parametric.catalog import (
    cir,
    ckls,
    double_well,
    geometric_brownian,
    logistic_growth,
    mean_reverting_jumps,
    merton,
    ornstein_uhlenbeck,
    sine,
)

__all__ = [
    "cir",
    "ckls",
    "double_well",
    "geometric_brownian",
    "logistic_growth",
    "mean_reverting_jumps",
    "merton",
    "ornstein_uhlenbeck",
    "sine",
]
