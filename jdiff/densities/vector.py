"""The likelihood of a diffusion with several components, some of which may be hidden or read with noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.io.coerce import as_observations
from jdiff.likelihoods.filter.blocks import Blocks, exact_overlap
from jdiff.likelihoods.filter.records import FilterResolution
from jdiff.likelihoods.filter.series import RowReadings, RowSteps, Series
from jdiff.numerics.arrays import Array, namespace
from jdiff.runtime.compiling import is_traced
from jdiff.sde.closed_form import Parameters
from jdiff.sde.equation import TIME, Equation
from jdiff.sde.process import Process
from jdiff.sde.simulation import splitting
from jdiff.sde.simulation.splitting import SHARES, State, Step
from jdiff.sde.system import Changes, Extent, Structure, each_state, noise_matrix

_DOUBLINGS = 7
"""Of the filter's short Taylor step, a quarter of the equation's fastest time. A substep may then last 32 such
times."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    equation: Equation


class VectorData(NamedTuple):
    """What `vector_data` prepares."""

    static: _Static
    series: Series
    slots: Array
    """Of each reading that follows another."""


@dataclass(frozen=True)
class _Dynamics:
    """An equation under one set of parameters. Its setting is its changes."""

    equation: Equation
    p: Parameters

    @property
    def own(self) -> "_Dynamics":
        return self

    def changes(self, setting: Changes) -> Changes:
        return {name: change[:, None] for name, change in setting.items()}

    def drift(self, x: Array, changes: Changes) -> Array:
        return each_state(self.equation.drift, self.p, changes, x)

    def noise(self, x: Array, changes: Changes) -> Array:
        return noise_matrix(each_state(self.equation.volatility, self.p, changes, x), x)


def checked_components(dimension: int, observed: Sequence[int] | int | None) -> tuple[int, ...]:
    """A user's `observed`. None stands for all."""
    own = np.atleast_1d(range(dimension) if observed is None else observed)
    are_integers = own.ndim == 1 and own.dtype.kind in "iu"
    if not (are_integers and len(set(own) & set(range(dimension))) == len(own) > 0):
        raise ModelError(
            f"observed must list different components from 0 to {dimension - 1}, not {observed!r}."
        )
    return tuple(own.tolist())


def laid_out(
    equation: Equation,
    observed: tuple[int, ...],
    values: Array,
    conditions: Conditions,
    linked: np.ndarray,
    errors: Array,
    start: Extent,
    panels: int,
) -> VectorData:
    """The filter's view of a series, with `panels` substeps in each step.

    `values` and `errors` are `(row, column)`, and may be traced. `linked` says whether a step leads to each row.
    """
    time = conditions.time
    assert time is not None
    xp = namespace(values, errors, time, *conditions.covariates.values())
    is_seen = ~xp.isnan(values).T
    inputs = {**conditions.covariates, **({TIME: time} if equation.takes_time else {})}

    def within(name: str, column: Array) -> Array:
        shares = (np.arange(panels)[:, None] + 0.5) / panels * (name not in conditions.held)
        return column - (1 - shares) * linked * (column - xp.roll(column, 1))

    dt = linked * (time - xp.roll(time, 1))
    steps = RowSteps(linked, dt, {name: within(name, column) for name, column in inputs.items()})
    seen = xp.where(is_seen, values.T, 0.0)[None]
    readings = RowReadings(seen, seen, xp.ones(is_seen.shape), is_seen, xp.where(is_seen, errors.T, 0.0))
    is_complete = np.zeros(len(linked), bool)
    if (
        len(observed) == equation.dimension
        and not is_traced((values, errors))
        and not np.any(readings.errors)
    ):
        is_complete = np.asarray(is_seen.all(0))
    blocks = Blocks.of(is_complete, exact_overlap(is_complete) or len(linked))
    series = Series.of(
        Structure(observed), FilterResolution(panels, _DOUBLINGS), start, None, steps, readings, blocks
    )
    return VectorData(_Static(equation), series, blocks.slots()[linked[1:]])


