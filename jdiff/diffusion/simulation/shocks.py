"""The random inputs of simulated paths that jump, or whose volatility has a hidden factor. On the host.

Each `p` holds the terms' parameters, with one entry for each path.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_HOLDS = 10
"""How many times the factor moves within its relaxation time, unless it is to be held for longer."""


class FactorPaths(NamedTuple):
    """The hidden factor of each path at one time."""

    p: Mapping[str, np.ndarray]
    standardised: np.ndarray

    @property
    def logarithm(self) -> np.ndarray:
        return self.p["factor_sd"] * self.standardised

    def moved(self, time: float, shock: np.ndarray, rng: np.random.Generator) -> "FactorPaths":
        """After a `time` in which each path had this standardised `shock`."""
        persistence = np.exp(-time / self.p["factor_time"])
        leverage = self.p["leverage"]
        own = leverage * shock + np.sqrt(1 - leverage**2) * rng.standard_normal(len(shock))
        return self._replace(standardised=persistence * self.standardised + np.sqrt(1 - persistence**2) * own)


class Shocks(NamedTuple):
    """For some substeps, each `(path, ..., substep)`."""

    normals: np.ndarray
    log_factors: np.ndarray | None = None
    jumps: np.ndarray | None = None
    """The sum of those in the first half of each substep, and of those in the second."""


@dataclass
class Roughness:
    """It draws the shocks of one substep after another, and carries the factor along."""

    p: Mapping[str, np.ndarray]
    factor: FactorPaths | None = None
    hold: float = 0.0
    """The factor is held through any step that is no longer than this."""
    _held: float = 0.0
    _moved: np.ndarray | float = 0.0

    def holds(self, steps: np.ndarray) -> np.ndarray:
        """How many values the factor takes in each of `steps`."""
        if self.factor is None:
            return np.ones(len(steps), int)
        longest = max(self.hold, float(np.median(self.p["factor_time"])) / _HOLDS)
        return np.maximum(np.round(steps / longest), 1).astype(int)

    def shocks(
        self, normals: np.ndarray, lengths: np.ndarray, ends_hold: np.ndarray, rng: np.random.Generator
    ) -> Shocks:
        """For the next substeps, of these `lengths`. The factor moves after those that `ends_hold` marks."""
        log_factors = jumps = None
        if "jump_rate" in self.p:
            rate, mean, sd = (self.p[name][:, None, None] for name in ("jump_rate", "jump_mean", "jump_sd"))
            counts = rng.poisson(rate * lengths / 2 * np.ones((2, 1)))
            jumps = counts * mean + np.sqrt(counts) * sd * rng.standard_normal(counts.shape)
        if self.factor is not None:
            log_factors = np.empty(normals.shape)
            for i, length in enumerate(lengths):
                log_factors[:, i] = self.factor.logarithm
                self._held += length
                self._moved = self._moved + np.sqrt(length) * normals[:, i]
                if ends_hold[i] and self._held > 0:
                    self.factor = self.factor.moved(self._held, self._moved / np.sqrt(self._held), rng)
                    self._held = self._moved = 0.0
        return Shocks(normals, log_factors, jumps)
