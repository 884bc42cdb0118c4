"""What the samplers with a latent path share: their view of a model, and how finely they cut its intervals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities.skeleton import at_observations
from jdiff.numerics.arrays import Array, PyTree
from jdiff.posterior import approximation
from jdiff.posterior.approximation import Density
from jdiff.sde.pieces import LampertiView, Pieces

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
"""The numbers of pieces that are tried for an interval, about two per doubling."""
_PILOTS = 6
"""The parameter values at which a plan is judged. More make it safer, and each costs a table or a pilot run."""
_PILOT_STATES = 300
"""The observations at which the longest piece is judged. They are enough to estimate a 90% quantile."""


class PathDensity(Density, Protocol):
    """A `Density` that can also show its diffusion on the Lamperti axis."""

    def lamperti(self, arrays: PyTree, observed: PyTree, coefficients: Array) -> LampertiView:
        """`observed` holds the observations in whatever form the model needs."""


class PathProblem(NamedTuple):
    """What a kernel with a latent path takes: the whitened posterior, the observations, and their intervals'
    pieces.
    """

    marginal: approximation.WhitenedProblem
    observed: PyTree
    pieces: Pieces


def view(density: PathDensity, problem: PathProblem, position: Array) -> tuple[LampertiView, Array]:
    """The Lamperti view at a whitened position, and all of the log-posterior but the bridges' expectations."""
    point = problem.marginal.whitening.constrain(position)
    lamperti = density.lamperti(problem.marginal.arrays, problem.observed, point.coefficients)
    pieces = problem.pieces
    return lamperti, at_observations(
        lamperti, pieces.precision, pieces.linked
    ) + lamperti.log_prior + point.log_weight


@partial(jax.jit, static_argnums=0)
def _tabulate(density: PathDensity, problem: PathProblem, position: Array) -> tuple[Array, Array, Array]:
    """The observations on the Lamperti axis, even points that reach as far as a bridge may go, and `G` at those."""
    lamperti = view(density, problem, position)[0]
    margin = jnp.minimum(3 * jnp.sqrt(problem.pieces.length.max()), 2 * jnp.ptp(lamperti.x))
    table = jnp.linspace(lamperti.x.min() - margin, lamperti.x.max() + margin, 4096)
    return (
        lamperti.x,
        table,
        jnp.where(lamperti.diffusion.axis.contains(table), lamperti.diffusion.killing(table), 1e30),
    )


Criterion = Callable[[np.ndarray, np.ndarray, Array], Array]
"""From `G` near some points `(offset, point)`, `G` everywhere, and the length of a piece, to a number for each
point that must stay under 1. The nine offsets run from -2 to 2 times the root of the length."""


def pilot_positions(problem: PathProblem, rng: np.random.Generator) -> np.ndarray:
    """Plausible whitened positions: draws from Laplace's approximation, pulled in since its tails may be wrong."""
    return 0.8 * rng.standard_normal((_PILOTS, problem.marginal.whitening.size))


def plan(density: PathDensity, problem: PathProblem, criterion: Criterion) -> tuple[np.ndarray, np.ndarray]:
    """The fewest pieces for each interval of an uncut `problem` that keep `criterion` under 1, and its value there.

    It is judged at several plausible parameters. A poor plan costs time, but biases nothing.
    """
    origin = problem.pieces.origin
    dt = problem.pieces.length
    positions = pilot_positions(problem, np.random.default_rng(0))
    tables = [jax.device_get(_tabulate(density, problem, position)) for position in positions]

    def worst(places: Array, h: Array) -> np.ndarray:
        around = np.linspace(-2, 2, 9)[:, None] * np.sqrt(h)
        return np.max([criterion(np.interp(x[places] + around, at, g), g, h) for x, at, g in tables], axis=0)

    # Between imputed points the path can go wherever the data do, so pieces must suit most of those places.
    sample = origin[:: -(-len(origin) // _PILOT_STATES)]
    lengths = dt.max() * 2.0 ** (-np.arange(60) / 2)
    longest = next((h for h in lengths if np.quantile(worst(sample, np.array([h])), 0.9) < 1), lengths[-1])
    counts = np.ones(len(dt), int)
    values = np.zeros(len(dt))
    pending = np.arange(len(dt))
    for count in _COUNTS:
        h = dt[pending] / count
        counts[pending] = count
        values[pending] = np.maximum(worst(origin[pending], h), worst(origin[pending] + 1, h))
        # An uncut interval has no imputed end, so it may be twice as long.
        pending = pending[~(values[pending] < 1) | (h > longest * (1.001 if count > 1 else 2))]
    return counts, values
