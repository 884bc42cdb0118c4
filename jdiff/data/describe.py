"""How a series was read, in words."""

import numpy as np

from jdiff.data.observations import Observations


def describe(data: Observations) -> list[str]:
    clock = data.clock
    steps = data.transitions()[2]
    count = 1 + np.sum(~data.linked)
    lines = [
        *data.source.notes,
        f"kept {len(data):,} observations" + (f" in {count:,} trajectories" if count > 1 else ""),
        f"values from {data.values.min():.6g} to {data.values.max():.6g}",
        f"times from {clock.format(data.times.min())} to {clock.format(data.times.max())}",
        f"time unit: {clock.unit or 'that of the file; name it with time_unit= (--time-unit)'}",
    ]
    if clock.calendar is not None:
        lines.append(clock.calendar.description)
    if len(steps) and np.ptp(steps) <= 1e-3 * steps.max():
        lines.append(f"spacing: even, {steps.mean():.6g}")
    elif len(steps):
        lines.append(
            f"spacing: uneven, from {steps.min():.4g} to {steps.max():.4g}, median {np.median(steps):.4g}"
        )
    return lines
