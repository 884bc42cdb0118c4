"""The transition density as one object, and how its numerical error is judged.

A model hands its steps to a `TransitionDensity`, and from then on knows nothing of grids. The density prepares the
steps for a pilot diffusion, says what it is to be checked against, and refines itself where it is in error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from jdiff.likelihoods.resolution import FINEST, RESOLUTIONS, Resolution, finer
from jdiff.numerics.arrays import Array, PyTree
from jdiff.sde.equation import EquationAtPoints
from jdiff.sde.field import FieldAt

AIM = 0.06
"""The standard deviation, over the posterior, of the total log-likelihood's error that refinement aims to get under.
It leaves room under the 0.1 that a finished fit must meet, since it is estimated from a few probes."""
CORRECTABLE = 2.0
"""The largest such spread whose linear part may be subtracted. Beyond it, the reference is itself unreliable."""
CURVED = 0.22
"""The largest spread of what is then left. Such an error moves a posterior's mean by far less than a linear one."""


class PreparedSteps(Protocol):
    """A series' steps as a pytree of arrays, in the form in which one engine sums their log-densities."""

    @property
    def points(self) -> Array:
        """Where, in the coordinate of the steps, the equation is needed."""

    def log_likelihood(self, equation: EquationAtPoints) -> Array:
        """The summed log transition densities."""


class TransitionDensity(Protocol):
    """The host's side of an engine: it prepares steps, names its reference, and refines itself."""

    @property
    def correctable(self) -> bool:
        """Whether the part of its error that is linear in the parameters may be measured and subtracted."""

    def prepare(self, pilot: FieldAt) -> PyTree:
        """The steps, on grids that suit diffusions like `pilot`.

        Most engines give `PreparedSteps`. `RingDensity` and `Varying` have their own forms, which their models know.
        """

    def cost(self, pilot: FieldAt) -> float:
        """The work of a gradient, where that on the coarsest usual lattice is one. Zero if it is not known."""

    def finer(self) -> "TransitionDensity":
        """A reference to measure this density's error against."""

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "TransitionDensity | None":
        """A more accurate density, or None if there is none at a bearable cost.

        `probes` are diffusions that the posterior allows. The second half mirrors the first about its centre.
        """


@dataclass(frozen=True)
class Uniform:
    """A density on one grid, which is refined as a whole."""

    build: Callable[[FieldAt, Resolution], PreparedSteps]
    level: int = 0
    is_reference: bool = False
    correctable = False

    def prepare(self, pilot: FieldAt) -> PreparedSteps:
        return self.build(pilot, finer(self.level) if self.is_reference else RESOLUTIONS[self.level])

    def cost(self, pilot: FieldAt) -> float:
        return 0.0

    def finer(self) -> "Uniform":
        return replace(self, is_reference=True)

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "Uniform | None":
        return replace(self, level=self.level + 1) if self.level < FINEST else None


def robust_spread(errors: np.ndarray) -> np.ndarray:
    """A standard deviation along the last axis, as 1.5 median absolute deviations, which is right for a normal law.

    A few probes may lie far outside the posterior, and their errors, even if not finite, must not decide it.
    """
    errors = np.nan_to_num(errors, nan=1e9, posinf=1e9, neginf=-1e9)
    return 1.5 * np.median(abs(errors - np.median(errors, axis=-1, keepdims=True)), axis=-1)


def shortfall(errors: np.ndarray) -> np.ndarray:
    """How many times too large the errors at mirrored probes `(..., probe)` are, once their linear part is gone."""
    first, mirrored = np.split(errors, 2, axis=-1)
    return np.maximum(robust_spread((first + mirrored) / 2) / CURVED, robust_spread(errors) / CORRECTABLE)
