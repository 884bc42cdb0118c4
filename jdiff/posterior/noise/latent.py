"""A diffusion seen through noise: HMC on its coefficients and its hidden states together.

The states are written as standard scores under a Kalman smoother of the diffusion linearised along a first
guess. That smoother follows the coefficients, so the scores stay nearly independent of them. It is only a
change of variables: the density itself uses the full transition law.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax

from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.field import Field, FieldAt
from jdiff.diffusion.support import Support
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw
from jdiff.numerics.arrays import Array, padded
from jdiff.numerics.smoother import Smoother
from jdiff.posterior import laplace, marginal
from jdiff.posterior.approximation import Approximation, Problem, Whitening, approximate
from jdiff.posterior.curves import Curves
from jdiff.posterior.noise.readings import Readings, first_guess, fixed_rng, merge, state_of
from jdiff.posterior.sampler import Review, Sampler, Variables
from jdiff.posterior.whitening import Point
from jdiff.transitions import pointwise
from jdiff.transitions.protocol import TransitionDensity, Uniform
from jdiff.transitions.resolution import Resolution

_STIFFEST = 0.7
_SETTINGS = hmc.HMCSettings(0.85, 1.4)
"""The states slow the coefficients down, so trajectories are longer than without noise."""
_LEVEL = 1
"""The resolution to start from. Interpolating every step makes the coarsest too often just miss the tolerance."""


class Guess(NamedTuple):
    readings: Readings
    mean: np.ndarray
    path: Observations
    """A draw of the states. It stands in for the data wherever knots and priors take their scale from them."""
    sd: np.ndarray


class Hidden(NamedTuple):
    """The likelihood's arrays."""

    ladder: pointwise.Ladder
    timing: pointwise.Timing
    readings: Readings
    states: Array
    """The state at each node, and its derivative in the index: `(2, m)`."""
    pilot: Array
    """The first guess at each state's place on the grid."""
    scores: Array
    """A fixed typical draw. The mode is sought, and the grid checked, with the scores held there and opposite."""

    @property
    def grid(self) -> Any:
        return self.ladder.grid

    @property
    def points(self) -> Array:
        return self.ladder.grid.points


def guess(data: Observations, noise: str, support: Support, least: int) -> Guess:
    readings, merged = merge(data, noise)
    require_transitions(merged, least)
    found, rng = first_guess(readings)[0], fixed_rng()
    draws = np.array([found.draw(rng) for _ in range(16)])
    sd = np.sqrt(np.mean((draws - found.mean) ** 2, axis=0))
    mean, path = (np.clip(a, support.low + sd / 2, support.high - sd / 2) for a in (found.mean, draws[0]))
    return Guess(readings, mean, merged._with(values=path), sd)


def along_pilot(hidden: Hidden, field: Field) -> Array:
    """The nodes' spacing on the Lamperti axis, the drift of the index, and `alpha'`, at each state's pilot."""
    width, cell = field.slope[::2] * hidden.grid.widths, hidden.pilot.astype(int)
    table = jnp.stack([width, field.drift[::2] / width, (2 * field.killing - field.drift**2)[::2]])
    ends = jnp.concatenate([table[:, :-1], jnp.diff(table)]).T[cell].T
    return ends[:3] + (hidden.pilot - cell) * ends[3:]


def smoother(hidden: Hidden, local: Array, noise: Array) -> Smoother:
    """For the distance of each state from the pilot."""
    readings, dt, (width, drift, bend) = hidden.readings, hidden.timing.dt, local
    (state,), (stretch,) = pointwise.hermite(hidden.states[:1], hidden.states[1:], hidden.pilot)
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