def vector_data(
    data: Any,
    drift: Callable[..., Array],
    volatility: Callable[..., Array],
    *,
    dimension: int | None = None,
    observed: Sequence[int] | None = None,
    noise: bool = False,
    start: tuple[npt.ArrayLike, npt.ArrayLike] | None = None,
    panels: int = 8,
) -> VectorData:
    """Prepare a series for `vector_steps` and `vector_marginal`.

    Args:
        data: as for `jdiff.fit`. Any `errors` that it has are the standard deviations of measurement noise.
        drift, volatility, dimension, observed: as for `jdiff.ParametricDiffusion`. The dimension is by default the
            number of columns.
        noise: whether data without errors have noise. Its size is then `noise_sd` in the parameters, or else one.
        start: the mean and the standard deviation of each component at a trajectory's start, for those that its first
            reading lacks. By default 0 and 1.
        panels: the number of substeps in each step. A linear equation is exact with one. For any other, the error
            of the moments falls with their square. No substep may be longer than 16 of the equation's fastest
            times.

    Example:
        >>> def drift(v, p):
        ...     return jnp.stack([v[1], -v[0] - p["damping"] * v[1]])
        >>> data = jdiff.densities.vector_data(
        ...     series, drift, lambda v, p: jnp.array([0.0, 1.0]), dimension=2, observed=[0], noise=True, panels=1
        ... )
        >>> jdiff.densities.vector_steps({"damping": 1.0, "noise_sd": 0.2}, data).shape
        (200,)
    """
    series: Observations = as_observations(data, True)
    dimension = dimension or series._width
    columns = checked_components(dimension, observed)
    if len(columns) != series._width or dimension < 2 or panels < 1:
        raise ModelError(
            f"The data have {series._width} columns. Give a dimension of two or more, list the component that each "
            "column holds in observed=, and give panels of at least 1."
        )
    values = series.values.reshape(len(series), -1)
    errors = (
        np.full(values.shape, float(noise)) if series.errors is None else series.errors.reshape(values.shape)
    )
    mean, sd = (np.broadcast_to(np.asarray(part, float), dimension) for part in start or (0.0, 1.0))
    sizes = np.where(sd > 0, sd, 1.0)
    sizes[list(columns)] = np.nanstd(values, 0)
    extent = Extent(mean, np.where(sizes > 0, sizes, 1.0), start_sd=sd)
    conditions = Conditions.of(series, series.covariates)
    equation = Equation(drift, volatility, dimension=dimension)
    return laid_out(
        equation, columns, values, conditions, np.append(False, series.linked), errors, extent, panels
    )


def vector_steps(parameters: Parameters, data: VectorData) -> Array:
    """The log-density of each reading after its trajectory's first, given the earlier ones: `(step,)`.

    Each step has the normal law with the mean and the covariance that the equation gives it, and Kalman's filter
    takes in the readings. That is the true likelihood if the equation is linear. Otherwise it is an approximation,
    whose bias `jdiff.fit` measures and this function does not.

    Args:
        parameters: what the two functions take, and any `noise_sd`, which multiplies the errors: one number, or
            one for each column.
        data: from `vector_data`.

    Example:
        >>> pair = np.column_stack([series.values, series.values[::-1]])
        >>> data = jdiff.densities.vector_data(pair, lambda v, p: -p["rate"] * v, lambda v, p: jnp.ones(2), panels=1)
        >>> jdiff.densities.vector_steps({"rate": 1.0}, data).shape
        (200,)
    """
    process = Process(noise_sd=parameters.get("noise_sd", 1.0))
    found = data.series.log_densities(_Dynamics(data.static.equation, parameters), process)
    return jnp.ravel(found)[data.slots]


def vector_marginal(parameters: Parameters, data: VectorData) -> Array:
    """The sum of `vector_steps`. It is `-inf` where the filter fails.

    Args:
        parameters, data: as for `vector_steps`.

    Example:
        >>> pair = np.column_stack([series.values, series.values[::-1]])
        >>> data = jdiff.densities.vector_data(pair, lambda v, p: -p["rate"] * v, lambda v, p: jnp.ones(2), panels=1)
        >>> jdiff.densities.vector_marginal({"rate": 1.0}, data).shape
        ()
    """
    total = vector_steps(parameters, data).sum()
    return jnp.where(jnp.isfinite(total), total, -np.inf)


def simulated(key: Array, equation: Equation, start: Array, times: Array, substeps: int) -> Array:
    """Paths `(time, component, path)` from the states `start` `(component, path)` at the first of `times` to the
    others."""
    size = np.ones(equation.dimension)
    system = Structure(tuple(range(len(size)))).system(
        _Dynamics(equation, {}), Process(), Extent(0 * size, size)
    )
    paths = jnp.ones_like(start[0])

    def advance(state: State, inputs: tuple[Array, ...]) -> tuple[State, Array]:
        own, time, dt = inputs
        step = Step(dt * paths, {TIME: time + dt * SHARES[:, None].astype(dt.dtype)})
        state = splitting.advance(own, system, Process(), state, step, substeps)
        return state, state.x

    # The steps are taken first, since single precision would round Unix times to minutes.
    steps = jnp.asarray(times[1:] - times[:-1])
    inputs = jax.random.split(key, len(steps)), jnp.asarray(times[:-1]), steps
    return jax.lax.scan(advance, State(start, 0 * paths), inputs)[1]
