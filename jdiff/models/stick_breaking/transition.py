"""The stick `lambda` as a Markov chain on the Gauss nodes of its stationary law, Beta(a, b).

Both transitions are functions of the Wright-Fisher generator `x (1 - x) f'' + (a - (a + b) x) f'`. Its place is
taken by a birth-death chain with the same drift, which stays a Markov chain however short the step.
Everything here takes NumPy or JAX arrays, with any leading axes.
"""

from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jdiff.numerics.arrays import Array, namespace

TRANSITIONS = ("beta-binomial", "wright-fisher")

_ABSCISSAE, _SPACING = np.linspace(-2.8, 2.8, 80, retstep=True)
"""Of the double-exponential quadrature in `decay`. After `3 sinh`, they reach 25 either way in the logit."""


class Stick(NamedTuple):
    """`P[i, j] = sum_n modes[i, n] decay[n] modes[j, n] roots[j] / roots[i]`."""

    nodes: Array
    roots: Array
    """The square roots of the stationary probabilities."""
    modes: Array
    rates: Array
    """The generator's eigenvalues, which tend to `n (n + a + b - 1)`."""


def _tridiagonal(diagonal: Array, beside: Array) -> Array:
    xp = namespace(diagonal)
    size = diagonal.shape[-1]
    upper = xp.concatenate([beside, 0 * beside[..., :1]], axis=-1)[..., None] * np.eye(size, k=1)
    return diagonal[..., None] * np.eye(size) + upper + upper.mT


def discretise(a: Array, b: Array, size: int) -> Stick:
    """The chain on `size` nodes, by the Golub-Welsch algorithm. The clips keep logarithms and ratios finite."""
    xp = namespace(a, b)
    a = xp.asarray(a)[..., None]
    b = xp.asarray(b)[..., None]
    n = np.arange(1, size)
    total = a + b
    # The terms of the continued fraction for the Beta law's moments give its Jacobi matrix.
    odd = xp.concatenate([a / total, (a + n) * (total + n - 1) / ((total + 2 * n - 1) * (total + 2 * n))], -1)
    even = n * (b + n - 1) / ((total + 2 * n - 2) * (total + 2 * n - 1))
    diagonal = odd + xp.concatenate([0 * a, even], -1)
    nodes, vectors = xp.linalg.eigh(_tridiagonal(diagonal, xp.sqrt(odd[..., :-1] * even)))
    nodes = nodes.clip(1e-14, 1 - 1e-14)
    roots = abs(vectors[..., 0, :]).clip(1e-100)

    # The flux between neighbours is summed from the nearer end, where its terms have one sign.
    pull = roots**2 * (a - total * nodes)
    from_above = -xp.cumsum(pull[..., ::-1], -1)[..., -2::-1]
    flux = xp.where(pull[..., :-1] > 0, xp.cumsum(pull, -1)[..., :-1], from_above) / xp.diff(nodes)
    leaving = (xp.concatenate([flux, 0 * a], -1) + xp.concatenate([0 * a, flux], -1)) / roots**2
    rates, modes = xp.linalg.eigh(_tridiagonal(leaving, -flux / (roots[..., :-1] * roots[..., 1:])))
    return Stick(nodes, roots, modes, rates.clip(0.0) * (np.arange(size) > 0))


def decay(transition: str, stick: Stick, total: Array, age: Array) -> Array:
    """What a step leaves of each mode. `total` is `a + b`, and `age` is `c` times the step."""
    xp = namespace(stick.rates, age)
    total = xp.asarray(total)[..., None]
    age = xp.asarray(age)[..., None]
    if transition == "wright-fisher":
        return xp.exp(-stick.rates * age / (total - 1))
    # Summing the paper's (16) over m leaves E (r u / (1 - r + r u))^n, with r = exp(-age) and u ~ Beta(a + b, n).
    n = ((1 - total + xp.sqrt((total - 1) ** 2 + 4 * stick.rates)) / 2).clip(0.5)
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln
    log_gap = xp.log(-xp.expm1(-age))
    logit = log_gap / 2 + 3 * np.sinh(_ABSCISSAE)
    softplus = xp.logaddexp(0.0, logit)
    fixed = total * (logit - softplus) + np.log(3 * _SPACING * np.cosh(_ABSCISSAE))
    each = logit - age - xp.logaddexp(log_gap, logit) - softplus
    scale = log_gamma(total + n) - log_gamma(total) - log_gamma(n)
    integral = xp.exp(scale[..., None] + fixed[..., None, :] + n[..., None] * each[..., None, :]).sum(-1)
    return xp.where(np.arange(n.shape[-1]) == 0, 1.0, integral)
