"""Terms that change the equation: the part of it that each acts on, and the functions that its effect is made of."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.terms.term import Term

PARTS = ("drift", "volatility", "both")
NODES = 257
"""Of the table of a smooth effect, which is linear between them. The eighth harmonic has 32 to a wave, and errs by
0.5%."""

_SINES = 11
"""Half waves in the quickest sine. More allow finer detail, and add coefficients that the prior shrinks most."""
_SINE_SIZE = 0.3
"""The sines' expected amplitude, relative to the line's. Under one, so that an effect is straight unless the data
bend it."""


class EffectBasis(NamedTuple):
    """The functions whose weighted sum is an effect, with the shape of the weights' prior.

    Function `k` has a normal weight with the scale `amplitude[family[k]] * order[k] ** -decay`. The amplitudes
    and the decay are learned.
    """

    nodes: np.ndarray
    """Even values of what the effect depends on, or the codes of the groups."""
    table: np.ndarray | None
    """The functions there, `(node, function)`. None for groups, which each have a weight of their own."""
    family: np.ndarray
    order: np.ndarray
    sizes: tuple[float, ...] = (1.0,)
    """The amplitude that each family is expected to have, relative to the first."""
    leading: int = 0
    """How many of the first functions are enough to approximate the effect."""


class EffectTerm(Term, ABC):
    """A term whose effect is a function of the time, a covariate or the group."""

    is_periodic: ClassVar[bool] = False
    on: str | Sequence[str]

    def __post_init__(self) -> None:
        names = [self.on] if isinstance(self.on, str) else self.on
        if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
            raise ModelError(
                f"on must be 'drift', 'volatility', 'both' or a list of parameters, not {self.on!r}."
            )
        is_part = len(names) == 1 and names[0] in PARTS
        object.__setattr__(self, "on", names[0] if is_part else tuple(dict.fromkeys(names)))

    @property
    def title(self) -> str:
        """What the effect is called in tables and plots."""
        return self.kind

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it needs."""
        return ()

    @abstractmethod
    def argument(self, conditions: Conditions, clock: Clock) -> np.ndarray | None:
        """What the effect is a function of, or None if the `conditions` do not say."""

    @abstractmethod
    def basis(self, data: Observations) -> EffectBasis:
        """For these data. It raises a `DataError` if they cannot show such an effect."""

    def frequency(self, clock: Clock) -> float:
        """About how many radians the effect turns through in a unit of time."""
        return 0.0


def line_and_sines(low: float, high: float) -> EffectBasis:
    """A straight line from `low` to `high`, and sines that bend it between those ends.

    Their sum has no curvature at the ends, so it goes on straight beyond them, as a natural spline does.
    """
    share = np.linspace(0.0, 1.0, NODES)
    waves = np.arange(1, _SINES + 1)
    table = np.column_stack(
        [np.sqrt(12) * (share - 0.5), np.sqrt(2) * np.sin(np.pi * np.outer(share, waves))]
    )
    family = np.append(0, np.ones(_SINES, int))
    # A rise that levels off takes two half waves, and is no rarer than an arch.
    order = np.append(1, np.maximum(waves / 2, 1))
    return EffectBasis(low + share * (high - low), table, family, order, (1.0, _SINE_SIZE), 2)
