"""What draws of a transition law in closed form say about observations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.numerics.normal import normal_scores
from jdiff.posterior.draws import by_blocks
from jdiff.results.prediction.diffusion import DiffusionPredictor
from jdiff.sde.equation import TransitionLaw


@dataclass(frozen=True, eq=False)
class KnownLawPredictor(DiffusionPredictor):
    law: TransitionLaw
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]]

    def log_likelihood(self) -> np.ndarray:
        return self.score(self.data)

    def score(self, data: Observations) -> np.ndarray:
        def block(posterior: xr.Dataset) -> np.ndarray:
            draws = {name: values[..., None] for name, values in self.parameters_of(posterior).items()}
            with np.errstate(all="ignore"):
                found = self.law.log_densities(draws, *data.transitions())
            return np.where(np.isnan(found), -np.inf, found)

        return by_blocks(self.posterior, block)

    def residuals(self) -> np.ndarray:
        typical = {name: np.median(values) for name, values in self.parameters_of(self.posterior).items()}
        return normal_scores(*np.log(np.maximum(self.law.tails(typical, *self.data.transitions()), 1e-300)))
