"""Paths of a state with several components, one for each draw of a posterior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from jdiff.data.circumstances import Circumstances
from jdiff.diffusion.closed_form import Parameters
from jdiff.errors import ModelError
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, padded, padded_size
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.moments.instrument import Pieces
from jdiff.posterior.variation import Dependence
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.transitions.moments import filtering, simulation
from jdiff.transitions.moments.propagation import Normal
from jdiff.transitions.moments.systems import HIDDEN_FACTOR, WINDOW, Extent, Structure

_LEAST_SUBSTEPS = 4
_MOST_SUBSTEPS = 2000
_MOST_PIECES = 2000
_MOST_JUMPS = 12
"""In one substep."""


class _Row(NamedTuple):
    setting: Any
    dt: Array
    substeps: Array
    window: Array
    opens: Array


class Paths(NamedTuple):
    """Each starts with an axis of draws, and ends with one of moments."""

    states: np.ndarray
    """With an axis of components. One column, and its mean over a window, are in the model's free coordinate."""
    factor: np.ndarray
    """The standardised logarithm of any hidden factor."""


@dataclass(frozen=True, eq=False)
class Walker:
    structure: Structure
    extent: Extent
    equation: VaryingEquation
    dependence: Dependence
    step: float
    """A hidden factor is held, and effects are followed by one polynomial, for about so long."""
    window: float = np.inf
    rate: float = 0.0
    """A first guess at the equation's fastest."""

    def paths(
        self,
        draws: Parameters,
        start: np.ndarray,
        factor: np.ndarray,
        moments: Circumstances,
        rng: np.random.Generator,
    ) -> Paths:
        """At each of `moments` but the first. `draws`, `start` and `factor` have an entry for each path.

        Each run shows where paths go, and so how short the substeps must be.
        """
        times = np.asarray(moments.time)
        pieces = Pieces.of(np.diff(times, prepend=times[0]), self.window, 1.5 * self.step, _MOST_PIECES)
        order = np.arange(padded_size(len(pieces.dt))).clip(max=len(pieces.dt) - 1)
        setting = jax.tree.map(lambda leaf: leaf[..., order].T, pieces.setting(self.dependence, moments))
        dt = padded(pieces.dt, len(order), 0.0)
        seeds = rng.integers(2**32, size=(len(start), 2), dtype=np.uint32)

        def substeps(rate: float) -> np.ndarray:
            return np.where(dt > 0, np.ceil(dt * rate / simulation.SUBSTEP).clip(_LEAST_SUBSTEPS), 1).astype(
                int
            )

        rate = self.rate
        rows = _Row(setting, dt, substeps(rate), pieces.window[order], pieces.opens[order])
        with float64():
            arguments = self.equation, self.extent, draws, start, factor, seeds
            walk = program(_walk, self.structure, *arguments, rows)
            while rows.substeps.max() <= _MOST_SUBSTEPS:
                states, factors, rates = jax.device_get(walk(*arguments, rows))
                is_finite = np.isfinite(states).all()
                found = float(np.quantile(rates, 0.98)) if is_finite else np.inf
                if is_finite and (substeps(found) <= 1.5 * rows.substeps).all():
                    kept = pieces.last[1:]
                    return Paths(np.moveaxis(states[:, kept], 1, 2), factors[:, kept])
                rate = min(found, 8 * rows.substeps.max() * simulation.SUBSTEP / dt.max())
                rows = rows._replace(substeps=substeps(rate))
        raise ModelError("Some paths explode within that time. Ask for a shorter one.")


def _walk(
    structure: Structure,
    equation: VaryingEquation,
    extent: Extent,
    draws: Parameters,
    start: Array,
    factor: Array,
    seeds: Array,
    rows: _Row,
) -> tuple[Array, Array, Array]:
    """The states, the factor and the equation's rate after each row. One column starts in the free coordinate."""
    is_column = structure.observed is None

    def one(p: Parameters, start: Array, factor: Array, seed: Array) -> tuple[Array, Array, Array]:
        dynamics = equation.under(p)
        system = structure.system(dynamics, p, extent)

        def jumped(key: Array, x: Array, length: Array) -> Array:
            return x.at[0, 0].set(dynamics.own.jumped(x[0, 0], _jump_sum(key, p, length)))

        def advance(carry: tuple[Array, Array], inputs: tuple[Array, _Row]) -> tuple[Any, tuple[Array, ...]]:
            x, level = carry
            key, row = inputs
            setting = jax.tree.map(lambda leaf: leaf[:, None], row.setting)
            changes = {name: change[:, 0] for name, change in dynamics.changes(setting).items()}
            if structure.averages:
                changes[WINDOW] = row.window.reshape(1, 1)
                x = x.at[-1].multiply(~row.opens)
            if "factor_sd" in p:
                changes[HIDDEN_FACTOR] = (p["factor_sd"] * level).reshape(1, 1)
            moving, own = jax.random.split(key)
            kicks = jumped if "jump_rate" in p else None
            x, shock = simulation.stepped(
                moving, system, x, changes, row.dt[None], row.substeps, jumped=kicks
            )
            if "factor_sd" in p:
                persistence = jnp.exp(-row.dt / p["factor_time"])
                push = p["leverage"] * shock[0, 0] + jnp.sqrt(1 - p["leverage"] ** 2) * jax.random.normal(own)
                level = persistence * level + jnp.sqrt(1 - persistence**2) * push
            here = Normal(x[:, 0], jnp.zeros((len(x), len(x), 1)))
            rate = system.linearised(here, filtering.changes_at(changes, jnp.ones(()))).rate[0]
            return (x, level), (x[:, 0, 0], level, rate)

        if is_column:
            start = start.at[0].set(dynamics.place(start[:1])[0][0])
        keys = jax.random.split(streams.key(seed), len(rows.dt))
        states, levels, rates = lax.scan(advance, (start[:, None, None], factor), (keys, rows))[1]
        for component in {0, *system.observed} if is_column else ():
            states = states.at[:, component].set(dynamics.own.free(states[:, component]))
        return states, levels, rates

    return jax.vmap(one)(draws, start, factor, seeds)


def _jump_sum(key: Array, p: Parameters, length: Array) -> Array:
    counting, sizing = jax.random.split(key)
    counts = np.arange(_MOST_JUMPS)
    expected = p["jump_rate"] * length + 1e-300
    at_most = jnp.cumsum(jnp.exp(counts * jnp.log(expected) - expected - gammaln(counts + 1.0)))
    count = jnp.sum(jax.random.uniform(counting) > at_most, keepdims=True)
    return count * p["jump_mean"] + jnp.sqrt(count) * p["jump_sd"] * jax.random.normal(sizing)
