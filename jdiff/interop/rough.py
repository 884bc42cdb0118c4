"""What `distributions.Diffusion` does with jumps, a hidden volatility factor, outliers, rounding and noise."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.simulation.tabulated import platen_step
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array
from jdiff.terms import Outliers, Rounding, lists
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import RoughTerm
from jdiff.transitions import bridged
from jdiff.transitions.bridged import Motion
from jdiff.transitions.rough.density import LADDERS, fineness_at
from jdiff.transitions.rough.readings import Chart, Scales, laid_out
from jdiff.transitions.rough.steps import RoughSteps
from jdiff.transitions.varying import Batch, Batches

Timed = Callable[[Array, Array], Array]

_LEVELS = {"shape": 1, "jumps": 3, "stochastic_volatility": 1, "rounding": 1, "outliers": 1, "recall": 1}
"""Of the filter, at the default number of nodes. Each doubling of those takes the next."""
_DEFAULT_NODES = 64
_SIZES = ("jump_rate", "factor_sd", "factor_time", "outlier_share")
_LEAST = 1e-15
_REACH = 10.0
"""In standard deviations of a random walk over the whole series."""


def checked(
    given: Any, parameters: Mapping[str, Any] | None
) -> tuple[tuple[RoughTerm, ...], dict[str, Array]]:
    """A user's `terms` and their `parameters`."""
    terms = lists.checked(given)
    lists.require_chosen(terms)
    if effects := lists.effects(terms):
        raise ModelError(
            f"{type(effects[0]).__name__} has an effect to be learned, and a distribution has none. Write it into "
            "drift(v, t) or volatility(v, t)."
        )
    if lists.add_state(terms):
        raise ModelError(
            "Memory and Averaging need a state of several components. Write the force, or the integral, as one more "
            "component of a jdiff.distributions.VectorDiffusion."
        )
    if any(isinstance(term, Rounding) and term.step is None for term in terms):
        raise ModelError(
            "A distribution cannot find the step of Rounding from the data. Give it, as Rounding(0.01)."
        )
    needed = [name for term in lists.rough(terms) for name in term.parameters]
    needed += ["outlier_centre"] * (Outliers() in terms)
    found = dict(parameters or {})
    if wrong := sorted(found.keys() - {*needed, "noise_sd"}) or [
        name for name in needed if name not in found
    ]:
        raise ModelError(
            f"parameters {'has no use for' if wrong[0] in found else 'lacks'} {wrong[0]!r}. With these terms it "
            f"holds {', '.join([*needed, 'and any noise_sd']) if needed else 'only any noise_sd'}."
        )
    return lists.rough(terms), {name: jnp.asarray(value, float) for name, value in found.items()}


def _grid(terms: tuple[RoughTerm, ...]) -> RoundingGrid | None:
    return next((RoundingGrid(term.step or 0.0) for term in terms if isinstance(term, Rounding)), None)


def reads_states(terms: tuple[RoughTerm, ...], p: Parameters) -> bool:
    """Whether every reading is the state, and so lies in the support."""
    return "noise_sd" not in p and Outliers() not in terms and _grid(terms) is None


