"""The log-likelihood of a series whose equation takes the time, with one rule of `quadrature`, all under `jit`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jdiff.likelihoods.bridge_rule import quadrature
from jdiff.likelihoods.lattice.fine_table import SeriesSteps
from jdiff.numerics.arrays import Array
from jdiff.sde.support import Support

Timed = Callable[[Array, Array], Array]
"""A function of one state and one time."""


def vectorised(function: Timed) -> Timed:
    """The same function on states and times that broadcast against each other."""
    return jnp.vectorize(lambda v, t: jnp.asarray(function(v, t), float).reshape(()))


def log_likelihood(
    rule: quadrature.Rule, drift: Timed, volatility: Timed, support: Support, steps: SeriesSteps, ends: Array
) -> Array:
    """The summed log-densities of the state over the `steps`, which end at the times `ends`."""
    dt = steps.dt
    times = ends - (1 - rule.fractions[:, None, None]) * dt

    def over_steps(function: Timed) -> Callable[[Array], Array]:
        return lambda v: vectorised(function)(v, times)

    u = steps.readings
    span = lax.stop_gradient(jnp.stack([u.min(), u.max()]))
    motion = quadrature.Motion.in_free_coordinate(over_steps(drift), over_steps(volatility), support, span)
    return (
        jnp.sum(quadrature.log_densities(rule, motion, u[:-1], u[1:], dt), where=steps.counts)
        + steps.log_jacobian
    )
