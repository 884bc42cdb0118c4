"""Pseudo-marginal sampling: each piece carries a random weight whose mean is its bridge's expectation.

The weights are those of `poisson`. With a fixed grid of points and the trapezoid rule in their place, it is the
sampler of Roberts and Stramer.

Parameters move along Hamiltonian trajectories. The marginal likelihood supplies their force and nothing
else: it appears in no acceptance ratio, so its error cannot reach the draws.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.data.observations import Observations
from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.leapfrog import leapfrog
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.augmented import averaged
from jdiff.models.augmented.pieces import PathDensity, PathProblem, plan, view
from jdiff.models.augmented.poisson import poisson_weights
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, PyTree
from jdiff.posterior import whitened
from jdiff.posterior.approximation import Approximation
from jdiff.posterior.refinement import made_accurate
from jdiff.posterior.sampler import Review, Sampler
from jdiff.sde.brownian import Slot
from jdiff.sde.exact import UnitDiffusion
from jdiff.sde.pieces import LampertiView, Pieces, cut

_LONGEST_DURATION = 1.6
"""Of a trajectory. About `pi / 2`, a quarter of a period in a standard normal, which gives an independent draw."""
_CROSSING = 1.9 * _LONGEST_DURATION
"""The sweeps that a draw gets when trajectories last one unit of time. It rises as they shorten, with a power between
that of a straight crossing of the posterior (1) and that of a random walk (2)."""
_LONGEST_BLOCK = 48
"""The most pieces that are proposed together, less two. Longer blocks are accepted less often."""
_LONGEST_LEAPFROG_STEP = 0.35
"""In whitened units, so about five gradients make the longest trajectory. A longer step saves gradients, and loses
acceptance where the posterior is not normal."""
_GAP = 12
"""An interval with so many times the pieces of the median one is a long gap, for which `averaged` is considered. A
lower limit spends its pilot runs on series that a kept path serves well."""
_MOST_EFFECT = 0.02
"""The bias in a probability that negative Poisson factors may cause. It is less than the Monte Carlo error of a
probability of one half at an ESS of 400."""
_MOST_SHIFT = 0.3
"""The bias of imputation, in posterior sd, that earns a warning: six Monte Carlo standard errors at an ESS of 400."""


class Latent(NamedTuple):
    """One entry per piece."""

    offsets: Array
    seeds: Array
    log_weights: Array
    corrections: Array
    """One, unless a factor is negative."""
    points: Array


State = tuple[Array, Latent, Tuning]
"""The whitened position, the path, and the tuning of a trajectory's duration."""


def grid_weights(
    diffusion: UnitDiffusion, seed: Array, start: Array, end: Array, length: Array, count: int
) -> tuple[Array, ...]:
    """What `poisson_weights` gives, but from `count` evenly spaced points, which is biased."""
    h = length / (count + 1)

    def visit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = carry
        share = 1 / (count + 1 - i)
        x = x + share * (end - x) + jnp.sqrt(h * (1 - share)) * streams.normal(seed, i, Slot.MOVE)
        return x, total + diffusion.killing(x)

    total = lax.fori_loop(0, count, visit, (start, diffusion.killing(jnp.stack([start, end])).mean(0)))[1]
    return -h * total, jnp.ones(len(h)), jnp.full(len(h), count)


