"""The filter: the law of what is hidden, given the readings so far, as a mixture of normal laws for the state.

There is one component for each node of the factor and each slot. A slot says what the last reading was: good, with
the state in a certain part of its rounding interval, or an outlier, and how many of those came in a row. A step
splits each component by the ways it can jump and the slots it can reach. Whatever lands in one slot is then merged,
keeping its mean and variance. If every reading is the state itself, nothing is lost by that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr

from jdiff.numerics import normal
from jdiff.numerics.arrays import Array
from jdiff.transitions.rough import factor, moments

_NEVER = -1e30
_STRETCH = 6
"""The length of a stretch, over that of what it recalls."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Fineness:
    """How finely the filter resolves each thing. What the model lacks has the default."""

    shaped: bool = False
    """Whether steps without jumps have their true shape, and not a skewed normal one."""
    most_jumps: int = 0
    jump_times: int = 1
    nodes: int = 1
    anchors: int = 1
    """Of the factor."""
    cells: int = 1
    """The parts of a rounding interval."""
    lags: int = 0
    """The lengths of a run of outliers that are told apart."""
    recall: int = 0
    """If not zero, the series is cut into stretches that are filtered side by side, which is several times quicker.
    Each starts from only so many readings before it."""


class Moves(NamedTuple):
    """From `x`, a step ends at `offset + gain * x`, plus a normal error. Each is `(way, guess, node, ...)`."""

    offset: Array
    gain: Array
    variance: Array


class Row(NamedTuple):
    """What the filter takes of one step and the reading at its end, or of all along a last axis."""

    moves: Moves
    """The first way has no jumps."""
    log_chances: Array | None
    """Of each way."""
    third: Array
    """The third cumulant of a step without jumps: `(node, ...)`."""
    log_shape: Array | None
    """See `moments.log_shape`, for each node. It takes the place of `third`."""
    value: Array
    noise: Array | None
    """Its variance."""
    edges: Array | None
    """Of the cells of the rounding interval."""
    log_good: Array
    """The log-probability that the reading is good, plus what takes its log-density to the data's units."""
    log_stray: Array | None
    """The same for an outlier, with its density."""
    unseen: Moves | None
    """The step, if its reading is an outlier."""
    persistence: Array | None
    """Of the factor, over the step."""
    guesses: Array
    """At the step's start."""


class Mixture(NamedTuple):
    """Each is `(slot, node, ...)`."""

    weight: Array
    mean: Array
    variance: Array


class Shock(NamedTuple):
    """The mean and the variance of a step's standardised shock, given each node of the factor."""

    mean: Array
    variance: Array


class History(NamedTuple):
    """The filter's results, along a last axis of rows."""

    log_density: Array
    """Of each reading given the earlier ones. It is meaningless at the start of a trajectory."""
    before: Mixture
    """At the start of the step to it."""
    after: Mixture
    """Given the reading, before the factor has moved."""
    shock: Shock | None


def tiny(like: Array) -> float:
    """A weight that does not matter, and whose reciprocal can still be squared."""
    return 1e-140 if like.dtype == np.float64 else 1e-17


def for_slots(fineness: Fineness, array: Array) -> Array:
    """From `(way, guess, ...)` to an array that broadcasts to `(way, slot, ...)`."""
    if array.shape[1] == 1 or fineness.cells == fineness.lags == 1:
        return array
    good, stray = jnp.split(array, 2, axis=1)
    return jnp.concatenate([good] * fineness.cells + [stray] * fineness.lags, axis=1)


def predicted(fineness: Fineness, law: Mixture, moves: Moves) -> tuple[Array, Array]:
    """The mean and the variance at the step's end: `(way, slot, node, ...)`."""
    offset, gain, variance = (for_slots(fineness, part) for part in moves)
    return offset + gain * law.mean, variance + gain**2 * law.variance


def log_prior_weights(fineness: Fineness, law: Mixture, row: Row) -> Array:
    """Of each way from each component."""
    logs = jnp.log(law.weight)[None]
    return logs if row.log_chances is None else logs + for_slots(fineness, row.log_chances)


def lag_masks(fineness: Fineness) -> np.ndarray:
    """Whether an outlier leads to each lag from each slot: `(lag, slot)`."""
    lag = np.concatenate([np.zeros(fineness.cells), np.arange(1, fineness.lags + 1)])
    return np.minimum(lag, fineness.lags - 1) == np.arange(fineness.lags)[:, None]


def _merged(logs: Array, *laws: tuple[Array, Array]) -> tuple[Array, ...]:
    """Sum `(to, way, slot, node, ...)` over ways and slots: the log weight, and each law's mean and variance."""

    if logs.shape[1:3] == (1, 1):
        return tuple(jnp.broadcast_to(part, logs.shape)[:, 0, 0] for part in (logs, *chain(*laws)))

    def total(array: Array) -> Array:
        return jnp.broadcast_to(array, logs.shape).sum((1, 2), keepdims=True)

    peak = lax.stop_gradient(logs.max((1, 2), keepdims=True))
    weights = jnp.exp(logs - peak)
    mass = total(weights)
    found = [peak + jnp.log(mass)]
    for mean, variance in laws:
        centre = total(weights * mean) / mass
        found += [centre, total(weights * (variance + (mean - centre) ** 2)) / mass]
    return tuple(part[:, 0, 0] for part in found)


