"""The spline diffusion's exact samplers, set up from its marginal approximation."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax.numpy as jnp
import numpy as np

from jdiff.data.observations import Observations
from jdiff.densities.spline.bounds import unit_diffusion
from jdiff.densities.spline.geometry import Geometry, Splines
from jdiff.kernels.bridges import draw_bridges
from jdiff.models.augmented import skeleton, weighted
from jdiff.models.base import PathModel
from jdiff.models.spline.mala import Mala
from jdiff.models.spline.posterior import SplineTarget
from jdiff.models.spline.spectrum import VOLATILITY_MODES
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array
from jdiff.posterior.approximation import Approximation, mode
from jdiff.posterior.curves import Curves
from jdiff.posterior.sampler import Sampler
from jdiff.sde import reflected
from jdiff.sde.field import Field

_NODES = 1024
"""Of the tables behind a draw's bridges: about 20 for each piece of a default spline."""
_NEWTON_STEPS = 4
"""To invert the Lamperti transform. Each doubles the correct digits of a start that is read from the table."""


def sampler(target: SplineTarget, data: Observations, method: str) -> Sampler:
    """The sampler for "exact" or "exact-mala"."""
    # The approximation only shapes the proposals, so the coarsest will do.
    approximation = Approximation.at(target)
    geometry = target.geometry
    observed = tuple(geometry.design(geometry.warp(data.values)).basis[:2])
    if method == "exact":
        return weighted.exact_sampler(target.density, approximation, data, observed)
    problem, is_cut = skeleton.prepare(target.density, approximation, data, observed)
    diffusion = unit_diffusion(geometry.potential, target.splines(mode(approximation.problem.whitening)))
    lower, upper = diffusion.bounds(np.zeros(()), np.zeros(()))
    expected = float(upper - lower) * problem.pieces.length.max()
    count = VOLATILITY_MODES if geometry.riding else geometry.lamperti_basis.size
    # The Poisson mean with room for other draws, and three sd. A buffer that is too short biases nothing.
    capacity = int(1.5 * expected + 3 * expected**0.5 + 3)
    kernel = Mala(target.density, is_cut, capacity, (target.size - count, target.size))
    return replace(skeleton.sampler(approximation, kernel, problem), warmup=1000)


def bridges(
    geometry: Geometry, key: Array, draw: Splines, start: Array, end: Array, *rest: Array
) -> tuple[Array, Array]:
    """Exact bridges in the data's units; see `PathModel`."""
    basis = geometry.lamperti_basis
    pieces = basis.combine(jnp.exp(draw.xi))

    def eta(w: Array) -> list[Array]:
        x, slope = splines.evaluate(basis.breaks, pieces, jnp.append(w, geometry.anchor), (0, 1))
        return [x[:-1] - x[-1], slope[:-1]]

    x = eta(geometry.warp(start))[0]
    y = eta(geometry.warp(end))[0]
    _, walked, done = draw_bridges(key, unit_diffusion(geometry.potential, draw), "bounded", x, y, *rest)
    values = walked.values
    table = jnp.linspace(basis.breaks[0], basis.breaks[-1], _NODES)
    w = jnp.interp(values.ravel(), eta(table)[0], table)
    for _ in range(_NEWTON_STEPS):
        reached, slope = eta(w)
        w = w - (reached - values.ravel()) / slope
    return geometry.warp.inverse(w).reshape(values.shape), done


def reflected_paths(curves: Curves) -> PathModel:
    """What takes the place of exact bridges, for curves with a reflecting end."""
    assert curves.lamperti_field is not None
    low, high = curves.coordinate.free(curves.grid(2))
    walls = np.array(curves.free_walls)
    # An open end is cut off half a range beyond the data.
    first, last = np.where(np.isfinite(walls), walls, [1.5 * low - high / 2, 1.5 * high - low / 2])
    nodes = np.linspace(first, last, _NODES)
    is_wall = bool(np.isfinite(walls[0])), bool(np.isfinite(walls[1]))
    # A spline's warp takes JAX arrays too.
    to_free, to_state = (cast(Callable[[Array], Array], own) for own in curves.coordinate)

    def draw(key: Array, field: Field, start: Array, end: Array, *rest: Array) -> tuple[Array, Array]:
        first, last = (to_free(v.clip(*curves.walls)) for v in (start, end))
        free = reflected.bridges(key, nodes, field, is_wall, first, last, *rest)
        return to_state(free).clip(*curves.walls), jnp.ones(len(start), bool)

    caveat = (
        "This fit has a reflecting end, so its paths are not exact: each is the weighted pick of "
        f"{reflected.CANDIDATES} reflected Brownian bridges. They understate the drift's pull over intervals longer "
        "than a relaxation time."
    )
    return PathModel(Field(*map(np.concatenate, curves.lamperti_field(nodes))), draw, caveat)
