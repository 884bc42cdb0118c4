"""The spline diffusion's exact samplers, set up from its marginal approximation."""

from dataclasses import replace
from typing import Any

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


def sampler(target: SplineTarget, data: Observations, method: str) -> Sampler:
    # The approximation only steers, so the coarsest will do.
    approximation = Approximation.at(target)
    shape = target.geometry
    observed: Any = tuple(shape.design(shape.warp(data.values)).basis[:2])
    if method == "exact":
        return weighted.exact_sampler(approximation, data, observed)
    problem, is_cut = skeleton.prepare(approximation, data, observed)
    diffusion = unit_diffusion(shape.potential, target.splines(mode(approximation.problem.whitening)))
    lower, upper = diffusion.bounds(np.zeros(()), np.zeros(()))
    expected = float(upper - lower) * problem.pieces.length.max()
    count = VOLATILITY_MODES if shape.riding else shape.lamperti_basis.size
    kernel = Mala(
        target.density,
        is_cut,
        int(1.5 * expected + 3 * expected**0.5 + 3),
        (target.size - count, target.size),
    )
    return replace(skeleton.sampler(approximation, kernel, problem), warmup=1000)


def bridges(
    shape: Geometry, key: Array, draw: Splines, start: Array, end: Array, *rest: Array
) -> tuple[Array, Array]:
    """Exact bridges in the data's units; see `PathModel`."""
    basis = shape.lamperti_basis
    pieces = basis.combine(jnp.exp(draw.xi))

    def eta(w: Array) -> list[Array]:
        x, slope = splines.evaluate(basis.breaks, pieces, jnp.append(w, shape.anchor), (0, 1))
        return [x[:-1] - x[-1], slope[:-1]]

    x = eta(shape.warp(start))[0]
    y = eta(shape.warp(end))[0]
    _, walked, done = draw_bridges(key, unit_diffusion(shape.potential, draw), "bounded", x, y, *rest)
    values = walked.values
    table = jnp.linspace(basis.breaks[0], basis.breaks[-1], 1024)
    w = jnp.interp(values.ravel(), eta(table)[0], table)
    for _ in range(4):
        reached, slope = eta(w)
        w = w - (reached - values.ravel()) / slope
    return shape.warp.inverse(w).reshape(values.shape), done


def beside_walls(curves: Curves) -> PathModel:
    """What takes the place of exact bridges, for curves with a reflecting end."""
    assert curves.lamperti_field is not None
    low, high = curves.coordinate.free(curves.grid(2))
    walls = np.array(curves.free_walls)
    first, last = np.where(np.isfinite(walls), walls, [1.5 * low - high / 2, 1.5 * high - low / 2])
    nodes = np.linspace(first, last, 1024)
    is_wall = bool(np.isfinite(walls[0])), bool(np.isfinite(walls[1]))

    def draw(key: Array, field: Field, start: Array, end: Array, *rest: Array) -> tuple[Array, Array]:
        first, last = (curves.coordinate.free(v.clip(*curves.walls)) for v in (start, end))
        free = reflected.bridges(key, nodes, field, is_wall, first, last, *rest)
        return curves.coordinate.state(free).clip(*curves.walls), jnp.ones(len(start), bool)

    caveat = (
        "This fit has a reflecting end, so its paths are not exact: each is the weighted pick of "
        f"{reflected.CANDIDATES} reflected Brownian bridges. They understate the drift's pull over intervals longer "
        "than a relaxation time."
    )
    return PathModel(Field(*map(np.concatenate, curves.lamperti_field(nodes))), draw, caveat)
