"""A model's own equation together with the effects on it, as a compiled program takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import linear
from jdiff.posterior.variation import FACTOR, Changes, Effect, Setting
from jdiff.transitions.bridged import Motion


class Changeable(Protocol):
    """One draw of a model's own equation, in a coordinate `x` of its choice. It is a pytree."""

    def motion(self, changes: Changes) -> Motion:
        """Under changes that each have the shape `(time, 1, step)`."""

    def place(self, u: Array) -> tuple[Array, Array]:
        """`x` of the model's free coordinate, and its derivative."""

    def free(self, x: Array) -> Array:
        """The inverse of `place`."""

    def reading(self, x: Array) -> tuple[Array, Array]:
        """The state at `x` in the coordinate that noise adds to, less any constant, and the derivative of `x` in it.

        If the parameters have no say in `x`, that coordinate may be `x` itself.
        """

    def jumped(self, x: Array, size: Array) -> Array:
        """Where a jump leads that adds `size` to the free coordinate of the model's support."""

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        """Where a short step of length `h` with the normal `z` ends: at `moved`, unless `x` is near an end."""


class OwnEquation(Protocol):
    """A pytree that makes those."""

    def under(self, parameters: Parameters) -> Any:
        """A `Changeable`. That of a vector has a `drift` and a `noise` instead, as in a `System`."""


@partial(jax.tree_util.register_dataclass, data_fields=["own", "values"], meta_fields=["targets"])
@dataclass(frozen=True, eq=False)
class Varied:
    """The `Dynamics` of one draw."""

    own: Any
    """A `Changeable`."""
    values: tuple[Array, ...]
    """Of each effect at its nodes: `(node, target)`."""
    targets: tuple[tuple[str, ...], ...]

    def place(self, u: Array) -> tuple[Array, Array]:
        return self.own.place(u)

    def motion(self, setting: Setting, log_factor: Array | None = None) -> Motion:
        return self.own.motion(self.changes(setting, log_factor))

    def motion_under(self, changes: Changes, log_factor: Array | None) -> Motion:
        """The same for `changes` that are known, with a hidden factor for each step."""
        extra = {} if log_factor is None else {FACTOR: changes.get(FACTOR, 0.0) + log_factor}
        return self.own.motion({**changes, **extra})

    def changes(self, setting: Setting, log_factor: Array | None = None) -> Changes:
        """`log_factor` is that of a hidden factor on the volatility, one number for all steps."""
        changes = dict(setting.inputs)
        if log_factor is not None:
            changes[FACTOR] = log_factor.reshape(1, 1)
        for values, places, targets in zip(self.values, setting.places, self.targets, strict=True):
            for target, column in zip(targets, values.T, strict=True):
                found = column[places] if places.dtype.kind == "i" else linear(column, places)
                changes[target] = changes.get(target, 0.0) + found
        return {name: change[:, None] for name, change in changes.items()}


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
