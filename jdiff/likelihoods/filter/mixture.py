"""The mixture that a step is: over the number of its jumps, the volatility factor's mean level, and any walls.

Given those, the step is normal.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jdiff.likelihoods.filter import observation
from jdiff.likelihoods.filter.observation import ScalarObservation
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.sde.process import NormalJumps

_TAIL_TERMS = 10


class Counts(NamedTuple):
    """The numbers of jumps in a step, along the first axis. The last stands for all higher ones too."""

    probability: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, expected: Array, most: int) -> "Counts":
        exact = [jnp.exp(-expected) * expected**k / math.factorial(k) for k in range(most + 1)]
        # One less the others would lose the digits of a small tail, so that is summed as a series.
        is_rare = expected < most / 2
        rare = jnp.where(is_rare, expected, 0.0)
        over_first = jnp.ones_like(expected)
        for k in range(_TAIL_TERMS + most // 2, 0, -1):
            over_first = 1 + over_first * rare / (most + k)
        common = jnp.where(is_rare, 1.0, 1 - sum(exact[:-1]))
        excess = most * jnp.where(is_rare, 1 / over_first, exact[-1] / common)
        zero = jnp.zeros_like(expected)
        return cls(
            jnp.stack([*exact[:-1], jnp.where(is_rare, exact[-1] * over_first, common)]),
            jnp.stack([*(zero + k for k in range(most)), expected + excess]),
            jnp.stack([*[zero] * most, jnp.maximum(expected + excess * (most - expected - excess), 0.0)]),
        )


class JointlyNormal(NamedTuple):
    """A number that is jointly normal with the state in each component of the mixture."""

    away: Array
    """Its mean there, less its mean over them all."""
    with_state: Array
    """Its covariance with the state."""


class Components(NamedTuple):
    """Of the mixture. The last three axes of each array are `(count, node, lane)`, or broadcast to those."""

    weight: Array
    shift: Array
    """Of the mean."""
    covariance: Array
    followers: tuple[JointlyNormal, ...] = ()
    gained: tuple[tuple[Array, ...], ...] = ()
    """What sightings have added to the followers' covariances. It is empty before the first."""
    exponent: Array = 0.0
    """Sightings multiply each weight by `exp(-exponent)`."""

    def against(self, sighting: ScalarObservation) -> tuple[Array, Array]:
        """The innovation and the variance of a sighting in each component. If it is not seen, they are standard."""
        read, is_seen = sighting.component, sighting.is_seen
        standard = np.arange(len(sighting.edges), dtype=self.covariance.dtype)[:, None, None, None]
        edges = jnp.where(is_seen, sighting.edges[:, :, None] - self.shift[read], standard)
        return stored((edges, jnp.where(is_seen, self.covariance[read, read] + sighting.noise, 1.0)))

    def log_tails(self, sighting: ScalarObservation) -> Array:
        """See `observation.log_tails`: `(2, lane)`."""
        each = observation.log_tails(*self.against(sighting))
        logs = jnp.log(jnp.maximum(self.weight, 1e-300)) - self.exponent + jnp.zeros_like(each[0])
        return logsumexp(each + logs, (1, 2)) - logsumexp(logs, (0, 1))

    def given(self, sighting: ScalarObservation) -> "Components":
        """With each component updated by itself, and made normal again."""
        read, is_seen = sighting.component, sighting.is_seen
        edges, variance = self.against(sighting)
        log_density, slope, bend = observation.log_derivatives(edges, variance)
        log_density += jnp.log(sighting.jacobian)[:, None]
        log_density, slope, bend = stored([is_seen * part for part in (log_density, slope, bend)])
        pull = self.covariance[:, read]
        landing = slope if sighting.offset is None else slope + is_seen * sighting.offset[:, None] / variance
        ties = [follower.with_state[read] for follower in self.followers]
        earlier = self.gained or [[0.0] * len(ties)] * len(ties)
        return stored(
            self._replace(
                shift=self.shift + pull * landing,
                covariance=self.covariance + matrices.outer(pull, pull) * bend,
                followers=tuple(
                    JointlyNormal(follower.away + tie * slope, follower.with_state + pull * (tie * bend))
                    for follower, tie in zip(self.followers, ties, strict=True)
                ),
                gained=tuple(
                    tuple(before + one * other * bend for before, other in zip(row, ties, strict=True))
                    for row, one in zip(earlier, ties, strict=True)
                ),
                exponent=self.exponent - log_density,
            )
        )

    def with_images(self, walls: Array) -> "Components":
        """Joined, along the axis of nodes, by their mirror images in `walls` `(wall, lane)`, from the mean.

        Between the walls, the sum is then the law of a state that is folded back at the end of the step.
        """
        nodes = self.covariance.shape[-2]
        side = np.repeat([1, *[-1] * len(walls)], nodes).astype(walls.dtype)[:, None]
        is_first = np.arange(len(self.shift)).reshape(-1, 1, 1, 1) == 0
        signs = np.where(is_first, side, 1).astype(walls.dtype)

        def tiled(array: Array) -> Array:
            shape = *jnp.shape(array)[:-2], nodes, jnp.shape(array)[-1]
            return jnp.tile(jnp.broadcast_to(array, shape), (1 + len(walls), 1))

        across = jnp.repeat(jnp.concatenate([0 * walls[:1], 2 * walls]), nodes, 0)
        return Components(
            tiled(self.weight),
            signs * tiled(self.shift) + is_first * across,
            matrices.outer(signs, signs) * tiled(self.covariance),
            tuple(
                JointlyNormal(tiled(away), signs * tiled(with_state)) for away, with_state in self.followers
            ),
        )

    def with_jumps(self, jumps: NormalJumps, counts: Counts, left: Array, fading: Array) -> "Components":
        """Of a unit jump in each column, `left` `(component, column, lane)` remains on average.

        `fading` more remains of one at the step's start than of one at its end.
        """
        mean, sd = (jnp.broadcast_to(part, left.shape[1:2])[:, None] for part in (jumps.mean, jumps.sd))
        move, faded = matrices.times(left, mean), matrices.times(fading, mean)
        each = matrices.square(left * sd) + (matrices.square(fading * sd) + matrices.outer(faded, faded)) / 12
        added = each[:, :, None] * counts.mean + matrices.outer(move, move)[:, :, None] * counts.variance
        return self._replace(
            weight=self.weight * counts.probability[:, None],
            shift=self.shift + (move[:, None] * counts.mean)[:, :, None],
            covariance=self.covariance + stored(added)[:, :, :, None],
        )
