"""A model's posterior as pure functions, to hand to another sampler."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, PyTree
from jdiff.sde.closed_form import Parameters


class NamedPosterior(Hashable, Protocol):
    """The pure functions of one model's posterior. The data are in `arrays`, so equal instances share a program."""

    def log_density(self, arrays: PyTree, position: Array) -> Array: ...
    def constrain(self, arrays: PyTree, position: Array) -> dict[str, Array]: ...
    def log_prior(self, arrays: PyTree, parameters: Parameters) -> Array: ...
    def log_likelihood(self, arrays: PyTree, parameters: Parameters) -> Array: ...
    def unconstrain(self, arrays: PyTree, parameters: Parameters) -> Array: ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Method:
    posterior: NamedPosterior
    name: str


def _call(method: _Method, arrays: PyTree, argument: Any) -> Any:
    if isinstance(argument, Mapping):
        # A value may be a labelled array, as those of `Fit.posterior` are.
        argument = {name: jnp.asarray(getattr(value, "values", value)) for name, value in argument.items()}
    elif method.name in ("log_density", "constrain"):
        argument = jnp.asarray(argument)
    return getattr(method.posterior, method.name)(jax.device_put(arrays), argument)


def _not_given(_: Parameters) -> Array:
    raise ModelError("This LogDensity has no named parameters. Get one from model.log_density(data).")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LogDensity:
    """A log-posterior as pure functions, for `jit`, `grad`, `vmap` and any sampler. `model.log_density` makes one.

    Called on a flat vector `(size,)` of unconstrained coordinates, it gives the log-posterior there up to a constant,
    with the Jacobian of `constrain`. It is a pytree that holds the data, so it can be an argument of a compiled
    function. `parameters` below is a dict with the names, and the shapes of one draw, of `Fit.posterior`.

    Attributes:
        initial_position: a vector of high density, `(size,)`.
        constrain: from a vector to `parameters`.
        log_prior: from `parameters` to their log-density, up to a constant. It includes that of any hidden path.
        log_likelihood: from `parameters` to the log-density of the data, in the data's units.
        unconstrain: from `parameters` to the vector.

    Example:
        >>> density = jdiff.TimeVaryingVolatility(bins=4, alpha=20.0).log_density(series)
        >>> parameters = density.constrain(density.initial_position)
        >>> parameters["theta"].shape
        (4,)
        >>> tempered = jax.jit(lambda density, p: density.log_prior(p) + 0.5 * density.log_likelihood(p))
        >>> tempered(density, parameters).shape
        ()
    """

    _function: Callable[[Array], Array]
    initial_position: np.ndarray
    constrain: Callable[[Array], dict[str, Array]]
    log_prior: Callable[[Parameters], Array] = _not_given
    log_likelihood: Callable[[Parameters], Array] = _not_given
    unconstrain: Callable[[Parameters], Array] = _not_given

    def __call__(self, position: Array) -> Array:
        return self._function(position)

    @classmethod
    def of(cls, posterior: NamedPosterior, arrays: PyTree, initial_position: np.ndarray) -> "LogDensity":
        """The functions of `posterior`, bound to the data in `arrays`."""
        function, *others = (
            Partial(_call, _Method(posterior, name), arrays)
            for name in ("log_density", "constrain", "log_prior", "log_likelihood", "unconstrain")
        )
        return cls(function, initial_position, *others)
