"""An SDE with all of its components, hidden or not, as the filter and the simulator take it.

States are `(component, point, lane)`. A lane is a stretch of a series, or one path.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.process import Process
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored

Changes = Mapping[str, Array]
"""Whatever the equation depends on besides the state, each `(lane,)`."""
WINDOW = "the window"
"""Among the changes, the length of the window that a reading is the mean over."""
LOG_FACTOR = "the hidden factor"
"""Among them, the logarithm of a factor on every noise."""
_NARROWEST = 1e-3
"""The least distance of sigma points, in sizes of each component. A slope is a difference over it."""


class Normal(NamedTuple):
    """`(component, ...)` and `(component, component, ...)`."""

    mean: Array
    covariance: Array


class Linear(NamedTuple):
    """An equation near a place."""

    drift: Array
    slope: Array
    covariance: Array
    """Per unit of time."""

    @property
    def rate(self) -> Array:
        """About the size of the slope's largest eigenvalue. It is free of the components' units."""
        loops = self.slope * self.slope.swapaxes(0, 1)
        return jnp.sqrt(jnp.sqrt(jnp.sum(loops**2, (0, 1)) + jnp.finfo(loops.dtype).tiny))

    def moved(self, shift: Array) -> "Linear":
        """The same equation, seen from so far away."""
        return self._replace(drift=self.drift + matrices.times(self.slope, shift))


class Extent(NamedTuple):
    """Roughly where each component of the equation lies. One column's is in the model's free coordinate."""

    centre: Array
    size: Array
    stretch: Array = 1.0
    """For one column, the derivative of that coordinate in the data's units, at the centre."""
    start_sd: Array = None
    """About the centre, of what a trajectory's first reading lacks. By default it is the size."""


