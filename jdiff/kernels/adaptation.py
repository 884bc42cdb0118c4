"""Tuning a step size, by BlackJAX's dual averaging, and the variances of a target that is already whitened.

The variances are not BlackJAX's. Its window adaptation changes them only at the end of a window, whose schedule is
laid out in Python for a known length of warm-up. Here that length is traced, so that one compiled program serves
any, and the estimate is shrunk towards one in every iteration, so that a short warm-up cannot spoil a good
whitening.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jdiff.kernels.protocol import Phase
from jdiff.numerics.arrays import Array, ArrayLike

_PRIOR_DRAWS = 120.0
"""How many warm-up draws the prior of unit variances is worth. So many would estimate a variance to 13%. More
would be slow to correct a poor whitening, and fewer would add noise to a good one."""
_COUNTED = (0.1, 0.7)
"""The part of warm-up that the variances come from. Before it the chain is finding the posterior, and after
it the step size settles under the final variances."""
_SHRINKAGE, _MEASURED_SHRINKAGE = 0.2, 1.0
"""Dual averaging's gamma. It is above BlackJAX's 0.05 because the first step size is already a fair guess, and a
short warm-up has no time to recover from wide swings."""


class Tuning(NamedTuple):
    averaging: dict[str, Array]
    """The fields of BlackJAX's dual-averaging state. As a dict, a cached program needs no import to return it."""
    variances: Array
    moments: Array
    """Sums of the position to the powers 0, 1 and 2 over the middle of warm-up."""
    acceptance: ArrayLike
    """The acceptance rate aimed at."""
    log_longest: Array
    """The logarithm of the largest step size allowed."""
    shrinkage: Array
    """Toward the first step size. It is dual averaging's gamma."""


def start_tuning(
    size: int,
    acceptance: ArrayLike,
    step_size: ArrayLike = 0.3,
    longest: float = 10.0,
    is_measured: Array | bool = False,
) -> Tuning:
    """For a position of this `size`, aiming at the rate `acceptance` with steps up to `longest`.

    If the step size `is_measured` by earlier chains, a few rejections in a short warm-up hardly change it.
    """
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    averaging = dual_averaging_adaptation(acceptance)[0](step_size)
    averaging = averaging._replace(log_step_size_avg=averaging.log_step_size, mu=averaging.log_step_size)
    shrinkage = jnp.where(is_measured, _MEASURED_SHRINKAGE, _SHRINKAGE)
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
    counted = (progress > _COUNTED[0]) & (progress < _COUNTED[1])
    moments = tuning.moments + counted * jnp.stack([jnp.ones_like(position), position, position**2])
    count, first, second = moments
    # Every variance's error adds to the energy's, so in many dimensions they must stay nearer to one.
    prior = max(_PRIOR_DRAWS, len(position))
    variances = (second - first**2 / jnp.maximum(count, 1) + prior) / (count + prior)
    return tuning._replace(averaging=averaging, variances=variances, moments=moments)
