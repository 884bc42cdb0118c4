"""A diffusion seen through noise: HMC on its coefficients and its hidden states together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.field import FieldAt
from jdiff.diffusion.support import Support
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw
from jdiff.numerics.arrays import Array, padded
from jdiff.posterior import laplace, marginal
from jdiff.posterior.approximation import Approximation, WhitenedProblem, Whitening
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.noise.density import Hidden, HiddenSteps, NoisyDensity, OnLadder, StateTable
from jdiff.posterior.noise.readings import Readings, first_guess, fixed_rng, merge
from jdiff.posterior.refinement import approximate
from jdiff.posterior.sampler import Review, Sampler, Variables
from jdiff.posterior.whitened import WhitenedPosterior
from jdiff.posterior.whitening import Point
from jdiff.transitions import pointwise
from jdiff.transitions.protocol import TransitionDensity, Uniform, Wrapped
from jdiff.transitions.resolution import Resolution

_SETTINGS = hmc.HMCSettings(0.85, 1.4)
"""The states slow the coefficients down, so trajectories are longer than without noise."""
_SCOUT_WARMUP = 25
"""Iterations. A scout starts near the mode, and needs only rough means."""
_LEVEL = 1
"""The resolution to start from. Interpolating every step makes the coarsest too often just miss the tolerance."""


class Guess(NamedTuple):
    readings: Readings
    mean: np.ndarray
    path: Observations
    """A draw of the states. It stands in for the data wherever knots and priors take their scale from them."""
    sd: np.ndarray
    log_constant: float
    """What the readings' log-density lacks."""


def guess(data: Observations, noise: str, support: Support, least: int) -> Guess:
    readings, merged = merge(data, noise)
    require_transitions(merged, least)
    found = first_guess(readings, merged)[0]
    rng = fixed_rng()
    draws = np.array([found.draw(rng) for _ in range(16)])
    sd = np.sqrt(np.mean((draws - found.mean) ** 2, axis=0))
    mean, path = (np.clip(a, support.low + sd / 2, support.high - sd / 2) for a in (found.mean, draws[0]))
    sizes = np.log(data.errors).sum() if noise == "known" and data.errors is not None else 0.0
    return Guess(readings, mean, merged._with(values=path), sd, -sizes - len(data) * np.log(2 * np.pi) / 2)


@dataclass(frozen=True, eq=False)
class NoisyTarget:
    """`inner` is a target for `guess.path`, with room for one more coefficient."""

    inner: Any
    guess: Guess
    between_states: TransitionDensity | None = None
    """What prepares the `HiddenSteps`, if one ladder will not do."""
    scouted: dict[str, np.ndarray] | None = None
    """The means of what a short run recorded, once there has been one."""

    @property
    def density(self) -> NoisyDensity:
        return NoisyDensity(self.inner.density, self.inner.size, bool(self.guess.readings.spread))

    @property
    def transition(self) -> TransitionDensity:
        return Wrapped(self.between_states or Uniform(self._on_ladder, _LEVEL), self._hidden)

    @property
    def has_effects(self) -> bool:
        return self.between_states is not None

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> Any:
        pilot = pilot if self.scouted is None else self.scouted["coefficients"]
        return self.inner.arrays(transition, None if pilot is None else pilot[:-1])

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return self.inner.field(coefficients[:-1])

    def pilot_field(self, coefficients: np.ndarray) -> FieldAt:
        return self.inner.pilot_field(coefficients[:-1])

    def _on_ladder(self, field: FieldAt, resolution: Resolution) -> OnLadder:
        free = self.inner.coordinate.free
        readings = self.guess.readings.padded()
        pilot = free(self.guess.mean)
        ends = np.array([pilot.argmin(), pilot.argmax()])
        blur = 4 * abs(free(self.guess.mean + self.guess.sd / 4) - pilot)[ends] * field(pilot[ends]).slope
        built = pointwise.build(
            field, pilot.min(), pilot.max(), readings.dt, resolution.widened(self.inner.widening), blur.max()
        )
        return OnLadder(*built)

    def _hidden(self, steps: HiddenSteps) -> Hidden:
        """The likelihood's arrays. The guessed transitions have no part in them."""
        free, state = self.inner.coordinate
        readings = self.guess.readings.padded()
        grid = steps.grid
        standardised = fixed_rng().standard_normal(len(readings.values))
        places = pointwise.index_of(grid, padded(free(self.guess.mean), len(standardised)))[0]
        return Hidden(
            steps, readings, StateTable.on(grid, state), places.clip(0, len(grid.nodes) - 1.001), standardised
        )

    def whiten(self, objective: laplace.Objective, previous: Any) -> Whitening:
        if self.scouted is None:
            return self.inner.whiten(objective, previous)
        return laplace.around(objective, previous, self.scouted["coefficients"], self.scouted.get("hyper"))

    @property
    def posterior(self) -> Variables:
        inner = self.inner.posterior
        variables = _NoisyVariables(inner.variables, len(self.guess.mean), self.density.has_noise_sd)
        return Variables(variables, {**inner.dims, "path": ("moment",)}, inner.coords)

    def log_constant(self) -> float:
        return self.guess.log_constant


