"""A spline diffusion with effects on its curves."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jdiff.densities.spline.geometry import Design, Geometry, Potential, Splines
from jdiff.densities.spline.likelihood import coefficients_of
from jdiff.errors import ModelError
from jdiff.likelihoods.bridge_rule.quadrature import Motion
from jdiff.likelihoods.lattice.pointwise import hermite
from jdiff.models.spline.automatic import Automatic
from jdiff.models.spline.posterior import SplineTarget
from jdiff.models.spline.spectrum import STARTS
from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.numerics.lagrange import quadratic_pieces, smooth
from jdiff.posterior.effects.layout import ON_CURVES, EffectLayout
from jdiff.posterior.effects.prior import EffectPrior
from jdiff.posterior.effects.target import OwnModel, VaryingTarget
from jdiff.posterior.variation import FACTOR, SHIFT, SLOPE, Changes
from jdiff.sde.closed_form import Parameters
from jdiff.sde.support import Support
from jdiff.terms.effect import EffectTerm

_SHARES = np.linspace(-0.5, 1.5, 257)
"""Where the Lamperti transform is tabulated, in ranges of the data: four or five points for each of its pieces."""
_EVEN = np.linspace(-0.5, 1.5, 513)
"""Where the drift is tabulated, in Lamperti ranges of the data: about seven points for each piece. Beyond them it
goes on straight."""
_USED: tuple[tuple[int, ...], ...] = ((0,), (0, 3), (0, 1, 2), (0, 1, 2, 3), (1, 2))
"""The sets of columns of `OnLampertiAxis.table` that `motion` or `reading` looks up together."""
_SMOOTH = np.log([0.2, 0.1, 2.0, 1.5, 6.0, 5.0])
"""Hyperparameters for the first search. A less smooth drift could slip between the nodes of a step's grid."""
_MARGIN = 0.1
"""How far beyond the data the spline's own drift holds, in such ranges, if a term may carry the series away.
Further out the spline levels off, and shows only its prior."""


def targets(term: EffectTerm) -> tuple[str, ...]:
    """The curves that a term acts on."""
    if not isinstance(term.on, str):
        raise ModelError(
            f"A spline has no parameter {term.on[0]!r} for {type(term).__name__} to act on. Give on='drift', "
            "'volatility' or 'both', or fit a parametric model."
        )
    return ON_CURVES[term.on]


def _alpha(potential: Potential, coefficients: Splines, x: Array, ends: Array, goes_on: Array) -> Array:
    """The drift on the Lamperti axis, on which the data have these `ends`.

    The spline levels off beyond the data, and would let go of a series that a trend keeps pushing. So if it
    `goes_on`, it keeps the mean pull that it has over the nearer half of the data.
    """
    xp = namespace(x, coefficients.xi)
    low = ends[..., :1]
    span = ends[..., 1:] - low
    marks = low + span * np.array([-_MARGIN, 0.5, 1 + _MARGIN])
    held = xp.where(goes_on, xp.clip(x, marks[..., :1], marks[..., 2:]), x)
    (alpha,), (at_marks,) = (potential.derivatives(coefficients, places, (1,)) for places in (held, marks))
    pulls = xp.minimum(xp.diff(at_marks) / xp.diff(marks), 0.0)
    return alpha + (x - held) * xp.where(x < held, pulls[..., :1], pulls[..., 1:])


def drift(geometry: Geometry, coefficients: Splines, constants: xr.Dataset, states: np.ndarray) -> Array:
    """Draws of the drift without any effect, as `SplineEquation` has it."""
    design = geometry.design(geometry.warp(states))
    x, slope, ito = design.lamperti(coefficients.xi)
    ends = geometry.design(constants["effect_span"].values).lamperti(coefficients.xi)[0]
    alpha = _alpha(geometry.potential, coefficients, x, ends, constants["goes_on"].values > 0)
    return (alpha - ito) / (slope * design.stretch)


class OnLampertiAxis(NamedTuple):
    """The `Changeable` equation of one draw. On this axis the noise is the same at every place."""

    nodes: Array
    """Even, in the warped coordinate."""
    x: Array
    slopes: Array
    """The derivative of `x` in a node's index."""
    even: Array
    """The first of the even places on the axis, and their spacing."""
    table: dict[tuple[int, ...], Array]
    """There, four columns: `alpha`, the drift that a unit shift adds, that which a unit slope adds, and the part of
    `alpha` from Ito's formula. They are kept as the `quadratic_pieces` of each set in `_USED`, so that a loop need
    not prepare them."""
    states: Array
    """At the nodes, less the `centre`."""
    centre: ArrayLike

    @property
    def support(self) -> Support:
        return Support()

    @property
    def bends(self) -> bool:
        return True

    @property
    def has_even_noise(self) -> bool:
        return True

    @property
    def jumps_in_x(self) -> bool:
        return False

    def place(self, u: Array) -> tuple[Array, Array]:
        width = self.nodes[1] - self.nodes[0]
        (x,), (slope,) = hermite(self.x[None], self.slopes[None], (u.ravel() - self.nodes[0]) / width)
        return x.reshape(u.shape), slope.reshape(u.shape) / width

    def free(self, x: Array) -> Array:
        u = jnp.interp(x, self.x, self.nodes)
        reached, slope = self.place(u)
        return u + (x - reached) / slope

    def reading(self, x: Array) -> tuple[Array, Array]:
        index = (x - self.even[0]) / self.even[1]
        inside = jnp.clip(index, 0, len(_EVEN) - 1)
        unit, product = smooth(self.table[1, 2], inside)
        return self.centre + (product + (index - inside) * self.even[1]) / unit, unit

    def jumped(self, x: Array, size: Array) -> Array:
        straight = partial(jnp.interp, left="extrapolate", right="extrapolate")
        return jnp.where(size == 0, x, straight(straight(x, self.x, self.states) + size, self.states, self.x))

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        return moved

    def motion(self, changes: Changes) -> Motion:
        factor = jnp.exp(changes.get(FACTOR, 0.0))
        weights = {1: changes[SHIFT], 2: changes[SLOPE]} if SHIFT in changes else {}
        weights |= {3: factor**2 - 1} if FACTOR in changes else {}

        def drift(x: Array) -> Array:
            index = (x - self.even[0]) / self.even[1]
            alpha, *others = smooth(self.table[0, *weights], index)
            return alpha + sum(weight * other for weight, other in zip(weights.values(), others, strict=True))

        return Motion(drift, lambda _: factor)


