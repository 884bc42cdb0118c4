"""HMC on a likelihood with the path integrated out, started again if its draws show that likelihood in error."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior import accuracy
from jdiff.posterior.approximation import Approximation, Density, Problem, Whitening, mode
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.model import Model
from jdiff.posterior.sampler import Review, Sampler
from jdiff.runtime import watch

_MOST_RETRIES = 3
_WARMUP = 75
DEFAULT_BUDGET = 40_000.0
"""The work that a chain of the default model may do unasked, in gradients on the coarsest usual lattice."""
_REFINEMENT = 2000.0
"""What each refinement of the likelihood is charged."""
_TRAJECTORY = 128.0
"""The most work in one iteration. A chain can be stopped only every few iterations."""
_ADVICE = (
    "This happens when the curves change sharply within one step, as they must to explain jumps, spikes or "
    "noise. See the fit's misfits for what to change, or fit a calmer stretch."
)


def log_density(density: Density, problem: Problem, position: Array) -> Array:
    """The log-posterior in whitened coordinates, up to a constant."""
    point = problem.whitening.constrain(position)
    correction = 0.0 if problem.correction is None else problem.correction @ point.coefficients
    return density(problem.arrays, point.coefficients) + point.log_weight + correction


def record(density: Density, problem: Problem, position: Array) -> dict[str, Array]:
    point = problem.whitening.constrain(position)
    return {"coefficients": point.coefficients, **density.record(problem.arrays, point)}


@dataclass(frozen=True)
class MarginalHmc:
    density: Density

    def init(self, key: Array, problem: Problem, start: tuple[Array, Array, hmc.HMCSettings]) -> hmc.State:
        return hmc.init(*start)

    def step(self, key: Array, problem: Problem, state: hmc.State, phase: Phase) -> tuple[hmc.State, Draw]:
        state, stats = hmc.step(key, partial(log_density, self.density, problem), state, phase)
        return state, Draw(record(self.density, problem, state.position), stats)


@dataclass(frozen=True)
class LaplaceDraws:
    """Independent draws of the normal law that the whitening takes the posterior to be."""

    density: Density

    def init(self, key: Array, problem: Problem, start: Array) -> Array:
        return start

    def step(self, key: Array, problem: Problem, state: Array, phase: Phase) -> tuple[Array, Draw]:
        position = jax.random.normal(key, state.shape)
        return state, Draw(record(self.density, problem, position), {"lp": -position @ position / 2})


def flat_density(model: Model, data: Observations, method: str) -> LogDensity:
    """The target of a model's HMC sampler, whitened so that it is close to a standard normal."""
    if method not in ("marginal", "euler"):
        raise ModelError(f"Only 'marginal' and 'euler' have a plain log-density, not {method!r}.")
    prepared: Any = model.sampler(data, method)
    density, problem = prepared.kernel.density, prepared.problem
    return LogDensity(
        lambda position: log_density(density, jax.device_put(problem), position),
        np.zeros(problem.whitening.size),
        lambda position: prepared.posterior.variables(record(density, jax.device_put(problem), position)),
    )


def sampler(
    approximation: Approximation,
    settings: hmc.HMCSettings = hmc.DEFAULT_SETTINGS,
    retries: int = _MOST_RETRIES,
    budget: float = np.inf,
) -> Sampler:
    """HMC on `approximation`.

    It may start again on a finer likelihood so many times, and once at a slower settings. All attempts share `budget`.
    """
    family = approximation.family
    accepted: list[Review] = []
    cost = approximation.transition.cost(family.pilot_field(mode(approximation.problem.whitening)))

    allowance = budget - _REFINEMENT * approximation.refinements
    is_limited = cost > 0 and budget < np.inf
    most_steps = (
        int(np.clip(_TRAJECTORY / cost, 12, settings.most_steps)) if is_limited else settings.most_steps
    )

    def review(draws: Draw) -> Review:
        coefficients = draws.values["coefficients"]
        steps = draws.stats["n_steps"].mean() * (_WARMUP + coefficients.shape[1])
        left = budget - cost * steps

        def refined() -> Sampler | None:
            better = approximation.refined(approximation.probes(np.concatenate(coefficients)))
            return None if better is None else sampler(better.accurate(), settings, retries - 1, left)

        # Starting again is of use only if there is enough left to come further than this attempt.
        may_retry = allowance > 3 * cost * steps
        if accepted:
            # Further draws of the same chains would only measure the same error again.
            verdict = accepted[0]
        else:
            error, shift = _error_and_shift(approximation, coefficients)
            verdict = accuracy.review(error, _ADVICE, refined if retries and may_retry else None, shift)
            accepted.extend([verdict] * verdict.trusted)
        if verdict.retry is None and settings != hmc.CAREFUL_SETTINGS and may_retry and _struggles(draws):
            return verdict._replace(retry=lambda: sampler(approximation, hmc.CAREFUL_SETTINGS, retries, left))
        return verdict

    return Sampler(
        kernel=MarginalHmc(family.density),
        problem=approximation.problem,
        start=lambda rng: (*approximation.start(rng), settings._replace(most_steps=most_steps)),
        posterior=family.posterior,
        review=review,
        warmup=_WARMUP,
        most_draws=10_000,
        most_work=max(allowance, _REFINEMENT) / cost if is_limited else np.inf,
    )


def foresee(density: Density, arrays: Any, whitening: Whitening) -> None:
    """Let the sampler compile while the mode is sought. Only the shapes of `arrays` and `whitening` matter."""
    problem = Problem(arrays, whitening, np.zeros(len(mode(whitening))))
    watch.foresee(MarginalHmc(density), problem, (np.zeros(whitening.size), 0.0, hmc.DEFAULT_SETTINGS))


def _error_and_shift(approximation: Approximation, coefficients: np.ndarray) -> tuple[float, float]:
    """See `accuracy.spread_and_shift`. The curves are `1 / volatility` and `alpha` across the grid."""
    if not approximation.transition.correctable:
        return accuracy.spread(approximation.error, coefficients), np.inf

    def curves(draw: np.ndarray) -> np.ndarray:
        points = np.quantile(approximation.problem.arrays.likelihood.points, np.linspace(0.05, 0.95, 41))
        return np.concatenate(approximation.family.field(draw)(points)[:2])

    return accuracy.spread_and_shift(approximation.error, curves, np.concatenate(coefficients))


def _struggles(draws: Draw) -> bool:
    """Whether the chains diverge, or crawl as they do where the whitening fails."""
    watched = [draws.values[name] for name in ("coefficients", "hyper") if name in draws.values]
    ess, divergent = ess_and_rhat(np.concatenate(watched, axis=-1))[0].min(), draws.stats["diverging"]
    return divergent.mean() > 0.01 or (divergent.size >= 400 and not ess > 0.02 * divergent.size)


def first_look(approximation: Approximation) -> Sampler:
    """Laplace's approximation around the mode, in place of sampling."""
    family, problem = approximation.family, approximation.problem
    message = (
        "These bands are Laplace's approximation around the mode. Use method='marginal' for ones to rely on."
    )
    return Sampler(
        LaplaceDraws(family.density),
        problem,
        lambda _: np.zeros(problem.whitening.size),
        family.posterior,
        review=lambda _: Review((message,), approximate=True),
        warmup=0,
    )
