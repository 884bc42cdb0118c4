"""Simulated series with known drift and volatility, made without any of jdiff's numerics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Function = Callable[[Any], Any]


class Case(NamedTuple):
    drift: Function
    volatility: Function
    step: float
    start: float
    targets: tuple[float, float] | None = None
    """The most drift error and volatility error allowed."""
    uneven: bool = False


def _well(step: float, targets: tuple[float, float] | None = None, uneven: bool = False) -> Case:
    return Case(lambda v: v - v**3, lambda v: 1 / (1 + v**2), step, 1.0, targets, uneven)


CASES = {
    "double well, step 0.1": _well(0.1, (0.55, 0.055)),
    "double well, step 0.5": _well(0.5, (0.45, 0.06)),
    "OU, step 1": Case(lambda v: -v, jnp.ones_like, 1.0, 0.0, (0.10, 0.04)),
    "CIR, step 0.1": Case(lambda v: 3 * (2 - v), lambda v: 1.5 * jnp.sqrt(abs(v)), 0.1, 2.0, (0.17, 0.045)),
    "double well, uneven steps": _well(0.3, uneven=True),
    "several wells": Case(lambda v: -0.3 * v - jnp.sin(3 * v), lambda v: 0.9 + 0 * v, 0.2, 0.0),
    "volatility bump": Case(
        lambda v: -jnp.tanh(2 * v), lambda v: 0.6 + 0.5 * jnp.exp(-4 * (v - 0.3) ** 2), 0.2, 0.0
    ),
    "log-normal, in thousands": Case(lambda v: v * (1 - jnp.log(v / 5000)) / 2, lambda v: v, 0.2, 5000.0),
}


def simulate(
    case: Case, paths: int, count: int = 2000, seed: int = 0, parts: int = 500
) -> tuple[np.ndarray, np.ndarray]:
    """Times `(count + 1,)` and values `(paths, count + 1)`, by Milstein's scheme in so many parts a step."""
    steps = (
        np.random.default_rng(seed).exponential(case.step, count)
        if case.uneven
        else np.full(count, case.step)
    )

    def interval(v: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, h = inputs

        def part(v: jax.Array, dw: jax.Array) -> tuple[jax.Array, None]:
            sigma, slope = jax.jvp(case.volatility, (v,), (jnp.ones_like(v),))
            return v + case.drift(v) * h + sigma * dw + sigma * slope * (dw**2 - h) / 2, None

        v = jax.lax.scan(part, v, jnp.sqrt(h) * jax.random.normal(key, (parts, paths)))[0]
        return v, v

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), count)
        values = np.asarray(jax.lax.scan(interval, jnp.full(paths, case.start), (keys, steps / parts))[1])
    return np.concatenate([[0.0], np.cumsum(steps)]), np.vstack([np.full(paths, case.start), values]).T


def scoring_points(values: np.ndarray) -> np.ndarray:
    return np.linspace(*np.quantile(values, [0.025, 0.975]), 41)


def covered(draws: Any, true: Any) -> float:
    """The share of points at which the 95% band of draws `(chain, draw, ...)` holds the true value."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return float(np.mean((low <= true) & (true <= high)))


def truth(case: Case, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64(True):
        return np.asarray(case.drift(points)), np.asarray(case.volatility(points))


def errors(case: Case, points: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> tuple[float, float]:
    """RMS error of the drift over the true drift's RMS, and RMS relative error of the volatility."""
    true_drift, true_volatility = truth(case, points)
    return (
        float(np.sqrt(np.mean((drift - true_drift) ** 2) / np.mean(true_drift**2))),
        float(np.sqrt(np.mean((volatility / true_volatility - 1) ** 2))),
    )
