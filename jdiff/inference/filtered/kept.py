"""What a fit on the filter hands on, whatever its method: its constants, and its log-density."""

import xarray as xr

from jdiff.inference.filtered.reference import CheckedModes
from jdiff.posterior.approximation import WhitenedProblem
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.whitened import WhitenedPosterior

_THOROUGH_OVERLAP = 256
"""The least overlap of the blocks in a `LogDensity`, whose starts cannot be tuned to one mode."""
_KEPT_STATES = 2000
"""The most filtered states of a vector that a fit keeps, to show where the series has been."""


def kept_constants(ready: CheckedModes) -> xr.Dataset:
    target = ready.target
    constants = target.scales.to_dataset()
    if target.rows.model.structure.observed is None:
        return constants
    states = target.filtered(ready.modes[0].centre)[0]
    some = states[:: -(-len(states) // _KEPT_STATES)]
    return constants.assign(filtered_states=(("filtered_state", "filtered_component"), some))


def finer_log_density(ready: CheckedModes) -> LogDensity:
    """That of the finer filter, since a user may evaluate it anywhere."""
    best = ready.modes[0]
    scales = ready.reference.scales
    target = ready.target.at(scales._replace(overlap=max(scales.overlap, _THOROUGH_OVERLAP)), True)
    problem = WhitenedProblem(target.arrays, best.whitening, None if best.bias is None else -best.bias.score)
    return WhitenedPosterior.of(target).bound(problem, target.log_constant())