def log_joint(hidden: Hidden, field: Field, noise_score: Array, scores: Array) -> tuple[Array, Array]:
    """The log-density of the observations and the scores, and the states. First states have flat priors."""
    tables, readings = pointwise.tabulate(hidden.ladder, field), hidden.readings
    local = along_pilot(hidden, field)
    whitener = smoother(hidden, local, readings.noise(noise_score))
    index = hidden.pilot + whitener.path(scores)
    at, ((state,), (stretch,)) = (
        pointwise.locate(tables, index),
        pointwise.hermite(hidden.states[:1], hidden.states[1:], index),
    )
    start, end = (pointwise.Places(*(column[part] for column in at)) for part in (np.s_[:-1], np.s_[1:]))
    steps = jnp.append(0.0, pointwise.logpdf(tables, hidden.timing, start, end))
    arrivals = jnp.where(jnp.append(False, readings.linked), steps, jnp.log(stretch))
    # A drift too stiff for the shortest time on the ladder could gain density by error, so it loses some instead.
    # A finer grid takes less away, so the accuracy check sees it if the posterior presses on this limit.
    stiffness = abs(local[2, 1:]) * jnp.minimum(hidden.timing.dt, hidden.ladder.times[0, 0]) * readings.linked
    each = arrivals - jnp.append(0.0, jnp.maximum(stiffness - _STIFFEST, 0.0) ** 2) + jnp.log(whitener.spread)
    return each.sum() + readings.log_density(readings.values - state, noise_score), state


@dataclass(frozen=True)
class NoisyDensity:
    """The coefficients are the model's own, then the noise's score, then the states' scores if those are free."""

    inner: Any
    size: int

    def joint(self, arrays: Any, coefficients: Array) -> tuple[Array, Array]:
        own, noise, scores = coefficients[: self.size], coefficients[self.size], coefficients[self.size + 1 :]
        if not isinstance(arrays.likelihood, Hidden):
            return self.inner(arrays, own) - noise**2 / 2, scores
        field, log_prior = self.inner.diffusion(arrays, own)
        given = partial(log_joint, arrays.likelihood, field, noise)
        if not len(scores):
            # Each grid has a slightly different smoother. Opposite draws cancel most of that from the check.
            opposite = np.array([[1], [-1]]) * arrays.likelihood.scores
            return lax.map(given, opposite)[0].mean() + log_prior, scores
        value, states = given(scores)
        return value + log_prior, states

    def __call__(self, arrays: Any, coefficients: Array) -> Array:
        return self.joint(arrays, coefficients)[0]

    def record(self, arrays: Any, point: Point) -> dict[str, Array]:
        return self.inner.record(arrays, point._replace(coefficients=point.coefficients[: self.size])) | {
            "coefficients": point.coefficients[: self.size + 1],
            "noise_sd": arrays.likelihood.readings.noise(point.coefficients[self.size]),
            "path": self.joint(arrays, point.coefficients)[1],
        }


