"""Simulated series that are hard for a smooth prior or an even grid: `python -m benchmarks.hard`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jdiff
from benchmarks import page
from benchmarks.accuracy import COLUMNS, SEEDS, scored
from benchmarks.page import Benchmark, Row, Table, grid, markdown, means
from benchmarks.series import Case, simulate

Maker = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""From a seed to times and values."""


class Hard(NamedTuple):
    case: Case
    make: Maker
    most_volatility_error: float = np.inf
    least_drift_coverage: float = 0.0


def _ornstein_uhlenbeck(steps: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    values = [rng.normal(0, 0.5**0.5)]
    for decay in np.exp(-steps):
        values.append(rng.normal(decay * values[-1], np.sqrt((1 - decay**2) / 2)))
    return np.append(0.0, np.cumsum(steps)), np.array(values)


def _faulty(seed: int) -> tuple[np.ndarray, np.ndarray]:
    times, values = _ornstein_uhlenbeck(np.full(2000, 0.1), np.random.default_rng(seed))
    return times, np.where(np.arange(2001) == 1000, 999.0, values)


def _gappy(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return _ornstein_uhlenbeck(np.where(rng.permutation(2000) < 20, 100.0, 0.1), rng)


def _reflected(seed: int) -> tuple[np.ndarray, np.ndarray]:
    free = 0.5 + np.append(0.0, np.cumsum(np.random.default_rng(seed).normal(0, 0.1, 2000)))
    return 0.01 * np.arange(2001), abs((free + 1) % 2 - 1)


def _square_root(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """CIR with rate 1, mean 1 and sigma 2, from its noncentral chi-squared steps."""
    rng, values, decay = np.random.default_rng(seed), [1.0], np.exp(-0.1)
    for _ in range(2000):
        values.append((1 - decay) * rng.noncentral_chisquare(1.0, values[-1] * decay / (1 - decay)))
    return 0.1 * np.arange(2001), np.array(values)


def _prices(seed: int) -> tuple[np.ndarray, np.ndarray]:
    returns = np.random.default_rng(seed).normal((0.07 - 0.2**2 / 2) / 252, 0.2 / 252**0.5, 40 * 252)
    return np.arange(40 * 252 + 1) / 252, 100 * np.exp(np.append(0.0, np.cumsum(returns)))


def _simulated(case: Case, count: int) -> Hard:
    def make(seed: int) -> tuple[np.ndarray, np.ndarray]:
        times, paths = simulate(case, 1, count, seed, parts=100)
        return times, paths[0]

    return Hard(case, make, least_drift_coverage=0.88)


def _ten_wells(v: np.ndarray) -> np.ndarray:
    """Wells at the half-integers from -4.5 to 4.5, with steep sides beyond."""
    return 3 * jnp.sin(2 * jnp.pi * v) - 20 * (v - jnp.clip(v, -4.75, 4.75))


_OU = Case(lambda v: -v, jnp.ones_like, 0.1, 0.0)
CASES = {
    "OU, one value replaced by 999": Hard(_OU, _faulty, 0.07),
    "OU, 1% of gaps 1,000 times longer": Hard(_OU, _gappy, 0.07),
    "Brownian motion reflected in [0, 1]": Hard(
        Case(jnp.zeros_like, jnp.ones_like, 0.01, 0.5), _reflected, 0.07
    ),
    "CIR that reaches zero": Hard(Case(lambda v: 1 - v, lambda v: 2 * v**0.5, 0.1, 1.0), _square_root, 0.07),
    "geometric Brownian motion, 40 years of days": Hard(
        Case(lambda v: 0.07 * v, lambda v: 0.2 * v, 1 / 252, 100.0), _prices, least_drift_coverage=0.88
    ),
    "dry friction, 20,000 steps": _simulated(Case(lambda v: -jnp.sign(v), jnp.ones_like, 0.05, 0.0), 20_000),
    "ten wells, 50,000 steps": _simulated(Case(_ten_wells, jnp.ones_like, 0.05, 0.5), 50_000),
}


def series(name: str, seed: int) -> jdiff.Observations:
    times, values = CASES[name].make(seed)
    return jdiff.Observations(values, times)


def measure(name: str, seed: int) -> Row:
    with np.errstate(divide="ignore"):
        return scored(CASES[name].case, jdiff.fit(series(name, seed), jdiff.SplineDiffusion()))


def table(rows: pd.DataFrame) -> Table:
    found = means(rows, "name")
    columns = {"series": "{name}"} | {name: form for name, form in COLUMNS.items() if name != "drift error"}
    return Table(
        f"{markdown(found, columns)}\n\nMeans over {rows['seed'].nunique()} seeds.",
        all(
            row.volatility_error <= CASES[row.name].most_volatility_error
            and row.drift_covered >= CASES[row.name].least_drift_coverage
            for row in found.itertuples()
        ),
    )


BENCHMARKS = [Benchmark("hard", grid(name=CASES, seed=range(SEEDS)), measure, table)]


if __name__ == "__main__":
    page.main("hard")
