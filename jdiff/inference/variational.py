"""Variational inference, with the Pareto k that says whether to trust it.

A normal law with a full covariance is fitted to the whitened posterior, starting from Laplace's approximation. Each
chain fits its own during warm-up, by optax's Adam, and then draws from it. The gradient is the path derivative of
Roeder, Wu and Duvenaud (2017), whose noise vanishes as the fit becomes exact.

optax supplies the optimiser and its schedule, and BlackJAX the Pareto smoothing. BlackJAX's `fullrank_vi` has the
same family and gradient, but its step reports only the ELBO, where a kernel needs the draw and its importance ratio.
It also steps every entry of the factor at one scale: see `NormalApproximation.below`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jdiff.kernels.protocol import Draw, Phase
from jdiff.numerics.arrays import Array, ArrayLike, PyTree
from jdiff.posterior.accuracy import MOST_PARETO_K, smoothed_weights
from jdiff.posterior.approximation import Density, LaplaceApproximation, WhitenedProblem
from jdiff.posterior.sampler import Review, Sampler
from jdiff.posterior.whitened import log_density, record, whitened_sampler

if TYPE_CHECKING:
    import optax

_STEPS = 250
"""Steps of the optimiser, each of one gradient. Few are needed, since it starts from Laplace's approximation."""
_LEAST_DRAWS = 25
"""The fewest draws that a Pareto k is estimated from. The tail is a fifth of so few, which is five points."""
_LEARNING_RATE = 0.04
"""At first, in posterior standard deviations. It then falls to zero along a cosine."""
_LARGEST_GRADIENT = 10.0
"""Entries are clipped to this. In whitened coordinates they are about one, unless a draw lands far in a tail."""


class NormalApproximation(NamedTuple):
    """`mean + factor @ z` for a standard normal `z`."""

    mean: Array
    log_scale: Array
    below: Array
    """The factor's entries under its diagonal, times the dimension. Adam moves each by a like amount, and
    unscaled, the noise of a whole row would grow with the dimension."""

    @property
    def factor(self) -> Array:
        return jnp.diag(jnp.exp(self.log_scale)) + jnp.tril(self.below, -1) / len(self.mean)

    def log_density(self, position: Array) -> Array:
        """Up to a constant."""
        standardised = solve_triangular(self.factor, position - self.mean, lower=True)
        return -standardised @ standardised / 2 - self.log_scale.sum()


_State = tuple[NormalApproximation, PyTree]
"""The approximation, and the state of its optimiser."""


def _optimiser(progress: ArrayLike) -> "optax.GradientTransformation":
    # Only this method waits for the import.
    import optax

    rate = optax.cosine_decay_schedule(_LEARNING_RATE, 1)(progress)
    return optax.chain(optax.zero_nans(), optax.clip(_LARGEST_GRADIENT), optax.adam(rate, b2=0.99))


@dataclass(frozen=True)
class VariationalKernel:
    density: Density

    def init(self, key: Array, problem: WhitenedProblem, position: Array) -> _State:
        law = NormalApproximation(
            position, jnp.zeros_like(position), jnp.zeros((len(position), len(position)))
        )
        return law, _optimiser(0.0).init(law)

    def step(self, key: Array, problem: WhitenedProblem, state: _State, phase: Phase) -> tuple[_State, Draw]:
        law, tuning = state
        noise = jax.random.normal(key, law.mean.shape)

        def loss(trial: NormalApproximation) -> tuple[Array, Array]:
            position = trial.mean + trial.factor @ noise
            return law.log_density(position) - log_density(self.density, problem, position), position

        (value, position), gradient = jax.value_and_grad(loss, has_aux=True)(law)
        change, tuning = _optimiser(phase.iteration / jnp.maximum(phase.warmup, 1)).update(gradient, tuning)
        learned = jax.tree.map(jnp.add, law, change), tuning
        state = jax.tree.map(partial(jnp.where, phase.warming), learned, state)
        return state, Draw(record(self.density, problem, position), {"log_weight": -value})


def sampler(approximation: LaplaceApproximation, checked: Callable[[Draw], Review]) -> Sampler:
    """Draws of the variational approximation. Their `log_weight` is the log importance ratio, up to a constant.

    `checked` judges the likelihood's accuracy at them.
    """

    def review(draws: Draw) -> Review:
        shape = _pareto_k(draws.stats["log_weight"].ravel())
        if shape <= MOST_PARETO_K:
            verdict = f"is under {MOST_PARETO_K}, so it is close to the posterior"
        else:
            verdict = f"should be under {MOST_PARETO_K}, so do not trust it"
        message = (
            f"These bands are a variational approximation. Its Pareto k of {shape:.2f} {verdict}. Use "
            "method='marginal' for ones to rely on."
        )
        accuracy = checked(draws)
        return accuracy._replace(warnings=(message, *accuracy.warnings), approximate=True, pareto_k=shape)

    kernel = VariationalKernel(approximation.target.density)
    return replace(
        whitened_sampler(approximation, kernel, approximation.problem),
        start=lambda _: np.zeros(approximation.problem.whitening.size),
        review=review,
        warmup=_STEPS,
    )


def _pareto_k(log_weights: Array) -> float:
    """Infinite if there are too few draws to fit a tail to, or if that fails."""
    if len(log_weights) < _LEAST_DRAWS:
        return np.inf
    shape = smoothed_weights(np.nan_to_num(log_weights, nan=-np.inf)[:, None])[1][0]
    return np.inf if np.isnan(shape) else float(shape)
