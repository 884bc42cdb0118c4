"""The filter's step: predict the state over a row, weigh each component of the mixture by the reading, and merge.

If a component predicts the state as `N(m, P)`, and the reading has the density `Z(m)`, then Tweedie's formula gives

    E[x - m | reading] = P Z' / Z,        E[(x - m)^2 | reading] = P + P (Z'' / Z) P.

So the mixture's first two moments are sums over scalars, and they make the next normal law (assumed density
filtering). With outliers there are several such laws, one for each length of the current run of outliers.

Whatever places or scales a reading's density depends on earlier readings alone. So that density integrates to one
for every value of the parameters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from jdiff.diffusion.process import Process
from jdiff.diffusion.system import LOG_FACTOR, WINDOW, Normal, OneColumn, Vector
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.transitions.filter import observation, propagation
from jdiff.transitions.filter.mixture import (
    Components,
    Coupling,
    Cumulants,
    Levels,
    past_scale,
    with_jumps,
)
from jdiff.transitions.filter.records import Belief, History, Resolution, Row, Update

_NEGLIGIBLE = -30.0
"""A log-probability. The equation is not consulted where only so unlikely a state lies, since it may overflow."""


class _Innovation(NamedTuple):
    """A reading as the state's coordinate sees it. An axis of counts of jumps may come before the lanes."""

    edges: Array
    noise: Array
    jacobian: Array
    """From a density there, or an interval's probability, to a density in the data's units."""
    jump_unit: Array = 1.0
    offset: Array = None
    """How much further the reading is in `x` than `edges` say."""
    stretch: Array = None
    """The derivative of `x` near the reading, over that near the prediction."""


