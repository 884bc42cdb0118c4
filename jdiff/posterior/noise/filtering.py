"""The density of each noisy reading given all earlier ones, with the hidden state summed out.

The state's law given the readings so far is kept at even nodes around its mean, as a normal law times a smooth
correction. One step integrates the true transition density against it, by Gauss and Hermite's rule around where a
random walk would have come from. So the work does not depend on how the noise compares with a step.
"""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jax.nn import logsumexp

from jdiff.data.observations import Observations
from jdiff.diffusion.equation_draws import Coordinate
from jdiff.errors import JdiffWarning
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import cubic
from jdiff.posterior.noise.density import StateTable
from jdiff.posterior.noise.readings import log_of_repeats, merge, noise_draws
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.runtime.process import one_blas_thread
from jdiff.runtime.threads import each_of
from jdiff.transitions import pointwise
from jdiff.transitions.grid import Grid

_REACH = 5.5
"""Of the nodes, in standard deviations."""
_TOLERANCE = 0.005
"""Of the RMS error in the log-densities."""


class Rule(NamedTuple):
    """The sizes of the two quadratures."""

    ends: int
    starts: int


RULES = (Rule(13, 5), Rule(19, 8), Rule(29, 13), Rule(45, 21))
"""From coarse to fine."""


class StepLaws(Protocol):
    """The transition densities of one draw, as a pytree. Places are in the grid's index."""

    def sketch(self, step: Any, index: Array) -> tuple[Array, Array]:
        """The rough variance and mean of the change over one `step` from `index`."""

    def log_moves(self, step: Any, starts: Array, ends: Array) -> Array:
        """The log-density of that step between each pair of places."""


class TabulatedLaws(NamedTuple):
    """The `StepLaws` of a diffusion that is the same throughout. A step is given as its `Timing`."""

    tables: pointwise.Tables

    def sketch(self, step: pointwise.Timing, index: Array) -> tuple[Array, Array]:
        width, pull = pointwise.hermite(self.tables.levels, self.tables.slopes, index[None])[1][:, 0]
        return step.dt / width**2, pull * step.dt / width**2

    def log_moves(self, step: pointwise.Timing, starts: Array, ends: Array) -> Array:
        repeated = jax.tree.map(lambda part: jnp.repeat(part[..., None], len(starts), -1), step)
        return pointwise.logpdf(
            self.tables, repeated, *(pointwise.locate(self.tables, i) for i in (starts, ends))
        )


class Series(NamedTuple):
    """Merged readings beside a grid. Places are in the grid's index."""

    values: Array
    weights: Array
    """The readings' precisions, times the noise's variance."""
    linked: Array
    """Whether a step leads to each reading."""
    pilot: Array
    """A rough place of each state, at which the reading is turned into a place."""
    steps: Any
    """The step to each reading as `StepLaws` takes it, with the readings along the first axis."""
    states: StateTable


class _Law(NamedTuple):
    """The filtered law of the state. Its log-density at `mean + sd z` is `correction(z) - z^2 / 2`."""

    mean: Array
    sd: Array
    correction: Array
    moments: tuple[Array, Array]
    """Its true mean and variance."""


