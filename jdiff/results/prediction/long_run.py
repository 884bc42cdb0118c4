"""Long-run densities and passage times under a hidden force, by simulation.

With an oscillating force and a factor, the process has four dimensions: too many for `results.generator`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jdiff.data.conditions import Conditions
from jdiff.errors import DataError
from jdiff.posterior.variation import Dependence, Setting
from jdiff.results.prediction.filtered import FilterPredictor, by_chain
from jdiff.sde.simulation.splitting import State
from jdiff.terms import lists

_PATHS, _ROWS = 16, 256
"""For each draw, and in one call of the simulator, which bounds the memory."""
_MOST_CALLS = 60
"""A passage that so many do not show counts as infinitely slow."""
_PASSAGES = 200
"""Under a usual draw. Their mean has an error of about 7%."""
_TURNS = 3.0
"""The rows of a long-run density in a usual relaxation time. More would only be correlated."""
_SETTLING, _SETTLED = 1, 4
"""The calls that are discarded, and those that give a density."""
_BINS, _BLUR = 400, 3.0
"""Of the histogram, over three times the data's range, and the bins that it is smoothed over."""
_OVERSHOOT = 0.5826
"""How far Brownian motion has passed a level when it is first seen beyond it, in sd of a row (Siegmund, 1985)."""


@dataclass(frozen=True, eq=False)
class _Steady(Dependence):
    """Has the same setting at every time."""

    fixed: Conditions

    def setting(self, conditions: Conditions) -> Setting:
        shape = np.asarray(conditions.time).shape
        places = (effect.places(self.fixed, self.clock) for effect in self.effects)
        return Setting(
            tuple(np.full(shape, 0 if own is None else np.ravel(own)[0]) for own in places),
            {name: np.full(shape, value) for name, value in self.given(self.fixed).items()},
        )


def _runs(predictor: FilterPredictor, fixed: Conditions, start: float, step: float) -> Iterator[np.ndarray]:
    """Stretch after stretch of the same paths, `(draw, path, row)`. Hidden parts start from their long-run laws."""
    rng = np.random.default_rng(0)
    own = predictor.dependence
    draws = predictor.draws(predictor.posterior)
    # An effect that the conditions do not name has its average, which is zero.
    draws |= {
        one.variable: 0 * draws[one.variable] for one in own.effects if one.places(fixed, own.clock) is None
    }
    draws = {name: values.repeat(_PATHS, 0) for name, values in draws.items()}
    simulator = predictor.simulator(_Steady(own.effects, own.inputs, own.clock, fixed))
    count = len(next(iter(draws.values())))
    x = rng.standard_normal((count, simulator.structure.size(1, lists.process(simulator.terms, draws))))
    x[:, 0] = predictor.curves.coordinate.free(np.array(start))
    state = State(x, rng.standard_normal(count))
    while True:
        found = simulator.paths(draws, state, Conditions(step * np.arange(_ROWS)), rng)
        state = State(found.x[..., -1], found.factor[..., -1])
        yield predictor.curves.coordinate.state(np.asarray(found.x[:, 0])).reshape(-1, _PATHS, _ROWS - 1)


def passage_time(predictor: FilterPredictor, fixed: Conditions, start: float, end: float) -> np.ndarray:
    """The mean time from arriving at `start` to first reaching `end`, as it would be counted in a long series."""
    curves, ends = predictor.curves.at(fixed), np.array([start, end])
    if not (curves.support.contains(ends).all() and (ends == ends.clip(*curves.walls)).all()):
        raise DataError("A state lies outside the model's support. Ask for states strictly inside it.")
    sigma = np.concatenate(curves.functions["volatility"](ends))
    if start == end:
        return by_chain(predictor.posterior, 0 * sigma[:, 0])
    sign = np.sign(end - start)
    step = min(predictor.model.scales.step, (abs(end - start) / (4 * np.median(sigma, 0).max())) ** 2)
    first, last = (sign * ends + _OVERSHOOT * step**0.5 * sigma * [1, -1]).T[..., None]
    is_waiting = np.ones((len(sigma), _PATHS), bool)
    waited, passages = np.zeros((2, len(sigma)))
    for states in islice(_runs(predictor, fixed, start, step), _MOST_CALLS):
        for state in np.moveaxis(sign * states, -1, 0):
            waited += step * is_waiting.sum(1)
            passages += (is_waiting & (state >= last)).sum(1)
            is_waiting = (is_waiting | (state <= first)) & (state < last)
        # Paths that never come back have no more to show.
        if np.median(passages) >= _PASSAGES or not is_waiting.any():
            break
    with np.errstate(divide="ignore"):
        return by_chain(predictor.posterior, waited / passages)


def stationary_density(predictor: FilterPredictor, fixed: Conditions, at: np.ndarray) -> np.ndarray:
    """NaN for a draw whose paths spend over 1% of their time further from the data than those reach."""
    curves, data = predictor.curves, predictor.data
    low, high = curves.coordinate.free(curves.grid(2))
    first, last = np.clip([2 * low - high, 2 * high - low], *curves.free_walls).clip(
        *curves.support.resolved()
    )
    edges = curves.coordinate.state(np.linspace(first, last, _BINS + 1))
    start, end, dt = data.transitions()
    relaxation = 2 * np.var(start) / np.mean((end - start) ** 2) * np.median(dt)
    runs = _runs(predictor, fixed, float(np.median(start)), max(relaxation / _TURNS, np.median(dt)))
    states = np.concatenate(list(islice(runs, _SETTLING, _SETTLING + _SETTLED)), axis=-1)
    shares = np.array([np.histogram(own, edges)[0] / own.size for own in states])
    density = gaussian_filter1d(shares, _BLUR) / np.diff(edges)
    is_inside = (at >= edges[0]) & (at <= edges[-1])
    found = is_inside * np.array([np.interp(at, (edges[1:] + edges[:-1]) / 2, own) for own in density])
    return by_chain(predictor.posterior, np.where(shares.sum(1, keepdims=True) > 0.99, found, np.nan))
