"""The joint density of observations and an exact skeleton, which has no integral left in it.

With `x` the observations on the Lamperti axis, `U` an upper bound on `G`, and `T` the total time, its logarithm is

    sum_i [log x'(v_i) + A(x_i) - A(x_i-1) + log N(x_i - x_i-1; dt_i)] + (1 - U) T + sum_j log(U - G(X_j)),

where `X_j` is the path at the skeleton's points. The measure of reference is Brownian bridges that are seen at the
times of a Poisson process of unit rate. Its mean under that measure is the likelihood.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.data.checks import require_transitions
from jdiff.errors import DataError, ModelError
from jdiff.io.coerce import as_one_column
from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Lamperti, Parameters, each
from jdiff.sde.pieces import LampertiView, Skeleton


def at_observations(view: LampertiView, precision: Array, linked: Array | bool) -> Array:
    """The terms that the observations alone decide, less a constant. `precision` is `1 / dt` of each interval."""
    rise = jnp.diff(view.diffusion.potential(view.x))
    steps = view.log_slope[1:] + rise - precision * jnp.diff(view.x) ** 2 / 2
    return jnp.sum(jnp.where(linked, steps, 0.0))


def at_points(view: LampertiView, duration: Array, skeleton: Skeleton) -> Array:
    """The terms of the skeleton, less a constant. `duration` is the total time."""
    start = view.x[skeleton.interval]
    path = start + skeleton.share * (view.x[skeleton.interval + 1] - start) + skeleton.offset
    upper = view.diffusion.bounds(jnp.asarray(-np.inf), jnp.asarray(np.inf))[1]
    clearance = jnp.where(skeleton.present, upper - view.diffusion.killing(path), 1.0)
    return jnp.log(clearance).sum() - upper * duration


def joint(view: LampertiView, dt: Array, skeleton: Skeleton | None) -> Array:
    """The whole log-density of this module's formula, for one trajectory."""
    if skeleton is None:
        raise ModelError(
            "The data hold no skeleton. Draw one by jdiff.kernels.exact_bridge, and pass data.given(it)."
        )
    constant = dt.sum() - jnp.log(2 * np.pi * dt).sum() / 2
    return at_observations(view, 1 / dt, True) + at_points(view, dt.sum(), skeleton) + constant


def one_trajectory(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values of a series, and the intervals between them."""
    series = as_one_column(data)
    require_transitions(series, 1)
    if not series.linked.all():
        raise DataError(
            "The data have several trajectories. Prepare each by itself, and add their log-densities."
        )
    return series.values, np.diff(series.times)


@partial(jax.tree_util.register_dataclass, data_fields=["values", "dt", "skeleton"], meta_fields=["lamperti"])
@dataclass(frozen=True, eq=False)
class SkeletonData:
    """What `skeleton_data` returns."""

    lamperti: Lamperti
    values: Array
    dt: Array
    skeleton: Skeleton | None = None

    def view(self, parameters: Parameters) -> LampertiView:
        """The observations `x` and the `diffusion` on the Lamperti axis, as the kernels take them."""
        values = jnp.asarray(self.values, float)
        x, slope = jax.jvp(
            partial(each, self.lamperti.transform, parameters), (values,), (jnp.ones_like(values),)
        )
        return LampertiView(x, jnp.log(slope), self.lamperti.at(parameters))

    def given(self, skeleton: Skeleton) -> "SkeletonData":
        """The same data with this skeleton."""
        return replace(self, skeleton=skeleton)


def skeleton_data(data: Any, lamperti: Lamperti) -> SkeletonData:
    """Prepare one trajectory for `skeleton_joint`.

    Args:
        data: `n + 1` observations, as `jdiff.fit` takes them.
        lamperti: the closed forms of a diffusion on the real line whose `G` is bounded.

    Returns:
        A pytree with the intervals `dt` `(n,)`. Its `view(parameters)` has the `x` `(n + 1,)` and the `diffusion`
        that the kernels take, and `given(skeleton)` adds a skeleton that one of them has drawn.

    Example:
        >>> data = jdiff.densities.skeleton_data(series, jdiff.catalog.sine().lamperti)
        >>> data.view({"phase": 3.0, "sigma": 1.0}).x.shape
        (201,)
    """
    if not isinstance(lamperti, Lamperti):
        raise ModelError("lamperti must be a jdiff.Lamperti, such as jdiff.catalog.sine().lamperti.")
    return SkeletonData(lamperti, *one_trajectory(data))


def skeleton_joint(parameters: Parameters, data: SkeletonData) -> Array:
    """The exact log-density of the observations and a skeleton of the path between them (Beskos et al., 2006).

    Alternate a sampler of this, times a prior, with `jdiff.kernels.exact_bridge`, and the parameters have their
    posterior with no discretisation error.

    Args:
        parameters: the dict that the functions of the `Lamperti` take.
        data: from `skeleton_data`, and `given` a skeleton.

    Returns:
        A scalar. The measure of reference is free of the parameters: Brownian bridges, at Poisson times of unit rate.

    Example:
        >>> data = jdiff.densities.skeleton_data(series, jdiff.catalog.sine().lamperti)
        >>> p = {"phase": 3.0, "sigma": 1.0}
        >>> kernel = jdiff.kernels.exact_bridge(data.view(p).diffusion, data.view(p).x, data.dt, capacity=8)
        >>> skeleton = jax.jit(kernel.init)(None, jax.random.key(0)).position.skeleton
        >>> sorted(jax.jit(jax.grad(jdiff.densities.skeleton_joint))(p, data.given(skeleton)))
        ['phase', 'sigma']
    """
    return joint(data.view(parameters), data.dt, data.skeleton)
