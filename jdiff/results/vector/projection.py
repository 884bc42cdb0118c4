"""The plain diffusion that has the same mean drift and covariance, at each state, as a vector with latent terms.

Without jumps it also has the same long-run density and current (Gyongy, 1986).
"""

from collections.abc import Callable

import numpy as np

from jdiff.numerics import polynomials
from jdiff.results.prediction.filtered import FilterPredictor
from jdiff.results.vector.flow import Function
from jdiff.terms import lists

_DEGREE = 3
"""Of the polynomial that gives a force's mean at each state. It is that of the usual double well."""


def _mean_given_state(states: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """By a regression for each draw. Both are `(draw, observation, component)`."""
    centre, size = states.mean((0, 1)), states.std((0, 1))
    designs = (polynomials.powers((own - centre) / size, _DEGREE) for own in states)
    weights = np.array([np.linalg.lstsq(*pair)[0] for pair in zip(designs, values, strict=True)])
    return lambda places: polynomials.powers((places - centre) / size, _DEGREE) @ weights


def projected(predictor: FilterPredictor, drift: Function, covariance: Function) -> tuple[Function, Function]:
    """From the equation's functions under the predictor's draws, with a factor that is free of the state."""
    posterior, dimension = predictor.posterior, len(predictor.curves.components)
    shape = posterior.sizes["chain"], posterior.sizes["draw"], 1
    draws = predictor.state_space.draws(posterior, predictor.constants)
    process = lists.process(
        predictor.state_space.terms, {name: own.reshape(*shape, -1) for name, own in draws.items()}
    )
    to_components = np.eye(dimension)[list(predictor.model.structure.observed or ())]
    shift, spread = np.zeros(dimension), np.zeros((dimension, dimension))
    if (jumps := process.jumps) is not None:
        mean, sd = np.asarray(jumps.mean) @ to_components, np.asarray(jumps.sd) @ to_components
        shift = np.asarray(jumps.rate) * mean
        spread = np.asarray(jumps.rate)[..., None] * (
            mean[..., None] * mean[..., None, :] + sd[..., None] ** 2 * np.eye(dimension)
        )
    power = (
        np.ones(1) if process.factor is None else np.exp(2 * np.asarray(process.factor.sd)[..., None] ** 2)
    )

    pushes = []
    if process.forces:
        paths = np.asarray(
            predictor.smoothed(posterior, np.random.default_rng(0), predictor.data).state
        ).swapaxes(1, 2)
        first = dimension
        for force in process.forces:
            own = paths[..., first + len(force.noise) * np.arange(len(to_components))]
            first += len(force.noise) * len(to_components)
            sizes = np.reshape(force.size, (len(paths), 1, -1))
            pushes.append(_mean_given_state(paths[..., :dimension], sizes * own @ to_components))

    def mean_drift(places: np.ndarray) -> np.ndarray:
        return np.asarray(
            drift(places) + shift + sum(push(places).reshape(*shape[:2], *places.shape) for push in pushes)
        )

    return mean_drift, lambda places: power * covariance(places) + spread
