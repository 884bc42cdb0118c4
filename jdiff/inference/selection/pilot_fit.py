"""The pilot fit: a quick fit of the model as given, whose residuals show what it lacks.

Were the model right, they would be independent standard normals, however nonlinear its curves and however long or
uneven the steps. So whatever a surrogate finds in them is a sign of a missing term.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from jdiff.data.checks import repeats
from jdiff.data.observations import Observations
from jdiff.errors import JdiffError
from jdiff.models.base import Model
from jdiff.posterior.filtered import guess
from jdiff.results import misfits
from jdiff.results.fit import Fit
from jdiff.sde.support import Support
from jdiff.sde.walls import NO_WALLS, Walls
from jdiff.terms import Outliers, Rounding, lists
from jdiff.terms.rounding import RoundingGrid

_FARTHEST = 30.0
"""No residual counts as larger. The pilot fit's curves are not to be trusted so far out."""
_WIDE = 10.0
"""The ratio of the largest value to the smallest, from which a log scale is considered."""
_CLEAR_LOG = 0.02
"""What the logarithm must gain on the square root, in log-density a step."""
_NEIGHBOURS = 61
"""The width of the running median that gives the local size of a step. It is that of `guess.without_outliers`."""
_SPIKE = 5.0
"""In median steps. A diffusion hardly ever goes so far and at once comes back."""


class Column(NamedTuple):
    """What the pilot fit leaves of one column. Each array has an entry for each step."""

    data: Observations
    """The column alone, with any outliers replaced."""
    ends: np.ndarray
    """The observation that ends each step."""
    scores: np.ndarray
    outlier_parts: np.ndarray
    """What the outliers had added to those."""
    outlier_logs: np.ndarray
    """For a step that ends at an outlier, the log-density of that reading as one, on the scores' scale."""
    others: np.ndarray
    """The other columns at the step's start, `(step, column)`."""

    @property
    def dt(self) -> np.ndarray:
        return self.data.times[self.ends] - self.data.times[self.ends - 1]

    def select(self, steps: np.ndarray) -> "Column":
        return Column(self.data, *(array[steps] for array in self[1:]))


class Pilot(NamedTuple):
    columns: list[Column]
    is_adequate: bool
    """Whether the model as given misses nothing."""
    is_rounded: bool
    """Whether the values are so coarse that many steps do not move. The columns are then spread over their cells."""
    walls: Walls
    """Any that the data sit on."""


def suits_logarithm(data: Observations) -> bool:
    """Whether the values span a wide range, and their steps are clearly most like Brownian motion on a log scale."""
    start, end, dt = data.transitions()
    if data._width > 1 or data.source.is_logged or not 0 < _WIDE * data.values.min() < data.values.max():
        return False
    moves = (dt > 0) & (end != start)
    if not moves.any():
        return False
    ends = np.stack([start[moves], end[moves]])

    def fit(power: float) -> float:
        """Of Laplace steps, so that a few jumps do not decide."""
        moved = np.diff(ends**power / power if power else np.log(ends), axis=0)
        return float((power - 1) * np.log(ends).mean() - np.log(np.mean(abs(moved) / np.sqrt(dt[moves]))))

    return fit(0.0) > fit(0.5) + _CLEAR_LOG


def takes_noise(model: Model) -> bool:
    """Whether the pilot fit includes any noise. It does only if it needs the filter anyway."""
    return model.is_vector or bool(lists.latent(model.terms))


def fit_pilot(data: Observations, model: Model, quick_fit: Callable[[Observations, Model], Fit]) -> Pilot:
    """If the model cannot be fitted to the data as they are, their standardised steps replace its residuals."""
    data = data._select(~repeats(data)) if repeats(data).any() else data
    cleaned = data if Outliers() in model.terms else _each_column(data, _without_outliers)
    grid = None if any(isinstance(term, Rounding) for term in model.terms) else _coarse_grid(cleaned)
    is_rounded = grid is not None
    seen = cleaned if grid is None else _spread_over_cells(cleaned, grid)
    own = model if takes_noise(model) else replace(model, noise=None)  # type: ignore[type-var]
    fit = residuals = None
    with suppress(JdiffError):
        fit = quick_fit(seen, own)
        residuals = fit.residuals().values
    columns = [_column(data, cleaned, seen, number, residuals) for number in range(data._width)]
    is_untouched = not is_rounded and not any(column.outlier_parts.any() for column in columns)
    is_adequate = fit is not None and is_untouched and not fit.diagnostics.misfits
    return Pilot(columns, is_adequate, is_rounded, NO_WALLS if fit is None else fit._curves.walls)


