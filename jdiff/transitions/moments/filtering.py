"""The filter: one normal law for the state, carried over each step and updated by each reading.

Jumps, a hidden factor on the volatility and outliers split a step into several ways, each with a normal law of its
own. After the reading they are merged again, keeping their mean and covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.transitions.moments import propagation
from jdiff.transitions.moments.propagation import Linear, Normal
from jdiff.transitions.moments.systems import HIDDEN_FACTOR, Changes, OneColumn, System
from jdiff.transitions.rough import jumps

SHARES = np.linspace(0.0, 1.0, 5)
"""The times within a step at which its changes are given. In between they follow the polynomial through those."""
_MOST_JUMPS = 3
_SURPRISE = 4.0
"""In standard deviations."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Row(NamedTuple):
    """One step and the reading at its end, for each lane along the last axis."""

    linked: Array
    """Whether a step leads to the row. If not, the filter starts afresh."""
    dt: Array
    changes: Changes
    """Each `(share, lane)`, or `(1, lane)` if it is steady."""
    value: Array
    """`(column, lane)`, in the state's coordinate."""
    is_seen: Array
    doubt: Array
    """The variance of its error."""
    unit: Array
    """The derivative of the state's coordinate in the data's."""
    opens: Array | None
    """Whether a window of averaging opens at the step's start."""
    jump_unit: Array
    """The derivative of the state's coordinate in the one that jumps add to. None without jumps."""
    log_stray: Array | None
    """The log-density of the reading, if it is an outlier."""


class Belief(NamedTuple):
    """The laws of the state, and of the standardised logarithm of any hidden factor."""

    state: Normal
    factor: tuple[Array, Array] | None


class Flight(NamedTuple):
    """A step so far, without jumps and with the factor at its root mean square."""

    law: Normal
    gain: Array | None
    """The derivative of the end in the start."""
    fresh: Array | None
    """What the noise has added to the covariance."""
    kick: Normal | None
    """The first and the second moment of what is left of a unit jump at a uniform time."""
    equation: Linear
    """Where the step has got to."""


class History(NamedTuple):
    """What the filter finds in a row."""

    log_density: Array
    """Of the reading given the earlier ones, in the data's units."""
    expected: Normal
    """Of an ordinary reading."""
    ordinary: Array
    """The probability that the reading is good and that the step has no jump."""
    jump: Array
    outlier: Array
    log_tails: Array
    """The probability of a good reading below each column's, given the earlier columns, and of one above it."""
    before: Belief
    ahead: Normal
    """The state at the step's end, without the reading, but with the ways weighted as the reading says."""
    gain: Array | None
    after: Normal
    factor: tuple[Array, Array] | None
    """Through the step, given the reading."""
    rate: Array


def changes_at(changes: Changes, share: Array) -> dict[str, Array]:
    """So far through the step."""
    weights = [
        np.prod([1 / float(own - other) for other in SHARES if other != own]).item()
        * jnp.prod(share - SHARES[own != SHARES].astype(share.dtype))
        for own in SHARES
    ]
    return {
        name: values[0] if len(values) == 1 else sum(w * v for w, v in zip(weights, values, strict=True))
        for name, values in changes.items()
    }


def opened(law: Normal, opens: Array | None) -> Normal:
    """With the integral over the window set to zero, if a window opens."""
    if opens is None:
        return law
    kept = jnp.ones_like(law.mean).at[-1].set(~opens)
    return Normal(law.mean * kept, law.covariance * matrices.outer(kept, kept))


def usual_factor(p: Parameters, factor: tuple[Array, Array] | None) -> dict[str, Array]:
    """The logarithm of the root mean square of any hidden factor, as an entry of the changes."""
    if factor is None:
        return {}
    return {HIDDEN_FACTOR: p["factor_sd"] * factor[0] + p["factor_sd"] ** 2 * factor[1]}


