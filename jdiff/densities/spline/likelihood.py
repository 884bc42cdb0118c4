"""The spline diffusion's likelihood: with the path integrated out, or joint with an exact skeleton."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jdiff.densities import skeleton as skeletons
from jdiff.densities.parameters import required
from jdiff.densities.spline import published
from jdiff.densities.spline.bounds import unit_diffusion
from jdiff.densities.spline.geometry import Design, Potential, Splines
from jdiff.densities.spline.published import Published, RoughnessPrior
from jdiff.errors import ModelError
from jdiff.likelihoods.lattice import summed
from jdiff.likelihoods.lattice.pooled import Lattices
from jdiff.likelihoods.protocol import PreparedSteps
from jdiff.likelihoods.resolution import RESOLUTIONS
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Parameters
from jdiff.sde.pieces import LampertiView, Skeleton

_LEAST_NODES = 24
"""A guard against a grid too coarse to mean anything. It is under half of the coarsest that `jdiff.fit` uses."""


class MarginalData(Protocol):
    """What `spline_marginal` uses of its data."""

    @property
    def potential(self) -> Potential: ...
    @property
    def likelihood(self) -> PreparedSteps: ...
    @property
    def design(self) -> Design:
        """At the points where `likelihood` needs the diffusion."""


class SplineData(NamedTuple):
    """What `spline_data` returns."""

    potential: Potential
    likelihood: PreparedSteps
    design: Design
    observed: tuple[Array, Array]
    """The basis of the Lamperti transform, and of its slope, at the observations."""
    dt: Array
    prior: Published
    initial: dict[str, Array]
    """The parameters of a Brownian motion with about the data's volatility."""
    skeleton: Skeleton | None = None

    def view(self, parameters: Parameters) -> LampertiView:
        """The observations `x` and the `diffusion` on the Lamperti axis, as the kernels take them."""
        return lamperti_view(self.potential, self.observed, coefficients_of(parameters))

    def given(self, skeleton: Skeleton) -> "SplineData":
        """The same data with this skeleton."""
        return self._replace(skeleton=skeleton)


def coefficients_of(parameters: Parameters) -> Splines:
    return Splines(*required(parameters, *Splines._fields))


def lamperti_view(
    potential: Potential, observed: tuple[Array, Array], coefficients: Splines, even: bool = False
) -> LampertiView:
    """`observed` is as in `SplineData`. `even` says that the potential's knots are evenly spaced."""
    x, slope = (jnp.exp(coefficients.xi) @ basis for basis in observed)
    return LampertiView(x, jnp.log(slope), unit_diffusion(potential, coefficients, even))


