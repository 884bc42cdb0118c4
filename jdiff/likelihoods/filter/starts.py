"""What the rows before each block say about its start.

A block that knew nothing of them would need a long overlap to learn a slow force or a slow factor. So each hands
its belief over to the next, in a pass before the one that counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.likelihoods.filter.factor import Cumulants
from jdiff.likelihoods.filter.records import Belief
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.sde.system import Normal


class Starts(NamedTuple):
    """The law of the state's components, followed by any factor. The last axis of each array runs over the blocks."""

    shift: Array
    """Of the mean, from that of a block which knows only its first reading."""
    root: Array
    """Of the covariance. It is zero if nothing has been handed over."""
    third: Array
    """The factor's third cumulant."""

    @classmethod
    def blank(cls, size: int, blocks: int) -> "Starts":
        return cls(np.zeros((size, blocks)), np.zeros((size, size, blocks)), np.zeros(blocks))

    @classmethod
    def handed_over(cls, beliefs: Belief, places: Array, fresh: Belief) -> "Starts":
        """From `beliefs` `(place, ..., block)`. Each block starts at one of these `places` of the block before it."""

        def picked(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2)[..., places, np.arange(len(places)) - 1]

        belief = jax.tree.map(picked, beliefs)
        mean, covariance = _joint(belief)
        third = 0 * mean[0] if belief.factor is None else belief.factor.third
        is_sound = (np.arange(len(places)) > 0) & jnp.isfinite(mean.sum(0) + covariance.sum((0, 1)) + third)
        found = cls(mean - _joint(fresh)[0], matrices.cholesky(covariance), third)
        return jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, 0.0), found)

    @property
    def is_known(self) -> Array:
        return (self.root != 0).any((0, 1))

    def belief(self, fresh: Belief) -> Belief:
        """Where it `is_known`. `fresh` is that of a block which knows only its first reading."""
        mean, covariance = _joint(fresh)[0] + self.shift, matrices.square(self.root)
        if fresh.factor is None:
            return Belief(Normal(mean, covariance), None)
        return Belief(
            Normal(mean[:-1], covariance[:-1, :-1]),
            Cumulants(mean[-1], covariance[-1, -1], self.third),
            None if fresh.shared is None else covariance[:-1, -1],
        )


def _joint(belief: Belief) -> Normal:
    (mean, covariance), factor, shared = belief
    if factor is None:
        return belief.state
    last = jnp.concatenate([0 * mean if shared is None else shared, factor.variance[None]])
    upper = jnp.concatenate([covariance, last[:-1, None]], 1)
    return Normal(jnp.concatenate([mean, factor.mean[None]]), jnp.concatenate([upper, last[None]]))
