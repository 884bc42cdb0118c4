"""The normal picture of a step without jumps, and what its true density has on top of that.

The mean and the variance follow their differential equations, with each expectation taken at sigma points.
Within a panel the drift is replaced by the line through those points, whose equation is solved exactly. So the
picture is exact for a linear equation, however long the step, and otherwise of second order in the panel's length.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array
from jdiff.transitions import bridged
from jdiff.transitions.bridged import Motion
from jdiff.transitions.varying import Batch

_MOST_POINTS = 21
_MOST_GROWTH = 2.0
"""The most by which the logarithm of a small distance grows in one panel. Far out, a drift can be as steep as it
likes."""
_FORGOTTEN = 6.0
"""The relaxation times after which the drift is made linear across the whole series."""
_FARTHEST = 10.0
"""In standard deviations. Beyond it, a step's shape is taken to be as it is there."""


class ScalableDynamics(Protocol):
    """One equation, in a coordinate `x` of its own choice."""

    def motion(self, setting: Any, log_factor: Array | None = None) -> Motion:
        """At the moments that `setting` describes, with the volatility multiplied by `exp(log_factor)`."""

    def place(self, u: Array) -> tuple[Array, Array]:
        """`x` of the steps' coordinate, and its derivative."""


class Picture(NamedTuple):
    """From `guess + d`, a step ends at `guess + shift + gain * d`, plus a normal error of this `variance`."""

    shift: Array
    gain: Array
    variance: Array


class LongRun(NamedTuple):
    """Roughly, where a path ends up and how soon."""

    centre: Array
    sd: Array
    rate: Array
    """Of relaxation."""
    crossing_rate: Array
    """The reciprocal of the time in which the noise alone would spread a path over the whole series."""


class Local(NamedTuple):
    """The equation near some places."""

    drift: Array
    slope: Array
    variance: Array
    """Per unit of time."""


def mean_growth(exponent: Array) -> Array:
    """`(exp(z) - 1) / z`, the mean of `exp(z s)` for `s` from 0 to 1."""
    is_small = abs(exponent) < 1e-3
    safe = jnp.where(is_small, 1.0, exponent)
    return jnp.where(
        is_small, 1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent / 24)), jnp.expm1(safe) / safe
    )


def at_times(setting: Any, index: Array) -> Any:
    """Some of a rule's times. What is the same at all of them is held only once."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(index, len(leaf) - 1)], setting)


def local(motion: Motion, x: Array, spread: Array, count: int = 3) -> tuple[Local, Array, Array]:
    """The means over a normal law around each `x` with the standard deviation `spread`, at one time.

    They are taken at `count` sigma points. Also the second derivative of the drift, and the first of the variance.
    """
    roots, weights = np.polynomial.hermite_e.hermegauss(count)
    points = (x + roots[:, None].astype(x.dtype) * spread)[None]
    drifts, squares = (
        jnp.unstack(jnp.broadcast_to(values, points.shape)[0])
        for values in (motion.drift(points), motion.noise(points) ** 2)
    )

    def mean_derivative(values: tuple[Array, ...], order: int) -> Array:
        """By Stein's lemma, it is the mean of the function times a Hermite polynomial."""
        factors = weights / weights.sum() * np.polynomial.hermite_e.HermiteE.basis(order)(roots)
        return (
            sum(float(factor) * value for factor, value in zip(factors, values, strict=True)) / spread**order
        )

    means = Local(mean_derivative(drifts, 0), mean_derivative(drifts, 1), mean_derivative(squares, 0))
    return means, mean_derivative(drifts, 2), mean_derivative(squares, 1)


