"""HMC on a likelihood with the path integrated out, started again if its draws show that likelihood in error."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jdiff.inference import chains
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array, PyTree
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior.approximation import Approximation, Density, LaplaceApproximation, WhitenedProblem, mode
from jdiff.posterior.refinement import MOST_RETRIES, AccuracyCheck
from jdiff.posterior.sampler import Review, Sampler
from jdiff.posterior.whitened import WhitenedPosterior, log_density, record, whitened_sampler
from jdiff.sde.closed_form import Parameters

_WARMUP = 75
"""Iterations. The whitening already supplies a metric, so there is little left to tune."""
_REFINEMENT = 2000.0
"""The work that each refinement of the likelihood is charged, in the units of `setup.DEFAULT_BUDGET`. A chain is
always allowed as much."""
_TRAJECTORY = 128.0
"""The most work in one iteration. A chain can be stopped only between chunks of iterations, so this bounds how far a
budget or a time limit is overrun."""
_LEAST_STEPS = 12
"""The leapfrog steps that a trajectory may take however expensive they are, lest HMC become a random walk."""
_MOST_DRAWS = 10_000
"""Per chain, unless the user sets the number."""
_MOST_DIVERGENT = 0.01
"""The share of divergent trajectories beyond which sampling starts again. It is half of that which is warned of."""
_LEAST_ESS = 0.02
"""The ESS per draw under which sampling starts again, as it must where the whitening fails. At this rate an ESS of
400 takes 20,000 draws."""
LEAST_JUDGED = 400
"""Draws over all chains. The ESS of fewer is too noisy a reason to start again."""
ADVICE = (
    "This happens when the curves change sharply within one step, as they must to explain jumps, spikes or "
    "noise. See the fit's misfits for what to change, or fit a calmer stretch."
)


@dataclass(frozen=True)
class MarginalHmc:
    """The `Kernel` of HMC in whitened coordinates."""

    density: Density

    def init(self, key: Array, problem: WhitenedProblem, start: PyTree) -> hmc.State:
        """`start` holds the arguments of `hmc.init`."""
        return hmc.init(*start)

    def step(
        self, key: Array, problem: WhitenedProblem, state: hmc.State, phase: Phase
    ) -> tuple[hmc.State, Draw]:
        state, stats = hmc.step(key, partial(log_density, self.density, problem), state, phase)
        return state, Draw(record(self.density, problem, state.position), stats)


@dataclass(frozen=True)
class LaplaceDraws:
    """Independent draws of the normal law that the whitening takes the posterior to be."""

    density: Density

    def init(self, key: Array, problem: WhitenedProblem, start: Array) -> Array:
        return start

    def step(self, key: Array, problem: WhitenedProblem, state: Array, phase: Phase) -> tuple[Array, Draw]:
        position = jax.random.normal(key, state.shape)
        return state, Draw(record(self.density, problem, position), {"lp": -position @ position / 2})


def sampler(
    approximation: Approximation,
    settings: hmc.HMCSettings = hmc.DEFAULT_SETTINGS,
    retries: int = MOST_RETRIES,
    budget: float = np.inf,
) -> Sampler:
    """HMC on `approximation`.

    It may start again on a finer likelihood `retries` times, and once with more careful settings.
    All attempts share `budget`.
    """
    target = approximation.target
    check = AccuracyCheck(approximation, ADVICE)
    cost = approximation.transition.cost(target.pilot_field(mode(approximation.problem.whitening)))

    allowance = budget - _REFINEMENT * approximation.refinements
    is_limited = cost > 0 and budget < np.inf
    most_steps = (
        int(np.clip(_TRAJECTORY / cost, _LEAST_STEPS, settings.most_steps))
        if is_limited
        else settings.most_steps
    )

    def spent(draws: Draw) -> float:
        steps = draws.stats["n_steps"]
        return float(cost * steps.mean() * (_WARMUP + steps.shape[1]))

    def may_retry(draws: Draw) -> bool:
        """Starting again is of use only if there is enough left to come further than this attempt."""
        return allowance > 3 * spent(draws)

    def accuracy(draws: Draw) -> Review:
        def again(better: Approximation) -> Sampler:
            return sampler(better, settings, retries - 1, budget - spent(draws))

        return check.review(draws.values["coefficients"], again if retries and may_retry(draws) else None)

    def review(draws: Draw) -> Review:
        verdict = accuracy(draws)
        if (
            verdict.retry is None
            and settings != hmc.CAREFUL_SETTINGS
            and may_retry(draws)
            and _mixes_badly(draws)
        ):
            left = budget - spent(draws)
            return verdict._replace(retry=lambda: sampler(approximation, hmc.CAREFUL_SETTINGS, retries, left))
        return verdict

    chosen = settings._replace(most_steps=most_steps)
    return replace(
        whitened_sampler(approximation, MarginalHmc(target.density), approximation.problem),
        start=lambda rng: (*approximation.start(rng), chosen),
        start_at=partial(hmc_start, WhitenedPosterior.of(target), approximation.problem, chosen),
        review=review,
        warmup=_WARMUP,
        most_draws=_MOST_DRAWS,
        most_work=max(allowance, _REFINEMENT) / cost if is_limited else np.inf,
    )


def hmc_start(
    posterior: WhitenedPosterior, problem: WhitenedProblem, settings: hmc.HMCSettings, parameters: Parameters
) -> PyTree:
    """The arguments of `hmc.init` for a chain that starts at `parameters`, which may be far from the mode."""
    problem = jax.device_put(problem)
    position = posterior.position(problem, parameters)
    value, gradient = jax.value_and_grad(partial(log_density, posterior.density, problem))(position)
    return position, value, settings, gradient


def compile_ahead(density: Density, problem: WhitenedProblem) -> None:
    """Let the sampler compile while the mode is sought. Only the shapes in `problem` matter."""
    start = np.zeros(problem.whitening.size), 0.0, hmc.DEFAULT_SETTINGS
    chains.compile_ahead(MarginalHmc(density), problem, start)


def _mixes_badly(draws: Draw) -> bool:
    """Whether the chains diverge, or have a very low ESS."""
    watched = [draws.values[name] for name in ("coefficients", "hyper") if name in draws.values]
    ess = ess_and_rhat(np.concatenate(watched, axis=-1))[0].min()
    divergent = draws.stats["diverging"]
    is_slow = divergent.size >= LEAST_JUDGED and not ess > _LEAST_ESS * divergent.size
    return bool(divergent.mean() > _MOST_DIVERGENT or is_slow)


def laplace_sampler(approximation: LaplaceApproximation) -> Sampler:
    """Laplace's approximation around the mode, in place of sampling."""
    message = (
        "These bands are Laplace's approximation around the mode. Use method='marginal' for ones to rely on."
    )
    return replace(
        whitened_sampler(approximation, LaplaceDraws(approximation.target.density), approximation.problem),
        start=lambda _: np.zeros(approximation.problem.whitening.size),
        review=lambda _: Review((message,), approximate=True),
        warmup=0,
    )