def _read(fineness: Fineness, law: Mixture, row: Row) -> tuple[Array, ...]:
    """For each slot and node: the log weight, the state's mean and variance, and with a factor those of the shock."""
    mean, variance = predicted(fineness, law, row.moves)
    sd = jnp.sqrt(variance if row.noise is None else variance + row.noise)
    if row.edges is None:
        score = ((row.value - mean) / sd)[None]
        log_mass = -(score**2) / 2 - jnp.log(sd * (2 * np.pi) ** 0.5)
        doubt: Array = 0.0
    else:
        log_mass, score, doubt = normal.between((row.edges[:, None, None, None] - mean) / sd)
    prior = log_prior_weights(fineness, law, row)
    logs = prior + log_mass + row.log_good
    if row.log_shape is None:
        cubic = (score * (score**2 + 3 * doubt - 3))[:, :1]
        log_shape = moments.log_skewing(row.third / sd[:1] ** 3, cubic)
    else:
        is_good = np.arange(len(law.weight)) < fineness.cells
        log_shape = is_good.reshape(-1, *[1] * row.log_shape.ndim) * row.log_shape
    logs += (np.arange(len(mean)) == 0).reshape(-1, *[1] * law.weight.ndim) * log_shape

    def given_reading(centre: Array, own: Array, covariance: Array) -> tuple[Array, Array]:
        return centre + covariance / sd * score, jnp.maximum(own - (covariance / sd) ** 2 * (1 - doubt), 0.0)

    laws = [] if row.noise is None and row.edges is None else [given_reading(mean, variance, variance)]
    if row.persistence is not None:
        laws.append(given_reading(0.0, 1.0, jnp.sqrt(row.moves.variance[0, 0])))
    good = _merged(logs, *laws)
    if row.noise is None and row.edges is None:
        good = (good[0], row.value + 0 * good[0], 0 * good[0], *good[1:])
    if row.unseen is None:
        return good

    masks = lag_masks(fineness).reshape(fineness.lags, 1, *law.weight.shape[:1], *[1] * (law.weight.ndim - 1))
    logs = jnp.where(masks, jnp.log(law.weight) + cast(Array, row.log_stray), _NEVER)
    stray = _merged(logs, predicted(fineness, law, row.unseen))
    stray += (0 * stray[0], 1 + 0 * stray[0])
    return tuple(map(jnp.concatenate, zip(good, stray, strict=False)))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """The logarithm of the sum over slots and nodes, and the shares of it."""
    peak = lax.stop_gradient(logs.max((0, 1)))
    weights = jnp.exp(logs - peak) + tiny(logs)
    total = weights.sum((0, 1))
    return peak + jnp.log(total), weights / total


def _pooled(weight: Array, mean: Array, variance: Array) -> Shock:
    """Over the slots."""
    shares = weight / weight.sum(0)
    centre = (shares * mean).sum(0)
    return Shock(centre, (shares * (variance + (mean - centre) ** 2)).sum(0))


def factor_moves(row_persistence: Array, leverage: Array, shock: Shock) -> Array:
    """See `factor.moves`. Nothing ties the factor to the row that starts a trajectory."""
    return factor.moves(len(shock.mean), row_persistence, leverage * (row_persistence > 0), *shock)


def _moved(law: Mixture, matrix: Array) -> Mixture:
    """After the factor's move."""
    centre = lax.stop_gradient(
        (law.weight * law.mean).sum(1, keepdims=True) / law.weight.sum(1, keepdims=True)
    )
    away = law.mean - centre
    sums = jnp.concatenate([law.weight, law.weight * away, law.weight * (law.variance + away**2)])
    weight, first, second = jnp.split(jnp.einsum("sf...,tf...->st...", sums, matrix), 3)
    weight += tiny(weight)
    return Mixture(weight, centre + first / weight, jnp.maximum(second / weight - (first / weight) ** 2, 0.0))


