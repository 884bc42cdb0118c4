"""Which predictor serves a model of one column that has terms or noise."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.posterior.effects.equation import OwnEquation, VaryingEquation
from jdiff.posterior.effects.predictive import VaryingPredictor
from jdiff.posterior.filtered.measurement import Filtered
from jdiff.posterior.filtered.predictive import FilterPredictor
from jdiff.posterior.measurement import Transform
from jdiff.posterior.model import Model, Predictor
from jdiff.posterior.variation import restored_effects


def predictor(
    model: Model,
    data: Observations,
    posterior: xr.Dataset,
    constants: xr.Dataset,
    own: OwnEquation,
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]],
    transform: Transform,
) -> Predictor:
    """`parameters_of` picks from a posterior what the model's `own` equation takes. Effects alone need no filter."""
    curves_of = partial(model.curves, data, constants=constants)
    equation = VaryingEquation.of(own, restored_effects(model.terms, posterior, constants))
    if isinstance(measurement := model.measurement, Filtered):
        curves = curves_of(posterior)
        return FilterPredictor(
            data, posterior, curves, measurement, equation, parameters_of, transform, constants
        )
    return VaryingPredictor(data, posterior, curves_of, equation, parameters_of)