class SplineEquation(NamedTuple):
    """The spline's `OwnEquation`. It tabulates each draw on its Lamperti axis."""

    potential: Potential
    nodes: Array
    design: Design
    """At the nodes."""
    offsets: Array
    """The states there, less the `centre` of the slope's effect."""
    centre: ArrayLike
    goes_on: Array
    """As in `_alpha`."""

    @classmethod
    def of(cls, geometry: Geometry, constants: xr.Dataset) -> "SplineEquation":
        """A fit without terms lacks some of these `constants`, and needs none of them."""
        low, high = constants["effect_span"].values if "effect_span" in constants else (0.0, 1.0)
        nodes = low + (high - low) * _SHARES
        centre = np.float64(constants.get("effect_centre", geometry.warp.inverse(nodes[len(nodes) // 2])))
        return cls(
            geometry.potential,
            nodes,
            geometry.design(nodes),
            geometry.warp.inverse(nodes) - centre,
            centre,
            np.asarray(int(constants.get("goes_on", 0)) > 0),
        )

    def rescaled(self, parameters: Parameters, variance: Array, drift: Array) -> Parameters:
        """With the `variance` and the `drift` so many times as large. Ito's term counts as part of the drift."""
        theta, xi = coefficients_of(parameters)
        return {**parameters, "theta": theta * drift / jnp.sqrt(variance), "xi": xi - jnp.log(variance) / 2}

    def under(self, parameters: Parameters) -> OnLampertiAxis:
        coefficients = coefficients_of(parameters)
        x, slope, ito = self.design.lamperti(coefficients.xi)
        ends = x[np.searchsorted(_SHARES, [0.0, 1.0])]
        even = ends[0] + (ends[1] - ends[0]) * _EVEN
        cell = jnp.searchsorted(x[1:-1], even)
        index = cell + (even - x[cell]) / (x[cell + 1] - x[cell])
        precision = slope * self.design.stretch
        others = smooth(quadratic_pieces([precision, precision * self.offsets, ito]), index)
        alpha = _alpha(self.potential, coefficients, even, ends, self.goes_on)
        spacing = jnp.stack([even[0], even[1] - even[0]])
        width = self.nodes[1] - self.nodes[0]
        columns = (alpha, *others)
        table = {used: quadratic_pieces([columns[i] for i in used]) for used in _USED}
        return OnLampertiAxis(self.nodes, x, slope * width, spacing, table, self.offsets, self.centre)


def target(
    plain: SplineTarget, layout: EffectLayout, constants: xr.Dataset
) -> tuple[VaryingTarget, xr.Dataset]:
    """`plain` with effects, and its `constants` with what a fit must keep of them."""
    steps = plain.transitions
    warp = plain.geometry.warp
    first = layout.first_rows(constants["set_aside"].values if "set_aside" in constants else ())
    sizes = layout.sizes(steps, first)
    states = warp.inverse(steps.start)
    stretch = warp.derivatives(states)[0]
    # Where the volatility is low the data say most, so about this state a shift and a slope are nearly independent.
    centre = np.average(states, weights=stretch**2)
    units = {
        SHIFT: sizes.push / np.sqrt(np.mean(stretch**2)),
        SLOPE: sizes.pull / np.sqrt(np.mean((stretch * (states - centre)) ** 2)),
        FACTOR: 1.0,
    }
    constants = constants.assign(layout.constants(centre)).assign(effect_span=("end", np.array(steps.extent)))
    constants = constants.assign(goes_on=int(layout.goes_on and bool(constants.get("confined", False))))
    equation = SplineEquation.of(plain.geometry, constants)
    own = OwnModel(plain, plain.prior_arrays(), equation, np.zeros(plain.size))
    if isinstance(plain.prior, Automatic):
        own = own._replace(
            scale_prior=plain.prior.spectrum,
            hyper_starts=np.stack([_SMOOTH, STARTS[1]]),
            has_free_level=True,
        )
    transition = replace(layout.transition(steps, first, sizes.relaxation), may_pool=False)
    return VaryingTarget(own, layout, EffectPrior.of(layout, units), transition), constants
