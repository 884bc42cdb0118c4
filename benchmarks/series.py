"""Simulated series with known drift and volatility, made without any of jdiff's numerics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    drift: Function
    volatility: Function
    step: float
    start: float
    targets: tuple[float, float] | None = None
    """The most drift error and volatility error allowed."""
    uneven: bool = False
    positive: bool = False


def _well(step: float, targets: tuple[float, float] | None = None, uneven: bool = False) -> Case:
    return Case(lambda v: v - v**3, lambda v: 1 / (1 + v**2), step, 1.0, targets, uneven)


CASES = {
    "double well, step 0.1": _well(0.1, (0.55, 0.055)),
    "double well, step 0.5": _well(0.5, (0.45, 0.06)),
    "OU, step 1": Case(lambda v: -v, np.ones_like, 1.0, 0.0, (0.10, 0.04)),
    "CIR, step 0.1": Case(
        lambda v: 3 * (2 - v), lambda v: 1.5 * np.sqrt(v), 0.1, 2.0, (0.17, 0.045), positive=True
    ),
    "double well, uneven steps": _well(0.3, uneven=True),
    "several wells": Case(lambda v: -0.3 * v - np.sin(3 * v), lambda v: 0.9 + 0 * v, 0.2, 0.0),
    "volatility bump": Case(
        lambda v: -np.tanh(2 * v), lambda v: 0.6 + 0.5 * np.exp(-4 * (v - 0.3) ** 2), 0.2, 0.0
    ),
    "log-normal, in thousands": Case(
        lambda v: v * (0.5 - 0.5 * np.log(v / 5000)), lambda v: v, 0.2, 5000.0, positive=True
    ),
}


def simulate(case: Case, paths: int, count: int = 2000, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Times `(count + 1,)` and values `(paths, count + 1)`, by Milstein's scheme at a step of about 0.001."""
    rng = np.random.default_rng(seed)
    steps = rng.exponential(case.step, count) if case.uneven else np.full(count, case.step)
    values = np.full((count + 1, paths), case.start)
    for i, step in enumerate(steps):
        parts = int(np.ceil(step / 1e-3))
        v, h = values[i], step / parts
        for dw in np.sqrt(h) * rng.standard_normal((parts, paths)):
            sigma = case.volatility(v)
            change = case.volatility(v + sigma * 1e-5) - sigma
            v = v + case.drift(v) * h + sigma * dw + change * 1e5 * (dw**2 - h) / 2
            v = abs(v) if case.positive else v
        values[i + 1] = v
    return np.concatenate([[0.0], np.cumsum(steps)]), values.T


def scoring_points(values: np.ndarray) -> np.ndarray:
    return np.linspace(*np.quantile(values, [0.025, 0.975]), 41)


def errors(case: Case, points: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> tuple[float, float]:
    """RMS error of the drift over the true drift's RMS, and RMS relative error of the volatility."""
    true = case.drift(points)
    return (
        float(np.sqrt(np.mean((drift - true) ** 2) / np.mean(true**2))),
        float(np.sqrt(np.mean((volatility / case.volatility(points) - 1) ** 2))),
    )
