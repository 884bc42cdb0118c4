"""The mean and the density that a posterior gives at any time, and what they say about observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.models.stick_breaking import mixture, transition
from jdiff.numerics.normal import normal_scores

_BATCH = 200
"""The draws whose sticks are discretised at once. Each needs a square matrix, so this bounds the memory."""


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The mixture at any time, under each draw of a posterior."""

    transition: str
    posterior: xr.Dataset
    constants: xr.Dataset

    @cached_property
    def _uniforms(self) -> np.ndarray:
        """One for each draw, so that its stick at a time is the same whichever other times are asked for."""
        return np.random.default_rng(0).random(self.posterior["a"].shape)

    @property
    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        return self.posterior["atom_mean"].values, self.posterior["atom_sd"].values

    @property
    def unknown(self) -> Any:
        """The law of an observation from an atom beyond those held, as a frozen SciPy distribution."""
        centre, *base = self.constants["base"].values
        return mixture.Base(*base).predictive(centre)

    def sticks(self, times: np.ndarray, stride: int = 1) -> np.ndarray:
        """`(chain, draw, time)`. Each unobserved time is drawn given the observed ones on either side."""
        known = self.constants["times"].values
        sticks = self.posterior["stick"].values[:, ::stride]
        nearest = np.searchsorted((known[:-1] + known[1:]) / 2, times)
        # A time that differs from an observed one only by rounding is that one.
        is_new = abs(times - known[nearest]) > 1e-6 * np.diff(known).min()
        result = sticks[..., nearest]
        if is_new.any():
            columns = [*(self.posterior[name].values for name in "abc"), self._uniforms]
            for chain, first in np.ndindex(len(sticks), -(-sticks.shape[1] // _BATCH)):
                part = slice(first * _BATCH, (first + 1) * _BATCH)
                rows = (column[chain, ::stride][part] for column in columns)
                result[chain, part][:, is_new] = self._between(times[is_new], sticks[chain, part], *rows)
        return result.clip(1e-16, 1 - 1e-16)

    def _between(self, times: np.ndarray, sticks: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        a, b, c, uniforms = columns
        known = self.constants["times"].values
        stick = transition.discretise(a, b, int(self.constants["nodes"]))
        rows = np.arange(len(a))
        drawn = []
        for time, after in zip(times, np.searchsorted(known, times), strict=True):
            masses = stick.roots**2
            for neighbour in {max(after - 1, 0), min(after, len(known) - 1)}:
                start = abs(stick.nodes - sticks[:, neighbour, None]).argmin(1)
                decay = transition.decay(self.transition, stick, a + b, c * abs(time - known[neighbour]))
                kernel = np.einsum("dmn,dn->dm", stick.modes, decay * stick.modes[rows, start])
                masses = masses * kernel.clip(1e-100) / stick.roots
            drawn.append(stick.nodes[rows, mixture.pick(masses, uniforms)])
        return np.column_stack(drawn)

    def mean(self, times: np.ndarray) -> np.ndarray:
        rest = 1 - self.sticks(times)
        atoms = self.posterior["atom_mean"].values
        mean = np.full(rest.shape, self.constants["base"].values[0])
        for atom in np.moveaxis(atoms[..., ::-1, None], -2, 0):
            mean -= atom
            mean *= rest
            mean += atom
        return mean

    def density(self, times: np.ndarray, values: np.ndarray, stride: int = 1) -> np.ndarray:
        unknown = self.unknown.pdf(values)
        sticks = self.sticks(times, stride)
        means, sds = (atoms[:, ::stride] for atoms in self.atoms)
        result = np.empty((*sticks.shape, len(values)))
        for draw in np.ndindex(sticks.shape[:2]):
            listed, rest = mixture.weights(sticks[draw], means.shape[-1])
            kernels = mixture.Atoms(means[draw], sds[draw] ** -2).densities(values)
            result[draw] = listed @ kernels.T + rest[:, None] * unknown
        return result


@dataclass(frozen=True, eq=False)
class MixturePredictor:
    mixtures: Mixtures
    data: Observations

    def log_likelihood(self) -> np.ndarray:
        means, sds = self.mixtures.atoms
        sticks = self.mixtures.sticks(self.data.times)
        values = self.data.values
        unknown = self.mixtures.unknown.pdf(values)
        result = np.empty(sticks.shape)
        for draw in np.ndindex(sticks.shape[:2]):
            listed, rest = mixture.weights(sticks[draw], means.shape[-1])
            result[draw] = (
                np.sum(listed * mixture.Atoms(means[draw], sds[draw] ** -2).densities(values), 1)
                + rest * unknown
            )
        return np.log(result)

    def score(self, data: Observations) -> np.ndarray:
        raise ModelError(
            "A StickBreakingMixture predicts a value from those on both sides, so it has no score that looks only "
            "back. Use fit.log_likelihood() or fit.density()."
        )

    def residuals(self) -> np.ndarray:
        """Under one draw. The first observation of each trajectory is left out, as it is for a diffusion."""
        means, sds = (a[0, -1] for a in self.mixtures.atoms)
        values = self.data.values
        unknown = self.mixtures.unknown
        listed, rest = mixture.weights(self.mixtures.sticks(self.data.times)[0, -1], len(means))
        scores = (values[:, None] - means) / sds
        below = np.sum(listed * ndtr(scores), 1) + rest * unknown.cdf(values)
        above = np.sum(listed * ndtr(-scores), 1) + rest * unknown.sf(values)
        return normal_scores(np.log(below + 1e-300), np.log(above + 1e-300))[1:][self.data.linked]

    def _values(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        labels = rng.geometric(self.mixtures.sticks(times)) - 1
        means, sds = self.mixtures.atoms
        held = (np.take_along_axis(a, labels.clip(0, a.shape[-1] - 1), -1) for a in (means, sds))
        return np.where(
            labels < means.shape[-1], rng.normal(*held), self.mixtures.unknown.rvs(labels.shape, rng)
        )

    def forecast(self, horizons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._values(self.data.times.max() + horizons, rng)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self._values(self.data.times, rng)
