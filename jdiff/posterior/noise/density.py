"""The joint density of a diffusion's coefficients, its hidden states and their noisy readings.

The states are written as standardised values under a Kalman smoother of the diffusion linearised along a first
guess. That smoother follows the coefficients, so those values stay nearly independent of them. It is only a
change of variables: the density itself uses the full transition law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.densities.parameters import required
from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.field import Field
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import linear
from jdiff.numerics.smoother import Smoother
from jdiff.posterior.noise.readings import Readings
from jdiff.posterior.whitening import Point
from jdiff.transitions import pointwise
from jdiff.transitions.grid import Grid

_STIFFEST = 0.7


class StateTable(NamedTuple):
    """The state at each node of a grid, and its derivative in the node's index. Each is `(1, node)`."""

    levels: Array
    slopes: Array

    @classmethod
    def on(cls, grid: Grid, state: Callable[[np.ndarray], np.ndarray]) -> "StateTable":
        """`state` maps the grid's coordinate to the state."""
        nudge = 1e-3 * grid.widths
        slopes = (state(grid.nodes + nudge) - state(grid.nodes - nudge)) / 2e-3
        return cls(state(grid.nodes)[None], slopes[None])

    def at(self, index: Array) -> tuple[Array, Array]:
        """The state at places on the grid, and its derivative in the index."""
        (state,), (stretch,) = pointwise.hermite(self.levels, self.slopes, index)
        return state, stretch


class HiddenSteps(Protocol):
    """The steps between the hidden states, as a pytree. A state is given as its place on the grid.

    The `diffusion` is in whatever form the model's density gives it for these steps.
    """

    @property
    def grid(self) -> Grid: ...

    def linearised(self, diffusion: Any, index: Array) -> Array:
        """The nodes' spacing on the Lamperti axis, the drift of the index, and `alpha'`, at each state."""

    def log_path(self, diffusion: Any, index: Array, linked: Array) -> Array:
        """The summed log-densities of the steps that are `linked`, per unit of the index."""

    def log_barrier(self, local: Array, linked: Array) -> Array:
        """What keeps a sampler from diffusions that these steps cannot resolve. `local` is from `linearised`."""


class OnLadder(NamedTuple):
    """The `HiddenSteps` of a diffusion that is one `Field` throughout."""

    ladder: pointwise.Ladder
    timing: pointwise.Timing

    @property
    def grid(self) -> Grid:
        return self.ladder.grid

    def linearised(self, field: Field, index: Array) -> Array:
        width = field.slope[::2] * self.grid.widths
        table = width, field.drift[::2] / width, (2 * field.killing - field.drift**2)[::2]
        return jnp.stack([linear(column, index) for column in table])

    def log_path(self, field: Field, index: Array, linked: Array) -> Array:
        tables = pointwise.tabulate(self.ladder, field)
        return jnp.sum(
            pointwise.logpdf(tables, self.timing, *pointwise.locate(tables, index).steps()), where=linked
        )

    def log_barrier(self, local: Array, linked: Array) -> Array:
        """A drift too stiff for the ladder's shortest time could gain density by error, so it loses some instead.

        A finer grid takes less away, so the accuracy check sees it if the posterior presses on this limit.
        """
        stiffness = abs(local[2, 1:]) * jnp.minimum(self.timing.dt, self.ladder.times[0, 0]) * linked
        return -jnp.sum(jnp.maximum(stiffness - _STIFFEST, 0.0) ** 2)


class Hidden(NamedTuple):
    """The likelihood's arrays."""

    steps: HiddenSteps
    readings: Readings
    states: StateTable
    pilot: Array
    """The first guess at each state's place on the grid."""
    standardised: Array
    """A fixed typical draw. The mode is sought, and the grid checked, with the states there and opposite."""

    @property
    def grid(self) -> Grid:
        return self.steps.grid

    @property
    def points(self) -> Array:
        return self.grid.points


def smoother(hidden: Hidden, local: Array, noise: Array) -> Smoother:
    """For the distance of each state from the pilot."""
    readings = hidden.readings
    dt = readings.dt
    width, drift, bend = local
    state, stretch = hidden.states.at(hidden.pilot)
    # An unstable linearisation holds for a moment only, so its growth is limited. The rest is a Pade form of
    # an Ornstein-Uhlenbeck step.
    rate = bend[:-1] * dt
    rate -= (jnp.sqrt((rate - 0.5) ** 2 + 0.05) + rate - 0.5) / 2
    growth = (1 - rate / 2) / (1 - rate + rate**2 / 2)
    slope = 1 + rate * growth
    link = readings.linked * width[1:] * width[:-1] / (dt * growth * (1 + slope) / 2)
    precision = readings.weights * (stretch / noise) ** 2
    seen = (readings.values - state) / stretch
    return Smoother.of(seen, precision, link, slope, drift[:-1] * dt * growth - jnp.diff(hidden.pilot))