def picture(
    dynamics: ScalableDynamics,
    batch: Batch,
    log_factor: Array | None,
    guess: Array,
    doubt: Array,
    long_run: LongRun,
) -> tuple[Picture, Array]:
    """Of each step of `batch`, and the third cumulant that it leaves out.

    The step starts from a `guess` in `x` with the variance `doubt`.
    """
    panels = batch.rule.panels
    h = batch.dt / panels
    count = min(4 * panels - 1, _MOST_POINTS)
    forgetting = batch.dt * (long_run.rate / _FORGOTTEN + long_run.crossing_rate)

    def advance(carry: tuple[Picture, Array], inputs: Any) -> tuple[tuple[Picture, Array], None]:
        share, setting = inputs
        so_far, third = carry
        motion = dynamics.motion(jax.tree.map(lambda leaf: leaf[None], setting), log_factor)
        mean = guess + so_far.shift
        drift, noise = (jnp.broadcast_to(f(mean[None, None]), (1, 1, len(h)))[0, 0] for f in motion)
        half = h / (2 + long_run.rate * h)
        added = noise**2 * half
        # The middle of the panel only places the sigma points, so a steep drift must not throw it far.
        ahead = drift * half / jnp.sqrt(1 + (drift * half) ** 2 / (16 * added))
        spread = jnp.sqrt(so_far.gain**2 * doubt + so_far.variance + added)
        # Over a long gap, points that followed the path could wander chaotically among wells. They settle instead.
        settled = 1 - 1 / (1 + (share * forgetting) ** 6)
        ahead += settled * (long_run.centre - mean - ahead)
        here, bend, tilt = local(motion, mean + ahead, spread + settled * (long_run.sd - spread), count)
        exponent = jnp.minimum(here.slope * h, _MOST_GROWTH)
        growth = mean_growth(exponent)
        gain = 1 + exponent * growth
        ended = Picture(
            so_far.shift + (here.drift - here.slope * ahead) * h * growth,
            so_far.gain * gain,
            so_far.variance * gain**2 + here.variance * h * growth * (1 + gain) / 2,
        )
        # It grows at the rate 3 (bend variance^2 + tilt variance), and fades three times as fast as the mean.
        first, last = so_far.variance, ended.variance
        source = bend * (first**2 + first * last + last**2) + 1.5 * tilt * (first + last)
        return (ended, third * gain**3 + source * h * growth), None

    zeros = jnp.zeros_like(guess)
    start = Picture(zeros, jnp.ones_like(guess), zeros), zeros
    middles = batch.rule.fractions[1::2].astype(h.dtype), at_times(batch.setting, np.arange(1, 2 * panels, 2))
    if panels == 1:
        return advance(start, jax.tree.map(lambda leaf: leaf[0], middles))[0]
    return lax.scan(advance, start, middles, length=panels)[0]


def log_skewing(skewness: Array, cubic: Array) -> Array:
    """What a small skewness adds to a normal log-density, where the third Hermite polynomial is `cubic`.

    It is Edgeworth's first term, bounded by an odd function. So the density stays positive, and its integral one.
    """
    term = skewness * cubic / 6
    root = jnp.sqrt(1 + term**2)
    return jnp.log(jnp.where(term > 0, root + term, 1 / (root - jnp.where(term > 0, 0.0, term))) / root)


def log_shape(
    dynamics: ScalableDynamics,
    batch: Batch,
    log_factor: Array | None,
    guess: Array,
    normal: Picture,
    offset: Array,
    score: Array,
) -> Array:
    """The logarithm of the true density over the `normal` picture's.

    The step starts at `guess + offset`, and ends `score` standard deviations from the picture's mean.
    """
    score = jnp.clip(score, -_FARTHEST, _FARTHEST)
    end = guess + normal.shift + normal.gain * offset + score * jnp.sqrt(normal.variance)
    true = bridged.log_densities(
        batch.rule, dynamics.motion(batch.setting, log_factor), guess + offset, end, batch.dt
    )
    ratio = true + (score**2 + jnp.log(2 * np.pi * normal.variance)) / 2
    return jnp.clip(jnp.nan_to_num(ratio), -1.5 * _FARTHEST, score**2 / 2 + 3)
