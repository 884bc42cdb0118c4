"""Systems of several dimensions with a known answer, simulated by plain NumPy code that shares nothing with jdiff."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd


class System(NamedTuple):
    drift: Callable[[np.ndarray], np.ndarray]
    """It takes and returns `(..., component)`."""
    volatility: tuple[float, ...]
    start: tuple[float, ...]
    step: float
    count: int

    def paths(self, seeds: int, first_seed: int = 0, substeps: int = 50) -> np.ndarray:
        """`(seed, time, component)`, by Heun's scheme, after a tenth as many steps that are thrown away."""
        generators = [np.random.default_rng([19, first_seed + seed]) for seed in range(seeds)]
        h = self.step / substeps
        x = np.tile(self.start, (seeds, 1))
        found = []
        for _ in range(self.count + 1 + self.count // 10):
            shocks = np.stack(
                [rng.standard_normal((substeps, len(self.start))) for rng in generators], axis=1
            )
            for kick in shocks * self.volatility * np.sqrt(h):
                slope = self.drift(x)
                x = x + (slope + self.drift(x + slope * h + kick)) * h / 2 + kick
            found.append(x)
        return np.stack(found[-self.count - 1 :], axis=1)


def _limit_cycle(v: np.ndarray) -> np.ndarray:
    return (1 - np.sum(v**2, -1, keepdims=True)) * v + 2 * v[..., ::-1] * [-1, 1]


def _coupled_well(v: np.ndarray) -> np.ndarray:
    x, y = v[..., 0], v[..., 1]
    return np.stack([x - x**3 + 0.5 * y, -y + 0.5 * x], axis=-1)


def _lorenz(v: np.ndarray) -> np.ndarray:
    x, y, z = v[..., 0], v[..., 1], v[..., 2]
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3], axis=-1)


def trap(turning: float) -> System:
    """Its entropy production is `2 turning^2`."""
    return System(lambda v: -v + turning * v[..., ::-1] * [-1, 1], (1.0, 1.0), (0.0, 0.0), 0.3, 5000)


def oscillator(frequency: float, damping: float, sigma: float) -> System:
    return System(
        lambda v: v @ np.array([[0, -(frequency**2)], [1, -damping]]), (0.0, sigma), (0.0, 0.0), 0.3, 2000
    )


SYSTEMS = {
    "limit cycle": System(_limit_cycle, (0.5, 0.5), (1.0, 0.0), 0.5, 3000),
    "coupled double well": System(_coupled_well, (0.8, 0.8), (1.0, 0.0), 0.3, 5000),
    "Lorenz 63": System(_lorenz, (2.0, 2.0, 2.0), (1.0, 1.0, 25.0), 0.05, 5000),
}


def drift_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The RMS error at the data, over the RMS of the true drift."""
    return float(np.sqrt(np.mean((estimate - truth) ** 2) / np.mean(truth**2)))


def as_columns(states: np.ndarray, step: float) -> tuple[pd.DataFrame, *tuple[str, ...]]:
    """A table of `(time, component)`, and the flags with which `jdiff fit` reads it."""
    names = list("xyz"[: states.shape[1]])
    flags = [word for name in names for word in ("--value", name)]
    return pd.DataFrame(states, columns=names), *flags, "--dt", str(step)