class _Dynamics(NamedTuple):
    """The `ScalableDynamics` of a user's two functions. A setting is the times."""

    drift: Timed
    volatility: Timed
    support: Support
    span: Array

    def place(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.ones_like(u)

    def motion(self, setting: Array, log_factor: Array | None = None) -> Motion:
        def at(function: Timed, v: Array) -> Array:
            return jnp.vectorize(lambda v, t: jnp.asarray(function(v, t), float).reshape(()))(
                v, setting[:, None]
            )

        factor = 1.0 if log_factor is None else jnp.exp(log_factor)
        return Motion.in_free_coordinate(
            lambda v: at(self.drift, v), lambda v: factor * at(self.volatility, v), self.support, self.span
        )


class Process(NamedTuple):
    """One series' equation, with its terms and their parameters."""

    drift: Timed
    volatility: Timed
    support: Support
    terms: tuple[RoughTerm, ...]
    p: Parameters

    def log_prob(
        self, times: Array, intervals: Array, values: Array, nodes: int, is_reference: bool
    ) -> Array:
        """Of the `values` at `times` after the first that is not NaN."""
        # Zero switches a term off, but the filter takes the logarithms of these.
        p = {name: jnp.maximum(value, _LEAST) if name in _SIZES else value for name, value in self.p.items()}
        # Missing readings go to the end, where each starts a trajectory that counts for nothing.
        is_read = ~jnp.isnan(values)
        order = jnp.argsort(~is_read, stable=True)
        linked = is_read[order].at[0].set(False)
        spans = jax.ops.segment_sum(intervals, jnp.cumsum(is_read)[:-1], len(values))
        dt = jnp.where(linked, spans, jnp.min(intervals))
        is_possible = jnp.all(self.support.contains(values) | ~is_read) | (not reads_states(self.terms, p))
        inside = jnp.nanmedian(jnp.where(self.support.contains(values), values, jnp.nan))
        inside = lax.stop_gradient(jnp.where(jnp.isnan(inside), self.support.state(jnp.zeros(())), inside))
        values = jnp.where(is_read & is_possible, values, inside)[order]
        times = jnp.asarray(times)[order]

        variance = jnp.asarray(self.volatility(inside, times[0]), float).reshape(()) ** 2
        spread = lax.stop_gradient(jnp.sqrt(variance * dt.sum()))
        rough = lax.stop_gradient((variance, dt.mean(), p.get("noise_sd", 1.0), _REACH * spread))
        scales = Scales(p.get("outlier_centre", inside), spread, *rough)
        grid = _grid(self.terms)
        readings = laid_out(
            values,
            dt,
            linked,
            Chart.of(self.support),
            scales,
            jnp.ones_like(values) if "noise_sd" in p else None,
            None if grid is None else grid.edges(values),
            Outliers() in self.terms,
        )

        more = max(int(math.log2(nodes / _DEFAULT_NODES)), -1)
        aspects = ["shape", "recall", *(term.kind for term in self.terms)]
        levels = {name: min(_LEVELS[name] + more, len(LADDERS[name]) - 2) + is_reference for name in aspects}
        rule = bridged.rule_within(nodes, is_reference)
        setting = times - (1 - rule.fractions[:, None]) * dt
        batch = Batch(rule, values, values, dt, linked, jnp.arange(len(values)), setting)
        guesses = lax.stop_gradient(readings.starts.u[-1])
        dynamics = _Dynamics(
            self.drift, self.volatility, self.support, jnp.stack([guesses.min(), guesses.max()])
        )
        batches = Batches((jax.tree.map(lambda leaf: leaf[None], batch),), guesses)
        steps = RoughSteps(fineness_at(levels), readings, batches, None, jnp.zeros(()))
        return jnp.where(is_possible, steps.log_likelihood(dynamics, p), -np.inf)

    def sample(self, key: Array, times: Array, intervals: Array, start: Array, substeps: int) -> Array:
        """The readings after each of `intervals`, by Platen's scheme in so many `substeps` each."""
        p = self.p
        # With so wide a span, the equation holds wherever a path may go.
        dynamics = _Dynamics(self.drift, self.volatility, self.support, jnp.array([-20.0, 20.0]))

        def interval(
            carry: tuple[Array, Array], inputs: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            u, factor = carry
            key, time, dt = inputs
            h = dt / substeps
            keys = jax.random.split(key, 4)
            normals = jax.random.normal(keys[0], (substeps,))
            jumps = jnp.zeros(substeps)
            if "jump_rate" in p:
                counts = jax.random.poisson(keys[1], p["jump_rate"] * h, (substeps,))
                jumps = counts * p["jump_mean"] + jnp.sqrt(counts) * p["jump_sd"] * jax.random.normal(
                    keys[2], (substeps,)
                )

            def reader(time: Array) -> Callable[[Array], tuple[Array, ...]]:
                motion = dynamics.motion(time.reshape(1, 1), p.get("factor_sd", 0.0) * factor)
                return lambda u: tuple(function(u.reshape(1, 1, 1)).reshape(()) for function in motion)

            def substep(u: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
                now, normal, jump = own
                return platen_step(reader(now), reader(now + h), u, h, normal) + jump, None

            u = lax.scan(substep, u, (time + h * jnp.arange(substeps), normals, jumps))[0]
            if "factor_sd" in p:
                persistence = jnp.exp(-dt / p["factor_time"])
                shock = p["leverage"] * normals.sum() / substeps**0.5
                shock += jnp.sqrt(1 - p["leverage"] ** 2) * jax.random.normal(keys[3])
                factor = persistence * factor + jnp.sqrt(1 - persistence**2) * shock
            return (u, factor), u

        keys = jax.random.split(key, 5)
        first = self.support.free(jnp.asarray(start, float)), jax.random.normal(keys[0])
        inputs = jax.random.split(keys[1], len(intervals)), jnp.asarray(times)[:-1], jnp.asarray(intervals)
        values = self.support.state(lax.scan(interval, first, inputs)[1])
        values += p.get("noise_sd", 0.0) * jax.random.normal(keys[2], values.shape)
        if Outliers() in self.terms:
            strays = p["outlier_centre"] + p["outlier_spread"] * jax.random.cauchy(keys[3], values.shape)
            values = jnp.where(jax.random.uniform(keys[4], values.shape) < p["outlier_share"], strays, values)
        return values if (grid := _grid(self.terms)) is None else grid.rounded(values)
