"""Series with jumps, spells, outliers or rounding, made without jdiff's filter."""

from typing import NamedTuple

import numpy as np

import jdiff
from jdiff import terms
from jdiff.diffusion.simulation.tabulated import platen_step

STEP = 0.1
JUMP_SHARE = 0.03
TERMS = {
    "jumps": terms.Jumps(),
    "outliers": terms.Outliers(),
    "rounding": terms.Rounding(),
    "factor": terms.StochasticVolatility(),
}
_SUBSTEPS = 10


def drift(v: np.ndarray) -> np.ndarray:
    return -v


def volatility(v: np.ndarray) -> np.ndarray:
    return 1 + 0.4 * np.tanh(v)


class Case(NamedTuple):
    data: jdiff.Observations
    states: np.ndarray
    has_jump: np.ndarray
    is_outlier: np.ndarray
    log_factor: np.ndarray


def case(
    kinds: tuple[str, ...], seed: int, count: int = 3000, rounding: float = 1.5, step: float = STEP
) -> Case:
    """With the features of these `kinds`, whose sizes are in standard deviations of a step at the centre.

    Jumps are of 5 such, outliers of 5 to 1,000, and the factor has a log sd of 0.7 and lasts 30 steps.
    """
    rng = np.random.default_rng(seed)
    h = step / _SUBSTEPS
    sd = step**0.5
    shocks = rng.normal(size=(count, _SUBSTEPS))
    counts = rng.poisson(JUMP_SHARE / _SUBSTEPS, shocks.shape) * ("jumps" in kinds)
    jumps = 5 * sd * np.sqrt(counts) * rng.normal(size=shocks.shape)
    persistence = np.exp(-1 / 30)
    log_factor = 0.7 * rng.normal(size=count) * ("factor" in kinds)
    for i in range(1, count):
        log_factor[i] = persistence * log_factor[i - 1] + np.sqrt(1 - persistence**2) * log_factor[i]

    states = [0.0]
    for factor, normals, sizes in zip(np.exp(log_factor), shocks, jumps, strict=True):

        def equation(v: float, factor: float = factor) -> tuple:
            return drift(v), factor * volatility(v)

        v = states[-1]
        for normal, size in zip(normals, sizes, strict=True):
            v = platen_step(equation, equation, v, h, normal) + size
        states.append(v)

    values = np.array(states)
    is_outlier = (rng.random(count + 1) < 0.01) & ("outliers" in kinds)
    glitches = rng.choice([-1, 1], count + 1) * np.exp(rng.uniform(np.log(5), np.log(1000), count + 1))
    values = values + is_outlier * glitches * sd * volatility(values)
    if "rounding" in kinds:
        values = rounding * sd * np.round(values / (rounding * sd))
    return Case(jdiff.Observations(values, dt=step), np.array(states), counts.any(1), is_outlier, log_factor)
