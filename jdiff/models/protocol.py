"""How a model meets the runner and the results. A new model implements this and nothing else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import xarray as xr

from jdiff.data.coerce import as_observations
from jdiff.data.observations import Observations
from jdiff.diffusion.sampled import Coordinate
from jdiff.diffusion.support import Support
from jdiff.diffusion.walls import NO_WALLS, Walls, mapped
from jdiff.diffusion.window import FieldAt
from jdiff.errors import ModelError
from jdiff.kernels.protocol import Draw, Kernel
from jdiff.numerics.arrays import Array
from jdiff.numerics.precision import float64, warn_if_float32

FUNCTIONS_NOT_SAVED = "A file cannot hold your own functions. Open the fit with jdiff.load(path, model)."


class Review(NamedTuple):
    """A sampler's verdict on its own draws."""

    warnings: tuple[str, ...] = ()
    trusted: bool = True
    """If not, the fit is reported as not converged, whatever its ESS."""
    likelihood_error: float | None = None
    """The standard deviation over draws of the error in the total log-likelihood, where there is one."""
    retry: Callable[[], "Sampler | None"] | None = None
    """Makes a more careful sampler, whose draws replace these, if one can be found."""
    notes: tuple[str, ...] = ()
    approximate: bool = False
    """The draws are from an approximation of the posterior, by design."""

    def wrapping_retry(self, wrap: Callable[["Sampler"], "Sampler"]) -> "Review":
        """For a sampler that was made by `wrap` from the one under review, and whose replacement must be too."""
        if (retry := self.retry) is None:
            return self
        return self._replace(retry=lambda: None if (better := retry()) is None else wrap(better))


@dataclass(frozen=True)
class Naming:
    """From what a kernel records to the model's own variables."""

    variables: Callable[[dict[str, Array]], dict[str, Array]]
    """It takes NumPy or JAX arrays, with any leading axes."""
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __call__(self, values: dict[str, np.ndarray]) -> xr.Dataset:
        """For values of shape `(chain, draw, ...)`."""
        return labelled(self.variables(values), self.dims)


@dataclass(frozen=True)
class Sampler:
    """A model, a method and a data set, ready to run."""

    kernel: Kernel
    problem: Any
    """The pytree that the kernel takes. Everything that depends on the data is here."""
    start: Callable[[np.random.Generator], Any]
    """Draws what `kernel.init` takes for one chain."""
    posterior: Naming
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    """What `Model.curves` needs besides the posterior and the data, such as knots. Saved with the fit."""
    review: Callable[[Draw], Review] = lambda _: Review()
    notes: tuple[str, ...] = ()
    """Choices that were made for the user."""
    doubts: Callable[[xr.Dataset], tuple[str, ...]] = lambda _: ()
    """Warnings about what the posterior says, however well it was sampled."""
    warmup: int = 150
    most_draws: int = 5000
    most_work: float = math.inf
    """The leapfrog steps per chain after which sampling stops, unless the user has set the number of draws."""
    successor: Callable[[Draw], "Sampler"] | None = None
    """If there is one, this sampler only scouts: its first few draws make the one that is to be run."""

    def replaced_by(self, other: "Sampler") -> "Sampler":
        return replace(
            other, constants=other.constants or self.constants, notes=self.notes, doubts=self.doubts
        )


