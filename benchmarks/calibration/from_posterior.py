"""Trials whose truth is drawn from the posterior of a first, short series, which is known as posterior SBC.

New data are simulated under that draw, and fitted together with the first series. The draw's rank is then uniform, as
it is for a draw from the prior. This serves priors that take their units from the data, and so have no draws before
there are some. Those units shift a little when the new data are added, and that counts against the model here.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import jdiff
from benchmarks import series
from benchmarks.calibration.trial import Trial, Trials, quick_fit
from jdiff import terms

Quantities = Callable[[jdiff.Fit], dict[str, xr.DataArray]]
"""Draws `(chain, draw)` of what is to be ranked."""
_REPLICATES = 3
"""New series for each truth, so that the first one is a quarter of the data."""
_TRUTHS = 200
_STEP = 0.25


def _first_fit(data: jdiff.Observations, model: Any) -> jdiff.Fit:
    return jdiff.fit(data, model, draws=500, seed=10**6)


def _paired(quantities: Quantities, truths: dict[str, xr.DataArray], draw: Any, fit: jdiff.Fit) -> Trial:
    return {name: (float(truths[name].sel(draw)), draws.values) for name, draws in quantities(fit).items()}


def replicated(first: Callable[[], jdiff.Observations], model: Any, quantities: Quantities) -> Trials:
    """The new data are further trajectories at the times of the first."""

    @cache
    def prepared() -> tuple[jdiff.Observations, dict[str, xr.DataArray], list[xr.DataArray]]:
        data = first()
        fit = _first_fit(data, model)
        return data, quantities(fit), [fit.predictive(_TRUTHS, seed) for seed in range(_REPLICATES)]

    def trial(seed: int) -> Trial:
        data, truths, new = prepared()
        draw, chain = divmod(seed, new[0].sizes["chain"])
        at = {"chain": new[0]["chain"].values[chain], "draw": new[0]["draw"].values[draw]}
        copies = _REPLICATES + 1
        whole = jdiff.Observations(
            np.concatenate([data.values, *(each.sel(at).values for each in new)]),
            np.tile(data.times, copies),
            groups=np.arange(copies).repeat(len(data)),
            covariates={name: np.tile(column, copies) for name, column in (data.covariates or {}).items()}
            or None,
        )
        return _paired(quantities, truths, at, quick_fit(whole, model, seed))

    return trial


def _along(fit: jdiff.Fit, states: list[Any], at: dict[str, Any] | None = None) -> dict[str, xr.DataArray]:
    """Both curves at these states."""
    where = "".join(f", {name} {value}" for name, value in (at or {}).items())
    curves = {"drift": fit.drift(states, at), "volatility": fit.volatility(states, at)}
    return {
        f"{name}({state}{where})": draws.isel(state=index)
        for name, draws in curves.items()
        for index, state in enumerate(states)
    }


def _well() -> jdiff.Observations:
    times, (path,) = series.simulate(series.CASES["double well, step 0.1"]._replace(step=_STEP), 1, 380)
    return jdiff.Observations(path, times)


def spline() -> Trials:
    return replicated(_well, jdiff.SplineDiffusion(), lambda fit: _along(fit, [-1.0, 0.0, 0.8]))


def reflected_spline() -> Trials:
    def first() -> jdiff.Observations:
        walk = np.cumsum(np.random.default_rng(0).normal(0, 0.12, 380))
        return jdiff.Observations(abs((walk + 0.5) % 2 - 1))

    return replicated(first, jdiff.SplineDiffusion(support=(0, 1)), lambda fit: _along(fit, [0.05, 0.5, 0.9]))


def noisy_spline() -> Trials:
    def quantities(fit: jdiff.Fit) -> dict[str, xr.DataArray]:
        return _along(fit, [-0.8, 0.3]) | {"noise_sd": fit.posterior["noise_sd"]}

    def first() -> jdiff.Observations:
        rng = np.random.default_rng(0)
        return jdiff.Observations(rng.normal(_forced(np.zeros(120), rng), 0.2), dt=_STEP)

    return replicated(first, jdiff.SplineDiffusion(noise="estimate"), quantities)


def noisy_volatility() -> Trials:
    def first() -> jdiff.Observations:
        rng = np.random.default_rng(0)
        return jdiff.Observations(rng.normal(np.cumsum(rng.normal(0, np.linspace(1, 2, 121))), 1.0))

    def quantities(fit: jdiff.Fit) -> dict[str, xr.DataArray]:
        early, late = (fit.volatility([time]).squeeze("time") for time in (5.0, 100.0))
        return {"volatility(5)": early, "volatility(100)": late, "noise_sd": fit.posterior["noise_sd"]}

    return replicated(first, jdiff.TimeVaryingVolatility(6, noise="estimate"), quantities)


def _forced(push: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About `dV = (push - V) dt + dW`. A first series need not follow the model closely."""
    values = np.zeros(len(push))
    for row in range(1, len(push)):
        values[row] = push[row] + np.exp(-_STEP) * (values[row - 1] - push[row]) + 0.44 * rng.normal()
    return values


