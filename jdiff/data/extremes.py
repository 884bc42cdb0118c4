"""What the extremes of a series say: steps that no diffusion could make, and floors or ceilings that it sits on.

The functions take the start, the end and the length of each step.
"""

import math

import numpy as np

WILD = 50.0
"""A step of more than so many local standard deviations is an outlier that the likelihood leaves out.

It is far beyond ordinary heavy tails, which stay in the fit and are reported as a misfit.
"""

_MOST_WILD = 0.02
"""The largest share of the steps that is left out. More than that are a feature of the series, not faults."""
_NEIGHBOURS = 61
"""The steps whose median size gives the local standard deviation, to about 15%. More would be less local."""
_SD_PER_MEDIAN = 1.4826
"""A normal's standard deviation over its median absolute value: 1 / Phi^-1(3/4)."""
_WALL_TESTS = ((12, 0.25), (24, 0.34), (48, 0.38))
"""Pairs `(k, r)`: there is a wall if the k-th lowest value is at most r times as far above the lowest as the 4k-th.

At a reflecting wall the ratio is about a quarter or less, and in a tail that thins out it is over a half. It varies
less for a larger k, so r can be nearer to a half.
"""


def wild_steps(start: np.ndarray, end: np.ndarray, dt: np.ndarray, wild: float = WILD) -> np.ndarray:
    """The indices of steps that are over `wild` standard deviations, both for their time and for their state."""
    sizes = abs(end - start) / np.sqrt(dt)
    moving = np.flatnonzero(sizes > 0)
    if len(moving) < 10:
        return moving[:0]
    sizes = sizes[moving]
    limit = wild * _SD_PER_MEDIAN
    candidates = np.flatnonzero(sizes > limit * np.median(sizes[:: 1 + len(sizes) // 100_000]))
    if not len(candidates):
        return candidates
    width = min(_NEIGHBOURS, len(sizes))

    def usual(order: np.ndarray) -> np.ndarray:
        """The median size of each candidate's neighbours in `order`."""
        first = (np.argsort(order)[candidates] - width // 2).clip(0, len(sizes) - width)
        return np.median(sizes[order[first[:, None] + np.arange(width)]], axis=1)

    ratios = sizes[candidates] / np.maximum(usual(np.arange(len(sizes))), usual(np.argsort(start[moving])))
    worst = np.argsort(-ratios)[: max(2, int(_MOST_WILD * len(dt)))]
    return np.sort(moving[candidates[worst[ratios[worst] > limit]]])


def floor(start: np.ndarray, end: np.ndarray) -> float:
    """The level that the series keeps coming back to and never passes below, or `-inf` if there is none.

    A free path visits its lowest point once. A reflected one arrives many times within a fraction of a step of it.
    """
    moving = start != end
    lowest = min(start.min(), end.min())
    heights = end[moving] - lowest
    moves = abs(end - start)[moving]
    count = min(len(heights), 4 * _WALL_TESTS[-1][0])
    if count < 8 * _WALL_TESTS[0][0]:
        return -math.inf
    nearest = np.argpartition(heights, count - 1)[:count]
    nearest = nearest[np.argsort(heights[nearest])]
    heights = heights[nearest]
    moves = moves[nearest]
    # Rounded values tie without any wall, so each is taken to fill its rounding step.
    gaps = np.diff(np.unique(np.append(heights, 0.0)))
    rounding = gaps.min() if len(gaps) else (end[end > lowest] - lowest).min(initial=np.inf)
    for rank, most in _WALL_TESTS:
        if 4 * rank > count or 8 * rank > moving.sum():
            break
        near = heights[rank - 1]
        wider = heights[4 * rank - 1]
        step = _SD_PER_MEDIAN * np.median(moves[: 4 * rank])
        # Under a wall the `rank` lowest values are about evenly spread, so it is within five of their gaps (99%).
        if near + rounding < 0.5 * step and near <= most * wider:
            is_tied = heights[1] == 0
            return float(lowest) if is_tied else _roundest(lowest - 5 * near / rank, lowest)
    return -math.inf


def ceiling(start: np.ndarray, end: np.ndarray) -> float:
    """The same from above, or `inf`."""
    return 0.0 - floor(-start, -end)


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits between these two."""
    if low <= 0 <= high:
        return 0.0
    first = -math.ceil(math.log10(max(abs(low), abs(high))))
    rounded = (round((low + high) / 2, digits) for digits in range(first, first + 17))
    return float(next((number for number in rounded if low <= number <= high), high))