@dataclass(frozen=True)
class Curves:
    """The functions that a posterior describes."""

    axis: Literal["state", "time"]
    grid: Callable[[int], np.ndarray]
    """About so many points that span the data. Convergence is judged, and plots are drawn, on these."""
    functions: Mapping[str, Callable[[np.ndarray], np.ndarray]]
    """Each maps points to an array `(chain, draw, point)`."""
    scalars: tuple[str, ...] = ()
    """The variables of the posterior that are reported, and must converge, along with the functions."""
    means: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    """For some functions, each draw's conditional mean. Their average is the Rao-Blackwellised estimate."""
    panels: tuple[str, ...] = ("drift", "volatility")
    """The functions, or scalars, that the plot shows."""
    fold: Callable[[np.ndarray], np.ndarray] = lambda values: values
    """Brings observed values into the range of the grid."""
    outline: np.ndarray | None = None
    """Points to draw through in place of the grid's, such as both ends of each step of a step function."""
    variance_until: Callable[[np.ndarray], np.ndarray] | None = None
    """The squared volatility integrated from the first time to each given one."""

    density: Callable[[np.ndarray, np.ndarray, int], np.ndarray] | None = None
    """From times, values and a stride over the draws, to an array `(chain, draw, time, value)`."""
    path: Callable[[int], np.ndarray] | None = None
    """Under measurement noise: from a stride over the draws to the hidden states `(chain, draw, observation)`."""
    coordinate: Coordinate = field(default_factory=Coordinate)
    support: Support = field(default_factory=Support)
    """The open interval that a parametric model lives on. If it has an end, `coordinate` is its free coordinate."""
    period: float = 0.0
    """Of periodic curves, whose grid spans one."""
    wrapped: bool = False
    extrapolates: bool = True
    """Whether the curves mean anything beyond the data."""
    walls: Walls = NO_WALLS
    """The states at which the process is reflected."""
    confined: bool = True
    """False if the data show nothing that holds the process in a range, so that it has no stationary law."""
    lamperti_field: FieldAt | None = None
    """The diffusion at points of the free coordinate, `(chain, draw, ...)`, if it is known in closed form."""
    set_aside: tuple[int, ...] = ()
    """The steps that the likelihood left out, by their place in `data.transitions()`."""
    shortest: bool = False
    """Whether bands are the shortest intervals (HPD), and not those with equal tails."""

    @property
    def free_walls(self) -> Walls:
        """The walls in the free coordinate."""
        return mapped(self.walls, self.coordinate.free)

    def estimate(self, name: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws of a function, and its posterior mean."""
        draws = self.functions[name](points)
        return draws, (self.means[name](points) if name in self.means else draws).mean((0, 1))


class Predictor(Protocol):
    """What a posterior says about observations. But for residuals, arrays start with `(chain, draw)`."""

    def log_likelihood(self) -> np.ndarray:
        """One term per transition, or per observation if the model has no transitions."""

    def residuals(self) -> np.ndarray: ...

    def forecast(self, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`horizons` are sorted."""

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """New data at the observed times."""


@dataclass(frozen=True, eq=False)
class LogDensity:
    """A log-posterior as a pure function of one flat vector, for `jit`, `grad` and any sampler.

    Attributes:
        initial_position: a point of high density.
        constrain: maps a position to the model's own variables.
    """

    _function: Callable[[Array], Array]
    initial_position: np.ndarray
    constrain: Callable[[Array], dict[str, Array]]

    def __call__(self, position: Array) -> Array:
        return self._function(position)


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

    @property
    def allows_repeats(self) -> bool:
        """Whether one time may have several observations."""
        return self.noise is not None

    @property
    def is_reflected(self) -> bool:
        """Whether the user has given the process a reflecting end."""
        return False

    def doubts(self, data: Observations) -> tuple[str, ...]:
        """Warnings about data that the model does not suit."""
        return ()

    @abstractmethod
    def sampler(self, data: Observations, method: str) -> Sampler:
        """Check the data and prepare to sample. Call it in float64."""

    @abstractmethod
    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        """Interpret draws, whether fresh or loaded."""

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        """Call it in float64."""
        raise ModelError(f"{type(self).__name__} has no paths between observations. Fit a SplineDiffusion.")

    def predictor(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Predictor:
        """By default, that of a diffusion whose `curves` are a drift and a volatility of the state."""
        from jdiff.models.predictive import DiffusionPredictor

        return DiffusionPredictor(data, posterior, lambda draws: self.curves(data, draws, constants))

    def log_density(self, data: Any, method: str | None = None) -> LogDensity:
        """The log-posterior of these data as a pure function, to hand to another sampler.

        It is prepared in float64, and evaluated in the caller's precision.
        """
        warn_if_float32("The log-density")
        with float64():
            return self.flat_density(as_observations(data, self.allows_repeats), self.checked_method(method))

    def flat_density(self, data: Observations, method: str) -> LogDensity:
        raise ModelError(f"{type(self).__name__} has no plain log-density.")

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


def labelled(
    values: Mapping[str, np.ndarray], dims: Mapping[str, tuple[str, ...]] | None = None
) -> xr.Dataset:
    """Arrays `(chain, draw, ...)` as a Dataset. `dims` names any further axes."""
    chains, draws = next(iter(values.values())).shape[:2]
    variables = {name: (("chain", "draw", *(dims or {}).get(name, ())), a) for name, a in values.items()}
    return xr.Dataset(variables, coords={"chain": np.arange(chains), "draw": np.arange(draws)})


def stride(posterior: xr.Dataset, draws: int) -> int:
    """The step along `draw` that leaves about so many draws over all chains."""
    if not isinstance(draws, int | np.integer) or draws < 1:
        raise ModelError(f"draws must be a whole number of at least 1, not {draws!r}.")
    return -(-posterior.sizes["chain"] * posterior.sizes["draw"] // draws)


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    return posterior if draws is None else posterior.isel(draw=slice(None, None, stride(posterior, draws)))


def by_blocks(posterior: xr.Dataset, function: Callable[[xr.Dataset], np.ndarray]) -> np.ndarray:
    """`function` of about a thousand draws at a time, which bounds the memory that it needs."""
    count, size = posterior.sizes["draw"], -(-1000 // posterior.sizes["chain"])
    return np.concatenate(
        [function(posterior.isel(draw=slice(i, i + size))) for i in range(0, count, size)], axis=1
    )
