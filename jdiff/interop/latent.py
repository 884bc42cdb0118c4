"""What `distributions.Diffusion` does with jumps, a hidden volatility factor, outliers, rounding and noise."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.errors import ModelError
from jdiff.likelihoods.bridge_rule.quadrature import Motion
from jdiff.likelihoods.bridge_rule.timed import Timed, vectorised
from jdiff.likelihoods.filter.blocks import Blocks
from jdiff.likelihoods.filter.records import FilterResolution
from jdiff.likelihoods.filter.series import RowReadings, RowSteps, Series
from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Parameters
from jdiff.sde.equation import TIME
from jdiff.sde.process import Process
from jdiff.sde.simulation import splitting
from jdiff.sde.simulation.splitting import SHARES, State, Step
from jdiff.sde.support import Support
from jdiff.sde.system import LOG_FACTOR, Changes, Extent, Structure
from jdiff.terms import Outliers, Rounding, lists
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import LatentTerm

DEFAULT_NODES = 64
"""The default `nodes` of `Diffusion`. Each doubling of them doubles the filter's settings below."""
_SUBSTEPS, _FACTOR_NODES, _JUMPS, _RUNS = 4, 8, 4, 2
"""The filter's resolution at those. It is finer than a fit starts with, since nothing refines it inside a sampler."""
_OVERLAP = 64
"""Rows before each block. No belief is handed over here, so the filter must forget its start within these."""
_COARSEST = -2
"""Doublings. At a quarter of the default, the substeps and the jumps are down to one."""
_LEAST = 1e-15
"""A floor for parameters that may be zero. It is negligible, and single precision still holds its square."""
_WIDE = np.array([-20.0, 20.0])
"""A span of the free coordinate that holds any likely data: on a half line, from `exp(-20)` to `exp(20)`."""


def checked(
    given: Any, parameters: Mapping[str, Any] | None
) -> tuple[tuple[LatentTerm, ...], dict[str, Array]]:
    """A user's `terms` and their `parameters`."""
    terms = lists.checked(given)
    lists.require_chosen(terms)
    if effects := lists.effects(terms):
        raise ModelError(
            f"{type(effects[0]).__name__} has an effect to be learned, and a distribution has none. Write it into "
            "drift(v, t) or volatility(v, t)."
        )
    if lists.template(terms).forces or lists.averages(terms):
        raise ModelError(
            "Memory and Averaging need a state of several components. Write the force, or the integral, as one more "
            "component of a jdiff.distributions.VectorDiffusion."
        )
    if any(isinstance(term, Rounding) and term.step is None for term in terms):
        raise ModelError(
            "A distribution cannot find the step of Rounding from the data. Give it, as Rounding(0.01)."
        )
    needed = list(lists.parameters(terms))
    needed += ["outlier_centre"] * (Outliers() in terms)
    found = dict(parameters or {})
    if wrong := sorted(found.keys() - {*needed, "noise_sd"}) or [
        name for name in needed if name not in found
    ]:
        raise ModelError(
            f"parameters {'has no use for' if wrong[0] in found else 'lacks'} {wrong[0]!r}. With these terms it "
            f"holds {', '.join([*needed, 'and any noise_sd']) if needed else 'only any noise_sd'}."
        )
    return lists.latent(terms), {name: jnp.asarray(value, float) for name, value in found.items()}


def _grid(terms: tuple[LatentTerm, ...]) -> RoundingGrid | None:
    return next((RoundingGrid(term.step or 0.0) for term in terms if isinstance(term, Rounding)), None)


def reads_states(terms: tuple[LatentTerm, ...], p: Parameters) -> bool:
    """Whether every reading is the state, and so lies in the support."""
    return "noise_sd" not in p and Outliers() not in terms and _grid(terms) is None


