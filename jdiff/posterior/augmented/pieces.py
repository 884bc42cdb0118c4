"""The latent path's scaffolding: intervals cut into pieces at imputed points.

On the Lamperti axis a path is the straight line between two observations plus an offset. The offsets are
Brownian bridges from zero to zero a priori, whatever the parameters (Roberts and Stramer, 2001).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.data.observations import Observations
from jdiff.diffusion.exact import UnitDiffusion
from jdiff.numerics.arrays import Array
from jdiff.posterior import approximation
from jdiff.posterior.approximation import Density

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class LampertiView(NamedTuple):
    """The observations and the diffusion on the Lamperti axis, for one value of the parameters."""

    x: Array
    log_slope: Array
    diffusion: UnitDiffusion
    log_prior: Array


class PathDensity(Density, Protocol):
    def lamperti(self, arrays: Any, observed: Any, coefficients: Array) -> LampertiView:
        """`observed` holds the observations in whatever form the model needs."""


class Pieces(NamedTuple):
    """The first two fields have one entry per pair of neighbouring observations, the others one per piece."""

    linked: Array
    precision: Array
    """`1 / dt`."""
    origin: Array
    """The observation at which the piece's interval starts."""
    number: Array
    count: Array
    length: Array
    points: Array
    """The mean number of Poisson points, for a sampler that fixes it."""

    def ends(self, x: Array, offsets: Array) -> tuple[Array, Array]:
        """Each piece's end values, given the offset at the right end of each. At observations that is zero."""
        rise = (x[self.origin + 1] - x[self.origin]) / self.count
        left = x[self.origin] + self.number * rise
        return left + jnp.roll(offsets, 1), left + rise + offsets

    def leaders(self, parity: Array) -> Array:
        """The pieces that are updated together with the next one, and with the imputed point between."""
        return (self.number % 2 == parity) & (self.number + 1 < self.count)

    def redrawn(self, offsets: Array, noise: Array, index: Any = slice(None)) -> Array:
        """A fresh offset at the right end of pieces `index`, from the bridge between its two neighbours."""
        middle = (jnp.roll(offsets, 1) + jnp.roll(offsets, -1)) / 2
        return middle[index] + jnp.sqrt(self.length[index] / 2) * noise


class Problem(NamedTuple):
    marginal: approximation.Problem
    observed: Any
    pieces: Pieces


def view(density: PathDensity, problem: Problem, position: Array) -> tuple[LampertiView, Array]:
    """The Lamperti view at a whitened position, and all of the log-posterior but the bridges' expectations."""
    point = problem.marginal.whitening.constrain(position)
    seen, pieces = (
        density.lamperti(problem.marginal.arrays, problem.observed, point.coefficients),
        problem.pieces,
    )
    rise = jnp.diff(seen.diffusion.potential(seen.x))
    steps = seen.log_slope[1:] + rise - pieces.precision * jnp.diff(seen.x) ** 2 / 2
    return seen, jnp.sum(jnp.where(pieces.linked, steps, 0.0)) + seen.log_prior + point.log_weight


def cut(data: Observations, counts: Any = 1, points: Any = 0.0) -> Pieces:
    """Cut each interval into `counts` equal pieces."""
    origins, dt = np.flatnonzero(data.linked), np.diff(data.times)
    counts = np.broadcast_to(counts, origins.shape)
    origin, count, points = (np.repeat(a, counts) for a in np.broadcast_arrays(origins, counts, points))
    number = np.arange(len(origin)) - np.repeat(np.cumsum(counts) - counts, counts)
    precision = 1 / np.where(data.linked, dt, np.inf)
    return Pieces(data.linked, precision, origin, number, count, dt[origin] / count, points)


@partial(jax.jit, static_argnums=0)
def _survey(density: PathDensity, problem: Problem, position: Array) -> tuple[Array, Array, Array]:
    seen = view(density, problem, position)[0]
    margin = jnp.minimum(3 * jnp.sqrt(problem.pieces.length.max()), 2 * jnp.ptp(seen.x))
    table = jnp.linspace(seen.x.min() - margin, seen.x.max() + margin, 4096)
    return seen.x, table, jnp.where(seen.diffusion.axis.contains(table), seen.diffusion.killing(table), 1e30)


Strain = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From `G` around some points `(offset, point)`, `G` everywhere, and a length, to a cost that must stay under 1."""


def plan(density: PathDensity, problem: Problem, strain: Strain) -> tuple[np.ndarray, np.ndarray]:
    """The fewest pieces for each interval of an uncut `problem` that keep `strain` under 1, and that strain.

    It is judged at several plausible parameters. A poor plan costs time, but biases nothing.
    """
    origin, dt = problem.pieces.origin, problem.pieces.length
    positions = np.random.default_rng(0).standard_normal((6, problem.marginal.whitening.size))
    surveys = [jax.device_get(_survey(density, problem, 0.8 * position)) for position in positions]

    def worst(places: np.ndarray, h: np.ndarray) -> np.ndarray:
        around = np.linspace(-2, 2, 9)[:, None] * np.sqrt(h)
        return np.max([strain(np.interp(x[places] + around, at, g), g, h) for x, at, g in surveys], axis=0)

    # Between imputed points the path can go wherever the data do, so pieces must suit most of those places.
    sample = origin[:: -(-len(origin) // 300)]
    lengths = dt.max() * 2.0 ** (-np.arange(60) / 2)
    longest = next((h for h in lengths if np.quantile(worst(sample, np.array([h])), 0.9) < 1), lengths[-1])
    counts, strains, open_ = np.ones(len(dt), int), np.zeros(len(dt)), np.arange(len(dt))
    for count in _COUNTS:
        h = dt[open_] / count
        counts[open_], strains[open_] = (
            count,
            np.maximum(worst(origin[open_], h), worst(origin[open_] + 1, h)),
        )
        open_ = open_[~(strains[open_] < 1) | (h > longest * (1.001 if count > 1 else 2))]
    return counts, strains
