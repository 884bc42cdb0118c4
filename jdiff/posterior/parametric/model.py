"""A model that is one equation and a prior for each of its parameters. Everything else follows from those."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr

from jdiff.data import suitability
from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Function, Parameters, each
from jdiff.diffusion.equation import Equation, TransitionLaw
from jdiff.diffusion.equation_draws import Coordinate
from jdiff.diffusion.support import Support
from jdiff.errors import DataError, ModelError
from jdiff.numerics.arrays import Array
from jdiff.posterior import methods
from jdiff.posterior.approximation import Approximation, mode
from jdiff.posterior.augmented import skeleton, weighted
from jdiff.posterior.curves import Curves
from jdiff.posterior.draws import by_blocks
from jdiff.posterior.measurement import Setup, range_of_states
from jdiff.posterior.model import Model, PathModel, Predictor
from jdiff.posterior.parametric import priors as prior_tools
from jdiff.posterior.parametric.paths import bridges
from jdiff.posterior.parametric.target import ParametricDensity, ParametricTarget
from jdiff.posterior.predictive import DiffusionPredictor, normal_scores
from jdiff.posterior.refinement import approximate
from jdiff.posterior.sampler import Sampler
from jdiff.runtime.precision import float64
from jdiff.transitions.known import KnownSteps
from jdiff.transitions.steps import Transitions

_TILE = 128
"""Curves are evaluated on so many draws and states at a time, so that they compile once."""
_CHECKED_STATES = np.linspace(0, 1, 64)
"""The quantiles of the data at which closed forms are checked."""


class EquationModel(Model):
    """Subclasses are frozen dataclasses with a `name`, an `equation` and `priors_for`, and optionally a `noise`."""

    methods: ClassVar[tuple[str, ...]] = (
        "marginal",
        "exact",
        "exact-centered",
        "exact-noncentered",
        "exact-interweaved",
        "imputation",
        "euler",
        "laplace",
        "variational",
    )
    imputed_points: int = 20

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """Equal settings should give equal equations, so that fits share their compiled programs."""

    @abstractmethod
    def priors_for(self, data: Observations) -> dict[str, Any]:
        """A NumPyro distribution for each parameter. It may take its scale from the data."""

    def given_priors(self) -> Collection[str]:
        """The parameters whose priors the user chose. The fit notes the priors of all others."""
        return ()

    def check_parameters(self, p: Mapping[str, Any]) -> None:
        """Refuse parameters that the two functions cannot be evaluated with."""
        for name in ("drift", "volatility"):
            try:
                shape = _shape(getattr(self.equation, name), tuple(p))
            except KeyError as error:
                raise ModelError(
                    f"The {name} uses the parameter {error}, which was not given. Add it."
                ) from None
            except TypeError as error:
                raise ModelError(
                    f"The {name} cannot be traced as f(v, p). Write it with jax.numpy, and with jnp.where in "
                    f"place of if. JAX said: {str(error).splitlines()[0]}"
                ) from error
            if math.prod(shape) != 1:
                raise ModelError(f"The {name} must return one number, but returns shape {shape}.")

    def data_warnings(self, data: Observations) -> tuple[str, ...]:
        return suitability.data_warnings(
            data, suitability.for_diffusion(self.noise, suitability.pile_up, suitability.long_steps)
        )

    def require_log_density(self, method: str) -> None:
        methods.require_plain(method)

    def sampler(self, data: Observations, method: str) -> Sampler:
        def set_up(states: Observations) -> Setup:
            target = self._target(states, method)
            laws = target.priors.laws
            chosen = [f"{name} ~ {_describe(laws[name])}" for name in laws if name not in self.given_priors()]
            notes = (f"Priors scaled to the data: {'; '.join(chosen)}.",) if chosen else ()
            uninformed = partial(prior_tools.uninformed, target.priors)
            return Setup(
                target, partial(self._sampler, target, states, method), xr.Dataset(), notes, uninformed
            )

        return self.measurement.sampler(data, method, self.equation.support, 2, set_up)

    def _target(self, data: Observations, method: str) -> ParametricTarget:
        support = self.equation.support
        if (outside := ~support.contains(data.values)).any():
            raise DataError(
                f"The model lives strictly between {support.low:g} and {support.high:g}, but the value is outside "
                f"that at {data.name_rows(outside)}. Leave those rows out, or choose another model."
            )
        laws = self.priors_for(data)
        if not laws:
            raise ModelError("The model has no priors, so nothing to infer. Give one for each parameter.")
        self.check_parameters(laws)
        priors, starts = prior_tools.standardised(laws)
        start, end, dt = data.transitions()
        steps = Transitions(support.free(start), support.free(end), dt)
        density = ParametricDensity(self.equation)
        return ParametricTarget(density, priors, starts, steps, method == "euler", method == "imputation")

    def _needed_law(self, data: Observations) -> TransitionLaw | None:
        """The equation's transition law, if it has one in closed form and a grid would not do for these data."""
        law = self.equation.law
        return law if law is not None and self.noise is None and law.is_needed(*data.transitions()) else None

    def _sampler(self, target: ParametricTarget, data: Observations, method: str) -> Sampler:
        if method in methods.INTEGRATED:
            if method != "euler" and (law := self._needed_law(data)) is not None:
                target = replace(target, known=KnownSteps(law, *data.transitions()))
            return methods.sampler(target, method)
        if method == "imputation":
            return weighted.imputation_sampler(approximate(target), data, data.values, self.imputed_points)
        return self._exact_sampler(target, data, method)

    def _exact_sampler(self, target: ParametricTarget, data: Observations, method: str) -> Sampler:
        equation = self.equation
        remedy = "use method='marginal'"
        states = np.quantile(data.values, _CHECKED_STATES)
        if equation.lamperti is None:
            # This raises, before any time is spent on the mode.
            equation.exact_algorithm({}, states, remedy)
        approximation = Approximation.at(target)
        centre = _constrained(target.priors, mode(approximation.problem.whitening))
        kind = equation.exact_algorithm(centre, states, remedy)
        if method == "exact":
            return weighted.exact_sampler(approximation, data, data.values)
        if equation.lamperti is not None and Support(*equation.lamperti.axis) != Support():
            raise ModelError(
                f"{method!r} needs bounds on the path that hold for all parameters, and near this model's boundary "
                "there are none. Use method='exact'."
            )
        problem, is_cut = skeleton.prepare(approximation, data, data.values)
        kernel = skeleton.SkeletonKernel(
            target.density,
            kind,
            is_cut,
            centered=method != "exact-noncentered",
            noncentered=method != "exact-centered",
        )
        return skeleton.sampler(approximation, kernel, problem)

    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        equation = self.equation
        extras = () if self.noise is None else ("path", "noise_sd")
        draws = {str(name): array.values for name, array in posterior.items() if name not in extras}
        curves = Curves(
            "state",
            partial(np.linspace, *range_of_states(data, constants)),
            {name: partial(_curve, getattr(equation, name), draws) for name in ("drift", "volatility")},
            tuple(draws),
            coordinate=Coordinate(equation.support.free, equation.support.state),
            support=equation.support,
        )
        return self.measurement.described(curves, data, posterior)

    def predictor(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Predictor:
        if (law := self._needed_law(data)) is None:
            return super().predictor(data, posterior, constants)
        return _KnownLawPredictor(
            data, posterior, lambda draws: self.curves(data, draws, constants), self.measurement, law
        )

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        draws = {str(name): array.values.ravel() for name, array in posterior.items()}
        centre = {name: np.median(values) for name, values in draws.items()}
        kind = self.equation.exact_algorithm(
            centre, np.quantile(data.values, _CHECKED_STATES), "fit a spline"
        )
        return PathModel(draws, partial(bridges, self.equation, kind))


@dataclass(frozen=True, eq=False)
class _KnownLawPredictor(DiffusionPredictor):
    law: TransitionLaw

    def log_likelihood(self) -> np.ndarray:
        def block(posterior: xr.Dataset) -> np.ndarray:
            draws = {str(name): array.values[..., None] for name, array in posterior.items()}
            return self.law.log_densities(draws, *self.data.transitions())

        return by_blocks(self.posterior, block)

    def residuals(self) -> np.ndarray:
        typical = {str(name): np.median(array.values) for name, array in self.posterior.items()}
        return normal_scores(*np.log(np.maximum(self.law.tails(typical, *self.data.transitions()), 1e-300)))


def _curve(function: Function, draws: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    """`function` under every draw `(chain, draw)` of the parameters: `(chain, draw, state)`."""
    chains, count = next(iter(draws.values())).shape
    rows = -(-chains * count // _TILE)
    columns = -(-len(states) // _TILE)
    shaped = {name: np.resize(values, (rows, _TILE)) for name, values in draws.items()}
    tiled = [{name: values[row] for name, values in shaped.items()} for row in range(rows)]
    with float64():
        tiles = [
            [np.asarray(_over_draws(function, p, v)) for v in np.resize(states, (columns, _TILE))]
            for p in tiled
        ]
    return np.block(tiles)[: chains * count, : len(states)].reshape(chains, count, -1)


@lru_cache(64)
def _shape(function: Function, names: tuple[str, ...]) -> tuple[int, ...]:
    return np.shape(jax.eval_shape(function, 1.0, dict.fromkeys(names, 1.0)))


@partial(jax.jit, static_argnums=0)
def _over_draws(function: Function, draws: Parameters, states: Array) -> Array:
    return jax.vmap(lambda p: each(function, p, states))(draws)


@jax.jit
def _constrained(priors: prior_tools.Priors, coefficients: Array) -> Parameters:
    return priors.constrain(coefficients)[0]


def _describe(prior: Any) -> str:
    record = prior_tools.written(prior)
    return (
        f"{record['family']}({', '.join(f'{value:.3g}' for value in record.get('arguments', {}).values())})"
    )
