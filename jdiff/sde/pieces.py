"""Data augmentation for the exact methods: intervals cut into pieces at imputed points, and the skeleton on them.

On the Lamperti axis a path is the straight line between two observations plus an offset. The offsets are
Brownian bridges from zero to zero a priori, whatever the parameters (Roberts and Stramer, 2001).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jdiff.data.observations import Observations
from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.sde.exact import UnitDiffusion


class LampertiView(NamedTuple):
    """The observations and the diffusion on the Lamperti axis, for one value of the parameters."""

    x: Array
    """Each observation's place on that axis."""
    log_slope: Array
    """The logarithm of the transform's derivative there."""
    diffusion: UnitDiffusion
    log_prior: ArrayLike = 0.0


class Skeleton(NamedTuple):
    """The Poisson points of accepted bridges, in buffers of a fixed capacity: `(capacity, piece)`.

    Nothing in it depends on the parameters, so it can be held still while they move.
    """

    present: Array
    """Which entries of the buffers hold a point."""
    share: Array
    """How far along its interval a point lies, from 0 to 1."""
    offset: Array
    """Its distance from the straight line between the interval's two observations."""
    interval: Array
    """The interval that each piece belongs to: `(piece,)`."""
    imputed: Array
    """The offset at the right end of each piece, which is zero at an observation: `(piece,)`."""


class Pieces(NamedTuple):
    """Intervals cut into equal pieces.

    The first two fields have one entry per pair of neighbouring observations, the others one per piece.
    """

    linked: Array
    precision: Array
    """`1 / dt`."""
    origin: Array
    """The observation at which the piece's interval starts."""
    number: Array
    """Its position in that interval, from 0."""
    count: Array  # type: ignore[assignment]  # It hides tuple.count, which nothing calls.
    """The number of pieces in that interval."""
    length: Array
    points: Array
    """The mean number of Poisson points, for a sampler that fixes it."""

    def ends(self, x: Array, offsets: Array) -> tuple[Array, Array]:
        """Each piece's end values, given the offset at the right end of each. At observations that is zero."""
        rise = (x[self.origin + 1] - x[self.origin]) / self.count
        left = x[self.origin] + self.number * rise
        return left + jnp.roll(offsets, 1), left + rise + offsets

    def pair_starts(self, parity: Array | int) -> Array:
        """The pieces that are updated together with the next one, and with the imputed point between."""
        return (self.number % 2 == parity) & (self.number + 1 < self.count)

    def redrawn(self, offsets: Array, noise: Array, index: Array | slice = slice(None)) -> Array:
        """A fresh offset at the right end of pieces `index`, from the bridge between its two neighbours."""
        middle = (jnp.roll(offsets, 1) + jnp.roll(offsets, -1)) / 2
        return middle[index] + jnp.sqrt(self.length[index] / 2) * noise


def cut_intervals(
    dt: Array, linked: np.ndarray, counts: npt.ArrayLike = 1, points: npt.ArrayLike = 0.0
) -> Pieces:
    """Cut each interval that is `linked`, of length `dt`, into `counts` equal pieces. Only `dt` may be traced."""
    origins = np.flatnonzero(linked)
    repeats = np.broadcast_to(counts, origins.shape)
    origin, count, means = (np.repeat(a, repeats) for a in np.broadcast_arrays(origins, repeats, points))
    number = np.arange(len(origin)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    precision = 1 / namespace(dt).where(linked, dt, np.inf)
    return Pieces(linked, precision, origin, number, count, dt[origin] / count, means)


def cut(data: Observations, counts: npt.ArrayLike = 1, points: npt.ArrayLike = 0.0) -> Pieces:
    """The intervals between the observations of `data`, each cut into `counts` equal pieces."""
    return cut_intervals(np.diff(data.times), data.linked, counts, points)
