"""What the filter and the simulator need of an equation, for a vector and for one column with a memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jdiff.diffusion.closed_form import Parameters
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.transitions.moments.propagation import Linear, Normal, at_sigma_points
from jdiff.transitions.rough import moments

Changes = Mapping[str, Array]
"""Whatever the equation depends on besides the state, each `(lane,)`."""

WINDOW = "the window"
"""Its entry among the changes."""
HIDDEN_FACTOR = "the hidden factor"
"""The entry of the logarithm of a factor on every noise."""
_NARROWEST = 1e-3
_POINTS = 5
"""Sigma points of one column. With fewer, wiggles of a spline pass for a slope."""


class Extent(NamedTuple):
    """Roughly where each component of the state lies."""

    centre: Array
    size: Array
    start_sd: Array = None
    """About the centre, of what a trajectory's first reading lacks. By default it is the size."""


class System(Protocol):
    """States are `(component, point, lane)`."""

    @property
    def observed(self) -> tuple[int, ...]:
        """The components that readings hold."""

    @property
    def extent(self) -> Extent: ...

    def drift(self, x: Array, changes: Changes) -> Array: ...

    def noise(self, x: Array, changes: Changes) -> Array:
        """`(component, shock, point, lane)`. The last two axes may be of length one."""

    def linearised(self, law: Normal, changes: Changes) -> Linear: ...

    def place(self, u: Array) -> tuple[Array, Array]:
        """Readings `(column, ...)` in the state's own coordinate, and its derivative."""

    def start(self, value: Array, doubt: Array, is_seen: Array) -> Normal:
        """The law of a trajectory's first state, given a reading with the variance `doubt`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """How an equation becomes a `System`."""

    observed: tuple[int, ...] | None = None
    """None for an equation of one column."""
    averages: bool = False

    def system(self, dynamics: Any, p: Parameters, extent: Extent) -> System:
        """`dynamics` are one draw's, and `p` holds the parameters of the terms."""
        if self.observed is None:
            return OneColumn(dynamics, p, self.averages, extent)
        return Vector(dynamics.own, self.observed, extent)


def each_state(function: Callable[..., Array], p: Parameters, changes: Changes, x: Array) -> Array:
    """A user's `function(v, p)` at states `(component, point, lane)`, with each lane's `changes` in `p`."""

    def one(v: Array, own: Changes) -> Array:
        return jnp.asarray(function(v, {**p, **own}), x.dtype)

    lanes = {name: jnp.broadcast_to(change, x.shape[-1:]) for name, change in changes.items()}
    return jax.vmap(jax.vmap(one, (-1, None), -1), -1, -1)(x, lanes)


def noise_matrix(volatility: Array, x: Array) -> Array:
    """From what `each_state` gives of a volatility, which may be a number, a diagonal or a matrix."""
    return (
        volatility if volatility.ndim == 4 else matrices.from_diagonal(jnp.broadcast_to(volatility, x.shape))
    )


