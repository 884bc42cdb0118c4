"""The measurement: how a reading follows from the path. A model chooses one, and knows nothing more of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import xarray as xr

from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.support import Support
from jdiff.numerics.arrays import Array
from jdiff.posterior.curves import Curves
from jdiff.posterior.sampler import Sampler


class Transform(NamedTuple):
    """From a state to the model's free coordinate `u`."""

    free: Callable[[Array], Array]
    stretch: Callable[[Array], Array]
    """The derivative of that."""
    state: Callable[[Array], Array]
    """Its inverse."""
    support: Support = Support()

    @classmethod
    def of(cls, support: Support) -> "Transform":
        return cls(support.free, support.stretch, support.state, support)


class Setup(NamedTuple):
    """A model, set up for a series of states."""

    target: Any
    """A `Target`, which is a `VaryingTarget` if the model has terms or noise."""
    sampler: Callable[[], Sampler]
    """Makes the sampler for states that are read exactly."""
    constants: xr.Dataset
    notes: tuple[str, ...]
    posterior_warnings: Callable[[xr.Dataset], tuple[str, ...]] = lambda _: ()
    transform: Transform | None = None
    """To the coordinate of the steps, if the model has terms or noise."""

    def annotated(self, sampler: Sampler) -> Sampler:
        """`sampler` with what the model has to say about the fit."""
        return replace(
            sampler, constants=self.constants, notes=self.notes, posterior_warnings=self.posterior_warnings
        )


class Measurement(Protocol):
    def sampler(
        self,
        data: Observations,
        method: str,
        support: Support,
        least: int,
        set_up: Callable[[Observations], Setup],
    ) -> Sampler:
        """The sampler of the model that `set_up` makes for states in `support`. It needs `least` steps."""

    def described(
        self, curves: Curves, data: Observations, posterior: xr.Dataset, constants: xr.Dataset
    ) -> Curves:
        """`curves` with whatever the measurement adds to a posterior."""


@dataclass(frozen=True)
class Exact:
    """A reading is the state."""

    def sampler(
        self,
        data: Observations,
        method: str,
        support: Support,
        least: int,
        set_up: Callable[[Observations], Setup],
    ) -> Sampler:
        require_transitions(data, least)
        setup = set_up(data)
        return setup.annotated(setup.sampler())

    def described(
        self, curves: Curves, data: Observations, posterior: xr.Dataset, constants: xr.Dataset
    ) -> Curves:
        return curves


def range_of_states(data: Observations, constants: xr.Dataset) -> tuple[float, float]:
    """The range that a fit's curves are drawn over: that of the readings, unless the fit has kept a better one."""
    states = constants["span"].values if "span" in constants else data.values
    return states.min(), states.max()
