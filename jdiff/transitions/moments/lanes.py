"""How the rows of a series are dealt into lanes, which the filter runs side by side.

One long scan over tiny matrices would leave the processor idle. So each lane takes a stretch of rows, and starts from
only the `recall` rows before it. If every reading is the whole state, one such row is exact.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import padded_size

_CHUNK = 8000
"""About so many rows are filtered in one pass. Longer series take several, with the same compiled program."""
_LENGTHS = (6, 24)
_WIDTH = 100
"""Stretches have one of these lengths, or one in between that fills so many lanes."""
_MOST_EXACT_RECALL = 40
_OVER_RECALL = 3
"""The length of a stretch, over that of what it recalls."""


class Lanes(NamedTuple):
    """Each array is `(chunk, place, lane)`. Every chunk has lanes from all over the series."""

    rows: np.ndarray
    """The row in each slot."""
    is_own: np.ndarray
    """Whether the slot is the one that counts for its row, and not one that recalls or pads."""

    @classmethod
    def of(cls, count: int, recall: int, is_shifted: bool = False) -> "Lanes":
        """For so many rows. If it `is_shifted`, the stretches start halfway between the usual places."""
        length = max(_OVER_RECALL * recall, int(np.clip(count // _WIDTH, *_LENGTHS)))
        if count <= length + recall:
            places = np.arange(padded_size(count))[None, :, None]
            return cls(np.minimum(places, count - 1), places < count)
        stretches = -(-count // length) + 1
        chunks = -(-count // max(_CHUNK, 16 * length))
        width = -(-stretches // chunks)
        width = 4 * -(-width // 4) if width > 8 else width
        firsts = length * np.arange(chunks * width).reshape(width, chunks).T - is_shifted * (length // 2)
        offsets = np.arange(-recall, length)[:, None]
        rows = firsts[:, None] + offsets
        return cls(rows.clip(0, count - 1), (offsets >= 0) & (rows >= 0) & (rows < count))

    def slots(self) -> np.ndarray:
        """The slot that counts for each row, as an index into them all."""
        own = np.flatnonzero(self.is_own)
        return own[np.argsort(self.rows.ravel()[own])]


def exact_recall(is_whole: np.ndarray) -> int | None:
    """A short recall that loses nothing, if there is one, given whether each row's reading is the whole state."""
    longest = int(np.diff(np.flatnonzero(np.concatenate([[True], is_whole, [True]]))).max())
    return longest if longest <= min(_MOST_EXACT_RECALL, len(is_whole)) else None
