"""A model's own equation together with the effects on it, as a compiled program takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax

from jdiff.likelihoods.bridge_rule.quadrature import Motion
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.numerics.lagrange import linear
from jdiff.posterior.variation import FACTOR, Changes, Effect, Setting
from jdiff.sde.closed_form import Parameters
from jdiff.sde.support import Support
from jdiff.sde.system import LOG_FACTOR


class Changeable(Protocol):
    """One draw of a model's own equation, in a coordinate `x` of its choice. It is a pytree."""

    def motion(self, changes: Changes) -> Motion:
        """Under changes that each have the shape `(time, 1, step)`."""

    def place(self, u: Array) -> tuple[Array, Array]:
        """`x` of the model's free coordinate, and its derivative."""

    def free(self, x: Array) -> Array:
        """The inverse of `place`."""

    @property
    def support(self) -> Support:
        """If it has an end, `x` is its free coordinate."""

    @property
    def bends(self) -> bool:
        """Whether `x` is anything but the value in the data's units."""

    @property
    def has_even_noise(self) -> bool:
        """Whether the noise is the same at every `x`."""

    @property
    def jumps_in_x(self) -> bool:
        """Whether jumps add to `x`. If not, they add to the value."""

    def reading(self, x: Array) -> tuple[Array, Array]:
        """The value at `x`, in the data's units, and the derivative of `x` in it."""

    def jumped(self, x: Array, size: Array) -> Array:
        """Where a jump leads that adds `size` to the free coordinate of the model's support."""

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        """Where a short step of length `h` with the normal `z` ends: at `moved`, unless `x` is near an end."""


class OwnEquation(Protocol):
    """A model's own equation, before its parameters are known. It is a pytree."""

    def under(self, parameters: Parameters) -> Any:
        """One draw's: a `Changeable`. A vector's has a `drift` and a `noise` instead, as in a `System`."""


@runtime_checkable
class RescalableEquation(OwnEquation, Protocol):
    """That of a model whose prior is on the variance of a whole step, which latent terms then take shares of."""

    def rescaled(self, parameters: Parameters, variance: ArrayLike, drift: ArrayLike) -> Parameters:
        """The parameters of the same equation with its variance and its drift multiplied by these factors."""


@partial(jax.tree_util.register_dataclass, data_fields=["own", "values"], meta_fields=["targets"])
@dataclass(frozen=True, eq=False)
class Varied:
    """The `Dynamics` of one draw."""

    own: Any
    """What `OwnEquation.under` returns."""
    values: tuple[Array, ...]
    """Of each effect at its nodes: `(node, target)`."""
    targets: tuple[tuple[str, ...], ...]

    def place(self, u: Array) -> tuple[Array, Array]:
        return self.own.place(u)

    def motion(self, setting: Setting) -> Motion:
        return self.own.motion(self.changes(setting))

    def motion_under(self, changes: Changes) -> Motion:
        """The same for `changes` that are known, among which may be a hidden factor."""
        return self.own.motion(_with_factor(changes))

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        """As in `Changeable`, for one path."""
        own = {name: change.reshape(1, 1, 1) for name, change in _with_factor(changes).items()}
        return self.own.kept_inside(own, x[None], h, z, moved[None])[0]

    def changes(self, setting: Setting) -> Changes:
        changes = dict(setting.inputs)
        for values, places, targets in zip(self.values, setting.places, self.targets, strict=True):
            for target, column in zip(targets, values.T, strict=True):
                found = column[places] if places.dtype.kind == "i" else linear(column, places)
                changes[target] = changes.get(target, 0.0) + found
        return {name: change[:, None] for name, change in changes.items()}


def _with_factor(changes: Changes) -> Changes:
    if LOG_FACTOR not in changes:
        return changes
    return {**changes, FACTOR: changes.get(FACTOR, 0.0) + changes[LOG_FACTOR]}


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Names:
    variables: tuple[str, ...]
    targets: tuple[tuple[str, ...], ...]


class VaryingEquation(NamedTuple):
    """From a draw of the posterior's variables to its `Dynamics`."""

    own: OwnEquation
    tables: tuple[Array | None, ...]
    names: _Names

    @classmethod
    def of(cls, own: OwnEquation, effects: Sequence[Effect]) -> "VaryingEquation":
        names = _Names(
            tuple(effect.variable for effect in effects), tuple(effect.targets for effect in effects)
        )
        return cls(own, tuple(effect.table for effect in effects), names)

    def under(self, parameters: Parameters) -> Varied:
        values = tuple(
            parameters[name] if table is None else table @ parameters[name]
            for name, table in zip(self.names.variables, self.tables, strict=True)
        )
        return Varied(self.own.under(parameters), values, self.names.targets)
