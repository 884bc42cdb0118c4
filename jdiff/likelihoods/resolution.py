"""The sizes of grid that a transition density can be computed on."""

from typing import NamedTuple


class Resolution(NamedTuple):
    """How fine a grid is in the state and in time, and how far it extends beyond the data."""

    nodes: int
    reach: float
    """Paths leave the grid with a probability of about `exp(-2 reach^2)`."""
    widest: float
    """The most that either margin takes, as a multiple of the range of the steps."""
    rungs: int
    """Times on the ladder per doubling. Evenly spaced data need only one."""
    sparsest: float = 0.0
    """The least density of nodes in the grid's coordinate, as a share of their mean density.

    Curves that are drawn in that coordinate can bend where the volatility is high, and Lamperti's nodes are few.
    """

    def widened(self, factor: float) -> "Resolution":
        return self._replace(widest=factor * self.widest)


RESOLUTIONS = (
    Resolution(56, 2.4, 0.18, 1),
    Resolution(88, 2.8, 0.3, 1),
    Resolution(144, 3.2, 0.5, 2),
    Resolution(224, 3.6, 0.8, 2),
    Resolution(352, 4.0, 1.1, 3),
    Resolution(544, 4.4, 1.5, 4),
)
"""From coarse to fine. Each has about 1.6 times the nodes of the last, and so four times the work in a matrix
product. The margins and the ladder grow with the nodes, so that comparing two levels measures every kind of error."""

FINEST = len(RESOLUTIONS) - 2
"""The last level that has a finer one to be checked against."""


def finer(level: int) -> Resolution:
    """What `RESOLUTIONS[level]` is checked against. It is finer in every respect."""
    return RESOLUTIONS[level + 1]._replace(rungs=RESOLUTIONS[level].rungs + 1)
