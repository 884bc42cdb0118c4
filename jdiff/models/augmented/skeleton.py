"""MCMC on the skeletons that the exact algorithm accepts (Sermaidis et al., 2013).

Each sweep redraws the skeleton by rejection, then moves the parameters given it in one of two forms:

- centered: the Poisson points, and EA2's extreme and its time, stay as they are.
- non-centered: the points are those of a denser process whose marks fall under the rate `r`, and the extreme
  comes from fixed variates. Both then follow the parameters.

Doing one after the other on the same skeleton interweaves them (Yu and Meng, 2011).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.kernels import adaptation
from jdiff.kernels.bridges import SeededSkeleton, frame_of, redraw
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.augmented.pieces import PathDensity, PathProblem, plan, view
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array
from jdiff.posterior import whitened
from jdiff.posterior.approximation import Approximation
from jdiff.posterior.sampler import Review, Sampler
from jdiff.sde import brownian, exact
from jdiff.sde.brownian import BridgeFrame, Kind, Slot, Visit
from jdiff.sde.pieces import LampertiView, Pieces, cut

_SWEEPS = 4


def _clearances(
    kind: Kind, seen: LampertiView, skeleton: SeededSkeleton, frame: BridgeFrame, kept: Array
) -> tuple[Array, Array, Array]:
    """Over the points with marks under `kept`: `sum log(r - (G - lower))` and their number. Also `r`."""
    diffusion = seen.diffusion
    seeds = skeleton.seeds
    rate = diffusion.rate(frame)
    top = diffusion.lower + rate

    def visit(carry: tuple[Array, Array], at: Visit) -> tuple[tuple[Array, Array], Array]:
        counts = at.is_point & (streams.uniform(seeds, at.number, Slot.MARK) * skeleton.revealed < kept)
        total = carry[0] + jnp.where(counts, jnp.log(top - diffusion.killing(at.value)), 0.0)
        return (total, carry[1] + counts), jnp.ones_like(counts)

    zero = jnp.zeros(len(seeds))
    return *brownian.walk(
        kind, seeds, frame, skeleton.revealed, visit, (zero, zero), jnp.isfinite(rate)
    ).carry, rate


def noncentered_log_density(
    kind: Kind, seen: LampertiView, pieces: Pieces, skeleton: SeededSkeleton
) -> tuple[Array, Array]:
    """The skeleton's part of the log-posterior, and its number of points."""
    frame = frame_of(kind, seen, pieces, *skeleton[:2])
    total, count, rate = _clearances(kind, seen, skeleton, frame, seen.diffusion.rate(frame))
    terms = total - jax.scipy.special.xlogy(count, rate) - seen.diffusion.lower * pieces.length + 0 * rate
    return terms.sum(), count.sum()


def centered_log_density(
    kind: Kind, seen: LampertiView, maker: LampertiView, pieces: Pieces, skeleton: SeededSkeleton
) -> tuple[Array, Array]:
    """The skeleton's part of the log-posterior under `seen`, and its number of points, in the centered form.

    The Poisson points, and any extreme, are held where they were when `maker`'s parameters drew them.
    """
    made = frame_of(kind, maker, pieces, *skeleton[:2])
    frame = frame_of(kind, seen, pieces, *skeleton[:2])
    extreme = 0.0
    if kind in ("minimum", "maximum"):
        start, end = pieces.ends(seen.x, skeleton.offsets)
        base = start - made.sign * made.height[0]
        low, high = (base, made.high) if kind == "minimum" else (made.low, base)
        frame = made._replace(
            base=(base, base), height=(made.height[0], made.sign * (end - base)), low=low, high=high
        )
        extreme = brownian.extreme_logpdf(frame)
    total, count, rate = _clearances(kind, seen, skeleton, frame, maker.diffusion.rate(made))
    return jnp.sum(total + extreme - (seen.diffusion.lower + rate) * pieces.length), count.sum()


