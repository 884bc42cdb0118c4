"""The stochastic differential equation as one object. A model is a prior over these."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array
from jdiff.sde import exact
from jdiff.sde.brownian import Kind
from jdiff.sde.closed_form import Function, Lamperti, Parameters, each
from jdiff.sde.field import Field, lamperti_field
from jdiff.sde.support import Support

TIME = "the time"
"""Its entry among the parameters. No parameter of the user's can have this name."""

_RELATIVE_ERROR = 1e-6
"""That a closed form may have: far above float64's rounding in two derivatives, and far below a wrong formula's."""


def takes_more_than(count: int, function: Callable[..., object]) -> bool:
    """Whether `function` needs more than so many positional arguments. One that has a default is not needed."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in parameters) > count


@dataclass(frozen=True)
class _Timed:
    """A function `f(v, p, t)` as one that finds the time among the parameters."""

    function: Callable[..., Array]

    def __call__(self, v: Array, p: Parameters) -> Array:
        return self.function(v, p, p[TIME])


class EquationAtPoints(NamedTuple):
    """An equation at the points where a transition density needs it. Each density calls only what it uses."""

    field: Callable[[], Field]
    drift: Callable[[], Array]
    volatility: Callable[[], Array]
    parameters: Parameters


class TransitionLaw(Protocol):
    """The law of the next value in closed form. `start`, `end` and `dt` have one entry per step."""

    def is_needed(self, start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> bool:
        """Whether a grid would not do for these steps. A grid is otherwise quicker, since it pools them."""

    def log_densities(self, p: Parameters, start: Array, end: Array, dt: Array) -> Array:
        """The log-density of each `end`, in NumPy or in JAX."""

    def tails(self, p: Parameters, start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """The probability below each `end`, and that above it: `(2, step)`."""


@dataclass(frozen=True)
class Equation:
    """`dV = drift(V, p) dt + volatility(V, p) dW` on `support`, for a dict of parameters `p`.

    A function may also take the time, as `f(v, p, t)`. It then reads it from `p[TIME]`, like any covariate.
    It holds no arrays, so it can be a static argument of a compiled program.
    """

    drift: Function
    volatility: Function
    support: Support = field(default_factory=Support)
    lamperti: Lamperti | None = None
    """The closed forms that the exact algorithms need, if they are known."""
    law: TransitionLaw | None = None
    dimension: int = 1
    """If it is more than one, the state and the drift are vectors, and the volatility a vector or a matrix."""

    def __post_init__(self) -> None:
        for name in ("drift", "volatility"):
            if takes_more_than(2, function := getattr(self, name)):
                object.__setattr__(self, name, _Timed(function))

    @property
    def takes_time(self) -> bool:
        return isinstance(self.drift, _Timed) or isinstance(self.volatility, _Timed)

    def lamperti_field(self, p: Parameters, u: Array) -> Field:
        """The diffusion at points `u` of the support's free coordinate."""
        return lamperti_field(lambda v: self.drift(v, p), lambda v: self.volatility(v, p), self.support, u)

    def at(self, p: Parameters, u: Array) -> EquationAtPoints:
        """The equation at points `u` of the support's free coordinate."""
        return EquationAtPoints(
            field=lambda: self.lamperti_field(p, u),
            drift=lambda: each(self.drift, p, self.support.state(u)),
            volatility=lambda: each(self.volatility, p, self.support.state(u)),
            parameters=p,
        )

    def exact_algorithm(self, p: Parameters, states: np.ndarray, remedy: str) -> Kind:
        """Which exact algorithm applies, once the closed forms have been checked at `states`.

        Raises:
            ModelError: if none does, with `remedy` as the advice.
        """
        if self.lamperti is None:
            raise ModelError(
                "The exact methods need the model's Lamperti transform and bounds in closed form, and this model "
                f"has none. Give them as lamperti=jdiff.Lamperti(...), or {remedy}."
            )
        checks, lower, x = jax.device_get(_agreement(self, p, states))
        if wrong := [name for name, passed in checks.items() if not passed]:
            raise ModelError(
                f"The model's Lamperti {', '.join(wrong)} does not agree with its drift and volatility. "
                f"Correct it, or {remedy}."
            )
        if not np.isfinite(lower):
            shown = ", ".join(
                f"{name} = {float(value):.4g}" for name, value in p.items() if not np.ndim(value)
            )
            raise ModelError(
                f"The exact algorithms need G = (alpha^2 + alpha') / 2 to be bounded below, and at {shown} it is "
                f"not. For CIR that takes 4 rate mean / sigma^2 >= 3. Instead, {remedy}."
            )
        return exact.classify(self.lamperti.at(p), float(x[0]))


@partial(jax.jit, static_argnums=0)
def _agreement(equation: Equation, p: Parameters, v: Array) -> tuple[dict[str, Array | bool], Array, Array]:
    """Whether each closed form agrees with the equation at the states `v`. Also the least `G`, and `x` there."""
    form = equation.lamperti
    assert form is not None
    diffusion = form.at(p)
    ones = jnp.ones_like(v)
    true = equation.lamperti_field(p, equation.support.free(v))
    x, slope = jax.jvp(partial(each, form.transform, p), (v,), (ones,))
    alpha = jax.jvp(diffusion.potential, (x,), (ones,))[1]
    killing = diffusion.killing(x)
    # Absolute tolerances, here and for the inverse, cover the rounding of values near zero.
    slack = 1e-7 * (1 + jnp.abs(true.drift).max())
    lower, upper = diffusion.bounds(jnp.minimum(x, x[::-1]), jnp.maximum(x, x[::-1]))
    checks: dict[str, Array | bool] = {
        "transform": jnp.allclose(slope, true.slope * equation.support.stretch(v), _RELATIVE_ERROR, 0),
        "inverse": jnp.allclose(each(form.inverse, p, x), v, _RELATIVE_ERROR, 1e-9 * jnp.abs(v).max()),
        "potential": jnp.allclose(alpha, true.drift, _RELATIVE_ERROR, slack),
        "bounds": ~jnp.any(
            (killing < jnp.maximum(lower, diffusion.lower) - slack) | (killing > upper + slack)
        ),
        "steepness": form.steepness is None or jnp.all(2 * killing - alpha**2 <= form.steepness(p) + slack),
    }
    return checks, diffusion.lower, x
