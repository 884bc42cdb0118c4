"""The steps of a varying equation between states that are hidden by noise."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array, padded, padded_size
from jdiff.posterior.effects.equation import Varied
from jdiff.posterior.variation import Setting
from jdiff.transitions.grid import Grid
from jdiff.transitions.protocol import Wrapped
from jdiff.transitions.varying import Batch, Batches, Varying

_NODES = 129
_NUDGE = 0.5
"""Of a node's spacing, for the drift's slope."""


def even_grid(low: float, high: float) -> Grid:
    """Over that range, and half as much again on either side."""
    points = low + (high - low) * np.linspace(-0.5, 1.5, 2 * _NODES - 1)
    return Grid(points, np.full(_NODES, points[2] - points[0]))


def _free(grid: Grid, index: Array) -> Array:
    return grid.points[0] + grid.widths[0] * index


def _linearised(grid: Grid, dynamics: Varied, setting: Setting, index: Array) -> Array:
    """As `HiddenSteps.linearised`, with a `setting` of one time for each place."""
    x, slope = dynamics.place(_free(grid, index))
    width = slope * grid.widths[0]
    motion = dynamics.motion(setting)
    below, above = motion.drift((x + _NUDGE * width * np.array([[-1.0], [1.0]]))[None])[0]
    noise = (motion.noise(x[None, None]) * jnp.ones((1, 1, len(x))))[0, 0]
    return jnp.stack([width / noise, (below + above) / (2 * width), (above - below) / (2 * _NUDGE * width)])


class OnBridges(NamedTuple):
    """The `HiddenSteps` of a varying equation. Its grid only says what a place is."""

    grid: Grid
    batches: Batches
    first: Array
    """The state at which each step starts."""
    halfway: Setting
    """Through the step from each state."""

    def linearised(self, dynamics: Varied, index: Array) -> Array:
        return _linearised(self.grid, dynamics, self.halfway, index)

    def log_path(self, dynamics: Varied, index: Array, linked: Array) -> Array:
        u = _free(self.grid, index)
        parts = tuple(
            part._replace(start=u[self.first[part.step]], end=u[self.first[part.step] + 1])
            for part in self.batches.parts
        )
        total = self.batches._replace(parts=parts).log_likelihood(dynamics)
        return total + linked.sum() * jnp.log(self.grid.widths[0])

    def log_barrier(self, local: Array, linked: Array) -> Array:
        return 0.0


def density(steps: Varying, linked: np.ndarray) -> Wrapped:
    """The `TransitionDensity` that prepares `OnBridges`. `linked` says which states are followed by a step."""
    following = padded(
        np.minimum(np.cumsum(linked) - linked, len(steps.steps.dt) - 1), padded_size(len(linked) + 1)
    )
    halfway = steps.setting(following, np.full((1, 1), 0.5))
    grid = even_grid(*steps.steps.extent)
    first = padded(np.flatnonzero(linked), len(following))
    return Wrapped(steps.unsampled(), partial(OnBridges, grid, first=first, halfway=halfway))


class StepLaws(NamedTuple):
    """The filter's `StepLaws` for one draw. A step is given as its part of the batches, and its place in that."""

    grid: Grid
    batches: Batches
    dynamics: Varied

    def _of_step(self, step: Array, function: Any) -> Any:
        def branch(part: Batch) -> Any:
            batch, place = jnp.divmod(step[1], part.dt.shape[1])
            return function(jax.tree.map(lambda leaf: leaf[batch, ..., place][..., None], part))

        return lax.switch(step[0], [partial(branch, part) for part in self.batches.parts])

    def sketch(self, step: Array, index: Array) -> tuple[Array, Array]:
        def of(own: Batch) -> tuple[Array, Array]:
            halfway = jax.tree.map(lambda leaf: leaf[len(leaf) // 2][None], own.setting)
            width, drift, _ = _linearised(self.grid, self.dynamics, halfway, index[None])[:, 0]
            return own.dt[0] / width**2, drift * own.dt[0]

        return self._of_step(step, of)

    def log_moves(self, step: Array, starts: Array, ends: Array) -> Array:
        def of(own: Batch) -> Array:
            moves = own._replace(start=_free(self.grid, starts), end=_free(self.grid, ends))
            return moves.log_densities(self.dynamics) + jnp.log(self.grid.widths[0])

        return self._of_step(step, of)


def places_of_steps(batches: Batches) -> np.ndarray:
    """Each step as `StepLaws` takes it: `(step, 2)`."""
    places = [
        np.stack([np.full(part.dt.shape, i), np.arange(part.dt.size).reshape(part.dt.shape)], axis=1)
        for i, part in enumerate(batches.parts)
    ]
    return batches.in_order(places).T