@dataclass(frozen=True)
class Filter:
    system: OneColumn | Vector
    process: Process
    resolution: Resolution

    def run(self, first: Row, rows: Row) -> History:
        """From a `first` row, which starts each lane, over `rows` whose arrays have a first axis of places."""
        return lax.scan(jax.checkpoint(self.step, prevent_cse=False), self.start(first), rows)[1]

    def log_densities(self, first: Row, rows: Row) -> Array:
        """The same, for nothing but `History.log_density`."""

        def step(carry: Any, row: Row) -> tuple[Any, Array]:
            carry, found = self.step(carry, row)
            return carry, found.log_density

        return lax.scan(jax.checkpoint(step, prevent_cse=False), self.start(first), rows)[1]

    def start(self, row: Row) -> tuple[Array, Belief]:
        """The log-probability of each run of outliers, and the beliefs, after a trajectory's first reading."""
        changes = {name: change[0] for name, change in row.changes.items()} | _steady(row)
        variance = (row.x[-1] - row.x[0]) ** 2 / 12 + (0.0 if row.noise is None else row.noise * row.slope**2)
        value = row.x.mean(0)
        zero = jnp.zeros_like(row.dt)
        factor = None if self.process.factor is None else Cumulants(zero, zero + 1, zero)
        state = self.system.start(value, variance, row.is_seen, changes)
        is_known = len(state.mean) == len(row.x) == 1 and row.noise is None and self.process.outliers is None
        read = Belief(state, factor, None if factor is None or is_known else 0 * state.mean)
        if (outliers := self.process.outliers) is None:
            return zero[None], _stacked([read])
        unread = read._replace(state=self.system.start(value, variance, row.is_seen & False, changes))
        observed = np.array(self.system.observed)
        spread = matrices.diagonal(unread.state.covariance)[observed] + variance
        each = (value - unread.state.mean[observed]) ** 2 / spread + jnp.log(
            2 * np.pi * spread / row.slope**2
        )
        good = jnp.log1p(-outliers.share) - jnp.sum(each, 0, where=row.is_seen) / 2
        bad = jnp.log(outliers.share) + row.log_outlier
        runs = self.resolution.runs
        logs = jax.nn.log_softmax(jnp.stack([good, bad, *[bad + _NEGLIGIBLE] * (runs - 1)]), 0)
        return logs, _stacked([_either(logs[0] > _NEGLIGIBLE, read, unread), *[unread] * runs])

    def step(self, carry: tuple[Array, Belief], row: Row) -> tuple[tuple[Array, Belief], History]:
        logs, beliefs = carry
        given = row
        if row.linked is not None:
            row = row._replace(is_seen=row.is_seen & row.linked)
        if (outliers := self.process.outliers) is None:
            good = unread = _stacked([self._updates(jax.tree.map(lambda leaf: leaf[0], beliefs), row)[0]])
            found = History(
                good.log_density[0], good.log_tails[0], good.after, jnp.ones_like(logs)[None], good, unread
            )
        else:
            good, unread = jax.vmap(self._updates, (0, None))(beliefs, row)
            runs = len(logs)
            # A good reading ends a run, an outlier lengthens it, and a row without a reading leaves it as it is.
            as_good = logs + jnp.log1p(-outliers.share) + good.log_density
            as_bad = logs + jnp.log(outliers.share) + row.log_outlier
            lengthens = np.arange(1, runs)[:, None] == np.minimum(np.arange(1, runs + 1), runs - 1)
            pairs = jnp.concatenate([as_good[None], jnp.where(lengthens[..., None], as_bad, -np.inf)])
            is_read = row.is_seen.any(0)
            pairs = jnp.where(is_read, pairs, jnp.where(np.eye(runs, dtype=bool)[..., None], logs, -np.inf))
            each = logsumexp(pairs, 1)
            log_density = logsumexp(each, 0)
            shares = jnp.exp(pairs - each[:, None])
            after = [_merged(shares[run], (unread if run else good).after) for run in range(runs)]
            tails = logsumexp(logs[:, None, None] + good.log_tails, 0)
            logs = each - log_density
            after[0] = _either(logs[0] > _NEGLIGIBLE, after[0], after[1])
            found = History(log_density, tails, _stacked(after), jnp.exp(pairs - log_density), good, unread)
        if row.linked is None:
            return (logs, found.after), found
        fresh = self.start(given)
        logs, beliefs = _either(row.linked, (logs, found.after), fresh)
        sources = jnp.where(row.linked, found.sources, jnp.exp(fresh[0][:, None] + carry[0]))
        return (logs, beliefs), found._replace(after=beliefs, sources=sources)

    def _updates(self, belief: Belief, row: Row) -> tuple[Update, Update]:
        """With the reading, and without it."""
        system, process = self.system, self.process
        law = belief.state
        is_kept = jnp.ones_like(law.mean)
        if row.opens is not None:
            is_kept = jnp.where(np.arange(len(is_kept))[:, None] == len(is_kept) - 1, ~row.opens, is_kept)
            law = Normal(law.mean * is_kept, law.covariance * matrices.outer(is_kept, is_kept))
        steady = _steady(row)
        levels = None
        if process.factor is not None:
            assert belief.factor is not None and row.factor is not None
            levels = stored(Levels.of(process.factor.sd, belief.factor, row.factor, self.resolution.nodes))
            steady[LOG_FACTOR] = levels.log_rms
        step, equation = propagation.predicted(
            system, law, row.dt, row.changes, steady, self.resolution.substeps, self.resolution.doublings
        )
        mean = law.mean + step.shift
        inherited = matrices.sandwich(step.gain, law.covariance)
        read = system.observed[0]
        innovation = stored(
            self._innovation(row, mean[read], inherited[read, read] + step.covariance[read, read])
        )

        # What is left at the end of a unit push at a uniform time, which a jump is, and so is each bit of noise.
        left = step.impulse / jnp.where(row.dt > 0, row.dt, 1.0)
        mixture = Components(1.0, None, (inherited + step.covariance)[:, :, None, None])
        coupling = None
        if levels is not None:
            assert process.factor is not None and belief.factor is not None and row.factor is not None
            with_shock = stored(left * jnp.sqrt(equation.covariance[0, 0]) * jnp.sqrt(row.dt))
            with_start = None if belief.shared is None else matrices.times(step.gain, belief.shared * is_kept)
            coupling = Coupling(belief.factor, row.factor, levels, with_shock, with_start)
            if with_start is not None and row.noise is None and len(row.x) == 1:
                # Exact readings leave no doubt but that of earlier noise, which the factor has scaled too.
                coupling = coupling._replace(
                    past=past_scale(process.factor.sd, belief.factor, row.factor, levels)
                )
            shift, covariance = coupling.given_levels(inherited, step.covariance)
            mixture = Components(levels.weight, shift[:, None], covariance[:, :, None])
        if process.jumps is not None:
            assert row.counts is not None
            mixture = with_jumps(mixture, process, row.counts, innovation.jump_unit, left, step.gain[:, 0])

        mixture = stored(mixture)
        variance = mixture.covariance[read, read] + innovation.noise
        is_seen = row.is_seen[0]
        edges = jnp.where(is_seen, innovation.edges, np.arange(len(row.x), dtype=mean.dtype)[:, None, None])
        edges = edges[:, :, None] - (0.0 if mixture.shift is None else mixture.shift[read])
        edges, variance = stored((edges, jnp.where(is_seen, variance, 1.0)))
        evidence = observation.evidence(edges, variance)
        least = lax.stop_gradient(evidence.exponent.min((0, 1)))
        weight = stored(mixture.weight * innovation.jacobian[:, None] * jnp.exp(least - evidence.exponent))
        blind = [mixture.weight * jnp.ones_like(weight), *[jnp.zeros_like(weight)] * 3]
        terms = [
            jnp.where(is_seen, weight * derivative, otherwise)
            for derivative, otherwise in zip(evidence.derivatives, blind, strict=True)
        ]
        tails = observation.log_tails(edges, variance) + jnp.log(jnp.maximum(mixture.weight, 1e-300))

        def update(terms: list[Array], offset: Array | None) -> Update:
            total = _sum(terms[0])
            inverse = 1 / total
            shares = stored([term * inverse for term in terms])
            pull = mixture.covariance[:, read]
            shift = 0.0 * pull if mixture.shift is None else mixture.shift
            landed = shift if offset is None else shift + pull * (offset[:, None] / variance)
            landed = stored(landed)
            moved = stored(landed * shares[0] + pull * shares[1])
            squares = (
                mixture.covariance * shares[0]
                + matrices.outer(landed, moved)
                + matrices.outer(pull, landed * shares[1] + pull * shares[2])
            )
            first = _sum(moved)
            covariance = _sum(squares) - matrices.outer(first, first)
            centre = _sum(shift * shares[0])
            spread = _sum((mixture.covariance + matrices.outer(shift, shift)) * shares[0])
            factor = shared = earlier = None
            if coupling is not None:
                onward = None if belief.shared is None else (moved, landed * shares[1] + pull * shares[2])
                factor, shared, earlier = coupling.updated(read, shares, onward)
            return Update(
                log_density=jnp.log(total) - is_seen * least,
                after=Belief(Normal(mean + first, covariance), factor, shared),
                jump=_sum(shares[0][1:]),
                log_tails=logsumexp(tails, (1, 2))[:, None],
                ahead=Normal(mean + centre, spread - matrices.outer(centre, centre)),
                gain=step.gain * is_kept,
                earlier_factor=earlier,
                rate=equation.rate,
            )

        offset = None if innovation.offset is None else is_seen * innovation.offset
        return self._finished(update(terms, offset), row, innovation), update(blind, None)

    def _innovation(self, row: Row, mean: Array, variance: Array) -> _Innovation:
        """Of the first column, if the state's component is predicted with this `mean` and `variance`.

        Noise is normal in the data's units, and a step in `x`. So the reading is taken to a coordinate in between,
        which is as bent as `x` in the square of the share that the state has in the reading's variance. That gives
        the reading its skewness to first order.
        """
        noise = 0.0 if row.noise is None else row.noise[0]
        width = row.value[1, 0] - row.value[0, 0] if len(row.value) == 2 else None
        on_axis = row.x[:, :1] - mean
        jacobian = row.slope[:1] if width is None else 1 / width[None]
        equation = self.system.dynamics.own if isinstance(self.system, OneColumn) else None
        jumps_elsewhere = equation is not None and self.process.jumps is not None and not equation.jumps_in_x
        if equation is None or not equation.bends or (row.noise is None and not jumps_elsewhere):
            return _Innovation(on_axis, noise, jacobian)
        level, unit = equation.reading(mean)
        noise *= unit**2
        share = jnp.ones_like(mean) if row.noise is None else (variance / (variance + noise)) ** 2
        bent = share[None]
        if jumps_elsewhere:
            bent = share * (np.arange(self.resolution.jumps + 1) == 0)[:, None]
        edges = bent * on_axis + (1 - bent) * (row.value[:, :1] - level) * unit
        slopes = bent * row.slope[0] + (1 - bent) * unit
        return _Innovation(
            edges,
            noise,
            slopes if width is None else jacobian,
            unit if jumps_elsewhere else 1.0,
            (bent == 0) * (on_axis - edges).mean(0) if jumps_elsewhere else None,
            None if row.noise is None else slopes[0] / unit,
        )

    def _finished(self, update: Update, row: Row, innovation: _Innovation) -> Update:
        """With the error's size as it is near the reading, and with Kalman's update by any further columns."""
        mean, covariance = update.after.state
        shared = update.after.shared
        first, *others = self.system.observed
        is_first = np.arange(len(mean))[:, None] == first
        if row.noise is None and len(row.x) == 1:
            mean = jnp.where(is_first & row.is_seen[0], row.x[0, 0], mean)
            covariance = jnp.where((is_first[:, None] | is_first) & row.is_seen[0], 0.0, covariance)
        elif innovation.stretch is not None:
            scale = jnp.where(is_first & row.is_seen[0], innovation.stretch, 1.0)
            covariance *= matrices.outer(scale, scale)
            shared = None if shared is None else shared * scale
        log_density = update.log_density
        tails = [update.log_tails]
        for column, read in enumerate(others, 1):
            is_seen = row.is_seen[column]
            noise = 0.0 if row.noise is None else row.noise[column]
            variance = jnp.where(is_seen, covariance[read, read] + noise, 1.0)
            edges = is_seen * (row.x[:, column] - mean[read])
            gain = is_seen * covariance[:, read] / variance
            mean += gain * edges[0]
            covariance -= matrices.outer(gain, covariance[:, read])
            log_density -= is_seen * (edges[0] ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
            tails.append(observation.log_tails(edges, variance)[:, None])
        after = update.after._replace(state=Normal(mean, covariance), shared=shared)
        return update._replace(log_density=log_density, after=after, log_tails=jnp.concatenate(tails, 1))


def _steady(row: Row) -> dict[str, Array]:
    return {} if row.window is None else {WINDOW: row.window}


def _sum(terms: Array) -> Array:
    """Over the mixture's components."""
    return stored(terms.reshape(*terms.shape[:-3], -1, terms.shape[-1]).sum(-2))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _either(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda one, another: jnp.where(condition, one, another), chosen, other)


def _merged(shares: Array, beliefs: Belief) -> Belief:
    """The moments of a mixture along the first axis."""
    mean = jnp.sum(shares[:, None] * beliefs.state.mean, 0)
    away = beliefs.state.mean - mean
    squares = beliefs.state.covariance + away[:, :, None] * away[:, None]
    state = Normal(mean, jnp.sum(shares[:, None, None] * squares, 0))
    if (g := beliefs.factor) is None:
        return Belief(state, None)
    centre = jnp.sum(shares * g.mean, 0)
    off = g.mean - centre
    third = jnp.sum(shares * (g.third + off * (3 * g.variance + off**2)), 0)
    shared = jnp.sum(shares[:, None] * (beliefs.shared + away * off[:, None]), 0)
    return Belief(state, Cumulants(centre, jnp.sum(shares * (g.variance + off**2), 0), third), shared)