def spline_data(
    data: Any,
    *,
    potential_knots: Sequence[float] | None = None,
    lamperti_knots: Sequence[float] | None = None,
    potential_degree: int = 4,
    lamperti_degree: int = 3,
    anchor: float | None = None,
    prior: RoughnessPrior | None = None,
    pilot: Parameters | None = None,
    nodes: int = 88,
) -> SplineData:
    """Prepare one trajectory for the densities of the spline diffusion (Jenkins, Pollock and Roberts, 2023).

    The Lamperti transform is `eta(v) = sum_k exp(xi_k) I_k(v)`, less its value at `anchor`, with I-splines `I_k`.
    `X = eta(V)` obeys `dX = A'(X) dt + dW`, with the potential `A(x) = sum_k theta_k B_k(x)` in B-splines `B_k`.

    Args:
        data: `n + 1` observations, as `jdiff.fit` takes them.
        potential_knots, lamperti_knots, potential_degree, lamperti_degree, anchor, prior: as for
            `jdiff.SplineDiffusion`. What is left out is filled in from the data.
        pilot: parameters whose volatility the grid of `spline_marginal` is laid to suit. By default it is constant.
        nodes: of that grid. To measure its error, compare with twice as many.

    Returns:
        A pytree. Its `initial` is a dict of `theta` and `xi` to start from, and `dt` `(n,)` the intervals. Its
        `view(parameters)` has the `x` `(n + 1,)` and the `diffusion` that the kernels take, and `given(skeleton)`
        adds a skeleton that one of them has drawn.

    Example:
        >>> data = jdiff.densities.spline_data(series)
        >>> data.initial["theta"].shape, data.initial["xi"].shape
        ((18,), (17,))
    """
    if nodes < _LEAST_NODES:
        raise ModelError(f"nodes must be at least {_LEAST_NODES}, not {nodes}.")
    values, dt = skeletons.one_trajectory(data)
    steps = Transitions(values[:-1], values[1:], dt)
    shape = published.geometry(
        steps,
        published.checked_spline("potential", potential_knots, potential_degree),
        published.checked_spline("lamperti", lamperti_knots, lamperti_degree),
        anchor,
    )
    penalty = published.build(shape, prior, steps)
    initial = Splines(np.zeros(shape.potential.basis.size), penalty.xi_offset)
    laid_for = initial if pilot is None else initial._replace(xi=np.asarray(required(pilot, "xi")[0], float))
    resolution = RESOLUTIONS[2]._replace(nodes=nodes)
    likelihood = Lattices((summed.build(steps, lambda v: shape.field(laid_for, v), resolution),))
    level, slope, _ = shape.design(values).basis
    design = shape.design(likelihood.points)
    return SplineData(shape.potential, likelihood, design, (level, slope), dt, penalty, initial._asdict())


def spline_marginal(parameters: Parameters, data: MarginalData) -> Array:
    """The spline diffusion's log-likelihood, with the path between observations integrated out on a grid.

    It is `spline_joint` without the skeleton. Its cost does not depend on the number of observations.

    Args:
        parameters: `theta` and `xi`, in the shapes of `data.initial`.
        data: from `spline_data`.

    Returns:
        A scalar: the log-density of the observations after the first.

    Example:
        >>> data = jdiff.densities.spline_data(series)
        >>> jax.jit(jax.grad(jdiff.densities.spline_marginal))(data.initial, data)["theta"].shape
        (18,)
    """
    return data.likelihood.log_likelihood(data.design.equation(data.potential, coefficients_of(parameters)))


def spline_joint(parameters: Parameters, data: SplineData) -> Array:
    """The exact log-density of the observations and a skeleton of the path, under the spline diffusion.

    With `spline_roughness` added it is the paper's (21), with each `r` in the exponent multiplied by the length of
    its interval. The measure of reference is that of `skeleton_joint`.

    Args:
        parameters: `theta` and `xi`, in the shapes of `data.initial`.
        data: from `spline_data`, and `given` a skeleton.

    Returns:
        A scalar.

    Example:
        >>> data = jdiff.densities.spline_data(series)
        >>> @jax.jit
        ... def joint(p, key):
        ...     seen = data.view(p)
        ...     bridges = jdiff.kernels.exact_bridge(seen.diffusion, seen.x, data.dt, capacity=8).init(None, key)
        ...     return jdiff.densities.spline_joint(p, data.given(bridges.position.skeleton))
        >>> bool(jnp.isfinite(joint(data.initial, jax.random.key(0))))
        True
    """
    return skeletons.joint(data.view(parameters), data.dt, data.skeleton)


def spline_roughness(parameters: Parameters, data: SplineData) -> Array:
    """The log-density of `theta` and `xi` under the paper's prior (16), up to a constant. See `jdiff.RoughnessPrior`.

    Args:
        parameters: `theta` and `xi`, in the shapes of `data.initial`.
        data: from `spline_data`, which took the prior's weights.

    Returns:
        A scalar.

    Example:
        >>> data = jdiff.densities.spline_data(series, prior=jdiff.RoughnessPrior())
        >>> bool(np.isfinite(jdiff.densities.spline_roughness(data.initial, data)))
        True
    """
    coefficients = coefficients_of(parameters)
    return data.prior.log_prior(data.potential, data.prior.coefficients(coefficients), coefficients)
