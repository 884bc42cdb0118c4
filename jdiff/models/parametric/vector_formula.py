"""A user's own equation for a vector, as the filter takes it."""

from dataclasses import dataclass, replace
from functools import partial

import jax

from jdiff.densities.parameters import required
from jdiff.models.parametric.varying import Supports, changed
from jdiff.models.vector import effects
from jdiff.numerics.arrays import Array
from jdiff.posterior.variation import Changes
from jdiff.sde.closed_form import Function, Parameters
from jdiff.sde.equation import Equation
from jdiff.sde.system import each_state, noise_matrix


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["p", "centre"],
    meta_fields=["equation", "supports", "free_names"],
)
@dataclass(frozen=True, eq=False)
class VectorFormula:
    """A vector's `OwnEquation`. `under` fills in `p`, and the result is the equation of that draw.

    States are `(component, point, block)`.
    """

    equation: Equation
    supports: Supports
    free_names: tuple[str, ...]
    """The parameters that a draw gives."""
    p: dict[str, Array]
    centre: Array
    """The state at which an effect on the slope changes nothing."""

    def under(self, parameters: Parameters) -> "VectorFormula":
        given = dict(zip(self.free_names, required(parameters, *self.free_names), strict=True))
        return replace(self, p=self.p | given)

    def _evaluate(self, function: Function, x: Array, changes: Changes) -> Array:
        return each_state(function, self.p, changed(self.p, changes, self.supports), x)

    def drift(self, x: Array, changes: Changes) -> Array:
        return effects.shifted(self._evaluate(self.equation.drift, x, changes), x, changes, self.centre)

    def noise(self, x: Array, changes: Changes) -> Array:
        return effects.scaled(
            noise_matrix(self._evaluate(self.equation.volatility, x, changes), x), x, changes
        )
