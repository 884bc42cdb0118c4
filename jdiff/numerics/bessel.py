"""The modified Bessel function of the first kind, of any order, which JAX lacks."""

import numpy as np

from jdiff.numerics.arrays import Array, ArrayLike, namespace

_ORDER_SHIFT = 12
"""Debye's expansion is evaluated at an order higher by this, where its first neglected term is under 1e-7."""
_DEBYE = (
    np.array([3, -5]) / 24,
    np.array([81, -462, 385]) / 1152,
    np.array([30375, -369603, 765765, -425425]) / 414720,
    np.array([4465125, -94121676, 349922430, -446185740, 185910725]) / 39813120,
)
"""The polynomials `U_k(p) / p^k` in `p^2`, from the lowest power (NIST DLMF 10.41.10)."""


def log_scaled_i(order: ArrayLike, z: Array) -> Array:
    """`log(I_order(z) exp(-z))`, to about 1e-7, for `order > -1` and `z > 0`, as NumPy or JAX arrays."""
    xp = namespace(order, z)
    top = _debye(order + _ORDER_SHIFT, z)
    ratio = xp.exp(_debye(order + _ORDER_SHIFT + 1, z) - top)
    product = 1.0
    # Downwards, the recurrence I[m - 1] = I[m + 1] + (2 m / z) I[m] is stable.
    for step in range(_ORDER_SHIFT, 0, -1):
        factor = 2 * (order + step) + z * ratio
        ratio = z / factor
        product = product * factor / (1 + z)
    return top + xp.log(product) + _ORDER_SHIFT * xp.log1p(1 / z)


def _debye(order: ArrayLike, z: Array) -> Array:
    """`log(I_order(z) exp(-z))` by Debye's uniform expansion for a large order."""
    xp = namespace(order, z)
    root = xp.hypot(order, z)
    square = (order / root) ** 2
    series = sum(
        sum(c * square**j for j, c in enumerate(terms)) / root**k for k, terms in enumerate(_DEBYE, 1)
    )
    return (
        order**2 / (root + z)
        + order * xp.log(z / (order + root))
        - xp.log(2 * np.pi * root) / 2
        + xp.log1p(series)
    )
