"""A model on the moment filter: where the search for its mode starts, and the coordinates that suit its guide."""

from dataclasses import dataclass, replace

import numpy as np

from jdiff.posterior.approximation import Whitening, mode
from jdiff.posterior.guided import Coordinates
from jdiff.posterior.moments.instrument import Rows
from jdiff.posterior.moments.scoring import Scoring
from jdiff.posterior.rough.target import RoughTarget
from jdiff.runtime.threads import each_of

_SEARCHES = 2
"""The number of the best `starts` that are searched from."""
_HELD = ("memory_time", "memory_angle")
"""Until the curves are near their mode, they could drag these away from the periodogram's peak to a lower one."""
_HOLD = 400.0
"""The precision with which they are held, in that of their own prior."""


@dataclass(frozen=True, eq=False)
class MomentTarget(RoughTarget):
    """Its `transition` is the `Instrument` to start with."""

    rows: Rows
    term_start: np.ndarray
    """The coefficients of the terms' parameters to search from."""
    hidden: tuple[int, ...] = ()
    """The components of a vector that no column holds."""
    starts: np.ndarray | None = None
    """Candidates for the model's own coefficients. The first search starts from the best few, and from the usual."""
    is_fleeting: bool = False
    """Whether one column forgets its own state within a step, and only follows its forces."""

    def coordinates(self, centre: np.ndarray) -> Coordinates:
        """Those of a guide.

        A fleeting state sits where its forces balance, so the data see only their ratios. The drift and its effects
        are then counted in `memory_sd`, if there is one, and that in the spline's variance.
        """
        found = super().coordinates(centre)
        own = self.inner.own.scaling
        if not self.is_fleeting or not own.any() or "factor_sd" in self.priors.named:
            return found
        log_variance = found.scaling[own.any(1).argmax()].copy()
        log_unit = log_variance
        if "memory_sd" in self.priors.named:
            place = self.inner.size + self.priors.owners.index("memory_sd")
            log_unit = found.mixing[place].copy()
            found.mixing[place] -= log_variance
        is_force = self.inner.pushes(len(centre))
        is_force[: len(own)] |= own.any(1)
        found.scaling[is_force] -= log_unit
        found.offset[is_force] = centre[is_force]
        return found

    def first_whitening(self, scoring: Scoring) -> Whitening:
        """About a point near the mode, for a second search to go on from."""
        inner = self.inner
        before = (inner.size, 0)
        precision = _HOLD * np.isin(self.priors.owners, _HELD)
        held = scoring.holding(np.pad(self.term_start, before), np.pad(precision, before))
        if self.starts is None:
            return inner.whiten(held, None, is_dear=True, spare_start=self.term_start)

        candidates = np.vstack([inner.own.start, self.starts])
        rest = np.append(np.zeros(inner.size - len(inner.own.start)), self.term_start)
        values = np.array(each_of(lambda own: held.value(np.append(own, rest)), candidates))
        best = np.argsort(-values)[:_SEARCHES]
        order = [i for i in dict.fromkeys([0, *best]) if np.isfinite(values[i])] or [0]
        peaks = [
            replace(inner, own=inner.own._replace(start=candidates[i])).whiten(
                held, None, spare_start=self.term_start
            )
            for i in order
        ]
        return max(peaks, key=lambda peak: held.value(mode(peak)))
