"""Which predictor serves a fit."""

from functools import partial

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.models.base import FittedLaw, Model, Predictor
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.filtered.state_space import scales_of
from jdiff.posterior.variation import restored_effects
from jdiff.results.prediction.diffusion import DiffusionPredictor
from jdiff.results.prediction.filtered import FilterPredictor
from jdiff.results.prediction.known_law import KnownLawPredictor
from jdiff.results.prediction.varying import VaryingPredictor


def predictor_for(
    model: Model, data: Observations, posterior: xr.Dataset, constants: xr.Dataset, on_filter: bool = False
) -> Predictor:
    """A model with effects alone needs no filter, but can be put `on_filter` for its smoother."""
    if (own := model.predictor(data, posterior, constants)) is not None:
        return own
    curves_of = partial(model.curves, data, constants=constants)
    dynamics = model.dynamics(data, posterior, constants)
    if dynamics is None:
        return DiffusionPredictor(data, posterior, curves_of)
    if isinstance(dynamics, FittedLaw):
        return KnownLawPredictor(data, posterior, curves_of, *dynamics)
    equation = VaryingEquation.of(dynamics.equation, restored_effects(model.terms, posterior, constants))
    if on_filter and not model.is_filtered:
        start, end, dt = data.transitions()
        scales = scales_of(data, data.values, np.mean((end - start) ** 2 / dt) / (2 * np.var(start)))
        constants = constants.assign(scales._replace(substeps=2).to_dataset())
    elif not model.is_filtered:
        return VaryingPredictor(data, posterior, curves_of, equation, dynamics.parameters_of)
    return FilterPredictor(
        data,
        posterior,
        curves_of(posterior),
        dynamics.state_space,
        equation,
        dynamics.parameters_of,
        dynamics.transform,
        constants,
    )
