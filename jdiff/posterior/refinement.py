"""The one loop by which a numerical likelihood is made accurate.

1. `Approximation.at` finds the mode. `made_accurate` measures the error around it, and corrects or refines until that
   is small.
2. The runner samples.
3. `AccuracyCheck` measures the error at the draws. If it is too large, the runner goes back to 1 on a finer density.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.protocol import AIM, CORRECTABLE, CURVED, robust_spread, shortfall
from jdiff.numerics.arrays import Array
from jdiff.posterior import accuracy
from jdiff.posterior.approximation import PROBES, Approximation, Target, TargetWithEffects, Whitening
from jdiff.posterior.sampler import Review, Sampler
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of

MOST_RETRIES = 3
"""How often sampling may start again on a finer density. Each time costs a whole run, and more than the last."""
_MOST_ROUNDS = 5
"""How often the density may be refined, and the mode found again, before any sampling."""
_SUBSAMPLED_AIM = 0.3
"""The aim for a subsample of the steps with a Taylor expansion of the rest. Its error has no linear or quadratic
part, so it moves the posterior far less."""
_VARYING_SLACK = 1.5
"""How much more error a `Varying` density may start sampling with. Refining it triples its cost, so it
pays to let the draws show whether that is needed. What they must show is the same."""


def approximate(target: Target, previous: Whitening | None = None) -> Approximation:
    """The target on the cheapest density that looks accurate around the mode, which is sought from `previous`."""
    return made_accurate(Approximation.at(target, previous))


def made_accurate(current: Approximation) -> Approximation:
    """Refined until it looks accurate around the mode, or until that would cost too much."""
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        if watch.expired():
            break
        watch.announce("Checking the likelihood")
        probes = current.probes()
        errors = np.array(each_of(current.error, probes[:PROBES]))
        if robust_spread(errors) < _aim(current):
            break
        fallback = current
        if current.transition.correctable:
            errors = np.append(errors, each_of(current.error, probes[PROBES:]))
            slack = _VARYING_SLACK if isinstance(current.transition, Varying) else 1.0
            if shortfall(errors) < slack or (not rounds_left and robust_spread(errors) < CORRECTABLE):
                gradient = current.error_gradient(probes, errors)
                fallback = current.corrected(gradient)
                if robust_spread(errors - probes @ gradient) < slack * CURVED:
                    return fallback
        if not rounds_left or (better := current.refined(probes)) is None:
            return fallback
        current = better
    return current


def _aim(approximation: Approximation) -> float:
    """The spread of the error under which sampling may begin without a correction."""
    transition = approximation.transition
    if not isinstance(transition, Varying) or not transition.is_sampled:
        return AIM
    # Sampling a quadratic costs far less than refining it, and the draws then show whether the error matters.
    return accuracy.MOST_ERROR if transition.is_expanded else _SUBSAMPLED_AIM


@dataclass
class AccuracyCheck:
    """The verdict on the likelihood that one sampler has drawn from."""

    approximation: Approximation
    advice: str
    """What the user can do if the likelihood stays inaccurate."""
    _passed: Review | None = None

    def review(self, coefficients: Array, again: Callable[[Approximation], Sampler] | None) -> Review:
        """Judge draws `(chain, draw, coefficient)`. Any `again` makes the sampler of a finer approximation."""
        if self._passed is not None:
            # Further draws of the same chains would only measure the same error again.
            return self._passed

        def retry() -> Sampler | None:
            current = self.approximation
            better = current.refined(current.probes(np.concatenate(coefficients)))
            return None if better is None or again is None else again(made_accurate(better))

        error, shift = _error_and_shift(self.approximation, coefficients)
        verdict = accuracy.review(error, self.advice, None if again is None else retry, shift)
        self._passed = verdict if verdict.trusted else None
        return verdict


def _error_and_shift(approximation: Approximation, coefficients: Array) -> tuple[float, float]:
    """See `accuracy.spread_and_shift`. The curves are `1 / volatility` and `alpha` across the grid.

    Effects are not in those curves, so for a target that `has_effects` the coefficients are watched as well.
    """
    if not approximation.transition.correctable:
        return accuracy.spread(approximation.error, coefficients), np.inf

    target = approximation.target
    has_effects = isinstance(target, TargetWithEffects) and target.has_effects

    def curves(draw: np.ndarray) -> np.ndarray:
        points = np.quantile(approximation.problem.arrays.likelihood.points, np.linspace(0.05, 0.95, 41))
        weights = draw if has_effects else draw[:0]
        return np.concatenate([*target.field(draw)(points)[:2], weights])

    return accuracy.spread_and_shift(approximation.error, curves, np.concatenate(coefficients))
