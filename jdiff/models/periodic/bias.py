"""How much treating steps as continuous distorts a fit, and a quick fit to judge that by."""

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.densities.series import Statistics, gaussian_posterior
from jdiff.likelihoods.steps import CircleSteps
from jdiff.models.periodic import conjugate
from jdiff.models.periodic.conjugate import SeriesPrior
from jdiff.numerics.arrays import Array, ArrayLike


@jax.jit
def pilot(prior: SeriesPrior, statistics: Statistics, hyper: jax.Array) -> tuple[Array, Array, Array]:
    """The most probable level and scale on a coarse grid, and the mean of `theta` there."""

    def at(shift: Array) -> tuple[Array, ...]:
        trial = hyper.at[0].add(shift * prior.free[0])
        gaussian = gaussian_posterior(statistics, prior.scales(trial))
        weights = conjugate.level_weights(prior, gaussian)
        level = 1 + jnp.argmax(weights)
        return (
            weights.max() + prior.log_hyperprior(trial),
            level,
            gaussian.coefficients(prior.included(level), 0.0),
            trial,
        )

    scores, *rest = jax.lax.map(at, jnp.arange(-3.0, 13.0))
    level, theta, hyper = (part[jnp.argmax(scores)] for part in rest)
    return level, theta, hyper


def step_bias(
    curve: np.ndarray, steps: CircleSteps, variance: ArrayLike, parts: int, known_variance: bool
) -> float:
    """The bias from Euler steps of `dt / parts`, in posterior standard deviations, summed in squares over all
    that is estimated. `curve` is the series at even points of the circle.

    An Euler step estimates the drift averaged along the step. To first order that adds `h (b b' + b'' / 2) / 2`,
    and takes a share `h b'` from the variance.
    """
    h = variance * (steps.dt @ steps.dt) / steps.dt.sum() / parts
    frequency = 2j * np.pi * np.arange(len(curve) // 2 + 1)
    # The second derivative is applied as the blur that it starts, which also suits a drift with corners.
    blurred = np.fft.rfft(curve) * np.exp(frequency**2 * h / 4)
    smooth = np.fft.irfft(blurred)
    slope = np.fft.irfft(frequency * blurred)
    cell = (steps.start % 1 * len(curve)).astype(int) % len(curve)
    time = np.bincount(cell, variance * steps.dt, len(curve))
    of_drift = time @ (smooth - curve + h / 2 * curve * slope) ** 2
    of_variance = 0.0 if known_variance else len(cell) / 2 * (h * time @ slope / time.sum()) ** 2
    return float(np.sqrt(of_drift + of_variance))
