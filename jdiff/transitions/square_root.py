"""The transition law of `catalog.cir()` in closed form, for series that come nearer to zero than a grid resolves.

Over a time `t`, with `c = sigma^2 (1 - exp(-rate t)) / (4 rate)`, the value divided by `c` is noncentral chi-square
with `4 rate mean / sigma^2` degrees of freedom and noncentrality `start exp(-rate t) / c`. That holds on both sides
of Feller's condition, `2 rate mean >= sigma^2`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Parameters
from jdiff.diffusion.field import FieldAt
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.bessel import log_scaled_i
from jdiff.posterior.draws import by_blocks
from jdiff.posterior.predictive import DiffusionPredictor, normal_scores

_LEAST_SHAPE = 2.0
"""Twice what Feller's condition asks of `2 rate mean / sigma^2`, the shape of the stationary gamma law."""


def nears_zero(data: Observations) -> bool:
    """Whether the values spread like a gamma law of small shape, or one is within a step's noise of zero."""
    start, end, dt = data.transitions()
    variance = np.sum((end - start) ** 2 / dt) / start.sum()
    return bool(
        data.values.mean() ** 2 < _LEAST_SHAPE * data.values.var()
        or 4 * data.values.min() < variance * np.median(dt)
    )


def _chi_square(p: Parameters, start: Array, dt: Array) -> tuple[Array, Array, Array]:
    """The degrees of freedom, the logarithm of the noncentrality, and the scale."""
    xp = namespace(p["rate"])
    scale = -(p["sigma"] ** 2) * xp.expm1(-p["rate"] * dt) / (4 * p["rate"])
    return 4 * p["rate"] * p["mean"] / p["sigma"] ** 2, xp.log(start / scale) - p["rate"] * dt, scale


class Steps(NamedTuple):
    """A series' steps as their own transition density, which needs no grid and has no error to refine."""

    start: Array
    end: Array
    dt: Array

    @property
    def correctable(self) -> bool:
        return False

    def log_densities(self, p: Parameters) -> Array:
        xp = namespace(p["rate"])
        degrees, log_shift, scale = _chi_square(p, self.start, self.dt)
        # After 200 relaxation times the start is forgotten, and its weight must not underflow.
        shift, value = xp.exp(xp.maximum(log_shift, -200.0)), self.end / scale
        order = degrees / 2 - 1
        return (
            order / 2 * (xp.log(value) - xp.log(shift))
            - (xp.sqrt(value) - xp.sqrt(shift)) ** 2 / 2
            + log_scaled_i(order, xp.sqrt(value) * xp.sqrt(shift))
            - xp.log(2 * scale)
        )

    def prepare(self, pilot: FieldAt) -> "Steps":
        return self

    def cost(self, pilot: FieldAt) -> float:
        return 0.0

    def finer(self) -> "Steps":
        return self

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> None:
        return None


@dataclass(frozen=True, eq=False)
class SquareRootPredictor(DiffusionPredictor):
    def log_likelihood(self) -> np.ndarray:
        steps = Steps(*self.data.transitions())

        def block(posterior: xr.Dataset) -> np.ndarray:
            return steps.log_densities(
                {str(name): draws.values[..., None] for name, draws in posterior.items()}
            )

        return by_blocks(self.posterior, block)

    def residuals(self) -> np.ndarray:
        # It is slow to import, and other parametric fits do not need it.
        from scipy import stats

        start, end, dt = self.data.transitions()
        typical = {str(name): np.median(draws.values) for name, draws in self.posterior.items()}
        degrees, log_shift, scale = _chi_square(typical, start, dt)
        law = stats.ncx2(degrees, np.exp(log_shift), scale=scale)
        return normal_scores(*np.log(np.maximum([law.cdf(end), law.sf(end)], 1e-300)))
