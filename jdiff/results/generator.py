"""Long-run densities and passage times of a process that jumps, or whose volatility has a hidden factor.

No quadrature gives those. So the process is replaced by a Markov chain on a grid of the state and the factor, whose
rates keep the drift and the variance (Scharfetter and Gummel, 1969), and a linear system is solved for each draw.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from jdiff.numerics.arrays import Array
from jdiff.posterior.curves import Curves
from jdiff.sde.process import Process
from jdiff.terms import lists

_STATES = 161
"""Grid points. The error falls as the square of their number, and the cost of a solve grows as the cube."""
_STATES_WITH_FACTOR = 81
"""Half as many, since there is then a solve for each node of the factor."""
_FACTOR = np.linspace(-3.5, 3.5, 11)
"""The nodes of the factor's standardised logarithm. They span all but 0.05% of its law."""
_MARGINS = (0.5, 1.5, 6.0)
"""Beyond the data, in their ranges. Each is tried in turn, until hardly any time is spent at the grid's open ends."""
_AT_AN_END = 2e-3
"""The share of the time there that counts as hardly any. It is about the error that cutting the grid off makes."""
_NEAREST = 1e-3
"""In ranges of the data. A nearer wall is moved out so far, or the grid's points beyond the data would coincide."""
_AT_ONCE = 25
"""Draws solved at a time. With a factor, each array of their rates takes 14 MB."""


