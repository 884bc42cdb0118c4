"""B-, M- and I-splines as piecewise polynomials, and their roughness penalties.

A basis is built once on the host. Evaluating it is a gather and Horner's rule, in NumPy or under `jit`.
"""

from math import perm, prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jdiff.numerics.arrays import Array, find_cell, namespace


class Basis(NamedTuple):
    """Piecewise polynomials on shared breakpoints, continued linearly beyond the outer ones.

    On piece `j`, function `k` is `sum_p pieces[k, j, p] * (x - breaks[j]) ** p`.
    """

    breaks: Array
    pieces: Array

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.pieces.shape[0]

    def combine(self, coefficients: Array) -> Array:
        """The pieces `(..., piece, power)` of the spline with `coefficients` `(..., size)`."""
        return namespace(coefficients, self.pieces).tensordot(coefficients, self.pieces, axes=1)

    def design(self, x: ArrayLike, derivative: int = 0) -> np.ndarray:
        """Each function's derivative at each point: `(len(x), size)`."""
        points = np.asarray(x, dtype=float)
        return np.asarray(evaluate(self.breaks, self.pieces, points[None, :], (derivative,))[0].T)

    def penalty(self, derivative: int) -> np.ndarray:
        """The integrals of `f_k^(d) f_l^(d)` between the outer breakpoints, exactly."""
        nodes, weights = np.polynomial.legendre.leggauss(self.pieces.shape[-1])
        half = np.diff(self.breaks)[:, None] / 2
        design = self.design((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return design.T @ ((half * weights).reshape(-1, 1) * design)


def evaluate(
    breaks: Array, pieces: Array, x: Array, derivatives: tuple[int, ...], even: bool = False
) -> list[Array]:
    """Derivatives of splines `pieces` `(..., piece, power)` at `x` `(..., point)`. `even` breaks are quicker."""
    xp = namespace(pieces, x)
    inside = xp.clip(x, breaks[0], breaks[-1])
    if even:
        cell = xp.clip(((inside - breaks[0]) / (breaks[1] - breaks[0])).astype(int), 0, len(breaks) - 2)
    else:
        cell = find_cell(breaks, inside)
    offset = inside - xp.asarray(breaks)[cell]
    local = _gather(pieces, cell)

    def horner(order: int) -> Array:
        total = perm(len(local) - 1, order) * local[-1]
        for power in range(len(local) - 2, order - 1, -1):
            total = total * offset + perm(power, order) * local[power]
        return total

    def continued(order: int) -> Array:
        if order == 0:
            return horner(0) + horner(1) * (x - inside)
        return horner(1) if order == 1 else xp.where(x == inside, horner(order), 0.0)

    return [continued(order) for order in derivatives]


def _gather(pieces: Array, cell: Array) -> list[Array]:
    """The coefficient of each power at each point."""
    xp = namespace(pieces, cell)
    *batch, count, powers = pieces.shape
    if xp is np:
        # NumPy reads a flat array several times faster.
        index = cell + count * np.arange(prod(batch)).reshape(*batch, 1)
        return [pieces[..., power].ravel()[index] for power in range(powers)]
    local = xp.take_along_axis(pieces, cell[..., None], axis=-2)
    return [local[..., power] for power in range(powers)]


def clamped(breaks: ArrayLike, degree: int) -> np.ndarray:
    """The knots that repeat each end of `breaks` `degree + 1` times."""
    return np.pad(np.asarray(breaks, dtype=float), degree, mode="edge")


def greville(knots: np.ndarray, degree: int) -> np.ndarray:
    """The B-spline coefficients of the identity: the place that each coefficient governs."""
    return np.convolve(knots[1:-1], np.ones(degree) / degree, mode="valid")


def b_splines(knots: ArrayLike, degree: int) -> Basis:
    """The `len(knots) - degree - 1` B-splines, by the Cox-de Boor recursion on their coefficients."""
    t = np.asarray(knots, dtype=float)
    breaks = np.unique(t)
    left = breaks[:-1]
    pieces = np.zeros((len(t) - 1, len(left), degree + 1))
    pieces[..., 0] = (t[:-1, None] <= left) & (left < t[1:, None])
    for k in range(1, degree + 1):
        span = t[k:] - t[:-k]
        scaled = pieces / np.where(span > 0, span, 1.0)[:, None, None]
        # (x - t_i) / (t_i+k - t_i) B_i, with x = left + offset
        rising = (left - t[:-k, None])[..., None] * scaled + np.roll(scaled, 1, axis=-1)
        pieces = rising[:-1] + pieces[1:] - rising[1:]
    return Basis(breaks, pieces)


def m_splines(knots: ArrayLike, degree: int) -> Basis:
    """B-splines scaled to integrate to one."""
    t = np.asarray(knots, dtype=float)
    basis = b_splines(t, degree)
    return basis._replace(pieces=basis.pieces / b_spline_areas(t, degree)[:, None, None])


def b_spline_areas(knots: np.ndarray, degree: int) -> np.ndarray:
    """The integral of each B-spline."""
    return (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)


def i_splines(knots: ArrayLike, degree: int) -> Basis:
    """Integrals of the M-splines of this degree: each rises from zero to one."""
    breaks, pieces = m_splines(knots, degree)
    powers = np.arange(1, degree + 2)
    raised = pieces / powers
    gains = np.sum(raised * np.diff(breaks)[:, None] ** powers, axis=-1)
    starts = np.cumsum(gains, axis=1) - gains
    return Basis(breaks, np.concatenate([starts[..., None], raised], axis=-1))
