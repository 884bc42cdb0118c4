"""Everything besides the state that an equation may depend on: the time, the covariates and the group."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jdiff.data.observations import Observations
from jdiff.errors import DataError


class Conditions(NamedTuple):
    """The time, covariates and group at some points, as arrays that broadcast together.

    Whatever is not given is None, or is left out.
    """

    time: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = {}
    group: np.ndarray | None = None
    """As in `Observations.groups`."""
    held: tuple[str, ...] = ()
    """The covariates that keep their value until the next point."""

    @classmethod
    def of(cls, data: Observations, names: Iterable[str]) -> "Conditions":
        """At each observation, with the covariates of these `names`."""
        return cls(data.times, {name: covariate(data, name) for name in names}, data.groups, data.source.held)

    def select(self, index: int | np.integer | slice | np.ndarray) -> "Conditions":
        return Conditions(
            None if self.time is None else self.time[index],
            {name: column[index] for name, column in self.covariates.items()},
            None if self.group is None else self.group[index],
            self.held,
        )

    def within(self, first: np.ndarray, shares: np.ndarray) -> "Conditions":
        """At `shares` of the way from each of the entries `first` to the next one. What is not held is linear."""

        def blend(column: np.ndarray, moves: bool = True) -> np.ndarray:
            return column[first] + moves * shares * (column[first + 1] - column[first])

        return Conditions(
            None if self.time is None else blend(self.time),
            {name: blend(column, name not in self.held) for name, column in self.covariates.items()},
            None if self.group is None else self.group[first][None],
        )


def covariate(data: Observations, name: str) -> np.ndarray:
    """That column, with each missing entry filled in from its neighbours in the same trajectory."""
    if name not in data.covariates:
        held = f"They have {', '.join(map(repr, data.covariates))}. " if data.covariates else ""
        raise DataError(
            f"The data have no covariate {name!r}. {held}Add it with covariates= to jdiff.read or jdiff.Observations."
        )
    column = data.covariates[name]
    if not np.isnan(column).any():
        return column
    filled = column.copy()
    for rows in trajectories(data):
        known = rows[~np.isnan(column[rows])]
        if not len(known):
            raise DataError(
                f"The covariate {name!r} is missing throughout the trajectory at "
                f"{data.name_rows(np.isin(np.arange(len(data)), rows))}. Fill it in, or leave those rows out."
            )
        filled[rows] = between(data.times[rows], data.times[known], column[known], name in data.source.held)
    return filled


def between(times: np.ndarray, known: np.ndarray, values: np.ndarray, is_held: bool) -> np.ndarray:
    """A covariate at `times`, from its `values` at the `known` ones."""
    if is_held:
        return values[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]
    return np.interp(times, known, values)


def trajectories(data: Observations) -> list[np.ndarray]:
    """The indices of each trajectory's observations."""
    return np.split(np.arange(len(data)), np.flatnonzero(~data.linked) + 1)


def group_labels(data: Observations, codes: np.ndarray) -> list[Any]:
    """What the user called the groups that have these `codes`."""
    names = data.source.group_names
    return [names[int(code)] if names else int(code) if code % 1 == 0 else float(code) for code in codes]


def group_code(data: Observations, label: Any) -> float:
    """The entry of `data.groups` that stands for a user's `label`. That entry itself will also do."""
    if data.groups is None:
        raise DataError("The data are one trajectory. Leave group out.")
    codes = np.unique(data.groups)
    is_code = isinstance(label, numbers.Real) and label in codes
    if str(label) in data.source.group_names and not is_code:
        label = data.source.group_names.index(str(label))
    try:
        return float(codes[codes == float(label)][0])
    except (IndexError, TypeError, ValueError):
        listed = ", ".join(map(repr, group_labels(data, codes[:8]))) + ", ..." * (len(codes) > 8)
        raise DataError(f"The data have no group {label!r}. Choose one of {listed}.") from None


def trajectory(data: Observations, label: object) -> np.ndarray:
    """The observations of the group with this `label`, or for None of the one that is observed last."""
    if label is None and data.groups is None:
        return np.arange(len(data))
    if label is None and data.groups is not None:
        return np.flatnonzero(data.groups == data.groups[data.times == data.times.max()][-1])
    return np.flatnonzero(data.groups == group_code(data, label))
