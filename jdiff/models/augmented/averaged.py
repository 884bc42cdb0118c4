"""Exact sampling across long gaps, where a chain that keeps one path would hardly move.

A kept path says far more about the parameters than the data do, and so holds them back. Here none is kept. Each
proposal gets fresh paths, so many that the mean of their Poisson weights is a precise and unbiased estimate of the
likelihood. The proposal comes from HMC on the numerical likelihood, and is accepted by the ratio of that estimate to
the numerical value. The numerical likelihood thus cancels, and its error cannot reach the draws.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.kernels import hmc
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.augmented.pieces import PathDensity, PathProblem, pilot_positions, view
from jdiff.models.augmented.poisson import grouped_poisson_weights
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.posterior import whitened
from jdiff.runtime.compiling import program
from jdiff.sde.brownian import Slot
from jdiff.sde.pieces import LampertiView, Pieces

_VARIANCE = 1.0
"""The variance of the estimate's logarithm that is aimed at. About half of the proposals are then accepted."""
_MOST_PATHS = 400.0
"""For each piece, on average. An estimate that needs more is slower than the slow chain that keeps a path."""
_PILOT_ROUNDS = 64
"""The paths per interval with which the weights' variances are measured. They can show a relative variance of up to
their number."""
_HMC_MOVES = 5
"""In one proposal. They cost little beside an estimate, and make it nearly independent of the current draw."""
_SETTLING = 10
"""The last iterations of warm-up, which already make estimates, so that the first kept draw has a typical one.
Earlier iterations only tune HMC, and save that cost."""


class AveragedProblem(NamedTuple):
    paths: PathProblem
    """Its pieces are those of one round of paths, with each interval repeated as often as it needs."""
    path_of_piece: Array
    interval_of_path: Array
    """As the observation at which it starts."""
    rounds: ArrayLike

    @classmethod
    def of(cls, problem: PathProblem, repeats: np.ndarray, rounds: int) -> "AveragedProblem":
        """With so many `repeats` of each interval in a round."""
        pieces = problem.pieces
        firsts = np.repeat(np.flatnonzero(pieces.number == 0), repeats)
        counts = pieces.count[firsts]
        path = np.repeat(np.arange(len(firsts)), counts)
        index = firsts[path] + np.arange(len(path)) - (np.cumsum(counts) - counts)[path]
        repeated = Pieces(pieces.linked, pieces.precision, *(column[index] for column in pieces[2:]))
        return cls(problem._replace(pieces=repeated), path, pieces.origin[firsts], np.int64(rounds))


def _path_weights(key: Array, problem: AveragedProblem, lamperti: LampertiView) -> tuple[Array, Array]:
    """The logarithm of the size, and the sign, of the weight of each Brownian bridge in a fresh round."""
    pieces = problem.paths.pieces
    seeds = streams.seeds(key, len(pieces.length))
    moves = jnp.sqrt(pieces.length) * streams.normal(seeds, 0, Slot.END)
    walk = jnp.cumsum(moves)
    first = jnp.arange(len(moves)) - pieces.number
    before = (walk - moves)[first]
    share = (pieces.number + 1) / pieces.count
    offsets = walk - before - share * (walk[first + pieces.count - 1] - before)
    logs, corrections, _ = grouped_poisson_weights(
        lamperti.diffusion, seeds, *pieces.ends(lamperti.x, offsets), pieces
    )
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + jnp.log(jnp.abs(corrections)))
    total = partial(
        jax.ops.segment_sum, segment_ids=problem.path_of_piece, num_segments=len(problem.interval_of_path)
    )
    return total(logs), 1 - 2 * (total(1 * (corrections < 0)) % 2)


