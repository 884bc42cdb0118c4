"""The coordinate in which the automatic knots are even."""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, namespace

_SAMPLE = 4000
_EVIDENCE = 15.0
"""The gain in log-likelihood that a curved coordinate needs over the plain one."""


class Warp(NamedTuple):
    """`w = (asinh((v - centre) / scale) - offset) / length`, or `(v - offset) / length` if `scale` is 0.

    The family runs from linear to logarithmic, so knots follow data that span decades or have long tails.
    """

    centre: float = 0.0
    scale: float = 0.0
    offset: float = 0.0
    length: float = 1.0

    def __call__(self, v: Array) -> Array:
        bent = namespace(v).arcsinh((v - self.centre) / self.scale) if self.scale else v
        return (bent - self.offset) / self.length

    def inverse(self, w: Array) -> Array:
        bent = self.offset + self.length * w
        return self.centre + self.scale * namespace(w).sinh(bent) if self.scale else bent

    def derivatives(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`w'` and `w'' / w'^2`."""
        if not self.scale:
            return np.full(np.shape(v), 1 / self.length), np.zeros(np.shape(v))
        radius = np.hypot(v - self.centre, self.scale)
        return 1 / (radius * self.length), -self.length * (v - self.centre) / radius

    def spanning(self, low: float, high: float) -> "Warp":
        """The same shape, mapping `low` to 0 and `high` to 1."""
        first, last = Warp(self.centre, self.scale)(np.array([low, high]))
        return Warp(self.centre, self.scale, float(first), float(last - first))


def choose(start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> Warp:
    """The warp under which the steps look most like Brownian motion, mapping the data onto [0, 1]."""
    low, high = min(start.min(), end.min()), max(start.max(), end.max())
    stride = -(-len(dt) // _SAMPLE)
    start, end, dt = start[::stride], end[::stride], dt[::stride]

    def fit(warp: Warp) -> float:
        # Laplace steps rather than normal ones, so that a few jumps do not decide.
        size = np.mean(abs(warp(end) - warp(start)) / np.sqrt(dt)) + 1e-300
        stretch = np.log(warp.derivatives(start)[0]) + np.log(warp.derivatives(end)[0])
        return stretch.sum() / 2 - len(dt) * np.log(size)

    def widths(centre: float) -> np.ndarray:
        distances = abs(start - centre)
        near = np.quantile(distances[distances > 0], 0.05) if distances.any() else high - low
        return np.geomspace(near, 2 * (high - low), 14)

    candidates = [Warp(low - width, width / 4) for width in widths(low)]
    candidates += [Warp(high + width, width / 4) for width in widths(high)]
    candidates += [Warp(c, width) for c in np.quantile(start, [0.2, 0.5, 0.8]) for width in widths(c)]
    best = max(candidates, key=fit)
    return (best if fit(best) > fit(Warp()) + _EVIDENCE else Warp()).spanning(low, high)
