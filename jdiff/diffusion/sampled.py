"""A diffusion known only through the values of its drift and volatility, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.diffusion.field import Field, FieldAt
from jdiff.diffusion.walls import fold
from jdiff.numerics import streams
from jdiff.numerics.arrays import Array

Function = Callable[[np.ndarray], np.ndarray]


class Coordinate(NamedTuple):
    """A map of the state's support onto the real line, in which the volatility varies slowly, and its inverse."""

    free: Function = np.asarray
    state: Function = np.asarray


class EquationDraws(NamedTuple):
    """The functions map states `(point,)` to values `(..., point)`."""

    drift: Function
    volatility: Function
    coordinate: Coordinate
    nudge: float
    """The step of finite differences, in the free coordinate."""
    known_field: FieldAt | None = None
    """Takes the place of finite differences, which cannot reach across a wall."""

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """The derivative of the state."""
        return (self.coordinate.state(u + self.nudge) - self.coordinate.state(u - self.nudge)) / (
            2 * self.nudge
        )

    def field(self, u: np.ndarray) -> Field:
        if self.known_field is not None:
            return self.known_field(u)
        around = u.ravel() + self.nudge * np.array([[-1], [0], [1]])
        v = self.coordinate.state(around)
        drift, sigma = (f(v.ravel()) for f in (self.drift, self.volatility))
        shape = (*drift.shape[:-1], *u.shape)
        drift, sigma = (np.moveaxis(a.reshape(*a.shape[:-1], *v.shape), -2, 0) for a in (drift, abs(sigma)))
        width, ratio = v[2] - v[0], drift / sigma
        below, above = (sigma[1] - sigma[0]) / (v[1] - v[0]), (sigma[2] - sigma[1]) / (v[2] - v[1])
        alpha = ratio[1] - (sigma[2] - sigma[0]) / (2 * width)
        killing = (alpha**2 + sigma[1] * (ratio[2] - ratio[0] - above + below) / width) / 2
        return Field(*(a.reshape(shape) for a in (width / (2 * self.nudge * sigma[1]), alpha, killing)))

    def table(self, nodes: np.ndarray) -> np.ndarray:
        """The drift and the volatility of the fractional index of even `nodes`: `(..., node, 2)`."""
        field = self.field(nodes)
        noise = 1 / (field.slope * (nodes[1] - nodes[0]))
        return np.stack([noise * (field.drift + np.gradient(noise, axis=-1) / 2), noise], axis=-1)


def walk(
    periodic: bool, seed: Array, tables: Array, start: Array, steps: Array, parts: Array, walls: Array
) -> tuple[Array, Array]:
    """One path per table, by Platen's explicit scheme of weak order 2, in `parts` substeps of each of `steps`.

    Paths are mirrored at the two indices in `walls`, which may be infinite.
    Returns the index after each step, `(step, path)`, and the lowest and highest ever reached.
    """
    last, rows = tables.shape[1] - 1, jnp.arange(len(tables))

    def read(index: Array) -> Array:
        index = index % last if periodic else jnp.clip(index, 0, last)
        cell = jnp.minimum(index.astype(int), last - 1)
        left, right = tables[rows, cell], tables[rows, cell + 1]
        return (left + (index - cell)[:, None] * (right - left)).T

    def interval(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        key, h = inputs[0], inputs[1] / inputs[2]

        def substep(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, reach = carry
            z, (a, b) = jax.random.normal(jax.random.fold_in(key, i), x.shape), read(x)
            ahead, spread = x + a * h, b * jnp.sqrt(h)
            up, down = read(ahead + spread)[1], read(ahead - spread)[1]
            x += (a + read(ahead + spread * z)[0]) * h / 2
            x += ((up + down + 2 * b) * z + (up - down) * (z**2 - 1)) * jnp.sqrt(h) / 4
            x = fold(x, *walls)
            return x, jnp.stack([jnp.minimum(reach[0], x.min()), jnp.maximum(reach[1], x.max())])

        carry = lax.fori_loop(0, inputs[2], substep, carry)
        return carry, carry[0]

    first = (start, jnp.stack([start.min(), start.max()]))
    (_, reach), path = lax.scan(
        interval, first, (jax.random.split(streams.key(seed), len(steps)), steps, parts)
    )
    return path, reach
