"""What follows from a drift and a volatility by quadrature: the long-run density, the potential, wells and passages.

Each function takes the `Curves` of some draws, and returns one answer per draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdiff.errors import DataError
from jdiff.numerics.arrays import Array
from jdiff.posterior.curves import Curves
from jdiff.results import generator
from jdiff.results.tables import tails
from jdiff.sde.support import Support

_POINTS = 2001
"""Of the trapezoid rule. A well that is a hundredth of the range wide still has twenty of them."""
_NEGLIGIBLE = 1e-4
"""A density this far below its maximum has faded. A normal then has 1e-5 of its mass further out."""
_WIDENINGS = 6
"""Each doubles a margin, up to 16 ranges of the data. A density that has not faded by then counts as improper."""


class Scale(NamedTuple):
    """The logarithms of `exp(int 2 drift / volatility^2)`, the reciprocal of the scale density, and of the speed
    density.

    The `axis` is the free coordinate of the curves' support, or of their Lamperti field if they know it. Nothing is
    singular there where the volatility vanishes at an end.
    """

    axis: np.ndarray
    log_inverse_scale: np.ndarray
    log_speed: np.ndarray

    @classmethod
    def on(cls, curves: Curves, states: np.ndarray) -> "Scale":
        axis = _on_axis(curves, states)
        if curves.lamperti_field is None:
            stretch = curves.support.stretch(states)
            variance = (curves.functions["volatility"](states) * stretch) ** 2
            log_inverse_scale = _running(
                2 * curves.functions["drift"](states) * stretch / variance, axis
            ) + np.log(stretch)
        else:
            slope, alpha, _ = curves.lamperti_field(axis)
            variance = slope**-2
            log_inverse_scale = _running(2 * alpha * slope, axis) - np.log(slope)
        log_inverse_scale -= log_inverse_scale.max(-1, keepdims=True)
        return cls(axis, log_inverse_scale, log_inverse_scale + np.log(2 / variance))

    def log_running(self, logs: np.ndarray) -> np.ndarray:
        """The logarithm of the running integral of `exp(logs)`."""
        cells = np.logaddexp(logs[..., 1:], logs[..., :-1]) + np.log(abs(np.diff(self.axis)) / 2)
        return np.logaddexp.accumulate(np.insert(cells, 0, -np.inf, axis=-1), axis=-1)


def _on_axis(curves: Curves, states: np.ndarray) -> np.ndarray:
    if curves.lamperti_field is not None:
        return curves.coordinate.free(states.clip(*curves.walls))
    with np.errstate(all="ignore"):
        return np.asarray(curves.support.free(states.clip(curves.support.low, curves.support.high)))


def _running(values: Array, states: np.ndarray) -> np.ndarray:
    """The running integral, by the trapezoid rule."""
    return np.cumsum(
        np.insert((values[..., 1:] + values[..., :-1]) * np.diff(states) / 2, 0, 0.0, axis=-1), axis=-1
    )


def _interpolate(states: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    place = np.interp(at, states, np.arange(len(states)))
    cell = np.minimum(place.astype(int), len(states) - 2)
    return values[..., cell] * (cell + 1 - place) + values[..., cell + 1] * (place - cell)


def _between(curves: Curves, first: float, last: float) -> np.ndarray:
    """States that are even in the free coordinate, between two of its values or the walls that come first."""
    first, last = np.clip(np.clip([first, last], *curves.free_walls), *curves.support.resolved())
    return curves.coordinate.state(np.linspace(first, last, _POINTS)).clip(*curves.walls)


def _free(curves: Curves, states: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        free = curves.coordinate.free(states)
        if not np.isfinite(free).all() or (states != states.clip(*curves.walls)).any():
            raise DataError("A state lies outside the model's support. Ask for states strictly inside it.")
    return free


class _Range(NamedTuple):
    """A scale over so wide a range that little of the speed measure lies beyond it."""

    scale: Scale
    log_tails: np.ndarray
    """The logarithm of the speed measure beyond each of the ends that were asked for, `(chain, draw, end)`."""
    is_finite: np.ndarray
    """For each draw, whether that measure is finite."""


def _widened(
    curves: Curves, lay: Callable[[float, float], np.ndarray], ends: list[int], span: np.ndarray
) -> _Range:
    """Widen `span`, a range of the free coordinate, until the speed measure is accounted for at `ends` of `lay`.

    At each it must fade, meet a wall, or fall as a steady power of the distance from an end of the support.
    """
    # On a logarithmic axis, a margin that is wide from the start would reach states that overflow the integrals.
    is_logarithmic = curves.support != Support()
    margins = np.full(2, min(np.ptp(span) / 2, 1.0 if is_logarithmic else np.inf))
    for _ in range(_WIDENINGS + 2 * is_logarithmic):
        with np.errstate(all="ignore"):
            states = lay(span[0] - margins[0], span[1] + margins[1])
            scale = Scale.on(curves, states)
            tails, settled = zip(*(_beyond(curves, scale, states, end) for end in ends), strict=True)
        # A few draws in a thousand may have no finite measure, however wide the range.
        if np.all(settled, axis=0).mean() > 0.995:
            break
        for end, is_settled in zip(ends, settled, strict=True):
            margins[int(states[end] > states[-1 - end])] *= 1 if is_settled.mean() > 0.998 else 2
    return _Range(scale, np.stack(tails, axis=-1), np.all(settled, axis=0))


def _beyond(curves: Curves, scale: Scale, states: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the log of the speed measure beyond `states[end]`, and whether that is known."""
    masses = scale.log_speed + np.log(abs(np.gradient(scale.axis)))
    fades = masses[..., end] - masses.max(-1) < np.log(_NEGLIGIBLE)
    nothing = np.full(fades.shape, -np.inf)
    if abs(states[end] - np.array(curves.walls)).min() <= 1e-9 * np.ptp(states):
        return nothing, np.ones_like(fades)
    if np.isinf(curves.support.high if states[end] > states[-1 - end] else curves.support.low):
        return nothing, fades
    # Towards an end of the support the density may fall as a power, whose rate is the same a little further in.
    nodes = [0, 20, 40] if end == 0 else [-1, -21, -41]
    widths = abs(np.diff(scale.axis[nodes]))
    rate, inner = np.moveaxis(np.diff(scale.log_speed[..., nodes]) / widths, -1, 0)
    is_power = (rate > 0) & (abs(inner - rate) < 1e-3 * rate * min(widths[0], 1.0))
    # A slow power holds much mass even where its density has faded.
    return np.where(is_power, scale.log_speed[..., end] - np.log(rate), nothing), is_power | (
        fades & ~(rate < 1)
    )


