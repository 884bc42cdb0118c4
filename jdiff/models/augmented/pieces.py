"""What the samplers with a latent path share: their view of a model, and how finely they cut its intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities.skeleton import at_observations
from jdiff.numerics.arrays import Array
from jdiff.posterior import approximation
from jdiff.posterior.approximation import Density
from jdiff.sde.pieces import LampertiView, Pieces

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class PathDensity(Density, Protocol):
    def lamperti(self, arrays: Any, observed: Any, coefficients: Array) -> LampertiView:
        """`observed` holds the observations in whatever form the model needs."""


class PathProblem(NamedTuple):
    marginal: approximation.WhitenedProblem
    observed: Any
    pieces: Pieces


def view(density: PathDensity, problem: PathProblem, position: Array) -> tuple[LampertiView, Array]:
    """The Lamperti view at a whitened position, and all of the log-posterior but the bridges' expectations."""
    point = problem.marginal.whitening.constrain(position)
    seen = density.lamperti(problem.marginal.arrays, problem.observed, point.coefficients)
    pieces = problem.pieces
    return seen, at_observations(seen, pieces.precision, pieces.linked) + seen.log_prior + point.log_weight


@partial(jax.jit, static_argnums=0)
def _survey(density: PathDensity, problem: PathProblem, position: Array) -> tuple[Array, Array, Array]:
    seen = view(density, problem, position)[0]
    margin = jnp.minimum(3 * jnp.sqrt(problem.pieces.length.max()), 2 * jnp.ptp(seen.x))
    table = jnp.linspace(seen.x.min() - margin, seen.x.max() + margin, 4096)
    return seen.x, table, jnp.where(seen.diffusion.axis.contains(table), seen.diffusion.killing(table), 1e30)


Strain = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From `G` around some points `(offset, point)`, `G` everywhere, and a length, to a cost that must stay under 1."""


def plan(density: PathDensity, problem: PathProblem, strain: Strain) -> tuple[np.ndarray, np.ndarray]:
    """The fewest pieces for each interval of an uncut `problem` that keep `strain` under 1, and that strain.

    It is judged at several plausible parameters. A poor plan costs time, but biases nothing.
    """
    origin = problem.pieces.origin
    dt = problem.pieces.length
    positions = np.random.default_rng(0).standard_normal((6, problem.marginal.whitening.size))
    surveys = [jax.device_get(_survey(density, problem, 0.8 * position)) for position in positions]

    def worst(places: np.ndarray, h: np.ndarray) -> np.ndarray:
        around = np.linspace(-2, 2, 9)[:, None] * np.sqrt(h)
        return np.max([strain(np.interp(x[places] + around, at, g), g, h) for x, at, g in surveys], axis=0)

    # Between imputed points the path can go wherever the data do, so pieces must suit most of those places.
    sample = origin[:: -(-len(origin) // 300)]
    lengths = dt.max() * 2.0 ** (-np.arange(60) / 2)
    longest = next((h for h in lengths if np.quantile(worst(sample, np.array([h])), 0.9) < 1), lengths[-1])
    counts = np.ones(len(dt), int)
    strains = np.zeros(len(dt))
    open_ = np.arange(len(dt))
    for count in _COUNTS:
        h = dt[open_] / count
        counts[open_], strains[open_] = (
            count,
            np.maximum(worst(origin[open_], h), worst(origin[open_] + 1, h)),
        )
        open_ = open_[~(strains[open_] < 1) | (h > longest * (1.001 if count > 1 else 2))]
    return counts, strains
