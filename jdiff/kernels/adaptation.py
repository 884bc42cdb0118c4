"""Tuning a step size, by BlackJAX's dual averaging, and the variances of a target that is already whitened."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jdiff.kernels.protocol import Phase
from jdiff.numerics.arrays import Array

_PRIOR_DRAWS = 120.0
"""How many warm-up draws the belief that the target has unit variances is worth."""


class Tuning(NamedTuple):
    averaging: dict[str, Array]
    """The fields of BlackJAX's dual-averaging state. As a dict, a cached program needs no import to return it."""
    variances: Array
    moments: Array
    """Sums of the position to the powers 0, 1 and 2 over the middle of warm-up."""
    acceptance: Array
    """The acceptance rate aimed at."""
    log_longest: Array
    shrinkage: Array
    """Toward the first step size. It is dual averaging's gamma."""


def start_tuning(
    size: int, acceptance: Array, step_size: float = 0.3, longest: float = 10.0, is_measured: Array = False
) -> Tuning:
    """If the step size `is_measured` by earlier chains, a few refusals in a short warm-up hardly change it."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    averaging = dual_averaging_adaptation(acceptance)[0](step_size)
    averaging = averaging._replace(log_step_size_avg=averaging.log_step_size, mu=averaging.log_step_size)
    shrinkage = jnp.where(is_measured, 1.0, 0.2)
    return Tuning(
        averaging._asdict(), jnp.ones(size), jnp.zeros((3, size)), acceptance, jnp.log(longest), shrinkage
    )


def step_size(tuning: Tuning, phase: Phase) -> Array:
    averaging = tuning.averaging
    log_size = jnp.where(phase.warming, averaging["log_step_size"], averaging["log_step_size_avg"])
    return jnp.exp(jnp.minimum(log_size, tuning.log_longest))


def tune(tuning: Tuning, position: Array, acceptance: Array, phase: Phase) -> Tuning:
    """Learn from one iteration of warm-up. After warm-up, return `tuning` as it is."""
    return jax.lax.cond(phase.warming, lambda: _tuned(tuning, position, acceptance, phase), lambda: tuning)


def _tuned(tuning: Tuning, position: Array, acceptance: Array, phase: Phase) -> Tuning:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

    update = dual_averaging_adaptation(tuning.acceptance, gamma=tuning.shrinkage)[1]
    averaging = update(DualAveragingAdaptationState(**tuning.averaging), jnp.nan_to_num(acceptance))._asdict()
    progress = phase.iteration / phase.warmup
    counted = (progress > 0.1) & (progress < 0.7)
    moments = tuning.moments + counted * jnp.stack([jnp.ones_like(position), position, position**2])
    count, first, second = moments
    # Every variance's error adds to the energy's, so in many dimensions they must stay nearer to one.
    prior = max(_PRIOR_DRAWS, len(position))
    variances = (second - first**2 / jnp.maximum(count, 1) + prior) / (count + prior)
    return tuning._replace(averaging=averaging, variances=variances, moments=moments)