def effect(term: Any, model: Callable[..., Any] = jdiff.catalog.ornstein_uhlenbeck) -> Trials:
    """A season of 12 units of time, a trend, or the covariate `rain`."""
    times = _STEP * np.arange(190)
    wave = np.sin(2 * np.pi * times / 12)
    is_covariate = isinstance(term, terms.Covariate)
    circumstances = [{"rain": -0.7}, {"rain": 0.5}] if is_covariate else [{"time": 3.0}, {"time": 44.0}]

    def first() -> jdiff.Observations:
        values = _forced(times / 24 - 1 if isinstance(term, terms.Trend) else wave, np.random.default_rng(0))
        return jdiff.Observations(values, times, covariates={"rain": wave} if is_covariate else None)

    def quantities(fit: jdiff.Fit) -> dict[str, xr.DataArray]:
        return _along(fit, [-0.5], circumstances[0]) | _along(fit, [0.5], circumstances[1])

    return replicated(first, model(terms=[term]), quantities)


def groups(count: int = 6, rows: int = 30) -> Trials:
    """Here the new data carry each trajectory on, since a further one would have parameters of its own."""
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.ByGroup(on=["mean"])])

    def observations(values: np.ndarray) -> jdiff.Observations:
        times = np.tile(_STEP * np.arange(values.shape[1]), count)
        return jdiff.Observations(values.ravel(), times, groups=np.arange(count).repeat(values.shape[1]))

    def quantities(fit: jdiff.Fit) -> dict[str, xr.DataArray]:
        shared = {name: fit.posterior[name] for name in ("rate", "sigma", "mean", "mean_sd")}
        return shared | {"mean_by_group[0]": fit.posterior["mean_by_group"][..., 0]}

    @cache
    def prepared() -> tuple[np.ndarray, dict[str, xr.DataArray], list[xr.DataArray]]:
        rng = np.random.default_rng(0)
        values = np.array([_forced(np.full(rows, level), rng) for level in rng.normal(0, 0.7, count)])
        fit = _first_fit(observations(values), model)
        horizons = _STEP * np.arange(1, _REPLICATES * rows + 1)
        return (
            values,
            quantities(fit),
            [fit.forecast(horizons, seed=group, group=group) for group in range(count)],
        )

    def trial(seed: int) -> Trial:
        values, truths, new = prepared()
        at = {"chain": seed % 4, "draw": 10 * (seed // 4)}
        whole = observations(np.hstack([values, [each.sel(at).values for each in new]]))
        return _paired(quantities, truths, at, quick_fit(whole, model, seed))

    return trial


def vector_field() -> Trials:
    def first() -> jdiff.Observations:
        """A bead in a trap that turns it, as a complex number."""
        kicks = np.random.default_rng(0).normal(0, 0.3, (250, 2)) @ [1, 1j]
        places = lfilter([1], [1, -np.exp(0.15 * (-1 + 1j))], kicks)
        return jdiff.Observations(np.column_stack([places.real, places.imag]), dt=0.15)

    def quantities(fit: jdiff.Fit) -> dict[str, xr.DataArray]:
        both = _along(fit, [[0.6, 0.2], [-0.3, -0.4]])
        return {f"{name}[{i}]": draws.isel(component=i) for name, draws in both.items() for i in range(2)}

    return replicated(first, jdiff.VectorDiffusion(), quantities)
