"""How a fit's drift and volatility change with the time, the covariates and the group. On the host."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import linear
from jdiff.sde.equation import TIME
from jdiff.sde.support import Support
from jdiff.terms import lists
from jdiff.terms.effect import EffectTerm
from jdiff.terms.term import Term

SHIFT, SLOPE, FACTOR = CURVE_TARGETS = ("drift shift", "drift slope", "log volatility")
"""What an effect can act on besides parameters. With `u` the support's free coordinate, the drift of `u` gains
`shift + slope (u - centre)`, and the volatility the factor `exp(log volatility)`."""

_OF_COMPONENT = " of component "

Changes = Mapping[str, Array]
"""The summed effects on each target, with the time and the covariates that the equation itself reads."""


def of_component(target: str, component: int) -> str:
    """What one of `CURVE_TARGETS` is called for one component of a vector."""
    return f"{target}{_OF_COMPONENT}{component}"


def kind_of(target: str) -> str:
    """The name of a target, without any component."""
    return target.partition(_OF_COMPONENT)[0]


def component_of(target: str) -> int | None:
    number = target.partition(_OF_COMPONENT)[2]
    return int(number) if number else None


class Setting(NamedTuple):
    """Some `Conditions`, as a compiled program takes them."""

    places: tuple[Array, ...]
    """In each effect's table."""
    inputs: Mapping[str, Array]
    """What the equation itself reads."""


@dataclass(frozen=True, eq=False)
class Effect:
    """A term, laid out for some data. A fit keeps its tables, so they mean the same to every later release."""

    term: EffectTerm
    name: str
    targets: tuple[str, ...]
    nodes: np.ndarray
    table: np.ndarray | None
    """From the weights to the effect at the nodes. None if those are the same."""
    shares: np.ndarray | None = None
    """For groups, each one's share of the data."""

    @property
    def variable(self) -> str:
        """Its weights in the posterior, `(function, target)`."""
        return f"{self.name}_weights"

    @property
    def dims(self) -> tuple[str, str]:
        return "group" if self.shares is not None else f"{self.name}_function", f"{self.name}_target"

    def places(self, conditions: Conditions, clock: Clock) -> np.ndarray | None:
        """Among the nodes: fractional indices, or whole ones for groups. None if the conditions do not say."""
        argument = self.term.argument(conditions, clock)
        if argument is None:
            return None
        if self.shares is not None:
            return np.searchsorted(self.nodes, argument)
        share = argument % 1 if self.term.is_periodic else (argument - self.nodes[0]) / np.ptp(self.nodes)
        return share * (len(self.nodes) - 1)

    def spread_places(self, count: int) -> np.ndarray:
        """So many from the first node to the last, or every group."""
        return (
            np.linspace(0, len(self.nodes) - 1, count) if self.shares is None else np.arange(len(self.nodes))
        )

    def draws(self, posterior: xr.Dataset, places: np.ndarray | None) -> np.ndarray:
        """At `places` `(point,)`, or for None its average: `(chain, draw, point, target)`."""
        weights = posterior[self.variable].values
        if self.shares is None:
            if places is None:
                return 0 * weights[:, :, :1]
            assert self.table is not None, "Only groups can do without a table."
            return np.asarray(linear(self.table, places)) @ weights
        each = weights if self.table is None else self.table @ weights
        if places is not None:
            return each[:, :, places]
        # A parameter's own value is the centre of the population, but a curve is the average of the groups at hand.
        return (self.shares @ each * np.isin(list(map(kind_of, self.targets)), CURVE_TARGETS))[:, :, None]

    def to_dataset(self) -> xr.Dataset:
        node = f"{self.name}_node"
        parts = {"nodes": (node, self.nodes), "table": ((node, f"{self.name}_function"), self.table)}
        parts["shares"] = (node, self.shares)
        return xr.Dataset({f"{self.name}_{key}": part for key, part in parts.items() if part[1] is not None})


def restored_effects(
    given: Sequence[Term], posterior: xr.Dataset, constants: xr.Dataset
) -> tuple[Effect, ...]:
    """Those of a fit that was `given` these terms."""
    terms = lists.effects(given)
    effects = []
    for term, name in zip(terms, lists.names(terms), strict=True):
        targets = tuple(map(str, posterior[f"{name}_target"].values))
        table, shares = (
            constants[key].values if key in constants else None for key in (f"{name}_table", f"{name}_shares")
        )
        effects.append(Effect(term, name, targets, constants[f"{name}_nodes"].values, table, shares))
    return tuple(effects)


@dataclass(frozen=True, eq=False)
class Dependence:
    """What an equation depends on besides the state."""

    effects: tuple[Effect, ...]
    inputs: tuple[str, ...]
    """The covariates that the user's own functions read, and `TIME` if they take it."""
    clock: Clock

    @property
    def covariates(self) -> tuple[str, ...]:
        names = [name for effect in self.effects for name in effect.term.covariates] + list(self.inputs)
        return tuple(name for name in dict.fromkeys(names) if name != TIME)

    @property
    def frequency(self) -> float:
        return max((effect.term.frequency(self.clock) for effect in self.effects), default=0.0)

    def given(self, conditions: Conditions) -> dict[str, np.ndarray]:
        """Those of the `inputs` that the conditions say."""
        known = {**conditions.covariates, TIME: conditions.time}
        return {name: value for name in self.inputs if (value := known.get(name)) is not None}

    def setting(self, conditions: Conditions) -> Setting:
        """For conditions that hold all that the equation depends on."""
        places = []
        for effect in self.effects:
            own = effect.places(conditions, self.clock)
            assert own is not None, f"The conditions lack what {effect.name} depends on."
            places.append(own)
        return Setting(tuple(places), self.given(conditions))


Response = Callable[[str, np.ndarray], Callable[[Changes], np.ndarray]]
"""From a curve's name and states to its draws `(chain, draw, state)` under changed parameters and inputs."""


@dataclass(frozen=True, eq=False)
class Variation:
    """The curves of some draws, under any conditions."""

    dependence: Dependence
    posterior: xr.Dataset
    response: Response
    support: Support
    centre: float
    """Where the change of the drift's slope has no effect, in the support's free coordinate."""
    supports: Mapping[str, Support] = field(default_factory=dict)
    """Of the parameters that effects act on. An effect adds to such a support's free coordinate."""

    def changes(self, conditions: Conditions) -> Changes:
        """Under the conditions at one time. Each has the shape `(chain, draw)`, or none."""
        dependence = self.dependence
        total: dict[str, Array] = dict(dependence.given(conditions))
        for effect in dependence.effects:
            places = effect.places(conditions, dependence.clock)
            draws = effect.draws(self.posterior, None if places is None else np.reshape(places, 1))
            for i, target in enumerate(effect.targets):
                total[target] = total.get(target, 0.0) + draws[:, :, 0, i]
        return total

    def curve(self, name: str, states: np.ndarray) -> Callable[[Conditions], np.ndarray]:
        """From one time's conditions to the draws of "drift" or "volatility" at `states`: `(chain, draw, state)`."""
        plain = self.response(name, states)

        def at(conditions: Conditions) -> np.ndarray:
            changes = self.changes(conditions)
            shift, slope, factor = (np.asarray(changes.get(key, 0.0))[..., None] for key in CURVE_TARGETS)
            if name == "volatility":
                return plain(changes) * np.exp(factor)
            if SHIFT not in changes:
                return plain(changes)
            with np.errstate(all="ignore"):
                push = shift + slope * (self.support.free(states) - self.centre)
                return plain(changes) + push / self.support.stretch(states)

        return at