class Filter(NamedTuple):
    system: System
    p: Parameters
    """The parameters of the terms."""
    panels: Any
    """In each step."""
    doublings: int | None
    """See `propagation.solved`."""
    keeps_gain: bool = False
    is_blurred: bool = False
    """Whether the readings have errors."""

    def run(self, rows: Row) -> tuple[Row, History]:
        """Over `rows` whose arrays start with an axis of places in a lane. They come back as the filter read them."""
        first = jax.tree.map(lambda leaf: leaf[0], rows)
        advance = jax.checkpoint(self._advance, prevent_cse=False)
        read, history = lax.scan(advance, self._start(first), rows)[1]
        return rows._replace(**read), history

    def _straightened(self, row: Row, law: Normal) -> dict[str, Array]:
        """The row's `value`, `doubt` and `unit`, with the state's coordinate taken as straight near the state itself.

        Taken as straight near the reading, a wiggly coordinate would give a noisy series a density that sums to more
        than one, and a fit would seek that out.
        """
        if not self.is_blurred or not isinstance(self.system, OneColumn):
            return {}
        (component,) = self.system.observed
        miss = row.value - law.mean[component]
        variance = law.covariance[component, component]
        # A reading that is far off is put down to a jump or a wild spell, which the state has then followed.
        variance += miss**2 * (miss**2 / (miss**2 + _SURPRISE**2 * (variance + row.doubt))) ** 4
        state = row.value - row.linked * miss * row.doubt / (variance + row.doubt)
        (reading, reading_unit), (near, unit) = map(self.system.equation.own.reading, (row.value, state))
        ratio = unit / reading_unit
        return {
            "value": state + (reading - near) * unit,
            "doubt": row.doubt * ratio**2,
            "unit": row.unit * ratio,
        }

    def _start(self, row: Row) -> Belief:
        """If the reading may be an outlier, it has yet to be taken in."""
        lanes = jnp.ones_like(row.dt)
        state = self.system.start(row.value, row.doubt, row.is_seen & (row.log_stray is None))
        return Belief(state, (0 * lanes, lanes) if "factor_sd" in self.p else None)

    def _flown(self, belief: Belief, row: Row) -> Flight:
        law = opened(belief.state, row.opens)
        length = row.dt / self.panels
        factor = usual_factor(self.p, belief.factor)
        first = matrices.identity(law.covariance)[0]

        def advance(number: Array, so_far: Flight) -> Flight:
            changes = changes_at(row.changes, ((number + 0.5) / self.panels).astype(length.dtype)) | factor
            linearised = partial(self.system.linearised, changes=changes)
            _, gain, fresh, kick, known = so_far
            step, known = propagation.panel(linearised, so_far.law, known, length, self.doublings)
            if kick is not None:
                landed = (step.gain[:, 0] + first) / 2
                kick = Normal(
                    matrices.times(step.gain, kick.mean) + landed / self.panels,
                    matrices.sandwich(step.gain, kick.covariance)
                    + matrices.outer(landed, landed) / self.panels,
                )
            return Flight(
                step.after(so_far.law),
                None if gain is None else matrices.product(step.gain, gain),
                None if fresh is None else matrices.sandwich(step.gain, fresh) + step.covariance,
                kick,
                known,
            )

        zero = jax.tree.map(jnp.zeros_like, law)
        identity = opened(
            zero._replace(covariance=zero.covariance + matrices.identity(zero.covariance)), row.opens
        )
        start = Flight(
            law,
            identity.covariance if self.keeps_gain else None,
            zero.covariance if factor else None,
            zero if "jump_rate" in self.p else None,
            self.system.linearised(law, changes_at(row.changes, jnp.zeros((), length.dtype)) | factor),
        )
        return lax.fori_loop(0, self.panels, advance, start)

    def _ways(self, belief: Belief, flight: Flight, row: Row) -> "_Ways":
        p = self.p
        mean, covariance = (part[..., None, None, :] for part in flight.law)
        log_weight = counts = jnp.zeros_like(row.dt)[None, None]
        level = own_variance = None
        if belief.factor is not None and flight.fresh is not None:
            level = belief.factor[0] + jnp.sqrt(belief.factor[1]) * _NODES[:, None].astype(mean.dtype)
            ratio = jnp.exp(2 * (p["factor_sd"] * level - usual_factor(p, belief.factor)[HIDDEN_FACTOR]))
            covariance += row.linked * (ratio - 1) * flight.fresh[..., None, None, :]
            own_variance = ratio * flight.fresh[self.system.observed[0], self.system.observed[0]]
            log_weight += np.log(_WEIGHTS / _WEIGHTS.sum())[:, None].astype(mean.dtype)
        if flight.kick is not None:
            counts = np.arange(_MOST_JUMPS + 1, dtype=mean.dtype)[:, None, None] * row.linked
            each = p["jump_mean"] * row.jump_unit * flight.kick.mean
            squares = (p["jump_mean"] ** 2 + p["jump_sd"] ** 2) * row.jump_unit**2 * flight.kick.covariance
            mean += counts * each[..., None, None, :]
            covariance += counts * (squares - matrices.outer(each, each))[..., None, None, :]
            expected = jnp.maximum(p["jump_rate"] * row.dt, 1e-12)[None, None, None]
            log_weight += jumps.log_chances(_MOST_JUMPS, 1, expected[0])[:, 0]

        def flat(array: Array | None) -> Array:
            if array is None:
                return None
            leading = array.shape[:-3]
            return jnp.broadcast_to(array, leading + log_weight.shape).reshape(*leading, -1, len(row.dt))

        return _Ways(
            Normal(flat(mean), flat(covariance)), *map(flat, (log_weight, counts, level, own_variance))
        )

    def _advance(self, belief: Belief, row: Row) -> tuple[Belief, tuple[dict[str, Array], History]]:
        p = self.p
        observed = np.array(self.system.observed)
        fresh_start = self._start(row)
        flight = self._flown(belief, row)
        flight = flight._replace(law=_either(row.linked, flight.law, fresh_start.state))
        read = self._straightened(row, flight.law)
        row = row._replace(**read)
        ways = self._ways(belief, flight, row)
        is_read = row.is_seen & (row.linked | (row.log_stray is not None))
        laws, log_masses, scores, sds = _read(ways.law, row, is_read, self.system.observed)

        logs = ways.log_weight + log_masses
        stray = jnp.zeros_like(row.dt)
        if row.log_stray is not None:
            logs += is_read.any(0) * jnp.log1p(-p["outlier_share"])
            as_stray = jnp.where(is_read.any(0), jnp.log(p["outlier_share"]) + row.log_stray, -1e30)
            log_density = jnp.logaddexp(logsumexp(logs, 0), as_stray)
            stray = jnp.exp(as_stray - log_density)
        else:
            log_density = logs[0] if len(logs) == 1 else logsumexp(logs, 0)
        weights = (
            jnp.ones_like(logs) if len(logs) == 1 and row.log_stray is None else jnp.exp(logs - log_density)
        )
        unread = None if row.log_stray is None else (stray, _merged(jnp.exp(ways.log_weight), ways.law, None))
        after = _merged(weights, laws, unread)

        factor = moved = None
        if ways.level is not None:
            shares = weights + stray * jnp.exp(ways.log_weight)
            reach = is_read[0] * row.linked * jnp.sqrt(ways.own_variance + 1e-30) / sds[0]
            factor, moved = _factor_laws(p, shares, ways.level, reach * scores[0], 1 - reach**2, row.dt)
            moved = _either(row.linked, moved, fresh_start.factor)
        jump = (weights * (ways.counts > 0)).sum(0)
        expected = Normal(
            flight.law.mean[observed],
            flight.law.covariance[observed][:, observed] + matrices.from_diagonal(row.doubt),
        )
        tails = [logsumexp(ways.log_weight + log_ndtr(sign * jnp.stack(scores)), 1) for sign in (1, -1)]
        history = History(
            log_density=log_density,
            expected=expected,
            ordinary=1 - jump - stray,
            jump=jump + stray * (jnp.exp(ways.log_weight) * (ways.counts > 0)).sum(0),
            outlier=stray,
            log_tails=jnp.stack(tails),
            before=belief,
            ahead=_merged(weights, ways.law, unread),
            gain=None if flight.gain is None else flight.gain * row.linked,
            after=after,
            factor=factor,
            rate=flight.equation.rate,
        )
        return Belief(after, moved), (read, history)


