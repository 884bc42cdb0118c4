"""The measurement: how a reading follows from the path. A model chooses one, and knows nothing more of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.posterior.curves import Curves
from jdiff.posterior.noise import latent
from jdiff.posterior.noise.readings import state_of
from jdiff.posterior.sampler import Sampler
from jdiff.transitions.protocol import TransitionDensity
from jdiff.transitions.rough.readings import Chart


class Setup(NamedTuple):
    """A model, set up for a series of states."""

    target: Any
    """A `Target` with a `coordinate` for its steps, a `size`, `with_spare(count)`, and for a grid a `widening`."""
    sampler: Callable[[], Sampler]
    """Makes the sampler for states that are read exactly."""
    constants: xr.Dataset
    notes: tuple[str, ...]
    posterior_warnings: Callable[[xr.Dataset], tuple[str, ...]] = lambda _: ()
    between_states: TransitionDensity | None = None
    """What prepares the steps between hidden states, if the equation varies."""
    chart: Chart | None = None
    """The coordinate of the steps, if the model has terms."""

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

    def errors(self, data: Observations, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        """A new error for each reading under each draw. It broadcasts to `(chain, draw, observation)`."""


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

    def errors(self, data: Observations, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(())


@dataclass(frozen=True)
class GaussianNoise:
    """A reading is the state plus an independent normal error."""

    sizes: str
    """"known" for those in `data.errors`, or "estimate" for one unknown size, `noise_sd`."""

    def sampler(
        self,
        data: Observations,
        method: str,
        support: Support,
        least: int,
        set_up: Callable[[Observations], Setup],
    ) -> Sampler:
        if method != "marginal":
            raise ModelError(
                f"The method {method!r} cannot fit measurement noise. Use method='marginal', or noise=None."
            )
        guess = latent.guess(data, self.sizes, support, least)
        setup = set_up(guess.path)
        target = latent.NoisyTarget(setup.target.with_spare(1), guess, setup.between_states)
        return setup.annotated(latent.sampler(target, setup.constants))

    def described(
        self, curves: Curves, data: Observations, posterior: xr.Dataset, constants: xr.Dataset
    ) -> Curves:
        return replace(
            curves,
            scalars=curves.scalars + ("noise_sd",) * ("noise_sd" in posterior),
            path=lambda stride: posterior["path"].values[:, ::stride][..., state_of(data)],
        )

    def errors(self, data: Observations, posterior: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        size: Any = posterior["noise_sd"].values[..., None] if "noise_sd" in posterior else data.errors
        return size * rng.standard_normal((posterior.sizes["chain"], posterior.sizes["draw"], len(data)))


def range_of_states(data: Observations, constants: xr.Dataset) -> tuple[float, float]:
    """The range that a fit's curves are drawn over: that of the readings, unless the fit has kept a better one."""
    states = constants["span"].values if "span" in constants else data.values
    return states.min(), states.max()
