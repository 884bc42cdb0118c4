"""What the exact methods need to know about a parametric diffusion."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.exact import UnitDiffusion
from jdiff.sde.support import Support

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

    Example:
        >>> form = jdiff.Lamperti(  # dV = sin(V) dt + dW
        ...     transform=lambda v, p: v,
        ...     inverse=lambda x, p: x,
        ...     potential=lambda x, p: -jnp.cos(x),
        ...     bounds=lambda low, high, p: (-0.5, 0.625),
        ... )
        >>> float(form.at({}).killing(jnp.zeros(())))
        0.5
    """

    transform: Function
    inverse: Function
    potential: Function
    bounds: Callable[[Array, Array, Parameters], tuple[ArrayLike, ArrayLike]]
    steepness: Callable[[Parameters], ArrayLike] | None = None
    axis: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        axis = Support.of(self.axis)
        if math.isfinite(axis.low) and math.isfinite(axis.high):
            raise ModelError("The exact methods need an axis with an infinite end. Use method='marginal'.")
        object.__setattr__(self, "axis", (axis.low, axis.high))

    def at(self, p: Parameters) -> UnitDiffusion:
        """The diffusion of `X` under the parameters `p`, as `jdiff.kernels.exact_bridge` takes it."""
        potential = partial(_evaluated, self.potential, p)

        def killing(x: Array) -> Array:
            alpha, slope = jax.jvp(jax.grad(potential), (x,), (jnp.ones_like(x),))
            return (alpha**2 + slope) / 2

        def bounds(low: Array, high: Array) -> tuple[Array, ...]:
            return tuple(jnp.asarray(bound, float) for bound in self.bounds(low, high, p))

        both = jnp.vectorize(bounds, signature="(),()->(),()")
        return UnitDiffusion(jnp.vectorize(potential), jnp.vectorize(killing), both, Support(*self.axis))


def _evaluated(function: Function, p: Parameters, x: Array) -> Array:
    return jnp.asarray(function(x, p), float)


def each(function: Function, p: Parameters, x: ArrayLike) -> jax.Array:
    """A scalar function over an array."""
    return jnp.vectorize(partial(_evaluated, function, p))(jnp.asarray(x, float))
