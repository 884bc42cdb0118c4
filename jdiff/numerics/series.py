"""Fourier and Faber-Schauder bases of functions with period one, grouped into levels."""

from dataclasses import dataclass

import numpy as np

from jdiff.numerics.arrays import Array, namespace


@dataclass(frozen=True)
class Fourier:
    """`1, sqrt(2) sin(2 pi y), sqrt(2) cos(2 pi y), ...`; level `j` has the first `2 j - 1`."""

    levels: int = 60

    @property
    def sizes(self) -> np.ndarray:
        return 2 * np.arange(1, self.levels + 1) - 1

    @property
    def cells(self) -> int:
        """Even cells for linear interpolation of the basis. With 32 to a wave its error is `(2 pi / 32)^2 / 8`, or
        0.5%."""
        return 2 ** int(np.ceil(np.log2(max(32 * self.levels, 512))))

    def decay(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of each prior standard deviation is `-(first + beta * second)`."""
        order = np.log(np.arange(1, self.sizes[-1] + 1))
        return order / 2, order

    def _waves(self, y: Array) -> tuple[np.ndarray, Array]:
        order = np.arange(2, self.sizes[-1] + 1)
        frequency = 2 * np.pi * (order // 2)
        return frequency, y[:, None] % 1 * frequency + order % 2 * np.pi / 2

    def __call__(self, y: Array) -> Array:
        """`(point, function)`."""
        xp = namespace(y)
        return xp.column_stack([np.ones(len(y)), np.sqrt(2) * xp.sin(self._waves(y)[1])])

    def integral(self, y: np.ndarray) -> np.ndarray:
        """Of each function, from zero to `y`."""
        frequency, phase = self._waves(np.append(y, 0.0))
        waves = -np.sqrt(2) * np.cos(phase) / frequency
        return np.column_stack([y, waves[:-1] - waves[-1]])


@dataclass(frozen=True)
class Schauder:
    """The constant, then hats on ever shorter dyadic intervals; level `j` has the first `2^(j - 1)`."""

    levels: int = 8

    @property
    def sizes(self) -> np.ndarray:
        return 2 ** np.arange(self.levels)

    @property
    def cells(self) -> int:
        """Every function is straight on each of these cells, so a point touches two numbers, not all."""
        return max(int(self.sizes[-1]), 2)

    def decay(self) -> tuple[np.ndarray, np.ndarray]:
        generation = np.ceil(np.log2(np.arange(1, self.sizes[-1] + 1)))
        return 0 * generation, np.log(2) * generation

    def _local(self, y: Array) -> tuple[np.ndarray, Array]:
        """How many hats there are of each one's width, and where `y` is within each, from 0 to 1."""
        index = np.arange(1, self.sizes[-1])
        count = 2 ** np.floor(np.log2(index))
        return count, (y[:, None] % 1 * count - (index - count)).clip(0, 1)

    def __call__(self, y: Array) -> Array:
        xp = namespace(y)
        return xp.column_stack([np.ones(len(y)), 1 - xp.abs(2 * self._local(y)[1] - 1)])

    def integral(self, y: np.ndarray) -> np.ndarray:
        count, u = self._local(y)
        area = np.where(u < 0.5, u**2, 0.5 - (1 - u) ** 2) + np.floor(y)[:, None] / 2
        return np.column_stack([y, area / count])


Series = Fourier | Schauder

BASES: dict[str, type[Series]] = {"fourier": Fourier, "schauder": Schauder}
