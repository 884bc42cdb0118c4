"""How the rows of a series are divided into blocks, which the filter runs side by side.

One long scan over tiny matrices would leave the processor idle. So each block takes a stretch of rows, and first runs
over the `overlap` rows before it. If every observation is the whole state, an overlap of one row is exact.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import padded_size

BALANCE = 100
"""The fixed cost of one step of the filter, in units of the cost of one more block."""
_MOST_BLOCKS = 512
"""Up to about so many, the arrays of one step still fit in a cache."""
_SHORT = 1500
"""A series of fewer rows is padded to a common size, since the extra rows cost less than compiling again."""
_MOST_EXACT_OVERLAP = 40
"""A longer exact overlap is given up for the usual, approximate one. Each block's work grows with the overlap."""


class Blocks(NamedTuple):
    """A table of slots. Each array is `(position, block)`, and the first position only starts the block."""

    rows: np.ndarray
    """The row in each slot."""
    is_used: np.ndarray
    """False where the slot only pads."""
    is_own: np.ndarray
    """Whether the slot is the one that counts for its row."""

    @classmethod
    def of(cls, can_start: np.ndarray, overlap: int, balance: int = BALANCE) -> "Blocks":
        """The quickest layout. A block starts at the first row of its overlap that it `can_start` from, if any."""
        count = len(can_start)
        size = padded_size(count) if count < _SHORT else count
        own = max(size - overlap, 1)
        # This minimises the time, which is `(length + overlap) (balance + own / length)`.
        length = max(np.sqrt(own * overlap / balance), own / _MOST_BLOCKS)
        # Rounded up to one of ten for each doubling, so that similar series share their compiled programs.
        length = max(int(np.ceil(2 ** (np.ceil(10 * np.log2(length)) / 10))), overlap, 2)
        if size <= length + 2 * overlap:
            positions = np.arange(size)[:, None]
            is_used = (positions > 0) & (positions < count)
            return cls(np.minimum(positions, count - 1), is_used, is_used)
        width = -(-(size - overlap) // length)
        # Empty blocks round their number up to a multiple of four or eight, which suits vector instructions.
        firsts = length * np.arange(width + -width % (8 if width > 8 else 4))
        rows = firsts + np.arange(length + overlap)[:, None]
        starts = firsts + (firsts > 0) * can_start[rows[:overlap].clip(max=count - 1)].argmax(0)
        is_used = (rows > starts) & (rows < count)
        is_own = is_used & ((rows >= firsts + overlap) | (firsts == 0))
        return cls(np.clip(rows, starts, None).clip(max=count - 1), is_used, is_own)

    def handovers(self) -> np.ndarray:
        """For each block, the position of its first row in the block before it, counted from the second."""
        return (np.roll(self.rows[1:], 1, 1) == self.rows[0]).argmax(0)

    def slots(self) -> np.ndarray:
        """For each row after the first, the slot that counts for it, as a flat index from the second position on."""
        own = np.flatnonzero(self.is_own[1:])
        return own[np.argsort(self.rows[1:].ravel()[own])]


def exact_overlap(is_whole: np.ndarray) -> int | None:
    """A short overlap that loses nothing, if there is one, given which rows observe the whole state."""
    longest = int(np.diff(np.flatnonzero(np.concatenate([[True], is_whole, [True]]))).max())
    return longest if longest <= min(_MOST_EXACT_OVERLAP, len(is_whole)) else None
