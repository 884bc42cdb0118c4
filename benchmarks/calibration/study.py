"""The cases of the calibration, and the ranks that they gave."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jdiff
from benchmarks.calibration import from_posterior, from_prior, ranks
from benchmarks.calibration.trial import Trials
from jdiff import terms

FALSE_ALARMS = 0.05
"""The chance, at most, that any case fails if every sampler is right. Each has an equal share of it."""


class Case(NamedTuple):
    source: str
    """Of the truths: "prior" or "posterior"."""
    count: int
    trials: Trials


CASES = {
    "spline": Case("posterior", 50, from_posterior.spline()),
    "spline, reflected": Case("posterior", 30, from_posterior.reflected_spline()),
    "spline, noise": Case("posterior", 10, from_posterior.noisy_spline()),
    "spline, Seasonal": Case(
        "posterior", 20, from_posterior.effect(terms.Seasonal(12.0), jdiff.SplineDiffusion)
    ),
    "parametric": Case("prior", 100, from_prior.double_well()),
    "parametric, exact": Case("prior", 50, from_prior.sine("exact")),
    "parametric, noise": Case("prior", 30, from_prior.linear(noise="known")),
    "hidden component": Case("prior", 20, from_prior.oscillator()),
    "vector field": Case("posterior", 10, from_posterior.vector_field()),
    "periodic, continuous": Case("prior", 60, from_prior.periodic("continuous", 0.001, 20_000, 10)),
    "periodic, marginal": Case("prior", 20, from_prior.periodic("marginal", 0.05, 1000, 500)),
    "volatility": Case("prior", 100, from_prior.volatility()),
    "volatility, noise": Case("posterior", 100, from_posterior.noisy_volatility()),
    "stick breaking": Case("prior", 20, from_prior.stick_breaking()),
    "Trend": Case("posterior", 70, from_posterior.effect(terms.Trend())),
    "Covariate": Case("posterior", 70, from_posterior.effect(terms.Covariate("rain"))),
    "ByGroup": Case("posterior", 100, from_posterior.groups()),
    "Jumps": Case("prior", 50, from_prior.linear(terms.Jumps())),
    "StochasticVolatility": Case("prior", 30, from_prior.linear(terms.StochasticVolatility())),
    "Outliers": Case("prior", 40, from_prior.linear(terms.Outliers())),
    "Rounding": Case("prior", 30, from_prior.linear(terms.Rounding(0.6))),
    "Memory": Case("prior", 19, from_prior.linear(terms.Memory())),
    "Memory, Jumps, StochasticVolatility": Case(
        "prior", 50, from_prior.linear(terms.Memory(), terms.Jumps(), terms.StochasticVolatility())
    ),
    "Averaging": Case("prior", 50, from_prior.linear(terms.Averaging())),
    "Averaging, Jumps": Case("prior", 150, from_prior.linear(terms.Averaging(), terms.Jumps())),
}


def ranked(trials: Trials, count: int) -> pd.DataFrame:
    """The rank of the truth in each of `count` trials, with a column for each quantity."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {name: ranks.rank(*pair, rng) for name, pair in trial.items()} for trial in islice(trials(), count)
    )


def run(name: str, count: int) -> pd.DataFrame:
    return ranked(CASES[name].trials, count)


def file_of(name: str) -> Path:
    return Path(__file__).with_name("results") / (re.sub(r"\W+", "-", name).lower() + ".csv")


def kept() -> dict[str, pd.DataFrame]:
    """The ranks from the last run of each case."""
    return {name: pd.read_csv(file_of(name)) for name in CASES if file_of(name).exists()}
