"""The hidden factor on the volatility, as a Markov chain on a grid.

Its logarithm is `factor_sd * g`, where `g` is a standard Ornstein-Uhlenbeck process. It is held through each step,
and then moves to `persistence * g + sqrt(1 - persistence^2) * (leverage * z + sqrt(1 - leverage^2) * e)`. Here `z` is
that step's own standardised shock, and `e` an independent one.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.numerics.arrays import Array

_RESOLVED = 0.36
"""The least variance, in squared spacings, at which a normal law keeps its mean and variance on the grid."""
_LARGEST_SHOCK = 6.0
_POWER = 1024


def nodes(count: int) -> np.ndarray:
    """Even values of `g`. More of them also reach further, so that a check sees it if a crash presses on the last."""
    reach = 4.0 + np.log(count / 20)
    return np.linspace(-reach, reach, count)


def anchors(count: int) -> np.ndarray:
    """The few values of `g` at which the equation is solved. Its nonlinearity grows with the factor."""
    return np.linspace(-1.5, 3.0, count)


@cache
def _neighbours(anchor_count: int, node_count: int) -> tuple[np.ndarray, np.ndarray]:
    """One-hot `(node, anchor)`: the two anchors that each node is read from."""
    cell = np.searchsorted(anchors(anchor_count)[1:-1], nodes(node_count))
    return np.eye(anchor_count)[cell], np.eye(anchor_count)[cell + 1]


def interpolation(anchor_count: int, node_count: int, sd: Array, extrapolates: bool) -> Array:
    """The matrix `(node, anchor)` that is linear in the squared factor between anchors, and maybe beyond them."""
    lower, upper = (part.astype(sd.dtype) for part in _neighbours(anchor_count, node_count))
    low, high, own = (
        g.astype(sd.dtype) for g in (*(s @ anchors(anchor_count) for s in (lower, upper)), nodes(node_count))
    )
    share = jnp.expm1(2 * sd * (own - low)) / jnp.expm1(2 * sd * (high - low))
    share = (share if extrapolates else jnp.clip(share, 0.0, 1.0))[:, None]
    return (1 - share) * lower + share * upper


@jax.custom_jvp
def _fading(x: Array) -> Array:
    """`exp(-x)` as `(1 + x / n)^-n`. That widens a bell by under a thousandth, and is several times quicker."""
    return 1 / jnp.minimum(1 + x / _POWER, 1.08) ** _POWER


@_fading.defjvp
def _fading_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _fading(*primals)
    return value, -value / (1 + primals[0] / _POWER) * tangents[0]


def moves(count: int, persistence: Array, leverage: Array, shock: Array, doubt: Array) -> Array:
    """The probability of going to each node from each: `(to, from, ...)`.

    Given the node that it goes from, the step's standardised shock has the mean `shock` and the variance `doubt`.
    A move that is too small for the grid is mostly shared between the two nodes around its mean, in the proportion
    that keeps its mean and, where that is possible, its variance.
    """
    index = np.arange(count).astype(shock.dtype).reshape(-1, *[1] * (shock.ndim - 1))
    spacing = float(np.diff(nodes(count))[0])
    middle = (count - 1) / 2
    size = jnp.sqrt(jnp.maximum(1 - persistence**2, 1e-12)) / spacing
    push = size * leverage * jnp.clip(shock, -_LARGEST_SHOCK, _LARGEST_SHOCK)
    mean = jnp.clip(middle + persistence * (index - middle) + push, 0.0, count - 1.0)
    variance = size**2 * (1 - leverage**2 * (1 - doubt))
    fraction = mean - jnp.floor(mean)
    least = fraction * (1 - fraction)
    share = jnp.clip((variance - least) / (_RESOLVED - least), 1e-6, 1.0)

    distance = index[:, None] - mean
    bell = _fading(distance**2 * (0.5 / jnp.maximum(variance, _RESOLVED)))
    return bell * (share / bell.sum(0)) + (1 - share) * jnp.maximum(1 - abs(distance), 0.0)
