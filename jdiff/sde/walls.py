"""Reflecting ends of a diffusion's support.

A path can reach its end directly or by way of the wall. Over a short time the second route is the first one's
mirror image, so it multiplies the free transition density by a known factor. That factor changes over the length
of one step, which may be far less than a grid's spacing, so it is never interpolated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jdiff.numerics.arrays import Array, ArrayLike, namespace

Walls = tuple[float, float]
"""Where the lower and the upper wall stand. An infinite one is no wall."""

NO_WALLS: Walls = (-math.inf, math.inf)

_SCORES = (-6.0, 12.0)
"""The range in which Mills' ratio is evaluated. Its factor `exp(score^2 / 2)` overflows a float32 from 13.3."""


class Wall(NamedTuple):
    """A diffusion at one of its walls, on the Lamperti axis. Signs are positive away from the wall."""

    position: Array
    drift: Array
    """`alpha`."""
    tilt: Array
    """The slope of the killing rate `G`."""


def log_reflection(wall: Wall, x: Array, y: Array, t: ArrayLike) -> Array:
    """The logarithm of the factor by which `wall` raises the density of a short step from `x` to `y`.

    It is exact for a constant drift, and of first order in the slope of `G`.
    """
    xp = namespace(x, y, wall.drift)
    special = scipy.special if xp is np else jax.scipy.special
    near = xp.abs(x - wall.position)
    far = xp.abs(y - wall.position)
    root = xp.sqrt(t)
    score = xp.clip((near + far + wall.drift * t) / root, *_SCORES)
    mills = math.sqrt(math.pi / 2) * special.erfc(score / math.sqrt(2)) * xp.exp(score**2 / 2)
    # The mirrored bridge spends its time nearer to the wall, where it is killed at another rate.
    detour = root * mills * (near**2 + far**2 + t) / 2 - t * (near + far) / 2
    detour = xp.where(score < _SCORES[1], detour, 0.0)
    # The expansion fails for long steps. The clip and the floor then keep the factor finite and positive.
    image = xp.exp(xp.clip(-wall.tilt * detour, -2.0, 2.0)) - 2 * wall.drift * root * mills
    return xp.log(xp.maximum(1 + xp.exp(-2 * near * far / t) * image, 1e-3))


def mapped(walls: Walls, coordinate: Callable[[np.ndarray], Array]) -> Walls:
    """The same walls in another, increasing `coordinate`."""
    low, high = (float(coordinate(np.array(end))) if math.isfinite(end) else end for end in walls)
    return low, high


def fold(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`x` mirrored back between `low` and `high`, either of which may be infinite."""
    xp = namespace(x)
    x = xp.where(x < low, 2 * low - x, x)
    return xp.clip(xp.where(x > high, 2 * high - x, x), low, high)