def log_joint(hidden: Hidden, diffusion: Any, noise_score: Array, standardised: Array) -> tuple[Array, Array]:
    """The log-density of the readings and the standardised states, and the states. First states have flat priors."""
    readings = hidden.readings
    steps = hidden.steps
    local = steps.linearised(diffusion, hidden.pilot)
    whitener = smoother(hidden, local, readings.noise(noise_score))
    index = hidden.pilot + whitener.path(standardised)
    state, stretch = hidden.states.at(index)
    total = steps.log_path(diffusion, index, readings.linked) + steps.log_barrier(local, readings.linked)
    total += (
        jnp.sum(jnp.log(stretch), where=jnp.append(True, ~readings.linked)) + jnp.log(whitener.spread).sum()
    )
    return total + readings.log_density(readings.values - state, noise_score), state


@dataclass(frozen=True)
class NoisyDensity:
    """The coefficients are the model's own, then the noise's score, then any standardised states."""

    inner: Any
    size: int
    has_noise_sd: bool

    def joint(self, arrays: Any, coefficients: Array) -> tuple[Array, Array]:
        own = coefficients[: self.size]
        noise = coefficients[self.size]
        standardised = coefficients[self.size + 1 :]
        if not isinstance(arrays.likelihood, Hidden):
            return self.inner(arrays, own) - noise**2 / 2, standardised
        field, log_prior = self.inner.diffusion(arrays, own)
        given = partial(log_joint, arrays.likelihood, field, noise)
        if not len(standardised):
            # Each grid has a slightly different smoother. Opposite draws cancel most of that from the check.
            opposite = np.array([[1], [-1]]) * arrays.likelihood.standardised
            return lax.map(given, opposite)[0].mean() + log_prior, standardised
        value, states = given(standardised)
        return value + log_prior, states

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        return self.joint(arrays, coefficients)[0]

    def record(self, arrays: Any, point: Point) -> dict[str, Array]:
        return self.inner.record(arrays, point._replace(coefficients=point.coefficients[: self.size])) | {
            "coefficients": point.coefficients[: self.size + 1],
            "noise_sd": arrays.likelihood.readings.noise(point.coefficients[self.size]),
            "path": self.joint(arrays, point.coefficients)[1],
        }

    def log_prior(self, arrays: Any, parameters: Parameters) -> Array:
        """With the density of the hidden path, whose first states are flat."""
        hidden = arrays.likelihood
        index = self._places(hidden, parameters)
        linked = hidden.readings.linked
        path = hidden.steps.log_path(self.inner.field(arrays, parameters), index, linked)
        total = self.inner.log_prior(arrays, parameters) + path
        total -= jnp.sum(jnp.log(hidden.states.at(index)[1][1:]), where=linked)
        if not self.has_noise_sd:
            return total
        return total - self._noise_score(hidden, parameters) ** 2 / 2 - jnp.log(parameters["noise_sd"])

    def log_likelihood(self, arrays: Any, parameters: Parameters) -> Array:
        (path,) = required(parameters, "path")
        readings = arrays.likelihood.readings
        count = len(path)
        real = readings._replace(
            weights=readings.weights[:count], count=readings.count + count - len(readings.values)
        )
        score = self._noise_score(arrays.likelihood, parameters)
        return real.log_density(readings.values[:count] - path, score) + score**2 / 2

    def point(self, arrays: Any, parameters: Parameters) -> Point:
        hidden = arrays.likelihood
        score = self._noise_score(hidden, parameters)
        local = hidden.steps.linearised(self.inner.field(arrays, parameters), hidden.pilot)
        whitener = smoother(hidden, local, hidden.readings.noise(score))
        standardised = whitener.standardise(self._places(hidden, parameters) - hidden.pilot)
        standardised = jnp.where(jnp.arange(len(standardised)) < len(parameters["path"]), standardised, 0.0)
        inner = self.inner.point(arrays, parameters)
        return inner._replace(coefficients=jnp.concatenate([inner.coefficients, score[None], standardised]))

    def _noise_score(self, hidden: Hidden, parameters: Parameters) -> Array:
        required(parameters, *["noise_sd"] * self.has_noise_sd)
        return hidden.readings.score_of(parameters if self.has_noise_sd else {})

    def _places(self, hidden: Hidden, parameters: Parameters) -> Array:
        """Of the path on the grid, with the pilot's for the states that pad it."""
        (path,) = required(parameters, "path")
        index = lax.stop_gradient(
            jnp.interp(path, hidden.states.levels[0], jnp.arange(len(hidden.grid.widths)))
        )
        for _ in range(3):
            reached, stretch = hidden.states.at(index)
            index = index + (path - reached) / stretch
        return jnp.concatenate([index, hidden.pilot[len(path) :]])
