"""What the default spline model decides from the data before it is fitted, and its notes on those choices."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.data import extremes
from jdiff.densities.spline import warp
from jdiff.densities.spline.geometry import Geometry
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline import automatic, drift_type
from jdiff.models.spline.automatic import Automatic
from jdiff.posterior.effects.layout import EffectLayout
from jdiff.sde.walls import Walls

_NOT_CONFINED = (
    "The series does not cross its range often enough to show that anything holds it, so the prior assumes no "
    "restoring drift, and the fit has no stationary density."
)
_DETAILED = "The drift shows fine structure, so the prior allows kinks and small wells."


class Defaults(NamedTuple):
    """A spline diffusion's knots and prior, and the steps that it is fitted to, in the warped coordinate."""

    geometry: Geometry
    prior: Automatic
    steps: Transitions
    is_detailed: bool
    constants: xr.Dataset
    """What a fit must remember besides the geometry."""
    notes: tuple[str, ...]


def choose(
    steps: Transitions,
    support: Walls | None,
    sets_aside: bool,
    may_be_detailed: bool,
    layout: EffectLayout | None = None,
    threshold: float = extremes.WILD,
) -> Defaults:
    """The set-up for `steps` in the data's units.

    Args:
        support: the walls, or None to look for them in the data.
        sets_aside: whether steps of more than `threshold` local standard deviations are left out.
        may_be_detailed: whether the prior may allow fine structure in the drift.
        layout: of any effects. The prior is then for what they leave.
    """
    constants = xr.Dataset()
    notes = []
    left_out = extremes.wild_steps(*steps, threshold) if sets_aside else np.zeros(0, int)
    if len(left_out):
        steps = steps.select(np.isin(np.arange(len(steps.dt)), left_out, invert=True))
        constants = constants.assign(set_aside=("wild_step", left_out), span=("end", np.array(steps.extent)))
    if support is None:
        support = extremes.floor(steps.start, steps.end), extremes.ceiling(steps.start, steps.end)
        notes += _found_walls(support)

    coordinate = warp.choose(*steps, support, may_have_root=layout is None)
    steps = Transitions(coordinate(steps.start), coordinate(steps.end), steps.dt)
    kind = drift_type.choose(steps, coordinate, support, may_be_detailed)
    sizes = None
    if layout is not None:
        sizes = layout.sizes(steps, layout.first_rows(left_out))
        kind = kind._replace(
            confined=kind.confined or drift_type.is_confined(sizes.detrended), may_leave_range=layout.goes_on
        )
    notes += [_NOT_CONFINED] * (not kind.confined) + [_DETAILED] * kind.detailed
    geometry = automatic.geometry(coordinate, support, kind.detailed)
    prior = automatic.build(geometry, steps, kind, sizes)
    return Defaults(
        geometry, prior, steps, kind.detailed, constants.assign(confined=int(kind.confined)), tuple(notes)
    )


def _found_walls(support: Walls) -> list[str]:
    found = [
        f"a {name} at {level:.10g}"
        for name, level in zip(("floor", "ceiling"), support, strict=True)
        if math.isfinite(level)
    ]
    note = (
        f"The data sit on {' and '.join(found)}, so the process is taken to be reflected there. Set other ends "
        "with support= (--support LOW HIGH), or none with --support -inf inf."
    )
    return [note] if found else []
