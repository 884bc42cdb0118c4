"""The steps that a fit has set aside, as jumps in its forecasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.posterior.curves import Curves
from jdiff.posterior.partition import RowPartition
from jdiff.results import adequacy

_PIECES = 16
"""Of the longest horizon, between which jumps may happen. The drift has its say on each from the end of its piece."""


class WildSteps(NamedTuple):
    sizes: np.ndarray
    """Of those that lasted. One that is undone at once is a faulty reading, and no move of the state."""
    span: float
    """The time that was watched."""

    @classmethod
    def of(cls, data: Observations, curves: Curves) -> "WildSteps":
        start, end, dt = data.transitions()
        is_wild = np.isin(np.arange(len(dt)), curves.set_aside)
        return cls((end - start)[is_wild][~adequacy.are_undone(end - start, is_wild)], dt.sum())

    def paths(
        self,
        diffuse: Callable[[np.ndarray, Conditions], np.ndarray],
        start: np.ndarray,
        conditions: Conditions,
        bounds: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """As `diffuse` gives them, `(path, step)`, but with such steps at the rate seen, and none beyond `bounds`."""
        times = np.asarray(conditions.time)
        pieces = RowPartition.of(np.diff(times, prepend=times[0]), np.inf, np.ptp(times) / _PIECES or 1.0)
        rates = rng.gamma(len(self.sizes), 1 / self.span, len(start))
        states = [start]
        for end, shares, dt in zip(pieces.end[1:], pieces.shares.T[1:], pieces.dt[1:], strict=True):
            own = conditions.within(np.full(2, end - 1), shares)
            own = own._replace(group=None if own.group is None else own.group[0], held=conditions.held)
            counts = rng.multinomial(rng.poisson(rates * dt), np.full(len(self.sizes), 1 / len(self.sizes)))
            moved = diffuse(states[-1], own)[:, 0]
            states.append(np.where(counts.any(1), (moved + counts @ self.sizes).clip(*bounds), moved))
        return np.array(states)[pieces.last[1:]].T