@dataclass(frozen=True)
class _NoisyVariables:
    inner: Callable[[dict[str, Array]], dict[str, Array]]
    states: int
    has_noise_sd: bool

    def __call__(self, values: dict[str, Array]) -> dict[str, Array]:
        noise = {"noise_sd": values["noise_sd"]} if self.has_noise_sd else {}
        return self.inner(values) | noise | {"path": values["path"][..., : self.states]}


class WithStates(NamedTuple):
    """A whitening that passes the standardised states through."""

    whitening: Any
    free: Array
    """As long as the states that are in the position."""
    held: Array
    """The values of any further states."""

    @property
    def size(self) -> int:
        return self.whitening.size + len(self.free)

    def constrain(self, position: Array) -> Point:
        point = self.whitening.constrain(position[: self.whitening.size])
        states = position[self.whitening.size :]
        return point._replace(coefficients=jnp.concatenate([point.coefficients, states, self.held]))

    def unconstrain(self, point: Point) -> Array:
        own, states = jnp.split(
            point.coefficients, [len(point.coefficients) - len(self.free) - len(self.held)]
        )
        return jnp.concatenate(
            [self.whitening.unconstrain(point._replace(coefficients=own)), states[: len(self.free)]]
        )


def sampler(target: NoisyTarget, constants: xr.Dataset) -> Sampler:
    """A short run that scouts for the real one.

    With the standardised states held, the mode leans toward the volatility that the grid was laid for. Draws have no
    such bias, so they lay the grid and centre the whitening.
    """
    _foresee(target)
    first = Approximation.at(target)

    def successor(draws: Draw) -> Sampler:
        means = {name: values.mean((0, 1)) for name, values in draws.values.items()}
        paths = np.concatenate(draws.values["path"])[:, : len(target.guess.mean)]
        guess = target.guess._replace(mean=paths.mean(0), sd=paths.std(0))
        found = approximate(replace(target, guess=guess, scouted=means), first.problem.whitening)
        span = constants.assign(span=("end", [guess.mean.min(), guess.mean.max()]))
        return replace(_freed(found.target, marginal.sampler(found, _SETTINGS)), constants=span)

    scout = _freed(target, marginal.sampler(first, _SETTINGS))
    return replace(scout, constants=constants, successor=successor, warmup=_SCOUT_WARMUP)


def _foresee(target: NoisyTarget) -> None:
    """Let the sampler compile while the mode is sought, if the model knows the shape of its whitening."""
    blank = getattr(target.inner, "blank_whitening", lambda: None)()
    if blank is None:
        return
    arrays = target.arrays(target.transition, None)
    states = arrays.likelihood.standardised
    marginal.foresee(target.density, WhitenedProblem(arrays, WithStates(blank, states, states[:0])))


def _freed(target: Any, held: Sampler) -> Sampler:
    """The same sampler with the standardised states set free."""
    arrays = held.problem.arrays
    whitening = held.problem.whitening
    standardised = arrays.likelihood.standardised

    def start(rng: np.random.Generator) -> Any:
        position, value, settings = held.start(rng)
        # The value is an average over both signs of those states. Understating it only eases the first move.
        return np.concatenate([position, standardised]), value - 100, settings

    def review(draws: Draw) -> Review:
        return held.review(draws).wrapping_retry(partial(_freed, target))

    def log_density() -> LogDensity:
        """Without the states that only pad the arrays."""
        free, padding = np.split(0 * standardised, [len(target.guess.mean)])
        return posterior.bound(
            held.problem._replace(whitening=WithStates(whitening, free, padding)), target.log_constant()
        )

    posterior = WhitenedPosterior.of(target)
    problem = held.problem._replace(whitening=WithStates(whitening, standardised, standardised[:0]))
    start_at = partial(marginal.hmc_start, posterior, problem, _SETTINGS)
    return replace(
        held, problem=problem, start=start, start_at=start_at, log_density=log_density, review=review
    )