@dataclass(frozen=True)
class Vector:
    """The `System` of an `equation` that has its own `drift` and `noise`."""

    equation: Any
    observed: tuple[int, ...]
    extent: Extent

    def drift(self, x: Array, changes: Changes) -> Array:
        return self.equation.drift(x, changes)

    def noise(self, x: Array, changes: Changes) -> Array:
        return self.equation.noise(x, changes)

    def linearised(self, law: Normal, changes: Changes) -> Linear:
        return at_sigma_points(
            lambda x: self.drift(x, changes), lambda x: self.noise(x, changes), law, self.extent.size
        )

    def place(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.ones_like(u)

    def start(self, value: Array, doubt: Array, is_seen: Array) -> Normal:
        centre, size, sd = self.extent
        lanes = jnp.ones_like(value[0])
        means = list(centre[:, None] * lanes)
        variances = list((size if sd is None else sd)[:, None] ** 2 * lanes)
        for column, component in enumerate(self.observed):
            means[component] = jnp.where(is_seen[column], value[column], means[component])
            variances[component] = jnp.where(is_seen[column], doubt[column], variances[component])
        return Normal(jnp.stack(means), matrices.from_diagonal(jnp.stack(variances)))


@dataclass(frozen=True)
class OneColumn:
    """The `System` of a scalar equation, in its own coordinate `x`.

    With a memory the state also has a standardised force, and the partner that it turns into. If it `averages`, its
    last component is the integral of `x` since the window opened, over the window's length.
    """

    equation: Any
    """It has a `motion_under` changes, and can `place` the model's free coordinate."""
    p: Parameters
    averages: bool
    given: Extent
    """In the free coordinate. The second `size` is its derivative in the data's units at the centre, and the third
    the standard deviation of the state about a window's mean."""

    @property
    def has_memory(self) -> bool:
        return "memory_time" in self.p

    @property
    def observed(self) -> tuple[int, ...]:
        return (self.averages * (1 + 2 * self.has_memory),)

    @property
    def extent(self) -> Extent:
        centre, slope = self.place(self.given.centre[:1])
        size = slope * self.given.size[0]
        return Extent(
            self._state(centre, 0 * size, centre)[:, 0], self._state(size, 1 + 0 * size, size)[:, 0]
        )

    def _state(self, x: Array, force: Array, mean: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(x, *[force] * (2 * self.has_memory), *[mean] * self.averages))

    def _motion(self, changes: Changes) -> Any:
        own = {name: change[None, None] for name, change in changes.items()}
        return self.equation.motion_under(own, own.get(HIDDEN_FACTOR))

    def _coupling(self, changes: Changes, lanes: Array) -> Array:
        """The slope of the drift, but for that of `x` on itself."""
        size = 1 + 2 * self.has_memory + self.averages
        entries = {(size - 1, 0): 1 / changes[WINDOW]} if self.averages else {}
        if self.has_memory:
            fading = 1 / self.p["memory_time"]
            turning = self.p["memory_angle"] * fading
            push = self.p["memory_sd"] * self.given.size[1] * self.place(self.given.centre[:1])[1]
            entries |= {(0, 1): push, (1, 1): -fading, (1, 2): turning, (2, 1): -turning, (2, 2): -fading}
        return jnp.array([[entries.get((i, j), 0.0) * lanes for j in range(size)] for i in range(size)])

    def _noises(self, own: Array, changes: Changes) -> Array:
        force = (2 / self.p["memory_time"]) ** 0.5 if self.has_memory else 0.0
        return self._state(own, force * jnp.exp(changes.get(HIDDEN_FACTOR, 0.0)), 0.0)

    def drift(self, x: Array, changes: Changes) -> Array:
        own = jnp.broadcast_to(self._motion(changes).drift(x[:1]), x[:1].shape)[0]
        return matrices.times(self._coupling(changes, jnp.ones_like(x[0, :1])), x) + self._state(
            own, 0.0, 0.0
        )

    def noise(self, x: Array, changes: Changes) -> Array:
        own = jnp.broadcast_to(self._motion(changes).noise(x[:1]), x[:1].shape)[0]
        return matrices.from_diagonal(self._noises(own, changes))[:, : len(x) - self.averages]

    def linearised(self, law: Normal, changes: Changes) -> Linear:
        spread = jnp.sqrt(law.covariance[0, 0] + (_NARROWEST * self.extent.size[0]) ** 2)
        own = moments.local(self._motion(changes), law.mean[0], spread, _POINTS)[0]
        coupling = self._coupling(changes, jnp.ones_like(spread))
        return Linear(
            matrices.times(coupling, law.mean) + self._state(own.drift, 0.0, 0.0),
            coupling + matrices.from_diagonal(self._state(own.slope, 0.0, 0.0)),
            matrices.from_diagonal(self._noises(jnp.sqrt(own.variance), changes) ** 2),
        )

    def place(self, u: Array) -> tuple[Array, Array]:
        return self.equation.place(u)

    def start(self, value: Array, doubt: Array, is_seen: Array) -> Normal:
        centre, size = (part[0] for part in self.extent[:2])
        mean = jnp.where(is_seen[0], value[0], centre)
        variance = jnp.where(is_seen[0], doubt[0], size**2)
        within = self.averages * (size * self.given.size[2] / self.given.size[0]) ** 2
        level = self._state(jnp.ones_like(mean), 0.0, 1.0)
        own = matrices.from_diagonal(self._state(within + 0 * mean, 1.0, 0.0))
        return Normal(mean * level, variance * matrices.outer(level, level) + own)
