"""The filter's step: predict the state over a row, weigh each component of the mixture by the reading, and merge.

If a component predicts the state as `N(m, P)`, and the reading has the density `Z(m)`, then Tweedie's formula gives

    E[x - m | reading] = P Z' / Z,        E[(x - m)^2 | reading] = P + P (Z'' / Z) P.

So the mixture's first two moments are sums over scalars, and they make the next normal law (assumed density
filtering). With outliers there are several such laws, one for each length of the current run of outliers.

Whatever places or scales a reading's density depends on earlier readings alone. So that density integrates to one
for every value of the parameters.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from jdiff.likelihoods.filter import observation, propagation, scalar_observations
from jdiff.likelihoods.filter.factor import Coupling, Cumulants, Levels, past_scale
from jdiff.likelihoods.filter.mixture import Components
from jdiff.likelihoods.filter.observation import ScalarObservation
from jdiff.likelihoods.filter.records import Belief, FilterResolution, History, Row, Update
from jdiff.likelihoods.filter.starts import Starts
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.sde.process import Process
from jdiff.sde.system import LOG_FACTOR, WINDOW, Normal, OneColumn, System

_NEGLIGIBLE = -30.0
"""A log-probability. The equation is not consulted where only so unlikely a state lies, since it may overflow."""


class _Prediction(NamedTuple):
    """Of the state at the end of a row."""

    mean: Array
    mixture: Components
    """About that."""
    coupling: Coupling | None
    rate: Array


@dataclass(frozen=True)
class Filter:
    system: System
    process: Process
    resolution: FilterResolution
    starts: Starts | None = None
    looks_back: bool = False
    """Whether each row also updates the state at its start, as further components. The smoother needs that."""

    def run(self, first: Row, rows: Row) -> History:
        """From a `first` row, which starts each lane, over `rows` whose arrays have a first axis of places."""
        return lax.scan(jax.checkpoint(self.step, prevent_cse=False), self.begin(first), rows)[1]

    def log_densities(self, first: Row, rows: Row) -> tuple[Array, Belief]:
        """The same, for nothing but `History.log_density` and the belief if the reading is good."""

        def step(carry: Any, row: Row) -> tuple[Any, tuple[Array, Belief]]:
            carry, found = self.step(carry, row)
            return carry, (found.log_density, lax.stop_gradient(if_good(found.after)))

        return lax.scan(jax.checkpoint(step, prevent_cse=False), self.begin(first), rows)[1]

    def begin(self, first: Row) -> tuple[Array, Belief]:
        """As `start`, with what is known of the rows before each lane."""
        logs, beliefs = self.start(first)
        if self.starts is None:
            return logs, beliefs
        return logs, _either(self.starts.is_known, self.starts.belief(if_good(beliefs)), beliefs)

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
            good = unread = _stacked(self._updates(if_good(beliefs), row))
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

    def _updates(self, belief: Belief, row: Row) -> list[Update]:
        """With the reading and, if it may be an outlier, without it."""
        ahead, seen = self._predicted(belief, row)
        walls = scalar_observations.of_walls(self.system, ahead.mean)
        # An exact reading leaves nothing for the walls to add.
        rest = walls if row.noise is not None else [wall._replace(is_seen=~row.is_seen[0]) for wall in walls]
        mixture = ahead.mixture.given(walls[0]) if walls else ahead.mixture
        tails = []
        for sighting in seen.columns:
            tails.append(mixture.log_tails(sighting))
            mixture = mixture.given(sighting) if sighting is not seen.columns[-1] else mixture
        update = partial(_update, ahead, jnp.stack(tails, 1))
        found = [self._finished(update([*seen.columns, *rest]), row, seen.stretch)]
        if self.process.outliers is not None:
            found.append(update(walls or [seen.columns[0]._replace(is_seen=False)]))
        return [_parted(one) for one in found] if self.looks_back else found

    def _predicted(self, belief: Belief, row: Row) -> tuple[_Prediction, scalar_observations.RowObservations]:
        system, process = self.system, self.process
        law = belief.state
        is_kept = jnp.ones_like(law.mean)
        if row.opens is not None:
            is_kept *= ~(system.is_integral & row.opens)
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
        covariance = inherited + step.covariance
        seen = stored(scalar_observations.of_readings(system, row, mean, covariance, step.covariance))

        # What is left at the end of a unit push at a uniform time, which a jump is, and so is each bit of noise.
        left = step.impulse / jnp.where(row.dt > 0, row.dt, 1.0)
        fading = jnp.stack([step.gain[:, i] for i in system.columns], 1) - system.axes(system.columns)
        gain, noise = step.gain * is_kept, step.covariance
        if self.looks_back:
            mean = jnp.concatenate([mean, belief.state.mean])
            gain = jnp.concatenate([gain, matrices.identity(gain) + 0 * gain])
            left, fading, noise = _doubled(left, 1), _doubled(fading, 1), _doubled(noise, 2)
            inherited = matrices.sandwich(gain, belief.state.covariance)
            covariance = inherited + noise
        still = jnp.zeros_like(mean[:, None, None, :1])
        mixture = Components(jnp.ones_like(still[0]), still, covariance[:, :, None, None])
        coupling = None
        if levels is not None:
            assert process.factor is not None and belief.factor is not None and row.factor is not None
            with_shock = jnp.zeros_like(mean)
            if isinstance(system, OneColumn):
                with_shock = stored(left[:, 0] * jnp.sqrt(equation.covariance[0, 0]) * jnp.sqrt(row.dt))
            with_start = None if belief.shared is None else matrices.times(gain, belief.shared)
            coupling = Coupling(belief.factor, row.factor, levels, with_shock, with_start)
            if with_start is not None and row.noise is None and len(row.x) == 1:
                # Exact readings leave no doubt but that of earlier noise, which the factor has scaled too.
                coupling = coupling._replace(
                    past=past_scale(process.factor.sd, belief.factor, row.factor, levels)
                )
            mixture = coupling.mixture(inherited, noise)
        if process.jumps is not None:
            assert row.counts is not None
            mixture = mixture.with_jumps(
                process.jumps, row.counts, left * seen.jump_unit, fading * seen.jump_unit
            )
        if system.structure.walls:
            mixture = mixture.with_images(system.extent.walls[:, None] - mean[0])
        return _Prediction(mean, stored(mixture), coupling, equation.rate), seen

    def _finished(self, update: Update, row: Row, stretch: Array | None) -> Update:
        """With exact readings as they are, and a noisy one's error as large as it is near the reading."""
        mean, covariance = update.after.state
        shared = update.after.shared
        axes = self.system.axes(self.system.observed)
        axes = _doubled(axes, 1) if self.looks_back else axes
        is_read = ((axes > 0) & row.is_seen).any(1)
        if row.noise is None and len(row.x) == 1:
            mean = jnp.where(is_read, matrices.times(axes, row.x[0]), mean)
            covariance = jnp.where(is_read[:, None] | is_read, 0.0, covariance)
        elif stretch is not None:
            scale = jnp.where(is_read, stretch, 1.0)
            covariance *= matrices.outer(scale, scale)
            shared = None if shared is None else shared * scale
        return update._replace(after=update.after._replace(state=Normal(mean, covariance), shared=shared))


