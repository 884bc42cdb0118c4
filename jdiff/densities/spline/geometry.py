"""From spline coefficients to a diffusion.

The Lamperti transform is `eta(v) = sum_k exp(xi_k) I_k(w(v))`, less its value at an anchor. The potential of
`X = eta(V)` is `A(x) = span * sum_k theta_k B_k(x / span)`. Then `volatility = 1 / eta'` and
`drift = A'(eta) / eta' - eta'' / (2 eta'^3)`. With automatic knots `span` is the Lamperti range of the data,
so the knots of `A` move as `eta` changes; with the paper's fixed knots it is one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.densities.spline.warp import Warp
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array, namespace
from jdiff.sde.equation import EquationAtPoints
from jdiff.sde.field import Field
from jdiff.sde.walls import NO_WALLS, Walls, mapped


class Splines(NamedTuple):
    """Coefficients, with any leading batch axes."""

    theta: Array
    xi: Array


class Potential(NamedTuple):
    """The basis of `A`, and how its axis is scaled: `span = exp(xi) . span_weights + span_offset`."""

    basis: splines.Basis
    span_weights: Array
    span_offset: Array

    def span(self, xi: Array) -> Array:
        return (namespace(xi).exp(xi) @ self.span_weights + self.span_offset)[..., None]

    def derivatives(self, coefficients: Splines, x: Array, orders: tuple[int, ...]) -> list[Array]:
        """Of `A` at `x`."""
        span = self.span(coefficients.xi)
        pieces = self.basis.combine(coefficients.theta)
        found = splines.evaluate(self.basis.breaks, pieces, x / span, orders)
        return [value / span ** (order - 1) for order, value in zip(orders, found, strict=True)]


class Design(NamedTuple):
    """The basis of `eta` at fixed points."""

    basis: Array
    """Values, and first and second derivatives in `w`: `(3, size, point)`."""
    stretch: Array
    """`w'`."""
    bend: Array
    """`w'' / w'^2`."""

    def lamperti(self, xi: Array) -> tuple[Array, Array, Array]:
        """`x`, `dx/dw` and `-volatility' / 2`, the part of `alpha` that Ito's formula adds."""
        weights = namespace(xi).exp(xi)
        x, slope, curvature = (weights @ self.basis[order] for order in range(3))
        return x, slope, (curvature / slope + self.bend) / (2 * slope)

    def field(self, potential: Potential, coefficients: Splines) -> Field:
        x, slope, _ = self.lamperti(coefficients.xi)
        alpha, bend = potential.derivatives(coefficients, x, (1, 2))
        return Field(slope, alpha, (alpha**2 + bend) / 2)

    def equation(self, potential: Potential, coefficients: Splines) -> EquationAtPoints:
        """The diffusion at these points, as a transition density takes it."""
        return EquationAtPoints(
            field=lambda: self.field(potential, coefficients),
            drift=lambda: self.drift(potential, coefficients),
            volatility=lambda: self.volatility(coefficients.xi),
            parameters=coefficients._asdict(),
        )

    def volatility(self, xi: Array) -> Array:
        return 1 / (namespace(xi).exp(xi) @ self.basis[1] * self.stretch)

    def drift(self, potential: Potential, coefficients: Splines) -> Array:
        x, slope, ito = self.lamperti(coefficients.xi)
        return (potential.derivatives(coefficients, x, (1,))[0] - ito) / (slope * self.stretch)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Everything but the coefficients. `lamperti_knots` and `anchor` are in the warped coordinate."""

    warp: Warp
    lamperti_knots: np.ndarray
    lamperti_degree: int
    potential_knots: np.ndarray
    potential_degree: int
    anchor: float
    """Where `eta` is zero."""
    riding: bool
    """Whether the potential's knots are in units of the data's Lamperti range, and so move with `eta`."""
    support: Walls = NO_WALLS
    """In the data's units. A finite end reflects."""

    @cached_property
    def walls(self) -> Walls:
        """The ends of the support, in the warped coordinate."""
        return mapped(self.support, self.warp.__call__)

    @cached_property
    def lamperti_basis(self) -> splines.Basis:
        return splines.i_splines(self.lamperti_knots, self.lamperti_degree)

    @cached_property
    def potential(self) -> Potential:
        ends = self.lamperti_basis.design([0.0, 1.0])
        basis = splines.b_splines(self.potential_knots, self.potential_degree)
        return Potential(basis, self.riding * (ends[1] - ends[0]), np.array(1.0 - self.riding))

    def design(self, w: Array) -> Design:
        basis = np.stack(splines.evaluate(*self.lamperti_basis, np.asarray(w, float)[None], (0, 1, 2)))
        basis[0] -= self.lamperti_basis.design([self.anchor]).T
        return Design(basis, *self.warp.derivatives(np.asarray(self.warp.inverse(w))))

    def field(self, coefficients: Splines, w: Array) -> Field:
        """The diffusion at points `w` of any shape, after the coefficients' batch axes. In NumPy."""
        basis = self.lamperti_basis
        pieces = basis.combine(np.exp(coefficients.xi))
        x, slope = splines.evaluate(basis.breaks, pieces, np.append(w, self.anchor), (0, 1))
        alpha, bend = self.potential.derivatives(coefficients, x[..., :-1] - x[..., -1:], (1, 2))
        parts = (slope[..., :-1], alpha, (alpha**2 + bend) / 2)
        return Field(*(part.reshape(*part.shape[:-1], *w.shape) for part in parts))

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {
                "warp": ("warp_parameter", np.array(self.warp)),
                "lamperti_knots": ("lamperti_knot", self.lamperti_knots),
                "lamperti_degree": self.lamperti_degree,
                "potential_knots": ("potential_knot", self.potential_knots),
                "potential_degree": self.potential_degree,
                "anchor": self.anchor,
                "riding": int(self.riding),
                "support": ("end", np.array(self.support)),
            }
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Geometry":
        return cls(
            Warp(*stored["warp"].values),
            stored["lamperti_knots"].values,
            int(stored["lamperti_degree"]),
            stored["potential_knots"].values,
            int(stored["potential_degree"]),
            float(stored["anchor"]),
            bool(stored["riding"]),
            (float(stored["support"][0]), float(stored["support"][1])),
        )
