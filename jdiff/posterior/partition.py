"""Steps cut into rows, for the filter and the simulator."""

from typing import NamedTuple

import numpy as np

from jdiff.data.conditions import Conditions
from jdiff.posterior.variation import Dependence, Setting
from jdiff.sde.simulation.splitting import SHARES

_MOST_PIECES = 32
"""The most rows that a step is cut into, so that a long gap does not outweigh the work on the rest of a series."""
_SAME_SHARE = 1e-7
"""Of a step. Places that are closer are one, since a row so short would only add rounding errors."""


class RowPartition(NamedTuple):
    """The steps between some times, cut into rows. Every time ends a row, even one that no step leads to."""

    end: np.ndarray
    """The index of the time that each row leads toward."""
    shares: np.ndarray
    """`(2, row)`: how far through its step each row starts and ends."""
    dt: np.ndarray
    window: np.ndarray
    """The length of the averaging window of the reading that each row leads toward."""
    opens: np.ndarray
    """Whether that window begins with the row."""
    last: np.ndarray
    """The row that ends at each time."""

    @classmethod
    def of(cls, steps: np.ndarray, window: float, longest: float, most: int = _MOST_PIECES) -> "RowPartition":
        """`steps` holds the length of the step to each time. A `window` that is shorter starts a row of its own."""
        # A step that exceeds the window only by the rounding of its times lies wholly inside it.
        inside = np.where(steps < 1.001 * window, steps, window)
        parts = np.column_stack([steps - inside, inside]).ravel()
        counts = np.clip(np.ceil(parts / longest), np.arange(len(parts)) % 2, most).astype(int)
        part = np.repeat(np.arange(len(parts)), counts)
        number = np.arange(len(part)) - (np.cumsum(counts) - counts)[part]
        end = part // 2
        dt = parts[part] / counts[part]
        began = part % 2 * (steps - inside)[end] + number * dt
        shares = np.stack([began, began + dt]) / np.where(steps > 0, steps, 1.0)[end]
        opens = (part % 2 == 1) & (number == 0) & (dt > 0)
        # A trajectory's first reading is taken to have had the usual window.
        usual = np.median(inside[inside > 0]) if inside.any() else 1.0
        windows = np.where(inside > 0, inside, usual)[end]
        return cls(end, shares, dt, windows, opens, np.cumsum(counts)[1::2] - 1)

    @property
    def _places(self) -> np.ndarray:
        """Where each row ends, in rising order: twice its `end`, plus its share of that step."""
        return 2 * self.end + self.shares[1]

    def rows_at(self, stops: np.ndarray) -> np.ndarray:
        """The row that each of `stops` falls in or ends.

        Those are `(2, stop)`: the index of a time, and a share of the step to it.
        """
        return np.searchsorted(self._places, 2 * stops[0] + stops[1] - _SAME_SHARE)

    def cut(self, stops: np.ndarray) -> "RowPartition":
        """With further rows, so that one ends at each of `stops`."""
        stops = np.unique(stops, axis=1)
        rows = self.rows_at(stops)
        is_new = self.shares[1, rows] - stops[1] > _SAME_SHARE
        rows, new = rows[is_new], stops[1, is_new]
        old = np.insert(np.arange(len(self.dt)), rows, rows)
        is_first = np.diff(old, prepend=-1) > 0
        ends = np.insert(self.shares[1], rows, new)
        starts = np.where(is_first, self.shares[0, old], np.roll(ends, 1))
        whole = np.diff(self.shares, axis=0)[0, old]
        dt = self.dt[old] * (ends - starts) / np.where(whole > 0, whole, 1.0)
        last = np.searchsorted(old, self.last, "right") - 1
        return RowPartition(
            self.end[old], np.stack([starts, ends]), dt, self.window[old], self.opens[old] & is_first, last
        )

    def setting(self, dependence: Dependence, conditions: Conditions, shares: np.ndarray = SHARES) -> Setting:
        """At these `shares` of each row."""
        through = self.shares[0] + shares[:, None] * (self.shares[1] - self.shares[0])
        return dependence.setting(conditions.within(np.maximum(self.end - 1, 0), through))
