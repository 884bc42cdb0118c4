"""What the filter is given for each row, what it believes, and what it finds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from jdiff.likelihoods.filter.factor import Cumulants, FactorStep
from jdiff.likelihoods.filter.mixture import Counts
from jdiff.numerics.arrays import Array
from jdiff.sde.system import Changes, Normal


@jax.tree_util.register_static
@dataclass(frozen=True)
class FilterResolution:
    """How finely the filter works. Each part matters only with its term."""

    substeps: int = 1
    doublings: int = 2
    """See `propagation.solved`."""
    nodes: int = 5
    """For the factor."""
    jumps: int = 1
    """The most in one row that are told apart."""
    runs: int = 1
    """The longest run of outliers that is told apart."""


class Row(NamedTuple):
    """One step and any reading at its end, for each lane along the last axis."""

    linked: Array | None
    """Whether a step leads to the row. If not, the filter starts afresh. None if one leads to every row."""
    dt: Array
    changes: Changes
    """Each `(substep, lane)`, or `(1, lane)` if it is steady."""
    window: Array | None
    opens: Array | None
    """Whether a window of averaging opens at the step's start."""
    value: Array
    """`(edge, column, lane)`, in the data's units."""
    x: Array
    """The same in the state's coordinate."""
    slope: Array
    """The derivative of that in the data's units, `(column, lane)`."""
    is_seen: Array
    noise: Array | None
    """The variance of the reading's error."""
    log_outlier: Array
    """The log-density of the reading, if it is an outlier. None without that term."""
    counts: Counts | None
    factor: FactorStep | None


class Belief(NamedTuple):
    """The laws of the state and of any factor. In the filter's carry, each has a first axis of runs of outliers."""

    state: Normal
    factor: Cumulants | None
    shared: Array | None = None
    """The covariance of each component with the factor. None if readings leave nothing of the state unknown."""


class Update(NamedTuple):
    """What one belief makes of a row whose reading is good."""

    log_density: Array
    after: Belief
    jump: Array
    """The probability that the step has one."""
    log_tails: Array
    """See `observation.log_tails`: `(2, column, lane)`. Each column's are given the earlier columns."""
    earlier_factor: tuple[Array, Array, Array] | None
    """Given the reading: the mean and the variance of the factor at the start, and its covariance with the end."""
    rate: Array
    both_ends: Normal | None = None
    """Given the reading: the state at the end, followed by that at the start. Only if the filter `looks_back`."""


class History(NamedTuple):
    """What the filter finds in a row. But for the first two, each array has a first axis of runs of outliers."""

    log_density: Array
    """Of the reading given the earlier ones, in the data's units."""
    log_tails: Array
    """Of a good reading."""
    after: Belief
    sources: Array
    """`(run after, run before, lane)`: the probability of each pair, given the reading."""
    good: Update
    unread: Update
    """What each belief makes of the row if its reading is an outlier."""
