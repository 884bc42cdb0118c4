"""Whether a series rests while its rows stop for nights or weekends, as a price does and a temperature does not."""

import numpy as np

from jdiff.data import business

_MOST_ROWS = 50_000
"""Only the first so many are looked at, which bounds the time."""
_LEAST_SHORTFALL = 0.16
"""In the logarithm of a mean move. A weekend that counts for two days in place of three has 0.2."""
_SIGNIFICANT = 2.5 * 0.76
"""Standard errors, times that of the logarithm of one normal step's size as an estimate of their mean."""


def rests_when_closed(wall: np.ndarray, values: np.ndarray, groups: np.ndarray | None) -> bool:
    """Whether it moves clearly less over those stops than it would in so much open time.

    `wall` is in seconds. The rows may be in any order, and lack a time or a value.
    """
    values = values.reshape(len(wall), -1)[:, 0]
    groups = np.zeros(len(wall)) if groups is None else groups
    rows = np.flatnonzero(np.isfinite(wall + values + groups))[:_MOST_ROWS]
    rows = rows[np.lexsort((wall[rows], groups[rows]))]
    wall, values = wall[rows], values[rows]
    if (closed := business.closed_periods(wall)) is None:
        return False
    steps, is_linked = np.diff(wall), np.diff(groups[rows]) == 0
    is_stop = is_linked & (steps >= 0.999 * closed)
    session = np.cumsum(np.append(0, is_stop | ~is_linked))

    def usual(lag: int) -> np.ndarray:
        """The mean time and the mean move over so many rows within a session."""
        is_open = session[lag:] == session[:-lag]
        return np.array([abs(column[lag:] - column[:-lag])[is_open].mean() for column in (wall, values)])

    longest = int(0.6 * np.median(np.bincount(session)))
    if longest < 2 or not is_stop.any():
        return False
    (short, near), (long, far) = usual(max(longest // 4, 1)), usual(longest)
    if not (0 < short < long and 0 < near < far):
        return False
    # Moves grow as a power of the time: a half for a random walk, and less for a series that reverts.
    power = min(np.log(far / near) / np.log(long / short), 0.5)
    expected = far * np.mean((steps[is_stop] / long) ** power)
    shortfall = max(_LEAST_SHORTFALL, _SIGNIFICANT / np.sqrt(is_stop.sum()))
    return bool(abs(np.diff(values))[is_stop].mean() < expected * np.exp(-shortfall))