def by_row(tree: Any) -> Any:
    """With the rows along the first axis."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _scan(
    recall: int, advance: Callable[[Any, Any], tuple[Any, Any]], start: Callable[[Any], Any], rows: Any
) -> Any:
    """The outputs of `lax.scan` along the last axis. See `Fineness.recall`. `start` takes a first row."""
    advance = jax.checkpoint(advance, prevent_cse=False)
    count = jax.tree.leaves(rows)[0].shape[-1]
    length = _STRETCH * recall
    if not 0 < length < count:
        inputs = by_row(rows)
        results = lax.scan(advance, start(jax.tree.map(lambda leaf: leaf[0], inputs)), inputs)[1]
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)

    def cut(leaf: Array) -> Array:
        """The first stretch recalls the end of the last one, and forgets it as its trajectory starts."""
        whole = jnp.concatenate([leaf, leaf[..., : -count % length]], axis=-1)
        own = by_row(whole.reshape(*leaf.shape[:-1], -1, length))
        return jnp.concatenate([jnp.roll(own[-recall:], 1, axis=-1), own])

    def joined(leaf: Array) -> Array:
        return jnp.moveaxis(leaf[recall:], 0, -1).reshape(*leaf.shape[1:-1], -1)[..., :count]

    inputs = jax.tree.map(cut, rows)
    return jax.tree.map(
        joined, lax.scan(advance, start(jax.tree.map(lambda leaf: leaf[0], inputs)), inputs)[1]
    )


def _stationary(fineness: Fineness, like: Array) -> Array:
    """The factor's long-run weights, `(node, *like.shape)`."""
    bell = np.exp(-(factor.nodes(fineness.nodes) ** 2) / 2)
    return jnp.multiply.outer((bell / bell.sum()).astype(like.dtype), jnp.ones_like(like))


def run(fineness: Fineness, rows: Row, leverage: Array | None) -> History:
    """The filter over all `rows`, the first of which starts a trajectory."""
    if rows.noise is None and rows.edges is None and rows.unseen is None:
        return _run_on_states(fineness, rows, leverage)

    def start(row: Row) -> Mixture:
        slots = fineness.cells + fineness.lags
        weight = jnp.stack([_stationary(fineness, row.value) / slots] * slots)
        mean = for_slots(fineness, row.guesses[None, :, None])[0]
        if fineness.lags:
            # Within a long run of outliers, only the guesses still know where the state was.
            is_stray = row.guesses[0] != row.guesses[1]
            weight = weight.at[: fineness.cells].multiply(jnp.where(is_stray, tiny(weight), 1.0))
        return Mixture(weight, mean + 0 * weight, 0 * weight)

    def advance(law: Mixture, row: Row) -> tuple[Mixture, History]:
        logs, mean, variance, *of_shock = _read(fineness, law, row)
        log_density, weight = _normalised(logs)
        after = Mixture(weight, mean, variance)
        if row.persistence is None:
            return after, History(log_density, law, after, None)
        shock = _pooled(weight, *of_shock)
        moved = _moved(after, factor_moves(row.persistence, leverage, shock))
        return moved, History(log_density, law, after, shock)

    return _scan(fineness.recall, advance, start, rows)


def _run_on_states(fineness: Fineness, rows: Row, leverage: Array | None) -> History:
    """If each reading is the state, only the factor's weights are passed on, and all else is done at once."""
    ones = jnp.ones((1, fineness.nodes, len(rows.value)), rows.value.dtype)
    before = Mixture(ones, ones * rows.guesses[0], 0 * ones)
    logs, mean, variance, *of_shock = _read(fineness, before, rows)
    after = Mixture(ones, mean, variance)
    if rows.persistence is None:
        return History(logs[0, 0], before, after, None)

    def advance(weight: Array, row: tuple[Array, Array, Shock]) -> tuple[Array, tuple[Array, ...]]:
        likelihood, persistence, shock = row
        joint = weight * likelihood
        total = joint.sum(0)
        moved = (factor_moves(persistence, leverage, shock) * (joint / total)).sum(1) + tiny(weight)
        return moved, (total, weight, joint / total)

    peak = lax.stop_gradient(logs[0].max(0))
    shock = Shock(*(part[0] for part in of_shock))
    inputs = jnp.exp(logs[0] - peak), rows.persistence, shock
    totals, earlier, later = _scan(
        fineness.recall, advance, lambda row: _stationary(fineness, row[1]), inputs
    )
    after = after._replace(weight=later[None] + tiny(later))
    return History(jnp.log(totals) + peak, before._replace(weight=earlier[None]), after, shock)


def log_tails(fineness: Fineness, rows: Row, history: History, shares: Array) -> Array:
    """The logarithm of the probability of a good reading below each one, and of one above it: `(2, row)`.

    A rounded reading is taken to be so many `shares` of the way through the probability of its interval.
    """
    law = history.before
    mean, variance = predicted(fineness, law, rows.moves)
    sd = jnp.sqrt(variance if rows.noise is None else variance + rows.noise)
    prior = log_prior_weights(fineness, law, rows)

    def beyond(point: Array) -> Array:
        scores = (point - mean) / sd
        return jnp.stack([logsumexp(prior + log_ndtr(sign * scores), (0, 1, 2)) for sign in (1, -1)])

    if rows.edges is None:
        return beyond(rows.value)
    return jnp.logaddexp(jnp.log1p(-shares) + beyond(rows.edges[0]), jnp.log(shares) + beyond(rows.edges[-1]))
