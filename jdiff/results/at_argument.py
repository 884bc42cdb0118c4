"""From a user's `at=`, and the arguments of a forecast, to `Conditions`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jdiff.data.conditions import Conditions, between, covariate, group_code, trajectory
from jdiff.data.observations import Observations
from jdiff.data.time_arguments import plain_numbers
from jdiff.errors import DataError, ModelError
from jdiff.posterior.curves import Curves

At = Mapping[str, Any] | None
"""A user's conditions by name, such as `{"time": 3.0, "rain": 20}`."""


@runtime_checkable
class _Keyed(Protocol):
    """A dict, or something like one that is no `Mapping`, such as a data frame."""

    def keys(self) -> Iterable[str]: ...
    def __iter__(self) -> Iterator[str]: ...
    def __getitem__(self, name: str, /) -> Any: ...


def _known(curves: Curves, given: object, argument: str, others: tuple[str, ...] = ()) -> dict[str, Any]:
    """`given`, once its names are known to be covariates of the model, or among the `others`."""
    if not isinstance(given, _Keyed):
        raise DataError(f"{argument} must be a dict from names to values, not {given!r}.")
    names = (*others, *curves.covariates)
    for name in given:
        if name not in names:
            advice = f"It depends on {', '.join(map(repr, names))}." if names else "Leave it out."
            raise DataError(f"This fit has no effect of {name!r}, which {argument} names. {advice}")
    return {name: given[name] for name in given}


def conditions(curves: Curves, data: Observations, at: At) -> Conditions:
    """What `at` names. Any fit of the state can be asked about a time, since its curves hold at every one."""
    if at is None:
        return Conditions()
    if curves.axis != "state":
        raise ModelError(
            "at= is for curves of the state. This fit's are curves of time, so give the times alone."
        )
    given = _known(curves, at, "at=", ("time",) + ("group",) * curves.has_term("group"))
    group = np.array(group_code(data, given.pop("group"))) if "group" in given else None
    found = {
        name: data.clock.locate(value, "the time in at=") if name == "time" else plain_numbers(value)
        for name, value in given.items()
    }
    for name, value in found.items():
        if value.size != 1 or not np.isfinite(value).all():
            raise DataError(
                f"at= takes one finite value of {name!r}, not {given[name]!r}. Call once for each."
            )
    covariates = {name: value.reshape(()) for name, value in found.items()}
    return Conditions(covariates.pop("time", None), covariates, group)


def observed(curves: Curves, data: Observations, times: np.ndarray, group: object) -> Conditions:
    """At `times`, with each covariate as it was then in that group, or in the one that was observed last."""
    rows = trajectory(data, group)
    covariates = {
        name: between(times, data.times[rows], covariate(data, name)[rows], name in data.source.held)
        for name in curves.covariates
    }
    return Conditions(
        times, covariates, None if group is None else np.full(len(times), group_code(data, group))
    )


def future(curves: Curves, data: Observations, row: int, horizons: np.ndarray, covariates: At) -> Conditions:
    """At observation `row`, and then at each distinct one of `horizons` in order."""
    given = _known(curves, {} if covariates is None else covariates, "covariates=")
    distinct, first, back = np.unique(horizons, return_index=True, return_inverse=True)
    columns = {}
    for name in curves.covariates:
        last = covariate(data, name)[row]
        if name not in given:
            raise DataError(
                f"A forecast needs the future of the covariate {name!r}, which was last {last:.4g}. Give one value "
                f"to hold, or one for each horizon: covariates={{{name!r}: ...}} (--covariate {name}=VALUE,...)."
            )
        values = plain_numbers(given[name])
        if values.shape not in ((), horizons.shape) or not np.isfinite(values).all():
            raise DataError(
                f"The covariate {name!r} needs one finite number, or one for each of the {len(horizons)} horizons."
            )
        if values.ndim and (values != values[first][back]).any():
            raise DataError(f"The covariate {name!r} has two values at one horizon. Give each horizon once.")
        columns[name] = np.append(last, values[first]) if values.ndim else np.full(len(distinct) + 1, values)
    group = None if data.groups is None else np.full(len(distinct) + 1, data.groups[row])
    return Conditions(data.times[row] + np.append(0.0, distinct), columns, group, data.source.held)


def start_of(curves: Curves, given: Any) -> float | None:
    """The state that a user asks a forecast to start from."""
    if given is None:
        return None
    state = plain_numbers(given)
    if state.size != 1 or not curves.support.contains(state).all() or state != state.clip(*curves.walls):
        raise DataError(
            f"start is the value to start from, so it must be one number in the support, not {given!r}."
        )
    return state.item()
