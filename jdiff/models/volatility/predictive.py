"""What draws of the binned variances say about observations."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from jdiff.data.checks import latest, repeats
from jdiff.data.conditions import trajectories
from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.models.volatility import scoring
from jdiff.numerics.arrays import ArrayLike
from jdiff.posterior.curves import Curves
from jdiff.posterior.noise import log_of_repeats, merge, noise_draws, precisions

_MOST_BINS = 100_000
"""That a forecast may cross. Each is a pass of a Python loop, so this bounds the time."""


@dataclass(frozen=True, eq=False)
class VolatilityPredictor:
    data: Observations
    posterior: xr.Dataset
    curves: Curves
    bins: np.ndarray
    """The bin of each step between observations."""
    shapes: tuple[ArrayLike, ArrayLike] | None
    """`alpha_zeta` and `alpha`, unless the bins are independent."""
    noise: str | None
    edges: np.ndarray
    """Of the bins."""

    def _variances(self) -> np.ndarray:
        """Of every step; zero where there is none."""
        return self.posterior["theta"].values[..., self.bins] * (np.diff(self.data.times) * self.data.linked)

    def _states(self, rows: np.ndarray) -> np.ndarray:
        return self.data.values[rows] if self.curves.path is None else self.curves.path(1)[..., rows]

    def log_likelihood(self) -> np.ndarray:
        if self.noise is not None:
            return self._filtered(self.noise)
        variances = self._variances()[..., self.data.linked]
        return (
            -(np.diff(self.data.values)[self.data.linked] ** 2 / variances + np.log(2 * np.pi * variances))
            / 2
        )

    def _filtered(self, noise: str) -> np.ndarray:
        """The density of each noisy reading given the earlier ones, by Kalman's filter."""
        readings, merged = merge(self.data, noise)
        factors = noise_draws(self.posterior)
        steps = self._variances()[..., ~repeats(self.data)[1:]]
        terms = log_of_repeats(self.data, noise, factors)
        mean = variance = np.zeros(factors.shape)
        for k, (value, weight) in enumerate(zip(readings.values, readings.weights, strict=True)):
            own = factors**2 / weight
            if k == 0 or not merged.linked[k - 1]:
                mean = np.full(factors.shape, value)
                variance = own
                continue
            predicted = variance + steps[..., k - 1]
            terms[..., k] -= (
                (value - mean) ** 2 / (predicted + own) + np.log(2 * np.pi * (predicted + own))
            ) / 2
            mean = mean + predicted / (predicted + own) * (value - mean)
            variance = predicted * own / (predicted + own)
        return terms[..., 1:][..., merged.linked]

    def score(self, data: Observations) -> np.ndarray:
        """The draws are pooled here, since the data weigh them beyond the last bin: `(1, 1, step)`."""
        theta = np.concatenate(self.posterior["theta"].values)
        noise = noise_draws(self.posterior).ravel()
        errors = np.zeros(len(data))
        if self.noise is not None:
            errors = precisions(data, self.noise) ** -0.5
        parts = [
            scoring.log_densities(
                data.values[rows], data.times[rows], errors[rows], self.edges, theta, noise, self._next_bin
            )
            for rows in trajectories(data)
        ]
        return np.concatenate(parts)[None, None]

    def _next_bin(self, draws: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """By the prior, under these of the pooled draws. Independent bins repeat past ones."""
        theta = self.posterior["theta"].values
        if self.shapes is None:
            return np.concatenate(theta)[draws, rng.integers(theta.shape[-1], size=len(draws))]
        return variance * rng.f(
            *(2 * np.broadcast_to(shape, theta.shape[:2]).ravel()[draws] for shape in self.shapes)
        )

    def residuals(self) -> np.ndarray:
        data = self.data
        theta = self.posterior["theta"].values
        path = self.curves.path
        values, theta = (
            (data.values, theta.mean((0, 1))) if path is None else (path(theta.shape[1])[0, 0], theta[0, 0])
        )
        moves = data.linked & ~repeats(data)[1:]
        return np.diff(values)[moves] / np.sqrt(theta[self.bins[moves]] * np.diff(data.times)[moves])

    def forecast(self, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The variance goes on by its prior, in bins of the mean length."""
        theta = self.posterior["theta"].values
        width = np.ptp(self.data.times) / theta.shape[-1]
        variance = theta[..., -1]
        if horizons[-1] > _MOST_BINS * width:
            raise ModelError(f"That horizon is over {_MOST_BINS:,} bins away. Ask for a shorter one.")
        totals = np.zeros((*variance.shape, len(horizons)))
        for first in np.arange(0.0, horizons[-1], width):
            variance = self._next_bin(np.arange(variance.size), variance.ravel(), rng).reshape(variance.shape)
            totals += variance[..., None] * np.clip(horizons - first, 0.0, width)
        last = np.array([latest(self.data)])
        return self._states(last) + np.cumsum(rng.normal(0.0, np.sqrt(np.diff(totals, prepend=0.0))), axis=-1)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        walks = np.cumsum(np.insert(rng.normal(0.0, np.sqrt(self._variances())), 0, 0.0, axis=-1), axis=-1)
        first = np.maximum.accumulate(np.arange(len(self.data)) * np.append(True, ~self.data.linked))
        states = walks - walks[..., first] + self._states(first)
        if self.noise is None:
            return states
        sizes = noise_draws(self.posterior)[..., None] * precisions(self.data, self.noise) ** -0.5
        return states + sizes * rng.standard_normal(states.shape)