class _Dynamics(NamedTuple):
    """A user's two functions, as `OneColumn` takes them. A setting is the times."""

    drift: Timed
    volatility: Timed
    support: Support
    jumps_in_x: bool = True
    has_even_noise: bool = False

    @property
    def own(self) -> "_Dynamics":
        return self

    @property
    def bends(self) -> bool:
        return self.support != Support()

    def place(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.ones_like(u)

    def reading(self, x: Array) -> tuple[Array, Array]:
        return self.support.reading(x)

    def jumped(self, x: Array, size: Array) -> Array:
        return x + size

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        return moved

    def changes(self, setting: Array) -> Changes:
        return {TIME: setting[:, None]}

    def motion_under(self, changes: Changes) -> Motion:
        def at(function: Timed, v: Array) -> Array:
            return vectorised(function)(v, changes[TIME])

        factor = jnp.exp(changes.get(LOG_FACTOR, 0.0))
        return Motion.in_free_coordinate(
            lambda v: at(self.drift, v), lambda v: factor * at(self.volatility, v), self.support, _WIDE
        )


class WithTerms(NamedTuple):
    """One series' equation, with its terms and their parameters."""

    drift: Timed
    volatility: Timed
    support: Support
    terms: tuple[LatentTerm, ...]
    p: Parameters

    @property
    def _dynamics(self) -> _Dynamics:
        return _Dynamics(self.drift, self.volatility, self.support)

    @property
    def _process(self) -> Process:
        """Zero switches a term off, but the filter takes logarithms and ratios."""
        positive = {name for name, own in lists.parameters(self.terms).items() if own.low == 0}
        return lists.process(
            self.terms,
            {name: jnp.maximum(a, _LEAST) if name in positive else a for name, a in self.p.items()},
        )

    def log_prob(
        self, times: Array, intervals: Array, values: Array, nodes: int, is_reference: bool
    ) -> Array:
        """The log-density of the `values` at `times`, given the first that is not NaN."""
        # Missing readings go to the end, where they count for nothing.
        is_read = ~jnp.isnan(values)
        order = jnp.argsort(~is_read, stable=True)
        is_seen = is_read[order]
        spans = jax.ops.segment_sum(intervals, jnp.cumsum(is_read)[:-1], len(values))
        dt = jnp.where(is_seen.at[0].set(False), spans, 0.0)
        is_possible = jnp.all(self.support.contains(values) | ~is_read) | (
            not reads_states(self.terms, self.p)
        )
        inside = jnp.nanmedian(jnp.where(self.support.contains(values), values, jnp.nan))
        inside = lax.stop_gradient(jnp.where(jnp.isnan(inside), self.support.state(jnp.zeros(())), inside))
        values = jnp.where(is_read & is_possible, values, inside)[order]
        times = jnp.asarray(times)[order]

        # The range of the readings is not known in advance, so that of a random walk is used.
        spread = abs(jnp.asarray(self.volatility(inside, times[0]), float).reshape(())) * jnp.sqrt(dt.sum())
        stretch = self.support.stretch(inside)
        extent = Extent(self.support.free(inside)[None], lax.stop_gradient(spread * stretch)[None], stretch)
        times_finer = 2 ** max(int(math.log2(nodes / DEFAULT_NODES)) + is_reference, _COARSEST)
        substeps, count, jumps, runs = (
            max(int(own * times_finer), 1) for own in (_SUBSTEPS, _FACTOR_NODES, _JUMPS, _RUNS)
        )
        shares = (np.arange(substeps)[:, None] + 0.5) / substeps
        steps = RowSteps(np.arange(len(values)) > 0, dt, times - (1 - shares) * dt)
        grid = _grid(self.terms)
        edges = (values[None] if grid is None else grid.edges(values))[:, None]
        ones = jnp.ones_like(values)[None]
        series = Series.of(
            Structure(),
            FilterResolution(substeps, 0, count + 1, jumps, runs),
            extent,
            (self.p.get("outlier_centre", 0.0), 1.0),
            steps,
            RowReadings(edges, edges, ones, is_seen[None], ones if "noise_sd" in self.p else None),
            Blocks.of(np.ones(len(values), bool), int(_OVERLAP * times_finer)),
        )
        return jnp.where(is_possible, series.log_likelihood(self._dynamics, self._process), -np.inf)

    def sample(self, key: Array, times: Array, intervals: Array, start: Array, substeps: int) -> Array:
        """The readings after each of `intervals`, in so many `substeps` each."""
        process = self._process
        system = Structure().system(self._dynamics, process, Extent(jnp.zeros(1), jnp.ones(1)))

        def interval(state: State, inputs: tuple[Array, ...]) -> tuple[State, Array]:
            key, time, dt = inputs
            step = Step(dt[None], {TIME: time + dt * SHARES[:, None].astype(dt.dtype)})
            state = splitting.advance(key, system, process, state, step, substeps)
            return state, state.x[0, 0]

        keys = jax.random.split(key, 5)
        first = State(
            self.support.free(jnp.asarray(start, float)).reshape(1, 1), jax.random.normal(keys[0], (1,))
        )
        inputs = jax.random.split(keys[1], len(intervals)), jnp.asarray(times)[:-1], jnp.asarray(intervals)
        values = self.support.state(lax.scan(interval, first, inputs)[1])
        values += self.p.get("noise_sd", 0.0) * jax.random.normal(keys[2], values.shape)
        if (outliers := process.outliers) is not None:
            outlying = self.p["outlier_centre"] + outliers.spread * jax.random.cauchy(keys[3], values.shape)
            values = jnp.where(jax.random.uniform(keys[4], values.shape) < outliers.share, outlying, values)
        return values if (grid := _grid(self.terms)) is None else grid.rounded(values)
