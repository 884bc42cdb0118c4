"""Series with jumps, volatility clustering, outliers, rounding and the like, made without jdiff's filter."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import jdiff
from jdiff import terms
from jdiff.sde.simulation.tabulated import platen_step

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

    Jumps are of 5 such, outliers of 5 to 1,000, and the factor has a log sd of 0.7 and lasts 30 steps. The
    further kinds are a "season" of 50 steps, a "trend" and a "memory" of 5 steps, which all push the drift,
    "averaging" over each step, and "noise" of 0.7.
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

    further = np.random.default_rng([seed, 1])
    times = np.arange(shocks.size) / _SUBSTEPS
    kept = np.exp(-1 / (5 * _SUBSTEPS))
    force = lfilter([np.sqrt(1 - kept**2)], [1, -kept], further.normal(size=shocks.size))
    pushes = {
        "season": 1.2 * np.sin(2 * np.pi * times / 50),
        "trend": 3 * (times / count - 0.5),
        "memory": 2 * force,
    }
    push = sum((pushes[kind] for kind in kinds if kind in pushes), 0 * times)

    path = [0.0]
    for factor, normal, size, shift in zip(
        np.exp(log_factor).repeat(_SUBSTEPS), shocks.flat, jumps.flat, push, strict=True
    ):

        def equation(v: float, factor: float = factor, shift: float = shift) -> tuple:
            return drift(v) + shift, factor * volatility(v)

        path.append(platen_step(equation, equation, path[-1], h, normal) + size)

    values = states = np.array(path[::_SUBSTEPS])
    if "averaging" in kinds:
        values = np.append(0.0, (np.add(path[1:], path[:-1]) / 2).reshape(count, -1).mean(1))
    if "noise" in kinds:
        values = values + 0.7 * sd * further.normal(size=count + 1)
    is_outlier = (rng.random(count + 1) < 0.01) & ("outliers" in kinds)
    glitches = rng.choice([-1, 1], count + 1) * np.exp(rng.uniform(np.log(5), np.log(1000), count + 1))
    values = values + is_outlier * glitches * sd * volatility(values)
    if "rounding" in kinds:
        values = rounding * sd * np.round(values / (rounding * sd))
    return Case(jdiff.Observations(values, dt=step), states, counts.any(1), is_outlier, log_factor)
