"""How a model meets the runner and the results. A new model implements this and nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.errors import JdiffError, ModelError
from jdiff.io.coerce import as_observations, as_one_column
from jdiff.posterior.approximation import Target
from jdiff.posterior.curves import Curves
from jdiff.posterior.effects.equation import OwnEquation
from jdiff.posterior.filtered.state_space import FilteredSetup, StateSpace
from jdiff.posterior.laplace import NotFinite
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.sampler import Sampler
from jdiff.posterior.setup import MarginalSetup
from jdiff.posterior.transform import Transform
from jdiff.runtime.precision import float64, warn_if_too_long_for_float32
from jdiff.sde.equation import TransitionLaw
from jdiff.sde.walls import NO_WALLS, Walls
from jdiff.terms import lists
from jdiff.terms.term import Term

FUNCTIONS_NOT_SAVED = "A file cannot hold your own functions. Open the fit with jdiff.load(path, model)."


class Predictor(Protocol):
    """What a posterior says about observations. But for residuals, arrays start with `(chain, draw)`."""

    def log_likelihood(self) -> np.ndarray:
        """One term per transition, or per observation if the model has no transitions."""

    def score(self, data: Observations) -> np.ndarray:
        """The log-density of each observation of `data` after its trajectory's first, given the earlier ones."""

    def residuals(self) -> np.ndarray: ...

    def forecast(self, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`horizons` are sorted."""

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """New data at the observed times."""


class FittedEquation(NamedTuple):
    """An equation with terms, noise or several components, under the draws of a posterior."""

    equation: OwnEquation
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]]
    """Picks from some draws what the equation takes, each `(chain, draw, ...)`."""
    transform: Transform
    state_space: StateSpace


class FittedLaw(NamedTuple):
    """A transition law in closed form, under the draws of a posterior."""

    law: TransitionLaw
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]]


class PathModel(NamedTuple):
    """How to draw the path between observations, given one draw of the parameters."""

    draws: Any
    """A pytree whose first axis runs over the draws."""
    bridges: Callable[..., tuple[Any, Any]]
    """From `(key, draw, start, end, length, stops)` to the values at the stops, and which bridges finished."""
    caveat: str | None = None
    """A warning, if the bridges are not exact."""


def require_finished(done: Any) -> None:
    if not np.all(done):
        raise ModelError(
            "The exact algorithm rejected every proposed bridge for some interval. That happens when it is many "
            "relaxation times long. Ask for times in shorter intervals."
        )


class Model(ABC):
    """Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    """The model's name in saved fits."""
    methods: ClassVar[tuple[str, ...]]
    """The default comes first."""
    markov: ClassVar[bool] = True
    """Whether the pointwise likelihood predicts a value from the last one, and not from those on both sides."""
    noise: str | None = None
    terms: Sequence[Term] = ()

    @property
    def state_space(self) -> StateSpace:
        """How a reading follows from the path."""
        return StateSpace(
            lists.latent(self.terms),
            self.noise,
            self.term_priors,
            lists.effects(self.terms),
            walls=self.walls,
            has_given_priors=self.has_given_priors,
        )

    @property
    def term_priors(self) -> dict[str, Any]:
        """The user's own priors, or fixed values, for the parameters of rough terms."""
        return {}

    @property
    def has_given_priors(self) -> bool:
        return False

    @property
    def is_filtered(self) -> bool:
        """Whether the density of a reading given the earlier ones takes a pass of a filter for each draw."""
        has_terms = lists.without_auto(self.terms) if self.is_reflected else lists.latent(self.terms)
        return self.noise is not None or bool(has_terms)

    @property
    def allows_repeats(self) -> bool:
        """Whether one time may have several observations."""
        return self.noise is not None

    @property
    def is_vector(self) -> bool:
        """Whether the state has several components."""
        return False

    def observations(self, data: Any) -> Observations:
        """Whatever a user passes as data, once it is known to have a number of columns that suits the model."""
        if self.is_vector:
            return as_observations(data, self.allows_repeats)
        return as_one_column(data, self.allows_repeats, type(self).__name__)

    @property
    def walls(self) -> Walls:
        """The reflecting ends that the user has given."""
        return NO_WALLS

    @property
    def is_reflected(self) -> bool:
        return self.walls != NO_WALLS

    @property
    def suits_any_scale(self) -> bool:
        """Whether its curves and its ends come from the data alone, so that it can as well fit their logarithm."""
        return False

    def data_warnings(self, data: Observations) -> tuple[str, ...]:
        """Warnings about data that the model does not suit."""
        return ()

    @abstractmethod
    def set_up(self, data: Observations, method: str) -> MarginalSetup[Target] | FilteredSetup | Sampler:
        """Check the data, and give the posterior to be sampled, or else a paper's own sampler. Call it in float64."""

    def explained(self, error: NotFinite) -> JdiffError:
        """What to tell the user if the log-posterior is not finite where the search for its mode starts."""
        return error

    @abstractmethod
    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        """Interpret draws, whether fresh or loaded."""

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        """Call it in float64."""
        raise ModelError(f"{type(self).__name__} has no paths between observations. Fit a SplineDiffusion.")

    def dynamics(
        self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset
    ) -> FittedEquation | FittedLaw | None:
        """What predictions need, if the drift and the volatility of the `curves` do not say it all."""
        return None

    def predictor(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Predictor | None:
        """For a model that is no diffusion in the state, and so predicts by itself."""
        return None

    def log_density(self, data: Any, method: str | None = None) -> LogDensity:
        """The log-posterior of these data as pure functions, to hand to another sampler.

        It is prepared in float64, and evaluated in the caller's precision.

        Args:
            data: as for `jdiff.fit`.
            method: one of `methods` that has a plain log-density, by default the first.

        Warns:
            JdiffWarning: under float32, if rounding is likely to disturb a sampler.
        """
        # The search for the mode builds on this module.
        from jdiff.inference.samplers import log_density_for

        lists.require_chosen(self.terms)
        methods = self.log_density_methods(self.checked_method(method))
        series = self.observations(data)
        warn_if_too_long_for_float32("The log-density", len(series))
        with float64():
            return log_density_for(self, series, methods)

    def log_density_methods(self, method: str) -> tuple[str, ...]:
        """The methods whose samplers are asked in turn for the log-density of `method`. It raises if none has one."""
        if method not in ("marginal", "euler"):
            raise ModelError(f"Only 'marginal' and 'euler' have a plain log-density, not {method!r}.")
        return (method,)

    def checked_method(self, method: str | None) -> str:
        if method is not None and method not in self.methods:
            raise ModelError(
                f"{type(self).__name__} has no method {method!r}. Choose one of {', '.join(self.methods)}."
            )
        return method or self.methods[0]

    def settings(self) -> dict[str, Any]:
        """The model as JSON."""
        return asdict(self)  # type: ignore[call-overload]

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Model":
        return cls(**settings)
