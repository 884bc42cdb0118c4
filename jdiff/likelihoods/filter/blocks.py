"""How the rows of a series are dealt into blocks, which the filter runs side by side.

One long scan over tiny matrices would leave the processor idle. So each block takes a stretch of rows, and starts
from only the `overlap` rows before it. If every reading is the whole state, one such row is exact.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import padded_size

BALANCE = 100
"""The number of lanes whose work takes as long as it does to start a step's operations."""
_MOST_LANES = 512
"""They still fit in a cache."""
_SHORT = 1500
"""Rows, up to which padding costs little beside compiling."""
_MOST_EXACT_OVERLAP = 40


class Blocks(NamedTuple):
    """Each array is `(place, block)`. The first place only starts the block."""

    rows: np.ndarray
    """The row in each slot."""
    is_used: np.ndarray
    """False where the slot only pads."""
    is_own: np.ndarray
    """Whether the slot is the one that counts for its row."""

    @classmethod
    def of(cls, can_start: np.ndarray, overlap: int, balance: int = BALANCE) -> "Blocks":
        """A block starts at the first row of its overlap that it `can_start` from, if there is one."""
        count = len(can_start)
        size = padded_size(count) if count < _SHORT else count
        own = max(size - overlap, 1)
        # This minimises the time, which is `(length + overlap) (balance + own / length)`.
        length = max(np.sqrt(own * overlap / balance), own / _MOST_LANES)
        # Rounded up to one of ten for each doubling, so that similar series share their compiled programs.
        length = max(int(np.ceil(2 ** (np.ceil(10 * np.log2(length)) / 10))), overlap, 2)
        if size <= length + 2 * overlap:
            places = np.arange(size)[:, None]
            is_used = (places > 0) & (places < count)
            return cls(np.minimum(places, count - 1), is_used, is_used)
        width = -(-(size - overlap) // length)
        firsts = length * np.arange(width + -width % (8 if width > 8 else 4))
        rows = firsts + np.arange(length + overlap)[:, None]
        starts = firsts + (firsts > 0) * can_start[rows[:overlap].clip(max=count - 1)].argmax(0)
        is_used = (rows > starts) & (rows < count)
        is_own = is_used & ((rows >= firsts + overlap) | (firsts == 0))
        return cls(np.clip(rows, starts, None).clip(max=count - 1), is_used, is_own)

    def handovers(self) -> np.ndarray:
        """For each block, where its first row lies in the block before it, among the places after the first."""
        return (np.roll(self.rows[1:], 1, 1) == self.rows[0]).argmax(0)

    def slots(self) -> np.ndarray:
        """For each row after the first, the slot that counts for it, as an index into those after the first place."""
        own = np.flatnonzero(self.is_own[1:])
        return own[np.argsort(self.rows[1:].ravel()[own])]


def exact_overlap(is_whole: np.ndarray) -> int | None:
    """A short overlap that loses nothing, if there is one, given whether each row's reading is the whole state."""
    longest = int(np.diff(np.flatnonzero(np.concatenate([[True], is_whole, [True]]))).max())
    return longest if longest <= min(_MOST_EXACT_OVERLAP, len(is_whole)) else None
