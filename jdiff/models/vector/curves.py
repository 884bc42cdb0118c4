"""The drift, the volatility and the covariance of a vector under each draw of a posterior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.data.conditions import Conditions
from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.posterior.effects.equation import OwnEquation
from jdiff.posterior.variation import Changes, Variation
from jdiff.runtime.compiling import program
from jdiff.runtime.precision import float64
from jdiff.sde.closed_form import Parameters

_DRAWS, _STATES = 100, 128
"""The draws and the states in one compiled call. They are fixed, so that it compiles once. More need fewer calls,
and more padding."""


@dataclass(frozen=True, eq=False)
class VectorVariation(Variation):
    """Its `response` applies every effect by itself, and also knows the "covariance"."""

    def curve(self, name: str, states: np.ndarray) -> Callable[[Conditions], np.ndarray]:
        return lambda conditions: self.response(name, states)(self.changes(conditions))


def _evaluate(name: str, equation: OwnEquation, draws: Parameters, changes: Changes, states: Array) -> Array:
    x = states.T[:, :, None]

    def one(draw: Parameters, own: Changes) -> Array:
        fitted = equation.under(draw)
        own = {target: change[None] for target, change in own.items()}
        if name == "drift":
            return fitted.drift(x, own)[..., 0].T
        covariance = jnp.broadcast_to(matrices.square(fitted.noise(x, own)), (len(x), *x.shape))[..., 0]
        return covariance.T if name == "covariance" else jnp.sqrt(matrices.diagonal(covariance)).T

    return jax.vmap(one)(draws, changes)


def response(
    equation: OwnEquation | None, draws: Mapping[str, np.ndarray]
) -> Callable[[str, np.ndarray], Callable[[Changes], np.ndarray]]:
    """A `Response` whose results are `(chain, draw, state, component, ...)`.

    The `equation` is None if the user's functions were not saved. The response must then not be called.
    """
    shape = next(iter(draws.values())).shape[:2]
    flat = {name: np.concatenate(values) for name, values in draws.items()}
    count = shape[0] * shape[1]

    @float64()
    def evaluate(name: str, states: np.ndarray, changes: Changes) -> np.ndarray:
        inputs = (
            flat,
            {target: np.broadcast_to(change, shape).ravel() * 1.0 for target, change in changes.items()},
        )
        blocks = [
            jax.tree.map(lambda leaf, first=first: leaf[(first + np.arange(_DRAWS)) % count], inputs)
            for first in range(0, count, _DRAWS)
        ]
        parts = np.resize(states, (max(-(-len(states) // _STATES), 1), _STATES, states.shape[1]))
        compiled = program(_evaluate, name, equation, *blocks[0], parts[0])
        found = np.concatenate(
            [
                np.hstack([compiled(equation, *block, part) for part in parts])[:, : len(states)]
                for block in blocks
            ]
        )
        return found[:count].reshape(*shape, *found.shape[1:])

    return lambda name, states: lambda changes: evaluate(name, states, changes)
