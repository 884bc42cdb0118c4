"""Rough sizes of a series with several columns, and the linear system that suits it. Priors take their units here."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jdiff.data.checks import repeats, require_transitions
from jdiff.data.conditions import trajectories
from jdiff.data.observations import Observations
from jdiff.errors import DataError
from jdiff.posterior.filtered import guess
from jdiff.sde.support import Support

_LEAST_INDEPENDENCE = 1e-8


class LinearGuess(NamedTuple):
    """Vectors have an entry for each column."""

    states: Observations
    """One row for each distinct time, with plain outliers and missing values on the line between their neighbours."""
    centre: np.ndarray
    size: np.ndarray
    """The standard deviation."""
    step: float
    slope: np.ndarray
    """Of the linear drift, in standardised components."""
    trend: np.ndarray
    """That drift at the centre."""
    covariance: np.ndarray
    """Of the standardised noise, per unit of time."""

    @property
    def standardised(self) -> np.ndarray:
        return (self.states.values.reshape(len(self.states), -1) - self.centre) / self.size

    @property
    def volatility(self) -> np.ndarray:
        """In the data's units."""
        return self.size * np.sqrt(np.diag(self.covariance))

    @property
    def move(self) -> float:
        """The largest standard deviation of a standardised component's step."""
        return float(np.sqrt(np.diag(self.covariance).max() * self.step))

    @property
    def pull(self) -> np.ndarray:
        """The size of a large drift, in standardised components."""
        return np.sqrt(np.sum(self.slope**2, 1) + np.diag(self.covariance) ** 2 + self.trend**2)


def linear_guess(data: Observations, least: int, has_noise: bool, has_outliers: bool) -> LinearGuess:
    """It refuses columns that have under `least` steps, never move, or repeat each other."""
    distinct = _merged(data) if has_noise else data
    columns = []
    for number in range(data._width):
        own = distinct._column(number)
        try:
            require_transitions(own, least)
        except DataError as error:
            raise DataError(f"In {own.source.value!r}: {error}") from None
        columns.append(
            _filled(distinct, number, guess.without_outliers(own, Support()) if has_outliers else own)
        )
    values = np.column_stack(columns)
    centre = values.mean(0)
    size = values.std(0)
    z = (values - centre) / size
    if np.linalg.eigvalsh(z.T @ z / len(z))[0] < _LEAST_INDEPENDENCE:
        raise DataError(
            f"One of the columns {data.source.value} is a copy of another, or a sum of others. Leave it out."
        )
    states = distinct._with(values=values.reshape(distinct.values.shape))
    start, end, dt = z[:-1][states.linked], z[1:][states.linked], states.transitions()[2]
    return LinearGuess(states, centre, size, float(np.median(dt)), *_linear(start, end, dt))


def _merged(data: Observations) -> Observations:
    """With one row for each time, which holds the largest of each column's values there."""
    first = np.flatnonzero(~repeats(data))
    return data._select(first, values=np.fmax.reduceat(data.values, first))


def _filled(data: Observations, number: int, own: Observations) -> np.ndarray:
    """The values of `own`, which is that column of `data`, at all the rows of that."""
    column = data.values.reshape(len(data), -1)[:, number].copy()
    is_seen = ~np.isnan(column)
    column[is_seen] = own.values
    for rows in trajectories(data) if not is_seen.all() else ():
        known = rows[is_seen[rows]]
        column[rows] = (
            np.interp(data.times[rows], data.times[known], column[known]) if len(known) else own.values.mean()
        )
    return column


def _linear(start: np.ndarray, end: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By regression over the steps of about the usual length, which are then taken to have that length."""
    step = np.quantile(dt, 0.5, method="lower")
    usual = abs(np.log(dt / step)) <= max(0.7, np.quantile(abs(np.log(dt / step)), min(30 / len(dt), 1.0)))
    root = np.sqrt(dt[usual] / step)[:, None]
    design = np.column_stack([np.ones(usual.sum()), start[usual]]) * root
    moves = (end - start)[usual] / root
    weights = np.linalg.lstsq(design, moves)[0]
    left = moves - design @ weights
    size = start.shape[1]
    slope = weights[1:].T
    if np.linalg.eigvals(np.eye(size) + slope).real.min() > 0.1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            slope = scipy.linalg.logm(np.eye(size) + slope).real
    return slope / step, weights[0] / step, (left.T @ left / len(left) + 1e-12 * np.eye(size)) / step
