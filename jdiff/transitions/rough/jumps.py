"""The ways in which a step can have jumps, each as a normal law for its end.

A way is a number of jumps and a time for the first. Until then the path follows the equation near the step's start,
and from then on the equation near the reading at its end, each made linear. A jump is normal in its own coordinate,
which is made linear at both places too. For a Brownian motion with drift all this is exact.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import roots_jacobi

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import Array
from jdiff.transitions.rough.moments import Local, Picture, mean_growth

_TIMED = 3
"""Of up to so many jumps, the first has several times."""
_TAIL_TERMS = 12


class Ends(NamedTuple):
    """What jumps need of each step. Arrays broadcast to `(guess, factor, row)`."""

    dt: Array
    normal: Picture
    """Of the step without jumps."""
    start: Array
    """The guess at the start, in `x`."""
    start_stretch: Array
    """The derivative in `x` of the jumps' coordinate there."""
    end: Array
    end_stretch: Array
    near_end: Local
    distance: Array
    """From the start to the end, in the jumps' coordinate."""
    length: Array
    """Roughly, in relaxation times."""


@cache
def ways(most: int, times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each way's number of jumps, its first one's share of the step, and its weight among those of that number."""
    found = []
    for count in range(1, most + 1):
        # The first of several uniform times has a beta law.
        roots, weights = roots_jacobi(times if count <= _TIMED else 1, count - 1, 0)
        found += [
            (count, (1 + root) / 2, weight)
            for root, weight in zip(roots, weights / weights.sum(), strict=True)
        ]
    counts, shares, weights = np.array(found).T
    return counts, shares, weights


def _at_least(least: int, mean: Array) -> tuple[Array, Array, Array]:
    """For a Poisson count: the log-probability of at least `least`, and its mean and variance given that."""
    is_rare = mean < least / 2
    rare = jnp.where(is_rare, mean, 0.0)
    over_first = jnp.ones_like(mean)
    for k in range(_TAIL_TERMS + least // 2, 0, -1):
        over_first = 1 + over_first * rare / (least + k)
    common = jnp.where(is_rare, least, mean)
    fewer = sum(jnp.exp(k * jnp.log(common) - common - math.lgamma(k + 1)) for k in range(least))
    log_first = least * jnp.log(mean) - mean - math.lgamma(least + 1)
    log_tail = jnp.where(is_rare, log_first + jnp.log(over_first), jnp.log1p(-fewer))
    extra = least * jnp.exp(log_first - log_tail)
    return log_tail, mean + extra, jnp.maximum(mean + extra * (least - mean - extra), 0.0)


def log_chances(most: int, times: int, expected: Array) -> Array:
    """Of no jump and then of each way, `(way, guess, 1, row)`, if so many jumps are `expected` `(guess, 1, row)`."""
    counts, _, weights = (column[:, None, None, None].astype(expected.dtype) for column in ways(most, times))
    exact = counts * jnp.log(expected) - expected - gammaln(counts + 1)
    each = jnp.where(counts < most, exact, _at_least(most, expected)[0]) + jnp.log(weights)
    return jnp.concatenate([-expected[None], each])


def pictures(most: int, times: int, p: Parameters, ends: Ends) -> Picture:
    """For each way: `(way, guess, factor, row)`. The last number of jumps stands for all higher ones too."""
    dt = ends.dt
    counts, shares, _ = (column[:, None, None, None].astype(dt.dtype) for column in ways(most, times))
    _, tail_mean, tail_variance = _at_least(most, p["jump_rate"] * dt)
    others = jnp.where(counts < most, counts, tail_mean) - 1
    count_variance = jnp.where(counts < most, 0.0, tail_variance)
    # Where the last number stands for many more, the first of them comes sooner.
    shares = shares * (counts + 1) / (others + 2)

    # The linear equation whose step is the normal picture.
    exponent = jnp.log(jnp.maximum(ends.normal.gain, 1e-12))
    whole = mean_growth(exponent)
    drift = ends.normal.shift / whole
    variance = ends.normal.variance / (whole * (1 + ends.normal.gain) / 2)
    before = _solved(Local(drift, exponent, variance), shares)

    # Over a long step, the equation near the end says little about the path that led there.
    trust = 1 / (1 + ends.length**4)
    near = Local(*(part * dt for part in ends.near_end))
    far = Local(drift + exponent * (ends.end - ends.start), exponent, variance)
    later = Local(*(trust * one + (1 - trust) * other for one, other in zip(near, far, strict=True)))
    later = later._replace(slope=jnp.clip(later.slope, -30.0, 2.0))
    after = _solved(later, 1 - shares)

    size = p["jump_mean"] / ends.end_stretch
    spread = (p["jump_sd"] / ends.end_stretch) ** 2
    across = ends.start_stretch / ends.end_stretch
    landing = across * before.shift + size - ends.distance / ends.end_stretch
    # Each further jump comes at a uniform time, and fades from then on.
    fading = mean_growth(later.slope * (1 - shares))
    each = (spread + size**2) * fading * (1 + after.gain) / 2 - (size * fading) ** 2
    return Picture(
        ends.end - ends.start + after.shift + after.gain * landing + others * size * fading,
        after.gain * across * before.gain,
        after.variance
        + after.gain**2 * (across**2 * before.variance + spread)
        + others * each
        + count_variance * (size * fading) ** 2,
    )


def _solved(equation: Local, time: Array) -> Picture:
    """The step of a linear equation."""
    growth = mean_growth(equation.slope * time)
    gain = 1 + equation.slope * time * growth
    return Picture(equation.drift * time * growth, gain, equation.variance * time * growth * (1 + gain) / 2)
