"""Pairs of consecutive observations, which are all that a Markov likelihood sees of a series."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, padded, padded_size

CHUNK = 1 << 15
"""Steps that are worked on at a time, which bounds the memory: a table of 36 weights for each then takes 9 MB."""


class Transitions(NamedTuple):
    """The value at the start and at the end of each step, and its length in time."""

    start: np.ndarray
    end: np.ndarray
    dt: np.ndarray

    @property
    def extent(self) -> tuple[float, float]:
        """The lowest and the highest value."""
        return min(self.start.min(), self.end.min()), max(self.start.max(), self.end.max())

    def select(self, index: Array | slice) -> "Transitions":
        return Transitions(self.start[index], self.end[index], self.dt[index])

    def chunks(self) -> Iterator["Transitions"]:
        return (self.select(slice(i, i + CHUNK)) for i in range(0, len(self.dt), CHUNK))


class CircleSteps(NamedTuple):
    """The observed transitions, in periods. For wrapped data `change` is the shortest way round."""

    start: np.ndarray
    change: np.ndarray
    dt: np.ndarray

    def padded(self) -> "CircleSteps":
        """With further steps of no length, so that similar series share a compiled program."""
        return CircleSteps(*(padded(column, padded_size(len(column)), 0.0) for column in self))
