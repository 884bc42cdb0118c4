"""The coordinate in which the automatic knots are even."""

import math
from typing import NamedTuple, cast

import numpy as np

from jdiff.numerics.arrays import Array, SameArray, namespace
from jdiff.sde.walls import NO_WALLS, Walls

_SAMPLE = 4000
"""The most steps that are used to choose. That bounds the work, since about 70 shapes are tried for each root."""
_PENALTY = 15.0
"""The gain in log-likelihood that a curve, or a pole, must bring. BIC would ask 8.3 for two parameters at
`_SAMPLE` steps; more keeps the plain coordinate unless the case is clear."""
_REACHED = 0.05
"""The data reach a wall if they come within this share of their range of it."""


class Warp(NamedTuple):
    """`w = (asinh((r - centre) / scale) - offset) / length`, or `(r - offset) / length` if `scale` is 0.

    The family runs from linear to logarithmic, so knots follow data that span decades or have long tails.

    `r` is the state, unless a pole is finite. Then it is the square root of the distance from the pole, or between
    two poles the angle whose squared sine is that share of the way. This makes a volatility constant that vanishes
    like such a root, as that of counts, rates and proportions does.
    """

    centre: float = 0.0
    scale: float = 0.0
    offset: float = 0.0
    length: float = 1.0
    low_pole: float = -math.inf
    high_pole: float = math.inf

    def __call__(self, v: SameArray) -> SameArray:
        r = self._root(v)
        bent = namespace(v).arcsinh((r - self.centre) / self.scale) if self.scale else r
        return cast(SameArray, (bent - self.offset) / self.length)

    def inverse(self, w: SameArray) -> SameArray:
        xp = namespace(w)
        bent = self.offset + self.length * w
        r = self.centre + self.scale * xp.sinh(bent) if self.scale else bent
        if math.isinf(self.high_pole):
            return cast(SameArray, r if math.isinf(self.low_pole) else self.low_pole + r**2)
        if math.isinf(self.low_pole):
            return cast(SameArray, self.high_pole - r**2)
        return self.low_pole + (self.high_pole - self.low_pole) * xp.sin(r) ** 2

    def _root(self, v: Array) -> Array:
        xp = namespace(v)
        if math.isinf(self.high_pole):
            return v if math.isinf(self.low_pole) else xp.sqrt(v - self.low_pole)
        if math.isinf(self.low_pole):
            return -xp.sqrt(self.high_pole - v)
        return xp.arctan2(xp.sqrt(v - self.low_pole), xp.sqrt(self.high_pole - v))

    def derivatives(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`w'` and `w'' / w'^2`."""
        stretch: np.ndarray = np.full(np.shape(v), 1 / self.length)
        bend: np.ndarray = np.zeros(np.shape(v))
        if self.scale:
            centred = np.asarray(self._root(v)) - self.centre
            radius = np.hypot(centred, self.scale)
            stretch = stretch / radius
            bend = -self.length * centred / radius
        poles = [pole for pole in (self.low_pole, self.high_pole) if math.isfinite(pole)]
        if not poles:
            return stretch, bend
        stretch = stretch / (2 * np.sqrt(math.prod(abs(v - pole) for pole in poles)))
        return stretch, bend - sum(1 / (v - pole) for pole in poles) / (2 * stretch)

    def without_root(self) -> "Warp":
        """The map from `r` to `w`."""
        return self._replace(low_pole=-math.inf, high_pole=math.inf)

    def spanning(self, low: float, high: float) -> "Warp":
        """The same shape, mapping `low` to 0 and `high` to 1."""
        first, last = self._replace(offset=0.0, length=1.0)(np.array([low, high]))
        return self._replace(offset=float(first), length=float(last - first))


def choose(
    start: np.ndarray, end: np.ndarray, dt: np.ndarray, walls: Walls = NO_WALLS, may_have_root: bool = True
) -> Warp:
    """The warp under which the steps look most like Brownian motion.

    It maps the data onto [0, 1], along with any of the `walls` that they reach. With a root, it ends at a wall.
    """
    extent = np.array([min(start.min(), end.min()), max(start.max(), end.max())])
    reached = abs(walls - extent) < _REACHED * np.ptp(extent)
    low, high = np.where(reached, walls, extent)
    stride = -(-len(dt) // _SAMPLE)
    start = start[::stride]
    end = end[::stride]
    dt = dt[::stride]

    def log_likelihood(warp: Warp) -> float:
        # Laplace steps rather than normal ones, so that a few jumps do not decide.
        x = warp(start)
        y = warp(end)
        size = np.mean(abs(y - x) / np.sqrt(dt)) + 1e-300
        images = np.ones(len(dt))
        for wall in warp(np.array([low, high]))[reached]:
            images += np.exp(-2 * np.minimum(abs(x - wall), abs(y - wall)) / (size * np.sqrt(dt)))
        stretch = np.log(warp.derivatives(start)[0]) + np.log(warp.derivatives(end)[0])
        return stretch.sum() / 2 + np.log(images).sum() - len(dt) * np.log(size)

    def best_with(root: Warp) -> tuple[float, Warp]:
        r = root(start)
        first, last = root(np.array([low, high]))

        def widths(centre: float) -> np.ndarray:
            distances = np.abs(r - centre)
            near = np.quantile(distances[distances > 0], 0.05) if distances.any() else last - first
            return np.geomspace(near, 2 * (last - first), 14)

        # Candidates: nearly logarithmic from either end, or long-tailed about three quantiles, each at 14 widths.
        shapes = [(first - width, width / 4) for width in widths(first)]
        shapes += [(last + width, width / 4) for width in widths(last)]
        shapes += [(c, width) for c in np.quantile(r, [0.2, 0.5, 0.8]) for width in widths(c)]
        curved = max(
            (root._replace(centre=centre, scale=scale) for centre, scale in shapes), key=log_likelihood
        )
        penalty = _PENALTY * np.isfinite([root.low_pole, root.high_pole]).sum()
        return max(
            (log_likelihood(root) - penalty, root), (log_likelihood(curved) - penalty - _PENALTY, curved)
        )

    def pole(wall: float, outward: int) -> float:
        """Just beyond `wall`. Values on the wall itself are taken to be rounded, to the nearest one off it."""
        distances = abs(np.append(start, end) - wall)
        nearest = distances[distances > 0].min() if (distances == 0).any() else 0.0
        return float(wall + outward * max(nearest / 8, 1e-9 * (high - low), 1e-12 * abs(wall)))

    low_poles = [-math.inf, pole(low, -1)] if reached[0] and may_have_root else [-math.inf]
    high_poles = [math.inf, pole(high, 1)] if reached[1] and may_have_root else [math.inf]
    roots = [Warp(low_pole=below, high_pole=above) for below in low_poles for above in high_poles]
    return max(map(best_with, roots))[1].spanning(low, high)