def _each_column(data: Observations, change: Callable[[Observations], Observations]) -> Observations:
    values = data.values.reshape(len(data), -1).copy()
    for number, column in enumerate(values.T):
        column[~np.isnan(column)] = change(data._column(number)).values
    return data._with(values=values.reshape(data.values.shape))


def _without_outliers(column: Observations) -> Observations:
    start, end, _ = column.transitions()
    if np.array_equal(start, end):
        return column
    cleaned = guess.without_outliers(column, Support())
    # A series that rests nearly all the time has only moves that look like outliers.
    if np.array_equal(*cleaned.transitions()[:2]):
        return column
    # That leaves the smaller outliers of one reading, which would be taken for pairs of jumps.
    values = cleaned.values.copy()
    dt = np.diff(column.times)
    changes = np.diff(values) * column.linked / np.sqrt(np.maximum(dt, np.median(dt[column.linked])))
    sizes = abs(changes) / np.maximum(_nearby(changes), np.median(abs(changes[changes != 0])))
    spikes = 1 + np.flatnonzero(
        (changes[1:] * changes[:-1] < 0) & (np.minimum(sizes[1:], sizes[:-1]) > _SPIKE)
    )
    values[spikes] = (values[spikes - 1] + values[spikes + 1]) / 2
    return column._with(values=values)


def _nearby(steps: np.ndarray) -> np.ndarray:
    """Their running median size."""
    return median_filter(abs(steps), min(_NEIGHBOURS, len(steps) | 1), mode="mirror")


def _coarse_grid(data: Observations) -> RoundingGrid | None:
    """The grid that the values lie on, if many steps do not move."""
    start, end, _ = data.transitions()
    return Rounding().grid(data) if data._width == 1 and np.mean(start == end) > misfits.STILL else None


def _spread_over_cells(data: Observations, grid: RoundingGrid) -> Observations:
    """Steps that do not move would have an unbounded density, and pass for low volatility."""
    return data._with(values=np.random.default_rng(0).uniform(*grid.edges(data.values)))


def _column(
    data: Observations, cleaned: Observations, seen: Observations, number: int, residuals: np.ndarray | None
) -> Column:
    own = seen._column(number)
    ends = np.flatnonzero(own.linked) + 1
    changes = np.diff(own.values)[own.linked]
    root = np.sqrt(np.diff(own.times)[own.linked])
    table = seen.values.reshape(len(seen), -1)
    is_seen = ~np.isnan(table[:, number])
    scores = np.full(len(seen), np.nan)
    if residuals is not None:
        scores[1:][seen.linked] = residuals.reshape(len(residuals), -1)[:, number]
    scores = scores[is_seen][ends]
    usual = np.sqrt(guess.ordinary_variance(changes, root**2)) if changes.any() else 1.0
    if residuals is None:
        scores = changes / root / usual
    scores = np.nan_to_num(scores).clip(-_FARTHEST, _FARTHEST)

    unit = root * np.maximum(_nearby(changes / root), 1e-3 * usual) / np.maximum(_nearby(scores), 1e-3)
    readings = data._column(number).values
    errors = readings - cleaned._column(number).values
    low, centre, high = np.quantile(own.values, [0.05, 0.5, 0.95])
    spread = max((high - low) / 2, unit.min())
    outlier_logs = np.log(unit / (np.pi * spread) / (1 + ((readings[ends] - centre) / spread) ** 2))
    others = np.delete(table, number, 1)[is_seen][ends - 1]
    others = np.where(np.isnan(others), np.delete(np.nanmean(table, 0), number), others)
    return Column(
        own, ends, scores, np.diff(errors)[own.linked] / unit, (errors[ends] != 0) * outlier_logs, others
    )