def log_predictive(rule: Rule, series: Series, laws: StepLaws, noise: Array) -> Array:
    """The log-density of each merged reading given the earlier ones. It is meaningless at a trajectory's first."""
    nodes = np.linspace(-_REACH, _REACH, rule.ends)
    roots, root_weights = np.polynomial.hermite_e.hermegauss(rule.starts)
    top = series.states.levels.shape[1] - 1

    def advance(law: _Law, own: tuple[Array, ...]) -> tuple[_Law, Array]:
        value, weight, linked, pilot, step = own
        mean, variance = law.moments
        # A normal picture of the step and of the reading, which only places the nodes.
        spread, shift = laws.sketch(step, mean)
        shift = jnp.clip(shift, -jnp.sqrt(spread), jnp.sqrt(spread))
        (guess,), (stretch,) = series.states.at(pilot[None])
        precision = weight * (stretch / noise) ** 2
        earlier = linked / (variance + spread)
        centre = (precision * (pilot + (value - guess) / stretch) + earlier * (mean + shift)) / (
            precision + earlier
        )
        sd = (precision + earlier) ** -0.5
        ends = centre + sd * nodes

        share = variance / (variance + spread)
        back = jnp.sqrt(share * spread)
        starts = (mean + share * (ends - shift - mean))[:, None] + back * roots
        z = (starts.ravel() - law.mean) / law.sd
        first, weights = cubic((z + _REACH) / (nodes[1] - nodes[0]), rule.ends)
        before = sum(w * law.correction[first + k] for k, w in enumerate(weights)) - z**2 / 2
        moves = laws.log_moves(step, starts.ravel(), jnp.repeat(ends, rule.starts))
        arrivals = logsumexp(
            (before + moves).reshape(starts.shape) + roots**2 / 2 + np.log(root_weights), axis=1
        )

        state, stretches = series.states.at(ends)
        reading = jax.scipy.stats.norm.logpdf(value, state, noise / jnp.sqrt(weight))
        joint = reading + jnp.where(linked, arrivals + jnp.log(back), jnp.log(stretches))
        # Beyond the grid nothing is known of the diffusion, and no path goes there.
        joint -= (abs(ends - ends.clip(0, top)) / sd) ** 2
        total = logsumexp(joint) + jnp.log(ends[1] - ends[0])
        mass = jax.nn.softmax(joint)
        moments = mass @ ends, mass @ (ends - mass @ ends) ** 2 + (sd * 1e-2) ** 2
        return _Law(centre, sd, joint - total + nodes**2 / 2, moments), total

    one = jnp.ones(())
    start = _Law(series.pilot[0], one, jnp.zeros(rule.ends), (series.pilot[0], one))
    return lax.scan(advance, start, series[:5])[1]


def log_likelihood(
    data: Observations,
    noise: str,
    posterior: xr.Dataset,
    coordinate: Coordinate,
    grid: Grid,
    steps: Any,
    laws: Callable[[tuple[int, ...]], StepLaws],
) -> np.ndarray:
    """One term for each time after a trajectory's first: `(chain, draw, transition)`.

    Args:
        noise: "known" or "estimate".
        coordinate, grid: what a place is.
        steps: as `StepLaws` takes them, along a first axis.
        laws: from the chain and the number of a draw in `posterior` to its laws.

    Warns:
        JdiffWarning: if the finest rule still has an error.
    """
    readings, merged = merge(data, noise)
    free, state = coordinate
    pilot = pointwise.index_of(grid, free(posterior["path"].values.mean((0, 1))))[0]
    linked = np.append(False, merged.linked)
    step = np.maximum(np.cumsum(linked) - 1, 0)
    series = Series(
        readings.values,
        readings.weights,
        linked,
        pilot,
        jax.tree.map(lambda part: part[step], steps),
        StateTable.on(grid, state),
    )
    factors = noise_draws(posterior)
    draws = list(np.ndindex(factors.shape))

    def arguments(draw: tuple[int, ...]) -> tuple[Series, StepLaws, np.ndarray]:
        return series, laws(draw), factors[draw]

    def filter_by(rule: Rule) -> Callable[[tuple[int, ...]], np.ndarray]:
        with float64():
            compiled = program(log_predictive, rule, *arguments(draws[0]))
        return float64()(lambda draw: np.asarray(compiled(*arguments(draw)))[linked])

    # The rule is the coarsest that the next one confirms, at the draw with the most noise.
    noisiest = draws[np.argmax(factors)]
    for coarse, fine in pairwise(map(filter_by, RULES)):
        error = np.sqrt(np.mean((fine(noisiest) - coarse(noisiest)) ** 2))
        if error < _TOLERANCE:
            break
    else:
        coarse = fine
        message = (
            f"The filtered log-densities are in doubt by {error:.2g} each, so compare noisy fits with care."
        )
        warnings.warn(message, JdiffWarning, stacklevel=4)
    with one_blas_thread():
        terms = np.reshape(each_of(coarse, draws), (*factors.shape, -1))
    return terms + log_of_repeats(data, noise, factors)[..., linked]
