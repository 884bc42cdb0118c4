"""BlackJAX's NUTS for a target that is already whitened, tuning its step size and a diagonal metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jdiff.kernels.protocol import Phase
from jdiff.numerics.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2
_PRIOR_DRAWS = 25.0
"""How many warm-up draws the belief that the target has unit variances is worth."""


class Tuning(NamedTuple):
    averaging: Any
    """BlackJAX's dual-averaging state."""
    variances: Array
    moments: Array
    """Sums of the position to the powers 0, 1 and 2 over the middle of warm-up."""
    acceptance: Array
    """The acceptance rate aimed at."""
    log_longest: Array


def start_tuning(size: int, acceptance: Array, step_size: float = 0.3, longest: float = 10.0) -> Tuning:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    averaging = dual_averaging_adaptation(acceptance)[0](step_size)
    averaging = averaging._replace(log_step_size_avg=averaging.log_step_size, mu=averaging.log_step_size)
    return Tuning(averaging, jnp.ones(size), jnp.zeros((3, size)), acceptance, jnp.log(longest))


def step_size(tuning: Tuning, phase: Phase) -> Array:
    averaging = tuning.averaging
    log_size = jnp.where(phase.warming, averaging.log_step_size, averaging.log_step_size_avg)
    return jnp.exp(jnp.minimum(log_size, tuning.log_longest))


def tune(tuning: Tuning, position: Array, acceptance: Array, phase: Phase) -> Tuning:
    """Learn from one iteration of warm-up. After warm-up, return `tuning` as it is."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    update = dual_averaging_adaptation(tuning.acceptance, gamma=0.2)[1]
    averaging = update(tuning.averaging, jnp.nan_to_num(acceptance))
    progress = phase.iteration / phase.warmup
    counted = (progress > 0.1) & (progress < 0.7)
    moments = tuning.moments + counted * jnp.stack([jnp.ones_like(position), position, position**2])
    count, first, second = moments
    variances = (second - first**2 / jnp.maximum(count, 1) + _PRIOR_DRAWS) / (count + _PRIOR_DRAWS)
    tuned = tuning._replace(averaging=averaging, variances=variances, moments=moments)
    return jax.tree.map(lambda new, old: jnp.where(phase.warming, new, old), tuned, tuning)


def hmc_state(position: Array, logdensity: Array, gradient: Array) -> Any:
    from blackjax.mcmc.hmc import HMCState

    return HMCState(position, logdensity, gradient)


def nuts_step(
    key: Array, logdensity: Callable[[Array], Array], state: Any, tuning: Tuning, phase: Phase
) -> tuple[Any, Tuning, dict[str, Array]]:
    """One transition from a BlackJAX `HMCState`. Returns the new state, tuning and sample statistics."""
    # Importing BlackJAX starts JAX's back end, so it waits until a chain is traced.
    import blackjax

    # On a whitened target a fixed step can make every trajectory half a period long, which flips the sign of
    # the position and hardly moves its square.
    size = step_size(tuning, phase) * (0.55 + 0.6 * (phase.iteration * _GOLDEN % 1))
    state, info = blackjax.nuts.build_kernel()(key, state, logdensity, size, tuning.variances, 8)
    stats = {
        "lp": state.logdensity,
        "energy": info.energy,
        "diverging": info.is_divergent,
        "acceptance_rate": info.acceptance_rate,
        "n_steps": info.num_integration_steps,
        "step_size": size,
    }
    return state, tune(tuning, state.position, info.acceptance_rate, phase), stats
