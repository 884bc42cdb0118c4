"""A fit's effects as draws along what each depends on, as a table, and in words."""

from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jdiff.data.conditions import Conditions, group_labels
from jdiff.data.observations import Observations
from jdiff.data.time_arguments import SECONDS
from jdiff.posterior.curves import Curves
from jdiff.posterior.variation import FACTOR, SHIFT, SLOPE, Effect, Variation, component_of, kind_of
from jdiff.results import at_argument, stability, tables
from jdiff.sde.support import Support

_POINTS = 61
"""At which an effect is tabulated and drawn: enough for a smooth line."""
_LIKELY = 0.05
"""The least probability of tipping for which times are stated. Below it, even the 5% quantile is infinite."""


class Profile(NamedTuple):
    """What one effect does to one of its targets."""

    effect: Effect
    on: str
    unit: str
    axis: str
    """"time", "group", or the name of a covariate."""
    points: np.ndarray
    draws: np.ndarray
    """`(chain, draw, point)`."""
    neutral: float
    """What the draws would be without the effect."""


def along(effect: Effect, data: Observations, count: int = _POINTS) -> tuple[str, np.ndarray, Conditions]:
    """What an effect depends on, and points across the data. For a season they span the data's last period."""
    if effect.shares is not None:
        return "group", effect.nodes, Conditions(group=effect.nodes)
    points = np.linspace(effect.nodes[0], effect.nodes[-1], count)
    for name in effect.term.covariates:
        return name, points, Conditions(covariates={name: points})
    if effect.term.is_periodic:
        times = np.unique(data.times)
        turns = np.asarray(effect.term.argument(Conditions(times), data.clock))
        whole = np.floor(turns[-1]) if np.floor(turns[-1]) - 1 >= turns[0] else turns[-1]
        points = np.interp(whole - 1 + points, turns, times)
    return "time", points, Conditions(points)


def profiles(variation: Variation, data: Observations, components: tuple[str, ...] = ()) -> Iterator[Profile]:
    """A parameter is shown with its own value, the volatility as a factor, and the drift as what is added to it."""
    rate = f"1 / {data.clock.unit_name}"
    for effect in variation.dependence.effects:
        axis, points, conditions = along(effect, data)
        draws = effect.draws(variation.posterior, effect.places(conditions, data.clock))
        if effect.shares is not None:
            draws = draws - effect.draws(variation.posterior, None)
        for target, own in zip(effect.targets, np.moveaxis(draws, -1, 0), strict=True):
            kind = kind_of(target)
            name = None if (number := component_of(target)) is None else components[number]
            whose = "" if name is None else f" of {name}"
            if kind == FACTOR:
                yield Profile(effect, f"volatility factor{whose}", "", axis, points, np.exp(own), 1.0)
            elif kind in (SHIFT, SLOPE):
                is_drift = kind == SHIFT and variation.support == Support()
                unit = tables.units("drift", data, name) if is_drift else rate
                yield Profile(effect, kind + whose, unit, axis, points, own, 0.0)
            else:
                support = variation.supports[target]
                centre = variation.posterior[target].values[..., None]
                values = support.state(support.free(centre) + own)
                yield Profile(effect, target, "", axis, points, np.asarray(values), centre.mean())


def table(
    variation: Variation, data: Observations, level: float, components: tuple[str, ...] = ()
) -> pd.DataFrame:
    parts = []
    for profile in profiles(variation, data, components):
        at = list(data.clock.display(profile.points) if profile.axis == "time" else profile.points)
        low, high = tables.interval(profile.draws, level)
        columns = {
            "term": profile.effect.term.title,
            "on": profile.on,
            "at": pd.Series(
                group_labels(data, profile.points) if profile.axis == "group" else at, dtype=object
            ),
        }
        parts.append(pd.DataFrame(columns | {"mean": profile.draws.mean((0, 1)), "low": low, "high": high}))
    return pd.concat(parts, ignore_index=True)


def changes_stability(curves: Curves) -> bool:
    """Whether a trend acts on more than the volatility."""
    effects = curves.variation.dependence.effects if curves.variation else ()
    return any(effect.term.kind == "trend" and effect.targets != (FACTOR,) for effect in effects)


def stability_in_words(curves: Curves, data: Observations, chains: int) -> tuple[str, ...]:
    """How resilience has changed over the data, and what would follow if the trend went on."""
    if not changes_stability(curves):
        return ()
    steady = stability.without_seasons(curves)
    ends = np.array([data.times.min(), data.times.max()])
    first, last = stability.resilience(steady, data, at_argument.observed(curves, data, ends, None), chains).T
    ahead = stability.times_ahead(data.times)
    tipping = stability.tipping_time(curves, data, at_argument.observed(curves, data, ahead, None), chains)

    lines = [
        f"Resilience, the rate of return to the stable state, went from {first.mean():.3g} to {last.mean():.3g} per "
        f"{data.clock.unit_name}. The probability that it fell is {np.mean(last < first):.2f}.",
        f"If the trend goes on, the probability that this state vanishes by {when(data, 2 * ends[1] - ends[0])} is "
        f"{np.mean(tipping <= 2 * ends[1] - ends[0]):.2f}.",
    ]
    if np.isfinite(tipping).mean() > _LIKELY:
        low, middle, high = map(
            partial(when, data), np.quantile(tipping, [0.05, 0.5, 0.95], method="inverted_cdf")
        )
        lines[1] += f" The median time is {middle}, with a 90% interval from {low} to {high}."
    lines[1] += " That carries the trend and the drift's shape beyond the data, which cannot confirm either."
    return tuple(lines)


def when(data: Observations, time: float) -> str:
    """A time in a few digits, or its date without needless hours."""
    if np.isinf(time):
        return "never"
    if data.clock.origin is None:
        return f"{float(data.clock.display(np.array(time))):.6g}"
    step = np.median(np.diff(data.clock.to_seconds(np.unique(data.times))))
    unit: Literal["D", "m", "s", "us"] = (
        "D" if step > 0.9 * SECONDS["day"] else "m" if step >= 60 else "s" if step >= 1 else "us"
    )
    return str(np.datetime_as_string(data.clock.display(np.array(time)), unit))
