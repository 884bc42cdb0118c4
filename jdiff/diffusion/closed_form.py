"""What the exact methods need to know about a parametric diffusion."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.diffusion import exact
from jdiff.diffusion.brownian import Kind
from jdiff.diffusion.exact import UnitDiffusion
from jdiff.diffusion.field import lamperti_field
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array

Parameters = Mapping[str, Array]
Function = Callable[[Array, Parameters], Array]


@dataclass(frozen=True)
class Lamperti:
    """A diffusion's Lamperti transform `X = transform(V)`, under which `dX = A'(X) dt + dW`.

    Every function takes scalars and then the dict of parameters.

    Args:
        transform: `x` of `v`: an increasing antiderivative of `1 / volatility`.
        inverse: `v` of `x`.
        potential: `A` of `x`.
        bounds: from `(low, high, p)` to a lower and an upper bound on `G = (A'^2 + A'') / 2` between `low` and
            `high`. Either argument, and either bound, may be infinite. Where `G` is bounded above decides
            between EA1, EA2 and EA3.
        steepness: from `p` to an upper bound on `A''`. Only `jdiff.simulate` needs it.
        axis: the range of `x`: the real line or a half-line.
    """

    transform: Function
    inverse: Function
    potential: Function
    bounds: Callable[[Array, Array, Parameters], tuple[Array, Array]]
    steepness: Callable[[Parameters], Array] | None = None
    axis: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        axis = Support.of(self.axis)
        if math.isfinite(axis.low) and math.isfinite(axis.high):
            raise ModelError("The exact methods need an axis with an infinite end. Use method='marginal'.")
        object.__setattr__(self, "axis", (axis.low, axis.high))

    def at(self, p: Parameters) -> UnitDiffusion:
        potential = partial(_second, self.potential, p)

        def killing(x: Array) -> Array:
            alpha, slope = jax.jvp(jax.grad(potential), (x,), (jnp.ones_like(x),))
            return (alpha**2 + slope) / 2

        def bounds(low: Array, high: Array) -> tuple[Array, ...]:
            return tuple(jnp.asarray(bound, float) for bound in self.bounds(low, high, p))

        both: Any = jnp.vectorize(bounds, signature="(),()->(),()")
        return UnitDiffusion(jnp.vectorize(potential), jnp.vectorize(killing), both, Support(*self.axis))


def _second(function: Function, p: Parameters, x: Array) -> Array:
    return jnp.asarray(function(x, p), float)


def each(function: Function, p: Parameters, x: Array) -> Array:
    """A scalar function over an array."""
    return jnp.vectorize(partial(_second, function, p))(jnp.asarray(x, float))


@partial(jax.jit, static_argnums=(0, 1))
def bridges(
    form: Lamperti, kind: Kind, key: Array, p: Parameters, start: Array, end: Array, *timing: Array
) -> tuple[Array, Array]:
    """`exact.bridges` between states, in the state's own units."""
    x, y = each(form.transform, p, start), each(form.transform, p, end)
    values, done = exact.bridges(key, form.at(p), kind, x, y, *timing)
    return each(form.inverse, p, values), done


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _evidence(
    form: Lamperti, drift: Function, volatility: Function, support: Support, p: Parameters, v: Array
) -> Any:
    diffusion, ones = form.at(p), jnp.ones_like(v)
    field = lamperti_field(lambda v: drift(v, p), lambda v: volatility(v, p), support, support.free(v))
    x, slope = jax.jvp(partial(each, form.transform, p), (v,), (ones,))
    alpha = jax.jvp(diffusion.potential, (x,), (ones,))[1]
    killing, size = diffusion.killing(x), 1e-7 * (1 + abs(field.drift).max())
    lower, upper = diffusion.bounds(jnp.minimum(x, x[::-1]), jnp.maximum(x, x[::-1]))
    checks = {
        "transform": jnp.allclose(slope, field.slope * support.stretch(v), 1e-6, 0),
        "inverse": jnp.allclose(each(form.inverse, p, x), v, 1e-6, 1e-9 * abs(v).max()),
        "potential": jnp.allclose(alpha, field.drift, 1e-6, size),
        "bounds": ~jnp.any((killing < jnp.maximum(lower, diffusion.lower) - size) | (killing > upper + size)),
        "steepness": form.steepness is None or jnp.all(2 * killing - alpha**2 <= form.steepness(p) + size),
    }
    return checks, diffusion.lower, x


def verified(model: Any, p: Parameters, states: np.ndarray, remedy: str) -> Kind:
    """Check a model's closed forms against its drift and volatility, and say which algorithm applies."""
    if model.lamperti is None:
        raise ModelError(
            "The exact methods need the model's Lamperti transform and bounds in closed form, and this model "
            f"has none. Give them as lamperti=jdiff.Lamperti(...), or {remedy}."
        )
    arguments = (model.lamperti, model.drift, model.volatility, Support(*model.support), p, states)
    checks, lower, x = jax.device_get(_evidence(*arguments))
    if wrong := [name for name, passed in checks.items() if not passed]:
        raise ModelError(
            f"The model's Lamperti {', '.join(wrong)} does not agree with its drift and volatility. "
            f"Correct it, or {remedy}."
        )
    if not np.isfinite(lower):
        shown = ", ".join(f"{name} = {float(value):.4g}" for name, value in p.items())
        raise ModelError(
            f"The exact algorithms need G = (alpha^2 + alpha') / 2 to be bounded below, and at {shown} it is not. "
            f"For CIR that takes 4 rate mean / sigma^2 >= 3. Instead, {remedy}."
        )
    return exact.classify(model.lamperti.at(p), float(x[0]))