@dataclass(frozen=True, eq=False)
class NoisyTarget:
    """`inner` is a family for `guess.path`, with room for one more coefficient."""

    inner: Any
    guess: Guess
    free: Callable[[np.ndarray], np.ndarray]
    state: Callable[[np.ndarray], np.ndarray]
    """These two map to the grid's coordinate and back."""
    scouted: dict[str, np.ndarray] | None = None
    """The means of what a short run recorded, once there has been one."""

    @property
    def density(self) -> NoisyDensity:
        return NoisyDensity(self.inner.density, self.inner.size)

    @property
    def transition(self) -> TransitionDensity:
        return Uniform(self._hidden, _LEVEL)

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> Any:
        pilot = pilot if self.scouted is None else self.scouted["coefficients"]
        return self.inner.arrays(transition, None if pilot is None else pilot[:-1])

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return self.inner.field(coefficients[:-1])

    def pilot_field(self, coefficients: np.ndarray) -> FieldAt:
        return self.inner.pilot_field(coefficients[:-1])

    def _hidden(self, field: FieldAt, resolution: Resolution) -> Hidden:
        """The likelihood's arrays. The guessed transitions have no part in them."""
        readings, pilot = self.guess.readings.padded(), self.free(self.guess.mean)
        ends = np.array([pilot.argmin(), pilot.argmax()])
        blur = (
            4 * abs(self.free(self.guess.mean + self.guess.sd / 4) - pilot)[ends] * field(pilot[ends]).slope
        )
        ladder, timing = pointwise.build(
            field, pilot.min(), pilot.max(), readings.dt, resolution.widened(self.inner.widening), blur.max()
        )
        nodes, nudge = ladder.grid.nodes, 1e-3 * ladder.grid.widths
        states = np.stack([self.state(nodes), (self.state(nodes + nudge) - self.state(nodes - nudge)) / 2e-3])
        scores = fixed_rng().standard_normal(len(readings.values))
        places = pointwise.index_of(ladder.grid, padded(pilot, len(scores)))[0].clip(0, len(nodes) - 1.001)
        return Hidden(ladder, timing, readings, states, places, scores)

    def whiten(self, objective: laplace.Objective, previous: Any) -> Whitening:
        if self.scouted is None:
            return self.inner.whiten(objective, previous)
        return laplace.around(objective, previous, self.scouted["coefficients"], self.scouted.get("hyper"))

    @property
    def posterior(self) -> Variables:
        def variables(values: dict[str, Array]) -> dict[str, Array]:
            noise = {"noise_sd": values["noise_sd"]} if self.guess.readings.spread else {}
            return (
                self.inner.posterior.variables(values)
                | noise
                | {"path": values["path"][..., : len(self.guess.mean)]}
            )

        return Variables(variables, {**self.inner.posterior.dims, "path": ("moment",)})


class WithScores(NamedTuple):
    """A whitening that passes the states' scores through."""

    whitening: Any
    scores: Array

    @property
    def size(self) -> int:
        return self.whitening.size + len(self.scores)

    def constrain(self, position: Array) -> Point:
        point = self.whitening.constrain(position[: self.whitening.size])
        return point._replace(
            coefficients=jnp.concatenate([point.coefficients, position[self.whitening.size :]])
        )


def sampler(family: NoisyTarget, constants: xr.Dataset) -> Sampler:
    """A short run that scouts for the real one.

    With the scores held, the mode leans toward the volatility that the grid was laid for. Draws have no such bias,
    so they lay the grid and centre the whitening.
    """
    first = Approximation.at(family)

    def successor(draws: Draw) -> Sampler:
        means = {name: values.mean((0, 1)) for name, values in draws.values.items()}
        paths = np.concatenate(draws.values["path"])[:, : len(family.guess.mean)]
        guess = family.guess._replace(mean=paths.mean(0), sd=paths.std(0))
        found = approximate(replace(family, guess=guess, scouted=means), first.problem.whitening)
        span = constants.assign(span=("end", [guess.mean.min(), guess.mean.max()]))
        return replace(_freed(marginal.sampler(found, _SETTINGS)), constants=span)

    return replace(_freed(marginal.sampler(first, _SETTINGS)), constants=constants, successor=successor)


def _freed(held: Sampler) -> Sampler:
    """The same sampler with the scores set free."""
    arrays, whitening = held.problem.arrays, held.problem.whitening
    scores = arrays.likelihood.scores

    def start(rng: np.random.Generator) -> Any:
        position, value, settings = held.start(rng)
        # The value is an average over both signs of the scores. Understating it only eases the first move.
        return np.concatenate([position, scores]), value - 100, settings

    def review(draws: Draw) -> Review:
        return held.review(draws).wrapping_retry(_freed)

    return replace(held, problem=Problem(arrays, WithScores(whitening, scores)), start=start, review=review)


def denoised(curves: Curves, data: Observations, posterior: xr.Dataset) -> Curves:
    """`curves` with the noise and the hidden path."""
    return replace(
        curves,
        scalars=curves.scalars + ("noise_sd",) * ("noise_sd" in posterior),
        path=lambda stride: posterior["path"].values[:, ::stride][..., state_of(data)],
    )


def span(data: Observations, constants: xr.Dataset) -> tuple[float, float]:
    """The range of the states."""
    states = constants["span"].values if "span" in constants else data.values
    return states.min(), states.max()
