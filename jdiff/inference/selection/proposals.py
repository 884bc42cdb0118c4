"""The features that are worth trying on some data."""

import numpy as np

from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.inference.selection.features import (
    FACTOR,
    JUMPS,
    MEMORY,
    NOISE,
    OUTLIERS,
    ROUNDING,
    Feature,
)
from jdiff.inference.selection.pilot_fit import Column, Pilot
from jdiff.results import patterns
from jdiff.terms import Averaging, ByGroup, Covariate, Seasonal, Trend

_EVEN = 1.11
"""Steps count as equal if none is shorter than the usual one by more than this factor, as February is."""
_MOST_GAPS = 0.1
"""The share of longer steps under which a series is even enough for its readings to be means over one step."""
_MOSTLY = 0.5
"""The share of steps that do not move from which rounding is too coarse to pass for a normal error."""
_UNEVEN = 2.0
"""The mean step over the median one, from which autocorrelation from row to row says little of a force in time."""
_LEAST_ROWS = 10
"""Of an average group. In fewer, a surrogate would fit each group's own noise."""
_UNSEEN = 0.4
"""The largest part of a cycle that may lack readings. A weekend is 0.43 of a week, from Friday to Monday."""
_LEAST_CYCLES, _LEAST_STEPS = 3, 2.5
"""In the series, and in one cycle, for a period of the calendar to be tried without any sign of it."""


def standing(data: Observations, pilot: Pilot) -> list[Feature]:
    """The features that need no surrogate to suggest them."""
    found = [FACTOR, JUMPS, *(Feature(Trend.kind, part) for part in patterns.PARTS)]
    is_known = data.errors is not None and bool((data.errors[~np.isnan(data.values)] > 0).all())
    found.append(ROUNDING if pilot.is_rounded else Feature(NOISE, "", "known" if is_known else "estimate"))
    found += [OUTLIERS] * any(column.outlier_logs.any() for column in pilot.columns)
    start, end, dt = data.transitions()
    # The filter for a memory or a mean takes rounding as a normal error, which is wrong if most steps do not move.
    may_add_state = not pilot.is_rounded or np.mean(start == end) < _MOSTLY
    found += [MEMORY] * bool(may_add_state and dt.mean() < _UNEVEN * np.median(dt))
    usual = float(np.median(dt))
    gaps = np.mean(dt > _EVEN * usual)
    if may_add_state and _EVEN * dt.min() > usual and gaps < _MOST_GAPS:
        found.append(Feature(Averaging.kind, "", float(f"{usual:.6g}") if gaps else None))
    groups = 1 if data.groups is None else len(np.unique(data.groups))
    for part in patterns.PARTS:
        found += [Feature(Covariate.kind, part, name) for name in data.covariates]
        found += [Feature(ByGroup.kind, part)] * (1 < groups <= len(data) / _LEAST_ROWS)
        found += [Feature(Seasonal.kind, part, name) for name in _calendar_periods(data)]
    return found


def is_seen_all_round(season: Seasonal, data: Observations) -> bool:
    """Whether readings fall in every part of the cycle, but for a short one.

    Where none do, as at weekends, a season of the drift can take any size, and so can its average over the cycle.
    """
    turns = np.asarray(season.argument(Conditions(data.times), data.clock))
    phases = np.sort(turns % 1)
    widest = np.diff(phases, append=phases[0] + 1).max()
    return bool(widest < max(_UNSEEN, 2 * np.median(np.diff(turns)[data.linked])))


def _calendar_periods(data: Observations) -> list[str]:
    if data.clock.origin is None:
        return []
    seconds = data.clock.to_seconds(data.times)
    step = np.median(np.diff(seconds)[data.linked])
    return [
        name
        for name, length in patterns.CALENDAR.items()
        if _LEAST_STEPS * step < length < np.ptp(seconds) / _LEAST_CYCLES
    ]


def seasons(column: Column, innovations: np.ndarray) -> list[Feature]:
    """The seasons whose periods stand out in a column's standardised `innovations`, each on either part."""
    data = column.data
    scores = patterns.Scores(innovations, data.values[column.ends - 1], data.times[column.ends], None)
    found: list[Feature] = []
    for seen_in in patterns.PARTS:
        if (period := patterns.period(scores, seen_in)) is not None:
            named = patterns.named_period(period, np.ptp(scores.times), data)
            found += [Feature(Seasonal.kind, part, named) for part in patterns.PARTS]
    return found