class _Ways(NamedTuple):
    """The last two axes of each array are `(way, lane)`."""

    law: Normal
    log_weight: Array
    counts: Array
    """Of jumps."""
    level: Array | None
    """The standardised logarithm of the factor."""
    own_variance: Array
    """What the step's noise adds to that of the reading."""


def _either(condition: Array, chosen: Any, other: Any) -> Any:
    where: Callable[[Array, Array], Array] = partial(jnp.where, condition)
    return jax.tree.map(where, chosen, other)


def _read(
    law: Normal, row: Row, is_read: Array, observed: tuple[int, ...]
) -> tuple[Normal, Array, list[Array], list[Array]]:
    """Kalman's update, one column after another. Also the log-density, and each column's score and its unit."""
    log_density: Array = 0.0
    scores = []
    sds = []
    for column, component in enumerate(observed):
        variance = law.covariance[component, component] + row.doubt[column]
        sd = jnp.sqrt(jnp.where(is_read[column], variance, 1.0))
        score = is_read[column] * (row.value[column] - law.mean[component]) / sd
        pull = is_read[column] * law.covariance[:, component] / sd
        law = Normal(law.mean + pull * score, law.covariance - matrices.outer(pull, pull))
        log_density -= is_read[column] * (score**2 / 2 + jnp.log(sd * (2 * np.pi) ** 0.5 / row.unit[column]))
        scores.append(score)
        sds.append(sd)
    return law, log_density, scores, sds


def _merged(weights: Array, laws: Normal, further: tuple[Array, Normal] | None) -> Normal:
    """The mean and the covariance of a mixture. A `further` member has its weight, and no axis of ways."""
    if further is not None:
        weights = jnp.concatenate([weights, further[0][None]])
        laws = jax.tree.map(lambda own, one: jnp.concatenate([own, one[..., None, :]], -2), laws, further[1])
    if len(weights) == 1:
        return jax.tree.map(lambda leaf: leaf[..., 0, :], laws)
    mean = (weights * laws.mean).sum(-2)
    away = laws.mean - mean[:, None]
    return Normal(mean, (weights * (laws.covariance + matrices.outer(away, away))).sum(-2))


def _factor_laws(
    p: Parameters, weights: Array, level: Array, shock: Array, doubt: Array, dt: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The factor's mean and variance through the step, and after its move. See `rough.factor`."""

    def pooled(mean: Array, variance: Array) -> tuple[Array, Array]:
        centre = (weights * mean).sum(0)
        return centre, (weights * (variance + (mean - centre) ** 2)).sum(0) + 1e-9

    persistence = jnp.exp(-dt / p["factor_time"])
    room = 1 - persistence**2 + 1e-12
    pushed = persistence * level + jnp.sqrt(room) * p["leverage"] * shock
    return pooled(level, 0.0), pooled(pushed, room * (1 - p["leverage"] ** 2 * (1 - doubt)))
