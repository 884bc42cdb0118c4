"""`Fit`: a posterior with everything needed to read it."""

import os
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.errors import DataError, ModelError
from jdiff.models.protocol import Curves, Model, labelled
from jdiff.results import storage, tables
from jdiff.results.diagnostics import Diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `jdiff.fit`. Everything is in the units of the data, and backed by NumPy.

    Attributes:
        data, model, method, seed, warmup: what was fitted, and how.
        posterior: the draws of the model's variables, with dimensions `(chain, draw, ...)`.
        sample_stats: what the sampler reported at each draw.
        constants: what the model derived from the data, such as knots.
        diagnostics: whether the draws can be trusted.
    """

    data: Observations
    model: Model
    method: str
    seed: int
    warmup: int
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    constants: xr.Dataset
    diagnostics: Diagnostics

    def __repr__(self) -> str:
        checks, sizes = self.diagnostics, self.posterior.sizes
        return (
            f"<Fit: {type(self.model).__name__} by {self.method!r}, {len(self.data):,} observations, "
            f"{sizes['chain']} chains of {sizes['draw']} draws, "
            f"{'converged' if checks.converged else 'NOT converged'} "
            f"(ESS {checks.min_ess:.0f}, R-hat {checks.max_rhat:.3f})>"
        )

    @cached_property
    def _curves(self) -> Curves:
        return self.model.curves(self.data, self.posterior, self.constants)

    @property
    def _is_dated(self) -> bool:
        return self._curves.axis == "time" and self.data.clock.origin is not None

    @property
    def _drawable(self) -> Curves:
        if not self._curves.functions:
            raise ModelError(
                "A file cannot hold your own functions. Open the fit with jdiff.load(path, model)."
            )
        return self._curves

    def _evaluate(self, name: str, points: Any) -> xr.DataArray:
        curves = self._drawable
        if name not in curves.functions:
            raise ModelError(
                f"{type(self.model).__name__} has no {name}. This fit offers {', '.join(curves.functions)}."
            )
        at = self._points(points, curves.axis)
        return self._label(name, curves.functions[name](at), {curves.axis: at})

    def _label(self, name: str, values: np.ndarray, axes: dict[str, np.ndarray]) -> xr.DataArray:
        coords = {"chain": self.posterior["chain"], "draw": self.posterior["draw"], **axes}
        draws = xr.DataArray(values, coords, tuple(coords), name, {"units": tables.units(name, self.data)})
        if "time" in axes and self.data.clock.origin is not None:
            return draws.assign_coords(date=("time", self.data.clock.display(axes["time"])))
        return draws

    def _points(self, points: Any, axis: str) -> np.ndarray:
        if points is None:
            return self._curves.grid(101)
        try:
            at = np.atleast_1d(
                self.data.clock.locate(points) if axis == "time" else np.asarray(points, float)
            )
        except DataError:
            raise
        except (TypeError, ValueError):
            at = np.array(np.nan)
        if at.ndim != 1 or not np.isfinite(at).all():
            raise DataError(f"Give the {axis}s as one finite number or a flat list of them, not {points!r}.")
        return at

    def drift(self, states: Any = None) -> xr.DataArray:
        """Draws of the drift at `states`, by default across the data: `(chain, draw, state)`."""
        return self._evaluate("drift", states)

    def volatility(self, states: Any = None) -> xr.DataArray:
        """Draws of the volatility (sigma, not its square) at `states`: `(chain, draw, state)`.

        For `TimeVaryingVolatility` the argument is times, on the scale of `data.times`, or dates.
        """
        return self._evaluate("volatility", states)

    def mean(self, times: Any = None) -> xr.DataArray:
        """Draws of a `StickBreakingMixture`'s mean at any times or dates: `(chain, draw, time)`."""
        return self._evaluate("mean", times)

    def density(self, times: Any, values: Any) -> xr.DataArray:
        """Draws of a `StickBreakingMixture`'s density: `(chain, draw, time, value)`."""
        if self._curves.density is None:
            raise ModelError("Only a fit of StickBreakingMixture has a density over time.")
        if times is None or values is None:
            raise DataError("Give both the times and the values at which to evaluate the density.")
        at = {"time": self._points(times, "time"), "value": self._points(values, "value")}
        return self._label("density", self._curves.density(at["time"], at["value"], 1), at)

    def integrated_variance(self, start: Any = None, end: Any = None) -> xr.DataArray:
        """Draws of the squared volatility integrated between two times or dates, by default over the whole series."""
        until, times = self._curves.variance_until, self.data.times
        if until is None:
            raise ModelError("Only a fit of TimeVaryingVolatility has an integrated variance.")
        ends = [
            self._points(default if given is None else given, "time")[0]
            for given, default in ((start, times.min()), (end, times.max()))
        ]
        if ends[0] > ends[1]:
            raise DataError(f"start ({start}) comes after end ({end}). Swap them.")
        return labelled({"integrated_variance": np.diff(until(np.array(ends)))[..., 0]})[
            "integrated_variance"
        ]

    def denoised(self, draws: int = 1000) -> xr.DataArray:
        """About so many draws of the state behind each noisy observation: `(chain, draw, observation)`."""
        if self._curves.path is None:
            raise ModelError(
                "This fit has no measurement noise to remove. Fit with noise='estimate' or 'known'."
            )
        stride = tables.stride(self.posterior, draws)
        coords = {"chain": self.posterior["chain"], "draw": self.posterior["draw"][::stride]}
        coords |= storage.observations_dataset(self.data).drop_vars(
            ["value", "error", "row"], errors="ignore"
        )
        return xr.DataArray(self._curves.path(stride), coords, ("chain", "draw", "observation"), "denoised")

    def paths(
        self, times: Any, *, draws: int = 100, group: float | None = None, seed: int = 0
    ) -> xr.DataArray:
        """Exact paths through the observations, each under its own draw of the parameters: `(draw, time)`.

        Args:
            times: numbers on the scale of `data.times`, or dates, within the observed span.
            group: which trajectory, if there are several.
        """
        import jax

        from jdiff.results import paths

        if self._curves.path is not None:
            raise ModelError("Under noise, no path runs through the observations. Use fit.denoised().")
        at = self._points(times, "time")
        with jax.enable_x64(True):
            model = self.model.path_model(self.data, self.posterior, self.constants)
            values = paths.sample(model, self.data, at, group, draws, seed)
        return xr.DataArray(values, {"time": at}, ("draw", "time"), self.data.source.value)

    def summary(self) -> pd.DataFrame:
        """Mean, standard deviation, 95% interval, ESS and R-hat of the parameters and along each curve."""
        return tables.summary(self._curves, self.posterior, self.data)

    def curves(self, points: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each curve's mean and credible band, one row per state or time."""
        table = tables.bands(self._drawable, self._points(points, self._curves.axis), level)
        return (
            table.assign(time=self.data.clock.display(table["time"].to_numpy())) if self._is_dated else table
        )

    def plot(self) -> "Figure":
        """The series, where its values lie, and each curve with its 50% and 95% bands."""
        from jdiff.results import plots

        return plots.overview(self._drawable, self.posterior, self.data, self.diagnostics)

    def to_arviz(self) -> Any:
        """The fit as `InferenceData` under ArviZ 0.x, and as a `DataTree` under 1.x.

        The posterior group also has each curve, at points across the data.
        """
        from jdiff.results.arviz import container

        points = self._curves.grid(21)
        posterior = self.posterior.assign(
            {name: self._evaluate(name, points) for name in self._curves.functions}
        )
        observed = storage.observations_dataset(self.data).drop_vars("row")
        return container(posterior=posterior, sample_stats=self.sample_stats, observed_data=observed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `jdiff.load` opens. An existing file is replaced only once it is whole."""
        header = {
            "model": self.model.name,
            "settings": self.model.settings(),
            "method": self.method,
            "seed": self.seed,
            "warmup": self.warmup,
            "diagnostics": asdict(self.diagnostics),
        }
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats, "constants": self.constants}
        storage.write(path, header, self.data, groups)


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open a fit written by `Fit.save`. Nothing in the file is run as code.

    Args:
        path: the file.
        model: needed only for a model that holds your own functions, which a file cannot.
    """
    with storage.reading(path):
        header, data, groups = storage.read(path)
        checks = {field.name: header["diagnostics"][field.name] for field in fields(Diagnostics)}
        checks |= {name: tuple(checks[name]) for name in ("warnings", "notes")}
        return Fit(
            data=data,
            model=storage.restore_model(header, model),
            method=header["method"],
            seed=header["seed"],
            warmup=header["warmup"],
            posterior=groups["posterior"],
            sample_stats=groups["sample_stats"],
            constants=groups["constants"],
            diagnostics=Diagnostics(**checks),
        )
