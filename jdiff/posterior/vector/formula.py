"""A user's own equation for a vector, as the filter takes it."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp

from jdiff.densities.parameters import required
from jdiff.diffusion.closed_form import Function, Parameters
from jdiff.diffusion.equation import Equation
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.posterior.parametric.varying import Supports, changed
from jdiff.posterior.variation import Changes
from jdiff.posterior.vector import effects


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["p", "centre"],
    meta_fields=["equation", "supports", "free_names"],
)
@dataclass(frozen=True, eq=False)
class VectorFormula:
    """Both the `OwnEquation` and, once `p` is whole, one draw of it. States are `(component, point, lane)`."""

    equation: Equation
    supports: Supports
    free_names: tuple[str, ...]
    """The parameters that a draw gives."""
    p: dict[str, Array]
    centre: Array
    """Where an effect on the slope changes nothing."""

    def under(self, parameters: Parameters) -> "VectorFormula":
        given = dict(zip(self.free_names, required(parameters, *self.free_names), strict=True))
        return replace(self, p=self.p | given)

    def _evaluate(self, function: Function, x: Array, changes: Changes) -> Array:
        altered = {
            name: jnp.broadcast_to(value, x.shape[-1:])
            for name, value in changed(self.p, changes, self.supports).items()
        }

        def one(v: Array, own: Parameters) -> Array:
            return jnp.asarray(function(v, {**self.p, **own}), x.dtype)

        return jax.vmap(jax.vmap(one, (-1, None), -1), -1, -1)(x, altered)

    def drift(self, x: Array, changes: Changes) -> Array:
        return effects.shifted(self._evaluate(self.equation.drift, x, changes), x, changes, self.centre)

    def noise(self, x: Array, changes: Changes) -> Array:
        found = self._evaluate(self.equation.volatility, x, changes)
        matrix = found if found.ndim == 4 else matrices.from_diagonal(jnp.broadcast_to(found, x.shape))
        return effects.scaled(matrix, x, changes)
