"""What every term has, and what those have that make a series rough."""

from typing import ClassVar, NamedTuple


class Term:
    """Subclasses are frozen dataclasses."""

    kind: ClassVar[str]
    """The term's name in saved fits and in the posterior."""
    flag: ClassVar[str]
    goes_on: ClassVar[bool] = False
    """Whether it can carry a series further than the data have gone."""


class StepSizes(NamedTuple):
    """What priors take their units from. Moves are in the coordinate that jumps add to."""

    time: float
    """The usual time between readings."""
    move: float
    """The standard deviation of an ordinary step of that length."""
    large_move: float
    """The root mean square of the steps that are far larger, or zero if there are none."""
    spread: float
    """Half of the range of the bulk of the readings, in their own units."""
    own_move: float = 0.0
    """`move` in the readings' own units, at their median."""


class Prior(NamedTuple):
    """A NumPyro distribution, by name."""

    family: str
    arguments: tuple[float, ...]


class RoughTerm(Term):
    """A term that adds something hidden to each step or reading, which the likelihood sums out."""

    parameters: ClassVar[dict[str, tuple[float, float]]] = {}
    """Those that it adds to the posterior, each with the lowest and the highest value that it can have."""
    adds_state: ClassVar[bool] = False
    """Whether the state needs further components for it."""

    def priors(self, sizes: StepSizes) -> dict[str, Prior]:
        """The default for each of `parameters`."""
        return {}
