"""Paths and bridges of a parametric diffusion."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jdiff.data.clock import increasing_times
from jdiff.data.time_arguments import plain_numbers
from jdiff.diffusion import exact
from jdiff.diffusion.brownian import Kind
from jdiff.diffusion.closed_form import Function, Parameters, bridges, each, verified
from jdiff.diffusion.sampled import Coordinate, EquationDraws
from jdiff.diffusion.simulation import chi_square, heun
from jdiff.diffusion.support import Support
from jdiff.errors import DataError, JdiffWarning, ModelError
from jdiff.models.parametric.model import ParametricDiffusion
from jdiff.numerics.arrays import Array
from jdiff.posterior.model import require_finished
from jdiff.runtime.precision import float64

_TOLERANCE = 0.003
_MOST_PAIRS = 8192


def simulate(
    model: ParametricDiffusion,
    params: Mapping[str, float],
    start: Any,
    times: Any,
    *,
    paths: int = 1,
    seed: int = 0,
    method: str | None = None,
    time_unit: str | None = None,
) -> np.ndarray:
    """Paths of a diffusion, as an array `(paths, len(times))` whose first column is `start`.

    Args:
        model, params: the diffusion, and a value for each of its parameters.
        start: the value at `times[0]`: one number, or one for each path.
        times: increasing numbers, durations or dates.
        method: "exact", which has no discretisation error, or "heun": Diffrax's scheme of strong order 1, with
            its step halved until the measured error is under 0.3% of each interval's noise. By default, exact
            where the model and the parameters allow it. Where paths can come near an end of the support, the
            default and "heun" take chi-square steps, to the same tolerance. For `catalog.cir()` those have no
            error from their length.
        time_unit: the unit of the parameters, if `times` are durations or dates. The default is that of
            `Observations`: years if the median step is a day or more, and seconds otherwise.
    """
    if method not in (None, "exact", "heun"):
        raise ModelError(f"method must be 'exact', 'heun' or None, not {method!r}.")
    with float64():
        p, (first,), steps = _checked(model, params, (start,), increasing_times(times, time_unit), paths)
        if not len(steps):
            return first[:, None]
        key, form = jax.random.key(seed), model.lamperti
        support = Support(*model.support)
        free = support.free(first)
        # The exact algorithm's work has no bound near such an end.
        nears_an_end = chi_square.nears_an_end(_sampled(model, p), support, free.min(), free.max())
        if method == "exact" or (method is None and not nears_an_end and _allows_exact(model, p)):
            kind = verified(model, p, first[:64], "use method='heun'")
            if form is None or form.steepness is None:
                raise ModelError("Exact paths need Lamperti's steepness. Give it, or use method='heun'.")
            rest = np.array(_exact_paths(form, kind, key, p, first, steps))
            if np.isnan(rest).any():
                raise ModelError("The exact algorithm could not advance some path. Use method='heun'.")
        else:
            rest, error = (_by_chi_squares if nears_an_end else _by_heun)(model, seed, p, first, steps)
            if not error < _TOLERANCE:
                message = f"At the most substeps the error is still {error:.1%} of a step's noise. Use closer times."
                warnings.warn(message, JdiffWarning, stacklevel=2)
        return np.column_stack([first, rest])


def simulate_bridge(
    model: ParametricDiffusion,
    params: Mapping[str, float],
    start: Any,
    end: Any,
    times: Any,
    *,
    paths: int = 1,
    seed: int = 0,
    time_unit: str | None = None,
) -> np.ndarray:
    """Exact paths from `start` at `times[0]` to `end` at `times[-1]`, as an array `(paths, len(times))`.

    The other arguments are those of `simulate`.
    """
    with float64():
        p, (first, last), steps = _checked(
            model, params, (start, end), increasing_times(times, time_unit), paths
        )
        if not len(steps):
            raise DataError("A bridge needs at least two times: those of its ends.")
        kind = verified(model, p, np.concatenate([first[:32], last[:32]]), "simulate unconditioned paths")
        stops = np.tile(np.cumsum(steps), (paths, 1))
        inner, done = bridges(
            model.lamperti, kind, jax.random.key(seed), p, first, last, stops[:, -1], stops[:, :-1]
        )
        require_finished(done)
        return np.column_stack([first, inner, last])


def _checked(
    model: Any, params: Any, states: tuple[Any, ...], times: np.ndarray, paths: int
) -> tuple[Any, Any, np.ndarray]:
    if not isinstance(model, ParametricDiffusion):
        raise ModelError("model must be a ParametricDiffusion, such as jdiff.catalog.ornstein_uhlenbeck().")
    if not isinstance(paths, int | np.integer) or paths < 1:
        raise ModelError(f"paths must be a whole number of at least 1, not {paths!r}.")
    try:
        p = {name: np.float64(float(value)) for name, value in params.items()}
        values = [np.array(np.broadcast_to(plain_numbers(state), paths)) for state in states]
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            "params must map names to numbers, and each end must be a number or one per path."
        ) from None
    model.check_parameters(p)
    if not all(Support(*model.support).contains(value).all() for value in values):
        raise DataError(f"The given values must lie strictly inside the model's support, {model.support}.")
    return p, values, np.diff(times)


def _allows_exact(model: ParametricDiffusion, p: Parameters) -> bool:
    form = model.lamperti
    return (
        form is not None
        and form.steepness is not None
        and bool(np.isfinite(form.at(p).lower + form.steepness(p)))
    )


@partial(jax.jit, static_argnums=(0, 1))
def _exact_paths(form: Any, kind: Kind, key: Array, p: Parameters, start: Array, steps: Array) -> Array:
    x = exact.paths(key, form.at(p), kind, form.steepness(p), each(form.transform, p, start), steps)
    return each(form.inverse, p, x)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _heun(
    drift: Function, volatility: Function, support: Support, key: Array, p: Parameters, *rest: Array
) -> Any:
    return heun.paths(key, lambda v: drift(v, p), lambda v: volatility(v, p), support, *rest)


@partial(jax.jit, static_argnums=0)
def _values(function: Function, p: Parameters, states: Array) -> Array:
    return each(function, p, states)


def _sampled(model: ParametricDiffusion, p: Parameters) -> EquationDraws:
    support = Support(*model.support)
    return EquationDraws(
        lambda v: np.asarray(_values(model.drift, p, v)),
        lambda v: np.asarray(_values(model.volatility, p, v)),
        Coordinate(support.free, support.state),
        nudge=1e-3,
    )


def _by_chi_squares(
    model: ParametricDiffusion, seed: int, p: Parameters, start: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, float]:
    support, diffusion = Support(*model.support), _sampled(model, p)
    free = support.free(start)
    noise = abs(diffusion.volatility(start[:1])[0]) * support.stretch(start[0]) * np.sqrt(steps.sum())
    margin = np.clip(noise, 1e-6, 1.0)
    span = free.min() - margin, free.max() + margin
    return chi_square.paths(
        diffusion, support, span, free, steps, _TOLERANCE, np.random.default_rng(seed % 2**64)
    )


def _by_heun(
    model: ParametricDiffusion, seed: int, p: Parameters, start: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, float]:
    key = jax.random.key(seed)
    pairs = 8
    while True:
        arguments = (model.drift, model.volatility, Support(*model.support), key, p, start, steps, pairs)
        states, errors = jax.device_get(_heun(*arguments))
        error = np.sqrt(np.mean(np.minimum(errors**2, 1.0)))
        # The mean would hide the rare path that has gone astray.
        if (error < _TOLERANCE and abs(errors).max() < 1) or pairs >= _MOST_PAIRS:
            break
        pairs *= 2 if error < 2 * _TOLERANCE else 4
    if not np.isfinite(states).all():
        raise ModelError("Some paths exploded or reached a boundary. Check the parameters and the support.")
    return states, error