class _Generator(NamedTuple):
    """The rates `(node, draw, from, to)` between states, as the factor falls by a node, stays, and rises."""

    below: np.ndarray
    own: np.ndarray
    above: np.ndarray

    def transposed(self) -> "_Generator":
        below, own, above = (blocks.swapaxes(-1, -2) for blocks in self)
        return _Generator(np.roll(above, 1, 0), own, np.roll(below, -1, 0))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Minus the inverse times `right` `(node, draw, state, column)`, by block elimination."""
        size = self.own.shape[-1]
        eliminated: list[np.ndarray] = []
        for node, (below, own, above) in enumerate(zip(*self, strict=True)):
            rest = -right[node]
            if eliminated:
                taken = below @ eliminated[-1]
                own = own - taken[..., :size]
                rest = rest - taken[..., size:]
            is_last = node + 1 == len(self.own)
            eliminated.append(
                np.linalg.solve(own, rest if is_last else np.concatenate([above, rest], axis=-1))
            )
        found = [eliminated.pop()]
        for step in reversed(eliminated):
            found.append(step[..., size:] - step[..., :size] @ found[-1])
        return np.array(found[::-1])


def _neighbour_rates(points: np.ndarray, drift: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
    """The generator `(..., from, to)` of a diffusion on `points`, which is reflected at both ends."""
    gaps = np.diff(points)
    widths = (np.append(gaps, 0.0) + np.append(0.0, gaps)) / 2
    ratio = drift / diffusivity
    # Clipped so that the exponential does not overflow.
    peclet = np.clip(gaps * (ratio[..., 1:] + ratio[..., :-1]) / 2, -500.0, 500.0)
    rates = np.zeros((*ratio.shape, len(points)))
    index = np.arange(len(gaps))
    rates[..., index, index + 1] = (diffusivity / widths)[..., :-1] / (gaps * exprel(-peclet))
    rates[..., index + 1, index] = (diffusivity / widths)[..., 1:] / (gaps * exprel(peclet))
    return rates - rates.sum(-1, keepdims=True) * np.eye(len(points))


def _landings(levels: Array, mean: Array, sd: Array, is_wall: np.ndarray) -> np.ndarray:
    """Where a jump leads, `(draw, from, to)`. It is shared between two neighbours so that its mean is kept.

    One that crosses an end which `is_wall` is mirrored back.
    """
    nodes = np.pad(np.arange(len(levels)), is_wall * (len(levels) - 1), "reflect")
    targets = np.pad(levels, is_wall * (len(levels) - 1), "reflect", reflect_type="odd")
    score = (levels[:, None] + mean[:, None, None] - targets) / sd[:, None, None]
    excess = sd[:, None, None] * (score * ndtr(score) + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
    beyond = -np.diff(excess) / np.diff(targets)
    return -np.diff(beyond, prepend=1.0, append=0.0) @ np.eye(len(levels))[nodes]


def _is_wall(curves: Curves, states: np.ndarray) -> np.ndarray:
    """Whether the first of the rising `states` is at one, and whether the last is."""
    return np.array([-1, 1]) * (states[[0, -1]] - curves.walls) > -1e-9 * np.ptp(states)


def _generator(
    curves: Curves, states: np.ndarray, drift: np.ndarray, volatility: np.ndarray, process: Process
) -> _Generator:
    """For some draws, with the curves at the rising `states`: `(draw, state)`."""
    factor = process.factor
    g = np.zeros(1) if factor is None else _FACTOR
    noise = abs(volatility) * np.exp(g[:, None] * (np.zeros(1) if factor is None else factor.sd))[..., None]
    own = _neighbour_rates(states, drift, noise**2 / 2)
    same = np.eye(len(states))
    if (jumps := process.jumps) is not None:
        landings = _landings(curves.support.free(states), jumps.mean, jumps.sd, _is_wall(curves, states))
        own += jumps.rate[:, None, None] * (landings - same)
    if factor is None:
        return _Generator(own, own, own)
    time = factor.time[:, None, None]
    rates = _neighbour_rates(g, -g, np.ones(len(g)))
    down, stay, up = (np.diag(rates, k)[:, None, None, None] / time * same for k in (-1, 0, 1))
    # Leverage is a mixed derivative, which is left out at the edges.
    slope = np.gradient(same, states, axis=0) * (1 - same[0] - same[-1])[:, None]
    mixed = (
        factor.leverage[:, None, None] * np.sqrt(2 / time) * noise[..., None] * slope / (2 * (g[1] - g[0]))
    )
    mixed[[0, -1]] = 0.0
    return _Generator(np.insert(down, 0, 0.0, 0) - mixed, own + stay, np.insert(up, len(up), 0.0, 0) + mixed)


def _generators(curves: Curves, states: np.ndarray) -> Iterator[_Generator]:
    """For a few draws at a time."""
    drift, volatility = (np.concatenate(curves.functions[name](states)) for name in ("drift", "volatility"))
    parts = [slice(first, first + _AT_ONCE) for first in range(0, len(drift), _AT_ONCE)]
    return (
        _generator(
            curves,
            states,
            drift[part],
            volatility[part],
            lists.process(curves.terms, {name: a.ravel()[part] for name, a in curves.term_draws.items()}),
        )
        for part in parts
    )


def _outward(curves: Curves, first: float, last: float, count: int) -> np.ndarray:
    """Points of the free coordinate from `first`, which they leave out, to `last`, ever further apart."""
    span = np.ptp(curves.coordinate.free(curves.grid(2)))
    low, high = curves.free_walls
    last = np.clip(last, min(low, first - _NEAREST * span), max(high, first + _NEAREST * span))
    last = np.clip(last, *curves.support.resolved())
    knee = np.arcsinh(4 * (last - first) / span)
    return first + span / 4 * np.sinh(knee * np.arange(1, count + 1) / count)


def _size(curves: Curves) -> int:
    return _STATES_WITH_FACTOR if curves.process.factor is not None else _STATES


def stationary_density(curves: Curves, at: np.ndarray) -> np.ndarray:
    """NaN for a draw that has none."""
    low, high = curves.coordinate.free(curves.grid(2))
    count = _size(curves) // 6
    for margin in np.multiply(_MARGINS, high - low):
        outer = _outward(curves, low, low - margin, count)[::-1], _outward(curves, high, high + margin, count)
        states = curves.coordinate.state(
            np.concatenate([outer[0], np.linspace(low, high, 4 * count + 3), outer[1]])
        )
        masses = []
        for generator in _generators(curves, states):
            # A faint leak, fed evenly, leaves the long-run law and a system that can be solved.
            leak = 1e-11 * np.median(abs(np.diagonal(generator.own, 0, -1, -2))) * np.eye(len(states))
            leaky = generator._replace(own=generator.own - leak).transposed()
            masses.append(leaky.solve(np.ones((*leaky.own.shape[:-1], 1))).sum((0, -1)).clip(0.0))
        mass = np.concatenate(masses)
        mass /= mass.sum(-1, keepdims=True)
        if (is_held := mass[:, [0, -1]] @ ~_is_wall(curves, states) < _AT_AN_END).mean() > 0.99:
            break
    density = mass / np.gradient(states)
    found = np.array([np.interp(at, states, row, 0.0, 0.0) for row in density])
    return np.where(is_held[:, None], found, np.nan).reshape(*_shape(curves), -1)


def passage_time(curves: Curves, start: float, end: float) -> np.ndarray:
    """The mean time until `end` is first reached or jumped over, from a factor that has its long-run law."""
    first, last = curves.coordinate.free(np.array([start, end]))
    low, high = curves.coordinate.free(curves.grid(2))
    sign = 1 if last > first else -1
    count = _size(curves) // 2
    weights = np.exp(-(_FACTOR**2) / 2) if curves.process.factor is not None else np.ones(1)
    for margin in np.multiply(_MARGINS, high - low):
        behind = min(first, low) - margin if sign > 0 else max(first, high) + margin
        points = np.append(_outward(curves, first, behind, count)[::-1], np.linspace(first, last, count + 1))
        # The time in all, and that at the far end. At `end` itself the clock stops.
        states = curves.coordinate.state(points[::sign])
        is_open = not _is_wall(curves, states)[int(sign < 0)]
        right = np.column_stack([np.ones(2 * count), is_open * np.eye(2 * count)[0]])[::sign]
        going = slice(None, -1) if sign > 0 else slice(1, None)
        parts = []
        for generator in _generators(curves, states):
            stopped = _Generator(*(blocks[..., going, going] for blocks in generator))
            times = stopped.solve(np.broadcast_to(right, (*stopped.own.shape[:-1], 2)))[:, :, ::sign][
                :, :, count
            ]
            parts.append(np.tensordot(weights / weights.sum(), times, 1))
        total, at_far_end = np.concatenate(parts).T
        if (is_finite := (total > 0) & (at_far_end < _AT_AN_END * total)).mean() > 0.99:
            break
    return np.where(is_finite, total, np.inf).reshape(_shape(curves))


def _shape(curves: Curves) -> tuple[int, ...]:
    return next(iter(curves.term_draws.values())).shape
