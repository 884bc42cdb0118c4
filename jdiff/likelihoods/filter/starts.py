"""The belief with which each block starts, given the rows before it.

A block that knew nothing of those would need a long overlap to learn a slow force or slow volatility. So in a
preliminary pass, each block hands its belief over to the next.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.likelihoods.filter.factor import Cumulants
from jdiff.likelihoods.filter.records import Belief
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.sde.system import Normal

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Starts(NamedTuple):
    """The joint law of the state's components followed by any volatility factor, which make the axis `joint`."""

    shift: Float[Array, "joint block"]
    """Of the mean, from that of a block which knows only its first observation."""
    root: Float[Array, "joint joint block"]
    """The Cholesky factor of the covariance. It is zero if nothing has been handed over."""
    third: Float[Array, " block"]
    """The volatility factor's third cumulant."""

    @classmethod
    def blank(cls, size: int, blocks: int) -> Starts:
        """With nothing handed over."""
        return cls(np.zeros((size, blocks)), np.zeros((size, size, blocks)), np.zeros(blocks))

    @classmethod
    def handed_over(cls, beliefs: Belief, positions: Array, fresh: Belief) -> Starts:
        """From the filtered `beliefs` `(position, ..., block)`.

        Each block starts at one of these `positions` in the block before it. `fresh` is as in `belief`.
        """

        def picked(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, 0, -2)[..., positions, np.arange(len(positions)) - 1]

        belief = jax.tree.map(picked, beliefs)
        mean, covariance = _joint(belief)
        third = 0 * mean[0] if belief.factor is None else belief.factor.third
        # The first block has none before it, and a filter that has failed hands nothing over.
        is_valid = (np.arange(len(positions)) > 0) & jnp.isfinite(
            mean.sum(0) + covariance.sum((0, 1)) + third
        )
        # What rounding leaves of an exact observation's variance would be divided by.
        varies = matrices.diagonal(covariance) > (1e3 * np.finfo(mean.dtype).eps * mean) ** 2
        root = matrices.cholesky(covariance * matrices.outer(varies, varies))
        starts = cls(mean - _joint(fresh)[0], root, third)
        return jax.tree.map(lambda leaf: jnp.where(is_valid, leaf, 0.0), starts)

    @property
    def is_known(self) -> Bool[Array, " block"]:
        return (self.root != 0).any((0, 1))

    def belief(self, fresh: Belief) -> Belief:
        """The belief where it `is_known`. `fresh` is that of a block which knows only its first observation."""
        mean, covariance = _joint(fresh)[0] + self.shift, matrices.square(self.root)
        if fresh.factor is None:
            return Belief(Normal(mean, covariance), None)
        return Belief(
            Normal(mean[:-1], covariance[:-1, :-1]),
            Cumulants(mean[-1], covariance[-1, -1], self.third),
            None if fresh.cross_covariance is None else covariance[:-1, -1],
        )


def _joint(belief: Belief) -> Normal:
    """The mean and the covariance of the state followed by any factor."""
    (mean, covariance), factor, cross_covariance = belief
    if factor is None:
        return belief.state
    last = jnp.concatenate(
        [0 * mean if cross_covariance is None else cross_covariance, factor.variance[None]]
    )
    upper = jnp.concatenate([covariance, last[:-1, None]], 1)
    return Normal(jnp.concatenate([mean, factor.mean[None]]), jnp.concatenate([upper, last[None]]))
