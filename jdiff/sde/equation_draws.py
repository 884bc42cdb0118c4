"""One equation, or one for each draw of a posterior, as NumPy functions on the host."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Parameters, each
from jdiff.sde.equation import Equation
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.support import Support
from jdiff.sde.walls import NO_WALLS, Walls

Function = Callable[[np.ndarray], np.ndarray]

DIFFERENCE_STEP = 1e-3
"""In a free coordinate of order one. Second differences then err by about 1e-6, and 1e-10 from rounding."""


class Coordinate(NamedTuple):
    """A map of the state's support onto the real line, in which the volatility varies slowly, and its inverse."""

    free: Function = np.asarray
    state: Function = np.asarray


class EquationDraws(NamedTuple):
    """What the simulator and the predictions need of some equations, whichever model they came from.

    The two functions map states `(point,)` to values `(..., point)`, with any leading axes for the draws.
    """

    drift: Function
    volatility: Function
    coordinate: Coordinate
    difference_step: float
    """The step of finite differences, in the free coordinate."""
    known_field: FieldAt | None = None
    """Takes the place of finite differences, which cannot reach across a wall."""
    span: tuple[float, float] = (0.0, 1.0)
    """The range of the free coordinate that is of most interest, such as that of the data."""
    support: Support = Support()
    """An open interval. If it has an end, `coordinate` is its free coordinate."""
    walls: Walls = NO_WALLS
    """The states at which the process is reflected."""
    is_periodic: bool = False
    """If so, `span` is one period."""
    formula: tuple[Equation, Parameters] | None = None
    """A single equation in JAX, with its parameters, if that is what these functions are."""

    @classmethod
    def of(cls, equation: Equation, p: Parameters, states: np.ndarray, duration: float) -> "EquationDraws":
        """One equation, for paths that start at `states` and go on for `duration`."""
        support = equation.support

        def volatility(v: np.ndarray) -> np.ndarray:
            return np.asarray(_values(equation.volatility, p, v))

        free = support.free(states)
        noise = abs(volatility(states[:1])[0]) * support.stretch(states[0]) * np.sqrt(duration)
        # The span has some width even without noise, and stays near the starts however long the paths are.
        margin = np.clip(noise, 1e-6, 1.0)
        return cls(
            drift=lambda v: np.asarray(_values(equation.drift, p, v)),
            volatility=volatility,
            coordinate=Coordinate(
                lambda v: np.asarray(support.free(v)), lambda u: np.asarray(support.state(u))
            ),
            difference_step=DIFFERENCE_STEP,
            span=(free.min() - margin, free.max() + margin),
            support=support,
            formula=(equation, p),
        )

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """The derivative of the state."""
        return (
            self.coordinate.state(u + self.difference_step) - self.coordinate.state(u - self.difference_step)
        ) / (2 * self.difference_step)

    def field(self, u: Array) -> Field:
        if self.known_field is not None:
            return self.known_field(u)
        around = np.ravel(u) + self.difference_step * np.array([[-1], [0], [1]])
        v = self.coordinate.state(around)
        drift, sigma = (f(v.ravel()) for f in (self.drift, self.volatility))
        shape = (*drift.shape[:-1], *u.shape)
        drift, sigma = (np.moveaxis(a.reshape(*a.shape[:-1], *v.shape), -2, 0) for a in (drift, abs(sigma)))
        width = v[2] - v[0]
        ratio = drift / sigma
        below = (sigma[1] - sigma[0]) / (v[1] - v[0])
        above = (sigma[2] - sigma[1]) / (v[2] - v[1])
        alpha = ratio[1] - (sigma[2] - sigma[0]) / (2 * width)
        killing = (alpha**2 + sigma[1] * (ratio[2] - ratio[0] - above + below) / width) / 2
        return Field(
            *(a.reshape(shape) for a in (width / (2 * self.difference_step * sigma[1]), alpha, killing))
        )

    def table(self, nodes: np.ndarray) -> np.ndarray:
        """The drift and the volatility of the fractional index of even `nodes`: `(..., node, 2)`."""
        field = self.field(nodes)
        noise = 1 / (field.slope * (nodes[1] - nodes[0]))
        return np.stack([noise * (field.drift + np.gradient(noise, axis=-1) / 2), noise], axis=-1)


@partial(jax.jit, static_argnums=0)
def _values(function: Callable[..., Array], p: Parameters, states: Array) -> Array:
    return each(function, p, states)
