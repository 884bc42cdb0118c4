"""MCMC on the skeletons that the exact algorithm accepts (Sermaidis et al., 2013).

Each sweep redraws the skeleton by rejection, then moves the parameters given it in one of two forms:

- centered: the Poisson points, and EA2's extreme and its time, stay as they are.
- non-centered: the points are those of a denser process whose marks fall under the rate `r`, and the extreme
  comes from fixed variates. Both then follow the parameters.

Doing one after the other on the same skeleton interweaves them (Yu and Meng, 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.bridges import SeededSkeleton, layer_of, redraw
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.kernels.protocol import Draw, Kernel, Phase
from jdiff.models.augmented.pieces import PathDensity, PathProblem, plan, view
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array, ArrayLike, PyTree
from jdiff.posterior import whitened
from jdiff.posterior.approximation import Approximation
from jdiff.posterior.sampler import Review, Sampler
from jdiff.sde import brownian, exact
from jdiff.sde.brownian import Kind, Layer, Slot, Visit
from jdiff.sde.pieces import LampertiView, Pieces, cut

_SWEEPS = 4
"""In one iteration. A random walk moves little in one sweep, so more make the kept draws less correlated, at their
cost in time."""
_ACCEPTANCE = 0.33
"""For a few parameters: between a random walk's optimal rate in one dimension, 0.44, and in many, 0.23."""

Chain = tuple[Array, Array, Array]
"""The whitened position, the path's offsets at the cuts, and whether every rejection loop has finished."""
State = tuple[Array, Array, tuple[Tuning, ...], Array]
"""The same, with the tunings of the non-centered and the centered move in third place."""


def _poisson_terms(
    kind: Kind, lamperti: LampertiView, skeleton: SeededSkeleton, frame: Layer, kept: Array
) -> tuple[Array, Array, Array]:
    """Over the points with marks under `kept`: `sum log(r - (G - lower))` and their number. Also `r`."""
    diffusion = lamperti.diffusion
    seeds = skeleton.seeds
    rate = diffusion.rate(frame)
    top = diffusion.lower + rate

    def visit(carry: tuple[Array, Array], at: Visit) -> tuple[tuple[Array, Array], Array]:
        counts = at.is_point & (streams.uniform(seeds, at.number, Slot.MARK) * skeleton.revealed < kept)
        total = carry[0] + jnp.where(counts, jnp.log(top - diffusion.killing(at.value)), 0.0)
        return (total, carry[1] + counts), jnp.ones_like(counts)

    zero = jnp.zeros(len(seeds))
    initial: tuple[Array, Array] = zero, zero
    total, count = brownian.walk(
        kind, seeds, frame, skeleton.revealed, visit, initial, jnp.isfinite(rate)
    ).carry
    return total, count, rate


def noncentered_log_density(
    kind: Kind, lamperti: LampertiView, pieces: Pieces, skeleton: SeededSkeleton
) -> tuple[Array, Array]:
    """The skeleton's part of the log-posterior, and its number of points."""
    frame = layer_of(kind, lamperti, pieces, *skeleton[:2])
    total, count, rate = _poisson_terms(kind, lamperti, skeleton, frame, lamperti.diffusion.rate(frame))
    terms = total - jax.scipy.special.xlogy(count, rate) - lamperti.diffusion.lower * pieces.length + 0 * rate
    return terms.sum(), count.sum()


def centered_log_density(
    kind: Kind, lamperti: LampertiView, drawn_under: LampertiView, pieces: Pieces, skeleton: SeededSkeleton
) -> tuple[Array, Array]:
    """The skeleton's part of the log-posterior under `lamperti`, and its number of points, in the centered form.

    The Poisson points, and any extreme, are held where they were under `drawn_under`, which drew them.
    """
    drawn = layer_of(kind, drawn_under, pieces, *skeleton[:2])
    frame = layer_of(kind, lamperti, pieces, *skeleton[:2])
    extreme: ArrayLike = 0.0
    if kind in ("minimum", "maximum"):
        start, end = pieces.ends(lamperti.x, skeleton.offsets)
        base = start - drawn.sign * drawn.height[0]
        low, high = (base, drawn.high) if kind == "minimum" else (drawn.low, base)
        frame = drawn._replace(
            base=(base, base), height=(drawn.height[0], drawn.sign * (end - base)), low=low, high=high
        )
        extreme = brownian.extreme_logpdf(frame)
    total, count, rate = _poisson_terms(kind, lamperti, skeleton, frame, drawn_under.diffusion.rate(drawn))
    return jnp.sum(total + extreme - (lamperti.diffusion.lower + rate) * pieces.length), count.sum()


