"""An equation's functions under every draw of its parameters."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np

from jdiff.models.parametric.varying import Supports, changed
from jdiff.numerics.arrays import Array
from jdiff.posterior.variation import Changes
from jdiff.runtime.precision import float64
from jdiff.sde.closed_form import Function, Parameters, each
from jdiff.sde.equation import Equation

_TILE = 128
"""Curves are evaluated on so many draws and states at a time, so that they compile once. A larger tile needs fewer
calls, and more padding."""


def curve(function: Function, draws: Mapping[str, Array], states: np.ndarray) -> np.ndarray:
    """`function` under every draw `(chain, draw, ...)` of the parameters: `(chain, draw, state)`."""
    shape = next(iter(draws.values())).shape[:2]
    count = math.prod(shape)
    rows = -(-count // _TILE)
    columns = -(-len(states) // _TILE)
    shaped = {name: np.resize(values, (rows, _TILE, *values.shape[2:])) for name, values in draws.items()}
    tiled = [{name: values[row] for name, values in shaped.items()} for row in range(rows)]
    with float64():
        tiles = [
            [np.asarray(_over_draws(function, p, v)) for v in np.resize(states, (columns, _TILE))]
            for p in tiled
        ]
    return np.block(tiles)[:count, : len(states)].reshape(*shape, -1)


def response(
    equation: Equation, draws: dict[str, np.ndarray], supports: Supports, name: str, states: np.ndarray
) -> Callable[[Changes], np.ndarray]:
    """From the changes that effects make to the draws of the "drift" or the "volatility" at `states`.

    With its first three arguments given, it is a `Response`.
    """
    function = getattr(equation, name)
    plain = curve(function, draws, states)

    def under(changes: Changes) -> np.ndarray:
        altered = {
            key: value + np.zeros(plain.shape[:2]) for key, value in changed(draws, changes, supports).items()
        }
        return curve(function, draws | altered, states) if altered else plain

    return under


@partial(jax.jit, static_argnums=0)
def _over_draws(function: Function, draws: Parameters, states: Array) -> Array:
    return jax.vmap(lambda p: each(function, p, states))(draws)