class System(Protocol):
    @property
    def observed(self) -> tuple[int, ...]:
        """The components that readings hold."""

    def drift(self, x: Array, changes: Changes) -> Array: ...

    def noise(self, x: Array, changes: Changes) -> Array:
        """`(component, shock, point, lane)`. The last two axes may be of length one."""

    def at(self, x: Array, changes: Changes) -> Linear:
        """At states `(component, lane)`, where the slope may be left at zero if it is expensive."""

    def linearised(self, law: Normal, changes: Changes) -> Linear:
        """The regression of the drift on the state under `law`, and the mean covariance, by sigma points."""

    def start(self, value: Array, variance: Array, is_seen: Array, changes: Changes) -> Normal:
        """The law of a trajectory's first state, given readings `(column, lane)` with errors of that `variance`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """How an equation becomes a `System`."""

    observed: tuple[int, ...] | None = None
    """None for an equation of one column."""
    averages: bool = False

    def system(self, dynamics: Any, process: Process, extent: Extent) -> "OneColumn | Vector":
        """`dynamics` are those of one draw."""
        if self.observed is None:
            return OneColumn.of(dynamics, process, self.averages, extent)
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

    def at(self, x: Array, changes: Changes) -> Linear:
        zero = jnp.zeros((len(x), *x.shape), x.dtype)
        covariance = matrices.square(stored(self.noise(x[:, None], changes)))[:, :, 0]
        return Linear(self.drift(x[:, None], changes)[:, 0], zero, zero + covariance)

    def linearised(self, law: Normal, changes: Changes) -> Linear:
        size = len(law.mean)
        floor = matrices.from_diagonal((_NARROWEST * self.extent.size[:, None]) ** 2)
        reach = stored(size**0.5 * matrices.cholesky(law.covariance + floor))
        points = stored(law.mean[:, None] + jnp.concatenate([reach, -reach], axis=1))
        drifts, noises = stored((self.drift(points, changes), self.noise(points, changes)))
        squares = matrices.square(noises)
        return Linear(
            drifts.mean(1),
            matrices.over((drifts[:, :size] - drifts[:, size:]) / 2, reach),
            squares.mean(2) + jnp.zeros_like(law.covariance),
        )

    def start(self, value: Array, variance: Array, is_seen: Array, changes: Changes) -> Normal:
        centre, size, _, sd = self.extent
        lanes = jnp.ones_like(value[0])
        means = list(centre[:, None] * lanes)
        variances = list((size if sd is None else sd)[:, None] ** 2 * lanes)
        for column, component in enumerate(self.observed):
            means[component] = jnp.where(is_seen[column], value[column], means[component])
            variances[component] = jnp.where(is_seen[column], variance[column], variances[component])
        return Normal(jnp.stack(means), matrices.from_diagonal(jnp.stack(variances)))


@dataclass(frozen=True)
class OneColumn:
    """The `System` of a scalar equation, in its own coordinate `x`.

    The components of any forces follow `x`. If it `averages`, the last is the integral of `x` since the window
    opened, over the window's length.
    """

    dynamics: Any
    """It has a `motion_under` changes, and its `own` is a `Changeable`."""
    averages: bool
    centre: Array
    size: Array
    """These two are in `x`."""
    coupling: Array
    """The slope of the drift in the forces' components."""
    force_noise: Array
    """Of every component, which is zero but for the forces'."""

    @classmethod
    def of(cls, dynamics: Any, process: Process, averages: bool, extent: Extent) -> "OneColumn":
        (centre,), (slope,) = dynamics.own.place(jnp.asarray(extent.centre))
        noises = [0.0, *(noise for force in process.forces for noise in force.noise), *[0.0] * averages]
        coupling: list[list[Array]] = [[0.0] * len(noises) for _ in noises]
        first = 1
        for force in process.forces:
            coupling[0][first] = force.size * extent.stretch * slope
            for i, row in enumerate(force.slope):
                coupling[first + i][first : first + len(row)] = row
            first += len(force.noise)
        return cls(dynamics, averages, centre, slope * extent.size[0], jnp.array(coupling), jnp.array(noises))

    @property
    def observed(self) -> tuple[int, ...]:
        return (len(self.coupling) - 1 if self.averages else 0,)

    def _axis(self, component: int) -> np.ndarray:
        return np.eye(len(self.coupling), dtype=self.coupling.dtype)[component, :, None]

    def motion(self, changes: Changes) -> Any:
        """That of `x`, without the forces."""
        return self.dynamics.motion_under({name: change[None, None] for name, change in changes.items()})

    def _own(self, x: Array, changes: Changes) -> list[Array]:
        """The drift and the noise of `x` `(point, lane)`."""
        return [jnp.broadcast_to(f(x[None]), (1, *x.shape))[0] for f in self.motion(changes)]

    def _slope(self, changes: Changes) -> Array:
        slope = self.coupling[..., None]
        if not self.averages:
            return slope
        return slope + matrices.outer(self._axis(-1), self._axis(0)) / changes[WINDOW]

    def _hidden_noise(self, changes: Changes) -> Array:
        return self.force_noise[:, None] * jnp.exp(changes.get(LOG_FACTOR, 0.0))

    def drift(self, x: Array, changes: Changes) -> Array:
        coupled = matrices.times(self._slope(changes)[:, :, None], x)
        return coupled + self._axis(0)[:, None] * self._own(x[0], changes)[0]

    def noise(self, x: Array, changes: Changes) -> Array:
        each = self._hidden_noise(changes)[:, None] + self._axis(0)[:, None] * self._own(x[0], changes)[1]
        return matrices.from_diagonal(each)[:, : len(x) - self.averages]

    def _linear(self, x: Array, changes: Changes, drift: Array, slope: Array, variance: Array) -> Linear:
        if len(x) == 1:
            return Linear(drift[None], slope[None, None], variance[None, None])
        first = self._axis(0)
        coupling = self._slope(changes)
        return Linear(
            matrices.times(coupling, x) + first * drift,
            coupling + matrices.outer(first, first) * slope,
            matrices.from_diagonal(self._hidden_noise(changes) ** 2 + first * variance),
        )

    def at(self, x: Array, changes: Changes) -> Linear:
        ((drift,), (noise,)), ((slope,), _) = jax.jvp(
            lambda place: self._own(place, changes), (x[:1],), (jnp.ones_like(x[:1]),)
        )
        return self._linear(x, changes, drift, slope, noise**2)

    def linearised(self, law: Normal, changes: Changes) -> Linear:
        reach = jnp.sqrt(3 * law.covariance[0, 0] + (_NARROWEST * self.size) ** 2)
        drifts, noises = self._own(law.mean[0] + np.array([[-1], [0], [1]], reach.dtype) * reach, changes)
        drift, variance = ((a[0] + 4 * a[1] + a[2]) / 6 for a in (drifts, noises**2))
        return self._linear(law.mean, changes, drift, (drifts[2] - drifts[0]) / (2 * reach), variance)

    def start(self, value: Array, variance: Array, is_seen: Array, changes: Changes) -> Normal:
        mean = jnp.where(is_seen[0], value[0], self.centre)
        level = self._axis(0) + self.averages * self._axis(-1)
        own = (1 - level) * jnp.ones_like(mean)
        if self.averages:
            # A Brownian path ends this far from its mean over the window.
            own += self._axis(0) * self._own(mean[None], changes)[1][0] ** 2 * changes[WINDOW] / 3
        shared = jnp.where(is_seen[0], variance[0], self.size**2) * matrices.outer(level, level)
        return Normal(mean * level, shared + matrices.from_diagonal(own))