def stationary_density(curves: Curves, at: np.ndarray) -> np.ndarray:
    """The normalised speed density at the states `at`: `(chain, draw, state)`. NaN for a draw that has none."""
    if not curves.is_plain_diffusion:
        return generator.stationary_density(curves, at)
    beyond = np.array(-np.inf)
    if curves.period:
        # A net drift carries a current round the circle.
        scale = Scale.on(curves, curves.grid(_POINTS))
        behind = scale.log_running(-scale.log_inverse_scale)
        ahead = Scale(scale.axis[::-1], *scale[1:]).log_running(-scale.log_inverse_scale[..., ::-1])[
            ..., ::-1
        ]
        tilt = scale.log_inverse_scale[..., -1:] - scale.log_inverse_scale[..., :1]
        logs = scale.log_speed + np.logaddexp(ahead, behind - tilt)
        fades = np.ones((1, 1), bool)
        at = curves.fold(at)
    else:
        span = curves.coordinate.free(curves.grid(2))
        # The density may be large, or infinite, at an end of the support.
        near = _on_axis(curves, at[curves.support.contains(at)])
        if np.isfinite(curves.support.low):
            span[0] = near.min(initial=span[0])
        if np.isfinite(curves.support.high):
            span[1] = near.max(initial=span[1])
        scale, tails, fades = _widened(curves, lambda low, high: _between(curves, low, high), [0, -1], span)
        logs = scale.log_speed
        beyond = np.logaddexp.reduce(tails, axis=-1, keepdims=True)
    places = _on_axis(curves, at)
    density = _interpolate(
        scale.axis, np.exp(logs - np.logaddexp(scale.log_running(logs)[..., -1:], beyond)), places
    )
    if curves.lamperti_field is not None:
        density /= curves.lamperti_field(places).slope * curves.functions["volatility"](at)
    else:
        is_inside = curves.support.contains(at)
        density[..., is_inside] *= curves.support.stretch(at[is_inside])
    inside = (
        (places >= scale.axis[0] - 1e-9) & (places <= scale.axis[-1] + 1e-9) & (at == at.clip(*curves.walls))
    )
    return np.where(fades[..., None], density * inside, np.nan)


