"""One trial of a calibration: a truth, data simulated under it, and a fit of those data."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jdiff

Trial = dict[str, tuple[float, np.ndarray]]
"""For each quantity, its true value and its posterior draws."""
Trials = Callable[[int], Trial]
"""From a trial's number, which is also its seed. No trial depends on another."""


def quick_fit(data: Any, model: Any, seed: int, method: str | None = None, draws: int = 200) -> jdiff.Fit:
    """One chain. Every fit counts, whatever it warns of, since leaving any out would skew the ranks."""
    return jdiff.fit(data, model, method=method, chains=1, draws=draws, seed=seed)