def _update(ahead: _Prediction, log_tails: Array, seen: list[ScalarObservation]) -> Update:
    """Each component takes in the sightings in turn. The last is taken in as the components are merged."""
    *earlier, last = seen
    mixture = reduce(Components.given, earlier, ahead.mixture)
    read, is_seen = last.component, last.is_seen
    edges, variance = mixture.against(last)
    evidence = observation.predictive_density(edges, variance)
    exponent = mixture.exponent + evidence.exponent
    least = lax.stop_gradient(exponent.min((0, 1)))
    weight = stored(
        mixture.weight * jnp.where(is_seen, last.jacobian[:, None], 1.0) * jnp.exp(least - exponent)
    )
    terms = [
        weight * jnp.where(is_seen, derivative, float(order == 0))
        for order, derivative in enumerate(evidence.derivatives)
    ]
    total = _sum(terms[0])
    inverse = 1 / total
    shares = stored([term * inverse for term in terms])
    pull = mixture.covariance[:, read]
    landed = mixture.shift
    if last.offset is not None:
        landed = stored(landed + pull * (is_seen * last.offset[:, None] / variance))
    moved = stored(landed * shares[0] + pull * shares[1])
    onward = landed * shares[1] + pull * shares[2]
    first = _sum(moved)
    squares = _sum(
        mixture.covariance * shares[0] + matrices.outer(landed, moved) + matrices.outer(pull, onward)
    )
    factor = shared = earlier_factor = None
    if (coupling := ahead.coupling) is not None:
        state = None if coupling.with_start is None else (moved, onward)
        factor, shared, earlier_factor = coupling.updated(mixture, read, shares, state)
    return Update(
        log_density=jnp.log(total) - least,
        after=Belief(Normal(ahead.mean + first, squares - matrices.outer(first, first)), factor, shared),
        jump=_sum(shares[0][1:]),
        log_tails=log_tails,
        earlier_factor=earlier_factor,
        rate=ahead.rate,
    )


def _doubled(array: Array, axes: int) -> Array:
    """With zeros for the state at the row's start, along so many first axes."""
    return jnp.pad(array, [(0, size * (axis < axes)) for axis, size in enumerate(array.shape)])


def _parted(update: Update) -> Update:
    """With the state at the row's start taken out of the belief."""
    both, factor, shared = update.after
    own = slice(len(both.mean) // 2)
    state = Normal(both.mean[own], both.covariance[own, own])
    return update._replace(
        after=Belief(state, factor, None if shared is None else shared[own]), both_ends=both
    )


def if_good(beliefs: Belief) -> Belief:
    """The one for no current run of outliers."""
    return jax.tree.map(lambda leaf: leaf[0], beliefs)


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