def _mean_weights(key: Array, problem: AveragedProblem, lamperti: LampertiView) -> tuple[Array, Array]:
    """For each interval, the mean and the mean square of its paths' weights over `exp(level)`; and that `level`."""
    size = len(problem.paths.pieces.linked)
    interval = problem.interval_of_path

    def add(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, level = carry
        logs, signs = _path_weights(jax.random.fold_in(key, number), problem, lamperti)
        raised = jnp.maximum(level, jax.ops.segment_max(logs, interval, size))
        weights = signs * jnp.exp(logs - raised[interval])
        new = jax.ops.segment_sum(jnp.stack([weights, weights**2], axis=1), interval, size)
        return sums * jnp.exp((level - raised)[:, None] * np.array([1, 2])) + new, raised

    sums, level = lax.fori_loop(0, problem.rounds, add, (jnp.zeros((size, 2)), jnp.full(size, -1e300)))
    return sums.T / (problem.rounds * jnp.bincount(interval, length=size).clip(1)), level


def _relative_variances(
    density: PathDensity, problem: AveragedProblem, position: Array, seed: Array
) -> Array:
    (mean, square), _ = _mean_weights(streams.key(seed), problem, view(density, problem.paths, position)[0])
    return square / mean**2 - 1


def plan(density: PathDensity, problem: PathProblem) -> AveragedProblem | None:
    """The cheapest share of paths among the intervals that makes the estimate precise, or None if it is too slow."""
    pieces = problem.pieces
    counts = pieces.count[pieces.number == 0]
    pilot = AveragedProblem.of(problem, np.ones(len(counts), int), _PILOT_ROUNDS)
    rng = np.random.default_rng(0)
    positions = pilot_positions(problem, rng)
    seeds = rng.integers(2**32, size=(len(positions), 2), dtype=np.uint32)
    measure = program(_relative_variances, density, pilot, positions[0], seeds[0])
    found = [measure(pilot, position, seed) for position, seed in zip(positions, seeds, strict=True)]
    variances = np.mean(found, axis=0)[pieces.linked].clip(1e-12)
    # An interval's best number of paths goes as the root of its variance over its cost.
    paths = np.sqrt(variances / counts) * np.sqrt(variances * counts).sum() / _VARIANCE
    # One path that outweighs the rest of a pilot's shows only that the variance is too large to measure.
    if not (paths @ counts < _MOST_PATHS * counts.sum() and variances.max() < _PILOT_ROUNDS / 2):
        return None
    # Every interval gets at least one path a round. More rounds waste paths on the easy ones, and fewer take more
    # memory.
    rounds = int(np.ceil(np.quantile(paths, 0.3)))
    return AveragedProblem.of(problem, np.ceil(paths / rounds).astype(int), rounds)


class State(NamedTuple):
    chain: hmc.State
    log_ratio: Array
    """Of the size of the estimate to the numerical likelihood, at the chain's position."""
    sign: Array
    """Of the estimate."""


@dataclass(frozen=True)
class AveragedPaths:
    density: PathDensity

    def init(self, key: Array, problem: AveragedProblem, position: Array) -> State:
        value, gradient = jax.value_and_grad(
            partial(whitened.log_density, self.density, problem.paths.marginal)
        )(position)
        # An estimate of zero gives way to the first proposal.
        return State(
            hmc.init(position, value, hmc.DEFAULT_SETTINGS, gradient), jnp.array(-jnp.inf), jnp.ones(())
        )

    def step(self, key: Array, problem: AveragedProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        moves_key, paths_key, coin_key = jax.random.split(key, 3)
        marginal = problem.paths.marginal
        linked = problem.paths.pieces.linked

        def move(chain: hmc.State, key: Array) -> tuple[hmc.State, None]:
            return hmc.step(key, partial(whitened.log_density, self.density, marginal), chain, phase)[0], None

        def estimated(chain: hmc.State) -> State:
            lamperti, value = view(self.density, problem.paths, chain.position)
            (mean, _), level = _mean_weights(paths_key, problem, lamperti)
            value += jnp.sum(jnp.log(abs(mean)) + level, where=linked)
            return State(chain, value - chain.logdensity, jnp.prod(jnp.sign(mean), where=linked))

        # After warm-up these are repeats of one reversible move, so together they are reversible too.
        chain = lax.scan(move, state.chain, jax.random.split(moves_key, _HMC_MOVES))[0]
        is_early = phase.iteration < phase.warmup - _SETTLING
        proposal = lax.cond(is_early, lambda chain: state._replace(chain=chain), estimated, chain)
        chance = jnp.where(is_early, 1.0, acceptance_chance(proposal.log_ratio - state.log_ratio))
        state = jax.tree.map(partial(jnp.where, jax.random.uniform(coin_key) < chance), proposal, state)
        pieces = problem.paths.pieces
        stats = {
            "acceptance_rate": chance,
            "sweeps": jnp.ones((), int),
            "weight": state.sign,
            "points": problem.rounds * (pieces.points + (pieces.number > 0)).sum() / linked.sum(),
        }
        return state, Draw(whitened.record(self.density, marginal, state.chain.position), stats)