@dataclass(frozen=True)
class SkeletonKernel:
    """Random-walk Metropolis on the parameters, in either form or both."""

    density: PathDensity
    kind: Kind
    is_cut: bool
    centered: bool
    noncentered: bool

    def init(self, key: Array, problem: PathProblem, position: Array) -> Any:
        tuning = adaptation.start_tuning(len(position), jnp.asarray(0.33), 0.5)
        return position, jnp.zeros(len(problem.pieces.length)), (tuning, tuning), jnp.asarray(True)

    def sweep(self, key: Array, problem: PathProblem, state: Any, scales: Array) -> tuple[Any, Array]:
        """Returns `(position, offsets, finished)`, and the two acceptance chances and the number of points."""
        position, offsets, _ = state
        pieces = problem.pieces
        path_key, move_key, coin_key = jax.random.split(key, 3)
        moves = scales[:, None] * jax.random.normal(move_key, (2, len(position)))
        coins = jax.random.uniform(coin_key, (3,))
        look = partial(view, self.density, problem)
        seen = look(position)[0]
        rival = look(position + moves[0])[0] if self.noncentered else seen
        skeleton, finished = redraw(
            path_key, self.kind, seen, rival, pieces, offsets, coins[2] < 0.5, self.is_cut
        )

        def metropolis(form: Any, position: Array, i: int) -> tuple[Array, Array, Array]:
            def log_density(position: Array) -> tuple[Array, Array]:
                seen, value = look(position)
                latent, count = form(seen)
                return value + latent, count

            values, counts = lax.map(log_density, jnp.stack([position, position + moves[i]]))
            chance = acceptance_chance(values[1] - values[0])
            return jnp.where(coins[i] < chance, position + moves[i], position), chance, counts[0]

        chances = [0.0, 0.0]
        if self.noncentered:
            form = partial(noncentered_log_density, self.kind, pieces=pieces, skeleton=skeleton)
            position, chances[0], count = metropolis(form, position, 0)
        if self.centered:
            form = partial(
                centered_log_density, self.kind, maker=look(position)[0], pieces=pieces, skeleton=skeleton
            )
            position, chances[1], count = metropolis(form, position, 1)
        return (position, skeleton.offsets, finished), jnp.array([*chances, count])

    def step(self, key: Array, problem: PathProblem, state: Any, phase: Phase) -> tuple[Any, Draw]:
        position, offsets, tunings, finished = state
        scales = jnp.stack([adaptation.step_size(tuning, phase) for tuning in tunings])

        def sweep(state: Any, key: Array) -> tuple[Any, Array]:
            # After a rejection loop has given up, the chain is void and only has to end quickly.
            return lax.cond(
                state[2], lambda: self.sweep(key, problem, state, scales), lambda: (state, jnp.zeros(3))
            )

        (position, offsets, finished), reports = lax.scan(
            sweep, (position, offsets, finished), jax.random.split(key, _SWEEPS)
        )
        *chances, count = reports.mean(0)
        tunings = tuple(
            adaptation.tune(t, position, chance, phase) for t, chance in zip(tunings, chances, strict=True)
        )
        stats = {
            "acceptance_rate": chances[0 if self.noncentered else 1],
            "points": (count + jnp.sum(problem.pieces.number > 0)) / problem.pieces.linked.sum(),
            "finished": finished,
        }
        return (position, offsets, tunings, finished), Draw(
            whitened.record(self.density, problem.marginal, position), stats
        )


def prepare(approximation: Approximation, data: Observations, observed: Any) -> tuple[PathProblem, bool]:
    """A problem cut so that proposals are often accepted, and whether any interval was cut."""
    density: Any = approximation.target.density
    problem = PathProblem(approximation.problem, observed, cut(data))
    counts, _ = plan(
        density, problem, lambda near, everywhere, h: h * (near[3:6].mean(0) - everywhere.min()) / 2
    )
    return problem._replace(pieces=cut(data, counts)), bool(counts.max() > 1)


def sampler(approximation: Approximation, kernel: Any, problem: PathProblem) -> Sampler:
    def review(draws: Draw) -> Review:
        if not np.all(draws.stats["finished"]):
            raise ModelError(
                f"The exact algorithm rejected every path for some interval {exact.MOST_ROUNDS} times over, so "
                "these draws would be biased. Use method='exact', which rejects nothing, or 'marginal'."
            )
        return Review()

    return replace(
        whitened.whitened_sampler(approximation, kernel, problem),
        review=review,
        warmup=250,
        most_draws=20_000,
    )
