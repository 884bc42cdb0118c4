"""How a model meets the runner and the results. A new model implements this and nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.kernels.protocol import Draw, Kernel


class Review(NamedTuple):
    """A sampler's verdict on its own draws."""

    warnings: tuple[str, ...] = ()
    trusted: bool = True
    """If not, the fit is reported as not converged, whatever its ESS."""
    likelihood_error: float | None = None
    """The standard deviation over draws of the error in the total log-likelihood, where there is one."""
    retry: Callable[[], "Sampler"] | None = None
    """Makes a more careful sampler, whose draws replace these."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sampler:
    """A model, a method and a data set, ready to run."""

    kernel: Kernel
    problem: Any
    """The pytree that the kernel takes. Everything that depends on the data is here."""
    start: Callable[[np.random.Generator], Any]
    """Draws what `kernel.init` takes for one chain."""
    posterior: Callable[[dict[str, np.ndarray]], xr.Dataset]
    """Names and labels the values of the draws, given with shape `(chain, draw, ...)`."""
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    """What `Model.curves` needs besides the posterior and the data, such as knots. Saved with the fit."""
    review: Callable[[Draw], Review] = lambda _: Review()
    notes: tuple[str, ...] = ()
    """Choices that were made for the user."""
    warmup: int = 150
    most_draws: int = 5000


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
    shortest: bool = False
    """Whether bands are the shortest intervals (HPD), and not those with equal tails."""

    def estimate(self, name: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws of a function, and its posterior mean."""
        draws = self.functions[name](points)
        return draws, (self.means[name](points) if name in self.means else draws).mean((0, 1))


class PathModel(NamedTuple):
    """How to draw the path between observations, given one draw of the parameters."""

    draws: Any
    """A pytree whose first axis runs over the draws."""
    bridges: Callable[..., tuple[Any, Any]]
    """From `(key, draw, start, end, length, stops)` to the values at the stops, and which bridges finished."""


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

    @property
    def allows_repeats(self) -> bool:
        """Whether one time may have several observations."""
        return getattr(self, "noise", None) is not None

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