@dataclass(frozen=True)
class WeightedPaths:
    density: PathDensity
    grid_points: int | None = None
    """None for the exact Poisson weights."""

    def weigh(self, lamperti: LampertiView, pieces: Pieces, offsets: Array, seeds: Array) -> Latent:
        start, end = pieces.ends(lamperti.x, offsets)
        if self.grid_points is None:
            log_weights, *rest = poisson_weights(lamperti.diffusion, seeds, start, end, pieces)
        else:
            log_weights, *rest = grid_weights(
                lamperti.diffusion, seeds, start, end, pieces.length, self.grid_points
            )
        return Latent(offsets, seeds, jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights), *rest)

    def refresh(
        self, key: Array, lamperti: LampertiView, pieces: Pieces, latent: Latent, size: Array, phase: Array
    ) -> Latent:
        """Propose blocks of `size` pieces, with the imputed points inside them, afresh from the prior."""
        count = len(pieces.length)
        uncut = pieces.number - (pieces.number + phase) % size
        seeds = streams.seeds(key, count)
        origin = jnp.arange(count) - pieces.number
        first = origin + jnp.maximum(uncut, 0)
        last = origin + jnp.minimum(uncut + size, pieces.count) - 1
        moves = jnp.sqrt(pieces.length) * streams.normal(seeds, 0, Slot.END)
        walk = jnp.cumsum(moves)
        share = (jnp.arange(count) - first + 1) / (last - first + 1)
        left = latent.offsets[first - 1] - (walk - moves)[first]
        right = (latent.offsets - walk)[last]
        offsets = jnp.where(share == 1, latent.offsets, walk + left + share * (right - left))
        proposal = self.weigh(lamperti, pieces, offsets, seeds)
        log_ratio = jax.ops.segment_sum(proposal.log_weights - latent.log_weights, first, count)
        accept = streams.exponential(seeds, 0, Slot.END_COIN) > -log_ratio
        return jax.tree.map(partial(jnp.where, accept[first]), proposal, latent)

    def init(self, key: Array, problem: PathProblem, position: Array) -> State:
        zero = jnp.zeros(len(problem.pieces.length))
        # A weight of zero gives way to the first proposal.
        latent = Latent(zero, zero.astype(jnp.uint64), zero - jnp.inf, zero + 1, zero.astype(int))
        return (
            position,
            latent,
            adaptation.start_tuning(len(position), jnp.asarray(0.5), 0.5, _LONGEST_DURATION),
        )

    def step(self, key: Array, problem: PathProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        position, latent, tuning = state
        mean_duration = adaptation.step_size(tuning, phase)
        pieces = problem.pieces
        force = jax.grad(partial(whitened.log_density, self.density, problem.marginal))

        def sweep(i: Array, carry: tuple[Array, Latent, Array]) -> tuple[Array, Latent, Array]:
            position, latent, accepted = carry
            path_key, momentum_key, coin_key = jax.random.split(jax.random.fold_in(key, i), 3)
            coin, jitter, scale, shift = jax.random.uniform(coin_key, (4,))
            lamperti, value = view(self.density, problem, position)
            # Long blocks move the path from well to well, and short ones are accepted more often.
            size = (2 + jnp.minimum(pieces.count.max(), _LONGEST_BLOCK) * scale).astype(int)
            latent = self.refresh(path_key, lamperti, pieces, latent, size, (shift * size).astype(int))

            momentum = jax.random.normal(momentum_key, position.shape)
            duration = mean_duration * (0.6 + 0.6 * jitter)
            proposal, final = leapfrog(force, position, momentum, duration, _LONGEST_LEAPFROG_STEP)
            lamperti, new_value = view(self.density, problem, proposal)
            moved = self.weigh(lamperti, pieces, latent.offsets, latent.seeds)
            log_ratio = new_value - value + jnp.sum(moved.log_weights - latent.log_weights)
            chance = acceptance_chance(log_ratio + (momentum @ momentum - final @ final) / 2)
            position, latent = jax.tree.map(
                partial(jnp.where, coin < chance), (proposal, moved), (position, latent)
            )
            return position, latent, accepted + chance

        # Short moves diffuse, so a draw is kept only after enough of them to cross the posterior. The caps bound
        # the time of an iteration, more tightly in warm-up, whose draws are not kept.
        sweeps = jnp.clip(
            jnp.ceil(_CROSSING / mean_duration**1.5), 2, jnp.where(phase.warming, 12, 60)
        ).astype(int)
        position, latent, accepted = lax.fori_loop(0, sweeps, sweep, (position, latent, 0.0))
        stats = {
            "acceptance_rate": accepted / sweeps,
            "sweeps": sweeps,
            "weight": latent.corrections.prod(),
            "points": (latent.points + (pieces.number > 0)).sum() / pieces.linked.sum(),
        }
        tuning = adaptation.tune(tuning, position, accepted / sweeps, phase)
        return (position, latent, tuning), Draw(
            whitened.record(self.density, problem.marginal, position), stats
        )


def exact_sampler(
    density: PathDensity,
    approximation: Approximation,
    data: Observations,
    observed: PyTree,
    oversampling: int = 1,
) -> Sampler:
    """The sampler of "exact". `density` is that of the approximation's target.

    `oversampling` multiplies the number of Poisson points. It is doubled once if negative factors matter.
    """
    problem = PathProblem(approximation.problem, observed, cut(data))
    # A factor is negative only where length * (G - c) exceeds the mean number of points. That is set at twice
    # what G can do within four standard deviations of the bridge.
    counts, excess = plan(density, problem, lambda near, _, h: h * np.ptp(near, axis=0) / 3)
    points = oversampling * np.where(counts > 1, 6.0, np.clip(6 * excess, 1.0, 6.0))

    def review(draws: Draw) -> Review:
        weights = draws.stats["weight"]
        effect = float(np.mean(np.abs(weights - 1)))
        if effect == 0:
            return Review()
        if not effect <= _MOST_EFFECT and oversampling == 1:
            return Review(retry=lambda: exact_sampler(density, approximation, data, observed, 2))
        message = (
            f"{np.mean(weights != 1):.2%} of the draws met a negative Poisson factor. Averages are exact if each "
            f"draw is weighted by sample_stats.weight; unweighted, a probability can be off by about {effect:.2%}."
        )
        return Review((message,), effect <= _MOST_EFFECT)

    problem = problem._replace(pieces=cut(data, counts, points))
    if counts.max() >= _GAP * np.median(counts) and (planned := averaged.plan(density, problem)) is not None:
        # Here the numerical likelihood's error would lower the rate of acceptance.
        accurate = made_accurate(approximation)
        planned = planned._replace(paths=planned.paths._replace(marginal=accurate.problem))
        sampler = whitened.whitened_sampler(accurate, averaged.AveragedPaths(density), planned)
    else:
        sampler = whitened.whitened_sampler(approximation, WeightedPaths(density), problem)
    return replace(sampler, review=review, warmup=75, most_draws=20_000)


def imputation_sampler(
    density: PathDensity, approximation: Approximation, data: Observations, observed: PyTree, count: int
) -> Sampler:
    """The sampler of "imputation", with `count` points in each interval. Its review measures their bias."""

    def review(draws: Draw) -> Review:
        shift = approximation.shift_of(np.asarray(draws.values["coefficients"]))
        note = (
            f"With {count} imputed points, the means are {shift:.2f} posterior sd from those of 'marginal'."
        )
        return (
            Review((f"{note} Raise imputed_points, or use 'marginal'.",))
            if shift > _MOST_SHIFT
            else Review(notes=(note,))
        )

    problem = PathProblem(approximation.problem, observed, cut(data))
    return replace(
        whitened.whitened_sampler(approximation, WeightedPaths(density, count), problem),
        review=review,
        warmup=75,
    )
