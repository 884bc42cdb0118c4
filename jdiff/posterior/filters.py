"""Which filter predicts for a model of one column."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.posterior.effects.equation import OwnEquation, VaryingEquation
from jdiff.posterior.model import Model, Predictor
from jdiff.posterior.moments.measurement import Hidden
from jdiff.posterior.moments.predictive import MomentPredictor
from jdiff.posterior.rough.predictive import RoughPredictor
from jdiff.posterior.variation import restored_effects
from jdiff.terms import lists
from jdiff.transitions.rough.readings import Chart


def predictor(
    model: Model,
    data: Observations,
    posterior: xr.Dataset,
    constants: xr.Dataset,
    own: OwnEquation,
    parameters_of: Callable[[xr.Dataset], dict[str, np.ndarray]],
    chart: Chart,
) -> Predictor:
    """`parameters_of` picks from a posterior what the model's `own` equation takes."""
    curves_of = partial(model.curves, data, constants=constants)
    equation = VaryingEquation.of(own, restored_effects(model.terms, posterior, constants))
    rest = equation, parameters_of, chart, constants
    if isinstance(measurement := model.measurement, Hidden):
        return MomentPredictor(data, posterior, curves_of(posterior), measurement, *rest)
    return RoughPredictor(data, posterior, curves_of, measurement, *rest)


def simplest(model: Model, found: Predictor) -> Predictor:
    """Effects alone need no filter, except to score new data."""
    return (
        found.without_filter()
        if isinstance(found, RoughPredictor) and not lists.rough(model.terms)
        else found
    )
