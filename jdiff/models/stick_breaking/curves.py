"""The mean and the density that a posterior gives, at any time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from jdiff.models.stick_breaking import mixture, transition

_BATCH = 200


@dataclass(frozen=True, eq=False)
class Mixtures:
    transition: str
    posterior: xr.Dataset
    constants: xr.Dataset

    @cached_property
    def _uniforms(self) -> np.ndarray:
        """One for each draw, so that its stick at a time is the same whichever other times are asked for."""
        return np.random.default_rng(0).random(self.posterior["a"].shape)

    def sticks(self, times: np.ndarray, stride: int = 1) -> np.ndarray:
        """`(chain, draw, time)`. Each unobserved time is drawn given the observed ones on either side."""
        known, sticks = self.constants["times"].values, self.posterior["stick"].values[:, ::stride]
        nearest = abs(times[:, None] - known).argmin(1)
        is_new = abs(times - known[nearest]) > 1e-6 * np.diff(known).min()
        result = sticks[..., nearest]
        if is_new.any():
            columns = [*(self.posterior[name].values for name in "abc"), self._uniforms]
            for chain, first in np.ndindex(len(sticks), -(-sticks.shape[1] // _BATCH)):
                part = slice(first * _BATCH, (first + 1) * _BATCH)
                rows = (column[chain, ::stride][part] for column in columns)
                result[chain, part][:, is_new] = self._between(times[is_new], sticks[chain, part], *rows)
        return result

    def _between(self, times: np.ndarray, sticks: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        (a, b, c, uniforms), known = columns, self.constants["times"].values
        stick, rows = transition.discretise(a, b, int(self.constants["nodes"])), np.arange(len(a))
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
        rest, atoms = 1 - self.sticks(times), self.posterior["atom_mean"].values
        mean = np.full(rest.shape, self.constants["base"].values[0])
        for atom in np.moveaxis(atoms[..., ::-1, None], -2, 0):
            mean -= atom
            mean *= rest
            mean += atom
        return mean

    def density(self, times: np.ndarray, values: np.ndarray, stride: int = 1) -> np.ndarray:
        centre, *base = self.constants["base"].values
        unknown = mixture.Base(*base).predictive.pdf(values - centre)
        sticks = self.sticks(times, stride).clip(0.0, 1 - 1e-16)
        means, sds = (self.posterior[name].values[:, ::stride] for name in ("atom_mean", "atom_sd"))
        result = np.empty((*sticks.shape, len(values)))
        for draw in np.ndindex(sticks.shape[:2]):
            listed, rest = mixture.weights(sticks[draw], means.shape[-1])
            kernels = mixture.Atoms(means[draw], sds[draw] ** -2).densities(values)
            result[draw] = listed @ kernels.T + rest[:, None] * unknown
        return result
