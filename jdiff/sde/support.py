"""A coordinate that maps a diffusion's support onto the real line, and the diffusion seen through it."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, ArrayLike, SameArray, namespace

_FARTHEST = 200.0
"""The largest `|u|`. The cube of `exp(200)` is still a float64, whose range ends near `exp(709)`."""
_FARTHEST_FLOAT32 = 40.0
"""The same where the precision may be single. The square of `exp(40)` is a float32, whose range ends near
`exp(88)`."""


@dataclass(frozen=True)
class Support:
    """An open interval. Its free coordinate `u` is the state, a logarithm or a logit."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, bounds: tuple[float, float]) -> "Support":
        """Check a user's `(low, high)`."""
        try:
            low, high = (float(bound) for bound in bounds)
        except (TypeError, ValueError):
            raise ModelError(f"support must be two plain numbers (low, high), not {bounds!r}.") from None
        if not low < high:
            raise ModelError(f"support needs low < high, but is {bounds!r}. Swap or widen its ends.")
        return cls(low, high)

    def contains(self, v: SameArray) -> SameArray:
        return cast(SameArray, (v > self.low) & (v < self.high))

    def free(self, v: SameArray) -> SameArray:
        """`u` of the state `v`."""
        xp = namespace(v)
        if math.isinf(self.low) and math.isinf(self.high):
            return v
        above = 0.0 if math.isinf(self.low) else xp.log(v - self.low)
        below = 0.0 if math.isinf(self.high) else xp.log(self.high - v)
        return cast(SameArray, above - below)  # One of the ends is finite.

    def state(self, u: SameArray) -> SameArray:
        """The state at `u`."""
        xp = namespace(u)
        if math.isinf(self.high):
            return u if math.isinf(self.low) else self.low + xp.exp(u)
        if math.isinf(self.low):
            return self.high - xp.exp(-u)
        return self.low + (self.high - self.low) * xp.exp(-xp.logaddexp(0.0, -u))

    def reading(self, u: Array) -> tuple[Array, Array]:
        """The state at `u`, and `du/dv` there. Beyond the range that floats resolve, they are those at its end."""
        v = self.state(namespace(u).clip(u, *np.clip(self.resolved(), -_FARTHEST_FLOAT32, _FARTHEST_FLOAT32)))
        return v, self.stretch(v)

    def continued(self, v: Array, room: ArrayLike) -> tuple[Array, Array]:
        """`u` and `du/dv`, which go on straight from `room` inside each end, so that any reading has them."""
        xp = namespace(v, room)
        margin = xp.minimum(room, (self.high - self.low) / 4)  # So that the two margins never meet.
        held = xp.clip(v, self.low + margin, self.high - margin)
        stretch = self.stretch(held)
        return self.free(held) + (v - held) * stretch, stretch

    def resolved(self, digits: float = 1e-10) -> tuple[float, float]:
        """The range of `u` whose states are further from each end than `digits` times its size, and are finite.

        By default a float64 still holds six digits of that distance. At most 0.1% of the support is cut off at an
        end.
        """
        if self == Support():
            return -math.inf, math.inf
        limits = [-_FARTHEST, _FARTHEST]
        for side, (end, inward) in enumerate(((self.low, 1), (self.high, -1))):
            if math.isfinite(end) and end != 0:
                room = min(digits * abs(end), 1e-3 * (self.high - self.low))
                limits[side] = float(self.free(np.array(end + inward * room)))
        return limits[0], limits[1]

    def stretch(self, v: Array) -> Array:
        """`du/dv`."""
        if math.isinf(self.low) and math.isinf(self.high):
            return namespace(v).ones_like(v)
        return 1 / (v - self.low) + 1 / (self.high - v)

    def bend(self, v: Array) -> Array:
        """`d^2u/dv^2`, for a support with an end."""
        below = 0.0 if math.isinf(self.low) else (v - self.low) ** -2
        above = 0.0 if math.isinf(self.high) else (self.high - v) ** -2
        return cast(Array, above - below)