def potential(curves: Curves, at: np.ndarray) -> np.ndarray:
    """Minus the integral of the drift, with a mean of zero across the data."""
    inner = curves.grid(101)
    free = _free(curves, np.append(at, curves.grid(2)))
    states = _between(curves, free.min(), free.max())
    level = -_running(curves.functions["drift"](states), states)
    return _interpolate(states, level, at) - _interpolate(states, level, inner).mean(-1, keepdims=True)


def passage_time(curves: Curves, start: float, end: float) -> np.ndarray:
    """The mean time to first reach `end`; on a circle, either way round. Infinite where it may never happen."""
    if curves.period:
        scale = Scale.on(curves, end + np.linspace(0, curves.period, _POINTS))
        x = np.array([end + (start - end) % curves.period])
        back = Scale(scale.axis[::-1], scale.log_inverse_scale[..., ::-1], scale.log_speed[..., ::-1])
        # Green's function of the interval, from the scale measure on either side of a point.
        sides = [side.log_running(-side.log_inverse_scale) for side in (scale, back)]
        inner = [
            side.log_running(own + side.log_speed) for side, own in zip((scale, back), sides, strict=True)
        ]
        both = np.logaddexp(inner[0] + sides[1][..., ::-1], sides[0] + inner[1][..., ::-1])
        return _interpolate(scale.axis, np.exp(both - sides[0][..., -1:]), x)[..., 0]
    first, last = _free(curves, np.array([start, end]))

    def lay(low: float, high: float) -> np.ndarray:
        behind = low if last >= first else high
        return np.append(_between(curves, behind, first)[:-1:2], _between(curves, first, last)[::2])

    if start == end:
        return 0 * curves.functions["drift"](np.array([start]))[..., 0]
    if not curves.is_plain_diffusion:
        return generator.passage_time(curves, start, end)
    low, high = curves.coordinate.free(curves.grid(2))
    scale, tail, fades = _widened(curves, lay, [0], np.array([min(low, first), max(high, first)]))
    with np.errstate(over="ignore", divide="ignore"):
        rate = np.exp(np.logaddexp(scale.log_running(scale.log_speed), tail) - scale.log_inverse_scale)[
            ..., _POINTS // 2 :
        ]
        return np.where(fades, abs(np.trapezoid(rate, scale.axis[_POINTS // 2 :])), np.inf)


def equilibria(curves: Curves, level: float) -> pd.DataFrame:
    """The zeros of the mean drift across the data. A draw confirms one by crossing the same way near it.

    Any stretch of a random walk shows some zeros by chance. So for a series that is not known to be confined, a zero
    counts only if the drift is credibly different from zero on both sides of it.
    """
    ends = tails(level)
    states = curves.grid(401)
    draws = np.concatenate(curves.functions["drift"](states))

    def zeros(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, cell = np.nonzero((drift[:, :-1] > 0) != (drift[:, 1:] > 0))
        left = drift[row, cell]
        right = drift[row, cell + 1]
        return row, states[cell] + np.diff(states)[cell] * left / (left - right), left > 0

    _, places, stable = zeros(draws.mean(0)[None])
    row, found, kind = zeros(draws)
    rows = []
    limits = np.concatenate([[-np.inf], places, [np.inf]])
    low, high = np.quantile(draws, ends, axis=0)
    sure = states[(low > 0) | (high < 0)]
    for i, place in enumerate(places):
        if not (curves.confined or np.isin([i + 1, i + 2], np.searchsorted(limits, sure)).all()):
            continue
        near = np.flatnonzero((kind == stable[i]) & (found > limits[i]) & (found < limits[i + 2]))
        near = near[np.argsort(abs(found[near] - place))]
        own = found[near[np.unique(row[near], return_index=True)[1]]]
        band = np.quantile(own, ends) if len(own) else (np.nan, np.nan)
        rows.append((place, *band, stable[i], len(own) / len(draws)))
    return pd.DataFrame(rows, columns=["state", "low", "high", "stable", "probability"])
