"""BlackJAX's Hamiltonian Monte Carlo, for a target that is already close to a standard normal.

On such a target a quarter of a period gives an independent draw. Half a period, to which NUTS usually runs on, costs
several times the gradients and mixes the squares less well.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jdiff.kernels import adaptation
from jdiff.kernels.adaptation import Tuning
from jdiff.kernels.protocol import Phase
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.numerics.streams import golden_sequence

if TYPE_CHECKING:
    from blackjax.mcmc.integrators import Integrator, IntegratorState

_QUARTER_PERIOD = np.pi / 2
"""Of a standard normal's Hamiltonian flow, which is a rotation."""
_STOPPING_COSINE = -0.2
"""The cosine between the momenta at a trajectory's ends at which NUTS stops, just past a quarter of a period."""
_LONGEST_NUTS_STEP = 0.75
"""Three such are enough to turn. Longer ones would cost as many gradients, be rejected more often, and near half a
period mix the squares less well."""
_SHORT_EVERY = 8
"""Iterations, of which one takes half the step. That frees a chain from a place that is too narrow for the others."""
FEW_DIMENSIONS = 12
"""Dimensions up to which NUTS waits for its usual U-turn. That cosine has a noise of about `1 / sqrt(dimensions)`,
which is here larger than `_STOPPING_COSINE` itself."""
_HMC_JITTER = (0.7, 0.5)
_NUTS_JITTER = (0.8, 0.3)
_DURATION_JITTER = (0.7, 0.6)
"""The least factor on a step size or a duration, and the width of its range. Varying them prevents resonance with the
target. A wider range does so more surely, and departs further from the tuned value."""


class HMCSettings(NamedTuple):
    acceptance: float
    """The rate aimed at."""
    duration: float
    """The mean length of a trajectory, in quarters of a period."""
    most_steps: int = 256
    """In one trajectory."""


DEFAULT_SETTINGS = HMCSettings(0.9, 1.08)
"""Just over a quarter period, at which a standard normal's draws are independent."""
CAREFUL_SETTINGS = HMCSettings(0.96, 3.5)
"""For a target that the whitening fits poorly: shorter steps and longer trajectories, for more gradients a draw."""


class State(NamedTuple):
    position: Array
    logdensity: ArrayLike
    gradient: Array
    tuning: Tuning
    duration: Array | float
    most_steps: Array | int


def init(
    position: Array,
    logdensity: ArrayLike,
    settings: HMCSettings,
    gradient: Array | None = None,
    step_size: ArrayLike = 0.4,
    is_measured: Array | bool = False,
) -> State:
    """The first state of a chain.

    Without a `gradient`, it is taken to be a standard normal's until the first move. That saves compiling it here.
    """
    gradient = -position if gradient is None else gradient
    # At its largest jitter, 1.2, the longest step is a quarter period.
    tuning = adaptation.start_tuning(
        len(position), settings.acceptance, step_size, _QUARTER_PERIOD / 1.2, is_measured
    )
    return State(
        position, logdensity, gradient, tuning, _QUARTER_PERIOD * settings.duration, settings.most_steps
    )


def pooled_step_size(sizes: np.ndarray, acceptances: np.ndarray, target: float) -> float:
    """For the `target` rate of acceptance, from the transitions of several chains. Rejections grow as its square."""
    # The floor keeps the step from more than doubling.
    rejected = max(1 - np.nan_to_num(acceptances).mean(), (1 - target) / 4)
    return float(np.sqrt(np.mean(sizes**2) * (1 - target) / rejected))


def _jitter(factors: tuple[float, float], share: Array) -> Array:
    least, width = factors
    return least + width * share


def _rotation(logdensity: Callable[[Array], Array], kinetic: Callable[..., Array]) -> "Integrator":
    """Leapfrog with kicks of `tan(h / 2)` and a drift of `sin(h)`, which turns a standard normal exactly by `h`.

    So only the target's departure from that limits the step, however many dimensions it has.
    """
    from blackjax.mcmc.integrators import velocity_verlet

    def step(state: "IntegratorState", h: Array) -> "IntegratorState":
        slowed = velocity_verlet(logdensity, lambda momentum: jnp.cos(h / 2) ** 2 * kinetic(momentum))
        return slowed(state, 2 * jnp.tan(h / 2))

    return step


def step(
    key: Array, logdensity: Callable[[Array], Array], state: State, phase: Phase
) -> tuple[State, dict[str, Array]]:
    """One transition, and its sample statistics."""
    # Importing BlackJAX starts JAX's back end, so it waits until a chain is traced.
    from blackjax.mcmc import hmc

    size = adaptation.step_size(state.tuning, phase) * _jitter(_HMC_JITTER, golden_sequence(phase.iteration))
    duration = state.duration * _jitter(_DURATION_JITTER, phase.iteration * 2**0.5 % 1)
    count = jnp.clip(jnp.round(duration / size), 1, state.most_steps).astype(int)
    (position, value, gradient), info = hmc.build_kernel(_rotation)(
        key, hmc.HMCState(*state[:3]), logdensity, size, state.tuning.variances, count
    )
    stats = {
        "lp": value,
        "energy": jnp.where(
            info.is_accepted, info.energy, info.momentum**2 @ state.tuning.variances / 2 - value
        ),
        "diverging": info.is_divergent,
        "acceptance_rate": info.acceptance_rate,
        "n_steps": count,
        "step_size": size,
    }
    tuning = adaptation.tune(state.tuning, position, info.acceptance_rate, phase)
    return State(position, value, gradient, tuning, state.duration, state.most_steps), stats


def nuts_step(
    key: Array, logdensity: Callable[[Array], Array], state: State, phase: Phase, doublings: int
) -> tuple[State, dict[str, Array], Array]:
    """The same by the no-U-turn sampler, whose trajectory may double so many times.

    The last result is the position at which the density or its gradient was not finite, or NaN if there was none.
    """
    from blackjax.mcmc import hmc, metrics, nuts

    metric = metrics.default_metric(state.tuning.variances)

    def has_turned(left: Array, right: Array, *rest: Array) -> Array:
        inner = [
            one @ (state.tuning.variances * other)
            for one, other in ((left, right), (left, left), (right, right))
        ]
        return metric.check_turning(left, right, *rest) | (
            inner[0] < _STOPPING_COSINE * jnp.sqrt(inner[1] * inner[2])
        )

    stopping, size = metric, adaptation.step_size(state.tuning, phase)
    if len(state.position) > FEW_DIMENSIONS:
        stopping, size = metric._replace(check_turning=has_turned), jnp.minimum(size, _LONGEST_NUTS_STEP)
    size *= _jitter(_NUTS_JITTER, golden_sequence(phase.iteration)) / (
        1 + (phase.iteration % _SHORT_EVERY == 0)
    )
    (position, value, gradient), info = nuts.build_kernel(_rotation)(
        key, hmc.HMCState(*state[:3]), logdensity, size, stopping, doublings
    )
    stats = {
        "lp": value,
        "energy": info.energy,
        "diverging": info.is_divergent,
        "acceptance_rate": info.acceptance_rate,
        "n_steps": info.num_integration_steps,
        "step_size": size,
    }
    tuning = adaptation.tune(state.tuning, position, info.acceptance_rate, phase)
    failure = jnp.full_like(position, jnp.nan)
    for end in info.trajectory_leftmost_state, info.trajectory_rightmost_state:
        failure = jnp.where(jnp.isfinite(end.logdensity + end.logdensity_grad.sum()), failure, end.position)
    return (
        state._replace(position=position, logdensity=value, gradient=gradient, tuning=tuning),
        stats,
        failure,
    )
