"""The readings of a diffusion with several components as a NumPyro distribution."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import Distribution, constraints

from jdiff.data.clock import increasing_times
from jdiff.data.conditions import Conditions
from jdiff.densities import vector
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.compiling import is_traced
from jdiff.sde.closed_form import Parameters
from jdiff.sde.equation import Equation, takes_more_than
from jdiff.sde.system import Extent


@dataclass(frozen=True)
class _Autonomous:
    function: Callable[[Array], Array]

    def __call__(self, v: Array, p: Parameters) -> Array:
        return self.function(v)


@dataclass(frozen=True)
class _Timed:
    function: Callable[[Array, Array], Array]

    def __call__(self, v: Array, p: Parameters, t: Array) -> Array:
        return self.function(v, t)


def _with_parameters(function: Callable[..., Array]) -> Callable[..., Array]:
    """A user's `f(v)` or `f(v, t)` as `Equation` takes it. Unlike closures, two of the same function are equal."""
    return _Timed(function) if takes_more_than(1, function) else _Autonomous(function)


def floats(given: Any) -> Array:
    """Known numbers stay with NumPy. So what depends on them alone is worked out once, and not in every gradient."""
    return jnp.asarray(given, float) if is_traced(given) else np.asarray(given, float)


class VectorDiffusion(Distribution):
    """The readings at `times[1:]` of `dV = drift(V) dt + volatility(V) dW` for a vector `V`: `(n, column)`.

    `log_prob` is `jdiff.densities.vector_marginal`, so it is exact for a linear equation and approximate for any
    other. `check_accuracy` measures what more `panels` would change, and the bias of the filter's normal law.
    NaN marks a missing value.

    Args:
        drift, volatility: JAX functions of one state `(d,)`, as `f(v)` or `f(v, t)`. The drift returns `(d,)`, and
            the volatility `(d,)` or `(d, k)`.
        times: `(n + 1,)` numbers, durations or dates.
        start: the state at `times[0]`, `(d,)`.
        start_sd: how well that is known: one standard deviation, or one for each component.
        observed: the component that each column holds. By default all.
        noise_sd: of normal measurement errors. It broadcasts to `(n, column)`.
        panels: the filter's substeps in each step, for `log_prob`.
        substeps: in each step, for `sample`.
        time_unit: the unit that durations or dates are converted to. The default is that of `Observations`.

    Example:
        >>> law = jdiff.distributions.VectorDiffusion(
        ...     lambda v: jnp.stack([v[1], -v[0] - v[1]]), lambda v: jnp.array([0.0, 1.0]),
        ...     np.arange(6.0), np.zeros(2), observed=[0], noise_sd=0.1,
        ... )
        >>> law.sample(jax.random.key(0), (3,)).shape
        (3, 5, 1)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    reparametrized_params: ClassVar[list[str]] = []
    support = constraints.real_matrix
    pytree_data_fields = ("times", "start", "start_sd", "noise_sd")
    pytree_aux_fields = ("equation", "observed", "panels", "substeps")

    def __init__(
        self,
        drift: Callable[..., Array],
        volatility: Callable[..., Array],
        times: Any,
        start: Any,
        *,
        start_sd: Any = 0.0,
        observed: Sequence[int] | None = None,
        noise_sd: Any = 0.0,
        panels: int = 8,
        substeps: int = 50,
        time_unit: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.times = floats(times if is_traced(times) else increasing_times(times, time_unit))
        self.start = floats(start)
        if self.times.ndim != 1 or len(self.times) < 2 or self.start.ndim != 1 or len(self.start) < 2:
            raise ModelError(
                "times must be flat, with at least two entries, and start one state of two or more components."
            )
        if panels < 1 or substeps < 1:
            raise ModelError("panels and substeps must be at least 1.")
        self.equation = Equation(
            _with_parameters(drift), _with_parameters(volatility), dimension=len(self.start)
        )
        self.observed = vector.checked_components(len(self.start), observed)
        self.start_sd = floats(start_sd)
        self.noise_sd = floats(noise_sd)
        self.panels = panels
        self.substeps = substeps
        super().__init__((), (len(self.times) - 1, len(self.observed)), validate_args=validate_args)

    def _finer(self) -> "VectorDiffusion":
        """The reference that this one's error is measured against."""
        other = copy.copy(self)
        other.panels = 2 * self.panels
        return other

    def log_prob(self, value: Array) -> Array:
        """The log-density of `value` `(..., n, column)`."""
        value = floats(value)
        if value.shape[-2:] != self.event_shape:
            raise ModelError(
                f"The value must have the shape {self.event_shape}, with a row for each of times[1:], but "
                f"has the shape {value.shape}."
            )
        if value.ndim > 2:
            return lax.map(self.log_prob, jnp.reshape(value, (-1, *self.event_shape))).reshape(
                value.shape[:-2]
            )
        xp = namespace(value, self.noise_sd)
        blank = np.full((1, len(self.observed)), np.nan)
        values, errors = (
            xp.concatenate([blank, xp.broadcast_to(a, value.shape)]) for a in (value, self.noise_sd)
        )
        spread = xp.nanstd(value, 0)
        sizes = jnp.full(len(self.start), spread.max()).at[np.array(self.observed)].set(spread)
        start = Extent(self.start, jnp.where(sizes > 0, sizes, 1.0), start_sd=self.start_sd + 0 * sizes)
        linked = np.arange(len(values)) > 0
        data = vector.laid_out(
            self.equation,
            self.observed,
            values,
            Conditions(self.times),  # type: ignore[arg-type]  # Traced times are only handed on.
            linked,
            errors,
            start,
            self.panels,
        )
        return vector.vector_marginal({}, data)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Readings, `(*sample_shape, n, column)`."""
        start_key, path_key, noise_key = jax.random.split(key, 3)
        starts = self.start + self.start_sd * jax.random.normal(
            start_key, (math.prod(sample_shape), len(self.start))
        )
        paths = vector.simulated(path_key, self.equation, starts.T, self.times, self.substeps)
        values = jnp.moveaxis(paths[:, np.array(self.observed)], -1, 0).reshape(self.shape(sample_shape))
        return values + self.noise_sd * jax.random.normal(noise_key, values.shape)