@dataclass(frozen=True)
class SkeletonKernel:
    """Random-walk Metropolis on the parameters, in either form or both."""

    density: PathDensity
    kind: Kind
    is_cut: bool
    centered: bool
    noncentered: bool

    def init(self, key: Array, problem: PathProblem, position: Array) -> State:
        tuning = adaptation.start_tuning(len(position), jnp.asarray(_ACCEPTANCE), 0.5)
        return position, jnp.zeros(len(problem.pieces.length)), (tuning, tuning), jnp.asarray(True)

    def sweep(self, key: Array, problem: PathProblem, state: Chain, scales: Array) -> tuple[Chain, Array]:
        """One redraw and its moves. Also returns the two acceptance probabilities and the number of points,
        stacked.
        """
        position, offsets, _ = state
        pieces = problem.pieces
        path_key, move_key, coin_key = jax.random.split(key, 3)
        moves = scales[:, None] * jax.random.normal(move_key, (2, len(position)))
        coins = jax.random.uniform(coin_key, (3,))
        view_at = partial(view, self.density, problem)
        lamperti = view_at(position)[0]
        proposed = view_at(position + moves[0])[0] if self.noncentered else lamperti
        skeleton, finished = redraw(
            path_key, self.kind, lamperti, proposed, pieces, offsets, coins[2] < 0.5, self.is_cut
        )

        def metropolis(
            form: Callable[[LampertiView], tuple[Array, Array]], position: Array, i: int
        ) -> tuple[Array, Array, Array]:
            def log_density(position: Array) -> tuple[Array, Array]:
                lamperti, value = view_at(position)
                latent, count = form(lamperti)
                return value + latent, count

            values, counts = lax.map(log_density, jnp.stack([position, position + moves[i]]))
            chance = acceptance_chance(values[1] - values[0])
            return jnp.where(coins[i] < chance, position + moves[i], position), chance, counts[0]

        chances: list[ArrayLike] = [0.0, 0.0]
        if self.noncentered:
            form = partial(noncentered_log_density, self.kind, pieces=pieces, skeleton=skeleton)
            position, chances[0], count = metropolis(form, position, 0)
        if self.centered:
            form = partial(
                centered_log_density,
                self.kind,
                drawn_under=view_at(position)[0],
                pieces=pieces,
                skeleton=skeleton,
            )
            position, chances[1], count = metropolis(form, position, 1)
        return (position, skeleton.offsets, finished), jnp.array([*chances, count])

    def step(self, key: Array, problem: PathProblem, state: State, phase: Phase) -> tuple[State, Draw]:
        position, offsets, tunings, finished = state
        scales = jnp.stack([adaptation.step_size(tuning, phase) for tuning in tunings])

        def sweep(state: Chain, key: Array) -> tuple[Chain, Array]:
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


def prepare(
    density: PathDensity, approximation: Approximation, data: Observations, observed: PyTree
) -> tuple[PathProblem, bool]:
    """A problem cut so that proposals are often accepted, and whether any interval was cut."""
    problem = PathProblem(approximation.problem, observed, cut(data))
    # A proposal is accepted with a probability of about exp(-h (G - min G)), which this keeps above exp(-2).
    counts, _ = plan(
        density, problem, lambda near, everywhere, h: h * (near[3:6].mean(0) - everywhere.min()) / 2
    )
    return problem._replace(pieces=cut(data, counts)), bool(counts.max() > 1)


def sampler(approximation: Approximation, kernel: Kernel, problem: PathProblem) -> Sampler:
    """The sampler of a kernel on skeletons. It refuses the draws if a rejection loop gave up."""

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
