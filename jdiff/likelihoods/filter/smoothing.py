"""One draw of everything hidden, given every reading, backwards through what the filter has kept.

The runs of outliers are a Markov chain given the readings. Given those, the state and the factor are normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdiff.likelihoods.filter.records import Belief, History, Update
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.sde.system import Normal


class Smoothed(NamedTuple):
    """The last axis runs over the rows."""

    state: Array
    factor: Array
    """Its standardised logarithm."""
    jump: Array
    outlier: Array
    """These two are probabilities."""


def sample(key: Array, first: Belief, history: History, linked: Array) -> Smoothed:
    """`first` is the filter's start, with one lane. The others have a last axis of the rows after that.

    The `history` is that of a filter that `looks_back`.
    """
    choosing, placing, levelling = jax.random.split(key, 3)

    after = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), first, history.after)
    last = history.sources[..., -1].sum(1)
    sources = history.sources / jnp.maximum(history.sources.sum(1, keepdims=True), 1e-300)
    runs, chances = _runs(choosing, sources, last)
    pairs = sources * chances[:, None, 1:]
    jump = (pairs[0] * history.good.jump + pairs[1:].sum(0) * history.unread.jump).sum(0) * linked

    def in_run(tree: Any, run: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1)[run, jnp.arange(len(run))], tree)

    after = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), in_run(after, runs))
    good, unread = (in_run(update, runs[:-1]) for update in (history.good, history.unread))
    update = jax.tree.map(
        lambda one, other: jnp.where(runs[1:] == 0, *(jnp.moveaxis(a, 0, -1) for a in (one, other))),
        good,
        unread,
    )
    assert update.both_ends is not None
    state = _path(placing, after.state, update.both_ends, linked)
    factor = jnp.zeros(len(runs))
    if (g := after.factor) is not None:
        filtered = Normal(g.mean[None], g.variance[None, None])
        factor = _path(levelling, filtered, _factor_ends(update), linked)[0]
    return Smoothed(state, factor, jnp.append(0.0, jump), chances[1:].sum(0))


def _runs(key: Array, sources: Array, last: Array) -> tuple[Array, Array]:
    """A draw of each row's run of outliers, and the probability of each run there."""
    count = sources.shape[-1] + 1
    if len(last) == 1:
        return jnp.zeros(count, int), jnp.ones((1, count))
    uniforms = jax.random.uniform(key, (count,))

    def drawn(chances: Array, uniform: Array) -> Array:
        return jnp.sum(uniform > jnp.cumsum(chances)[:-1])

    def earlier(later: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Any]:
        found = drawn(row[0][later[0]], row[1]), later[1] @ row[0]
        return found, found

    end = drawn(last, uniforms[-1]), last
    runs, chances = lax.scan(earlier, end, (jnp.moveaxis(sources, -1, 0), uniforms[:-1]), reverse=True)[1]
    return jnp.append(runs, end[0]), jnp.vstack([chances, last]).T


def _backwards(offsets: Array, slopes: Array) -> Array:
    """Each row's state is its offset, plus its slope times the next row's state. The last has no slope."""

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        state = row[0] + (row[1] * later).sum(1)
        return state, state

    return lax.scan(earlier, offsets[:, -1], (offsets.T, jnp.moveaxis(slopes, -1, 0)), reverse=True)[1].T


def _with_last(array: Array) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)])


def _path(key: Array, filtered: Normal, both_ends: Normal, linked: Array) -> Array:
    """From its law at each row, and the joint law of each step's end and start given the readings up to that end."""
    size = len(filtered.mean)
    mean, root = _with_last(both_ends.mean), matrices.cholesky(_with_last(both_ends.covariance))
    # The next row has nothing to add at the end of a trajectory, or to a component that was read exactly.
    learns = _with_last(linked) & (matrices.diagonal(filtered.covariance) > 0)
    slope = matrices.over(root[size:, :size], root[:size, :size]) * learns[:, None]
    offset = jnp.where(learns, mean[size:] - matrices.times(slope, mean[:size]), filtered.mean)
    left = jnp.where(learns[:, None], root[size:, size:], matrices.cholesky(filtered.covariance))
    return _backwards(offset + matrices.times(left, jax.random.normal(key, offset.shape)), slope)


def _factor_ends(update: Update) -> Normal:
    end = update.after.factor
    assert end is not None and update.earlier_factor is not None
    mean, variance, shared = update.earlier_factor
    return Normal(jnp.array([end.mean, mean]), jnp.array([[end.variance, shared], [shared, variance]]))
