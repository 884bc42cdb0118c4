"""A model that is one equation and a prior for each of its parameters. Everything else follows from those."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr

from jdiff.data import suitability
from jdiff.data.circumstances import covariate
from jdiff.data.clock import Clock
from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Function, Parameters
from jdiff.diffusion.equation import TIME, Equation, TransitionLaw
from jdiff.diffusion.equation_draws import Coordinate
from jdiff.diffusion.support import Support
from jdiff.errors import DataError, ModelError
from jdiff.numerics.arrays import Array
from jdiff.posterior import methods
from jdiff.posterior.approximation import Approximation, mode
from jdiff.posterior.augmented import skeleton, weighted
from jdiff.posterior.curves import Curves
from jdiff.posterior.draws import by_blocks
from jdiff.posterior.effects.density import SCALES
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.effects.layout import Layout, require_method
from jdiff.posterior.effects.predictive import VaryingPredictor
from jdiff.posterior.measurement import Setup, range_of_states
from jdiff.posterior.model import Model, PathModel, Predictor
from jdiff.posterior.parametric import priors as prior_tools
from jdiff.posterior.parametric import varying
from jdiff.posterior.parametric.curves import curve, response
from jdiff.posterior.parametric.paths import bridges
from jdiff.posterior.parametric.target import ParametricDensity, ParametricTarget
from jdiff.posterior.predictive import DiffusionPredictor, normal_scores
from jdiff.posterior.refinement import approximate
from jdiff.posterior.sampler import Sampler
from jdiff.posterior.variation import CURVE_TARGETS, Dependence, Variation
from jdiff.transitions.known import KnownSteps
from jdiff.transitions.steps import Transitions

_FIXED = "fixed_"
_SUPPORT = "support_of_"
"""These start the names of constants: a fixed parameter's value, and the ends of one that an effect acts on."""
_CHECKED_STATES = np.linspace(0, 1, 64)
"""The quantiles of the data at which closed forms are checked."""


class EquationModel(Model):
    """Subclasses are frozen dataclasses with a `name`, an `equation` and `priors_for`, and optionally `noise` and `terms`."""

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
        """A NumPyro distribution or a fixed value for each parameter. It may take its scale from the data."""

    def given_priors(self) -> Collection[str]:
        """The parameters whose priors the user chose. The fit notes the priors of all others."""
        return ()

    def check_parameters(self, p: Mapping[str, Any]) -> dict[str, frozenset[str]]:
        """Refuse parameters that the two functions cannot be evaluated with. Returns the names that each reads.

        An entry may be a prior, or a value. The time need not be there.
        """
        shapes = {
            name: value.shape() if prior_tools.is_law(value) else np.shape(value) for name, value in p.items()
        }
        shapes |= {TIME: ()} if self.equation.takes_time else {}
        reads = {}
        for name in ("drift", "volatility"):
            try:
                shape, reads[name] = _traced(getattr(self.equation, name), tuple(shapes.items()))
            except KeyError as error:
                raise ModelError(
                    f"The {name} uses the parameter {error}, which was not given. Add it, or if it is a column of the "
                    "data, add it to their covariates."
                ) from None
            except (TypeError, IndexError) as error:
                raise ModelError(
                    f"The {name} cannot be traced as f(v, p) or f(v, p, t). Write it with jax.numpy, and with "
                    f"jnp.where in place of if. JAX said: {str(error).splitlines()[0]}"
                ) from error
            if math.prod(shape) != 1:
                raise ModelError(f"The {name} must return one number, but returns shape {shape}.")
        return reads

    def _inputs(self, data: Observations, p: Mapping[str, Any]) -> dict[str, float]:
        """The time and the covariates that the functions read, each at a typical value."""
        covariates = [name for name in data.covariates if name not in p]
        read = frozenset.union(*self.check_parameters({**p, **dict.fromkeys(covariates, 0.0)}).values())
        typical = {name: covariate(data, name).mean() for name in covariates if name in read}
        return typical | ({TIME: (data.times.min() + data.times.max()) / 2} if TIME in read else {})

    def data_warnings(self, data: Observations) -> tuple[str, ...]:
        return suitability.data_warnings(
            data, suitability.for_diffusion(self.noise, suitability.pile_up, suitability.long_steps)
        )

    def require_log_density(self, method: str) -> None:
        methods.require_plain(method)

    def sampler(self, data: Observations, method: str) -> Sampler:
        return self.measurement.sampler(data, method, self.equation.support, 2, partial(self._setup, method))

    def _setup(self, method: str, data: Observations) -> Setup:
        self._require_support(data)
        given = self.priors_for(data)
        laws = {name: prior for name, prior in given.items() if prior_tools.is_law(prior)}
        fixed = {name: value for name, value in given.items() if name not in laws}
        if not laws:
            raise ModelError(
                "The model has no priors, so nothing to infer. Give a distribution for some parameter."
            )
        if both := given.keys() & data.covariates.keys():
            raise ModelError(
                f"{both.pop()!r} is both a parameter and a covariate of the data. Rename one of them."
            )
        inputs = self._inputs(data, given)
        if self.terms or inputs:
            require_method(
                method, "terms" if self.terms else "an equation that reads the time or a covariate"
            )
        target = self._target(data, method, laws, fixed | inputs)
        constants = xr.Dataset({_FIXED + name: _labelled(name, value) for name, value in fixed.items()})
        chosen = [f"{name} ~ {_describe(laws[name])}" for name in laws if name not in self.given_priors()]
        notes = (f"Priors scaled to the data: {'; '.join(chosen)}.",) if chosen else ()
        if self.terms or inputs:
            reads = self.check_parameters(given | inputs)
            layout = Layout.of(
                self.terms, partial(varying.targets, laws=given, reads=reads), tuple(inputs), data
            )
            with_effects, kept = varying.target(target, layout)
            if taken := given.keys() & {*_effect_names(layout.dependence), "group"}:
                raise ModelError(f"With these terms a parameter cannot be called {taken.pop()!r}. Rename it.")
            setup = with_effects.setup(method, constants.assign(kept), notes + _typical_note(inputs, data))
        else:
            setup = Setup(target, partial(self._sampler, target, data, method), constants, notes)
        return setup._replace(posterior_warnings=partial(prior_tools.uninformed, target.priors))

    def _require_support(self, data: Observations) -> None:
        support = self.equation.support
        if (outside := ~support.contains(data.values)).any():
            raise DataError(
                f"The model lives strictly between {support.low:g} and {support.high:g}, but the value is outside "
                f"that at {data.name_rows(outside)}. Leave those rows out, or choose another model."
            )

    def _target(
        self, data: Observations, method: str, laws: dict[str, Any], fixed: dict[str, Any]
    ) -> ParametricTarget:
        support = self.equation.support
        priors, starts = prior_tools.standardised(laws, fixed)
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

    def _draws(self, posterior: xr.Dataset, constants: xr.Dataset) -> dict[str, np.ndarray]:
        """Of every parameter that the functions take, fixed or not: `(chain, draw, ...)`."""
        fixed = {
            str(name)[len(_FIXED) :]: a.values
            for name, a in constants.items()
            if str(name).startswith(_FIXED)
        }
        extras = self._extras(posterior, constants)
        draws = {str(name): array.values for name, array in posterior.items() if name not in extras}
        return draws | _for_each_draw(fixed, posterior)

    def _extras(self, posterior: xr.Dataset, constants: xr.Dataset) -> list[str]:
        """The variables of the posterior that are no parameters of the equation."""
        effects = Dependence.restored(self.terms, (), Clock(), posterior, constants)
        return _effect_names(effects) + ["path", "noise_sd"] * (self.noise is not None)

    def _reads(self, data: Observations, draws: dict[str, np.ndarray]) -> dict[str, float]:
        """`_inputs`, for parameters like these draws."""
        if not (self.equation.takes_time or data.covariates):
            return {}
        return self._inputs(data, {name: values[0, 0] for name, values in draws.items()})

    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        equation = self.equation
        draws = self._draws(posterior, constants)
        inputs = self._reads(data, draws)
        draws |= _for_each_draw(inputs, posterior)
        reported = [name + suffix for name in draws for suffix in ("", "_sd")]
        curves = Curves(
            "state",
            partial(np.linspace, *range_of_states(data, constants)),
            {name: partial(curve, getattr(equation, name), draws) for name in ("drift", "volatility")},
            tuple(
                name
                for name in dict.fromkeys(reported)
                if name in posterior and name != "noise_sd" * bool(self.noise)
            ),
            coordinate=Coordinate(equation.support.free, equation.support.state),
            support=equation.support,
        )
        if self.terms or inputs:
            dependence = Dependence.restored(self.terms, tuple(inputs), data.clock, posterior, constants)
            respond = partial(response, equation, draws, _supports(constants))
            centre = float(constants["effect_centre"])
            curves = curves.varying(
                Variation(
                    dependence, posterior, respond, equation.support, centre, dict(_supports(constants))
                )
            )
        return self.measurement.described(curves, data, posterior)

    def predictor(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Predictor:
        curves_of = partial(self.curves, data, constants=constants)
        draws_of = partial(self._draws, constants=constants)
        curves = curves_of(posterior)
        if (variation := curves.variation) is not None:
            draws = draws_of(posterior)
            span = curves.coordinate.free(curves.grid(2))
            inputs = self._reads(data, draws)
            own = varying.Formula(
                self.equation, _supports(constants), tuple(draws), inputs, variation.centre, span
            )
            equation = VaryingEquation.of(own, variation.dependence.effects)
            return VaryingPredictor(data, posterior, curves_of, self.measurement, equation, draws_of)
        if (law := self._needed_law(data)) is None:
            return super().predictor(data, posterior, constants)
        return _KnownLawPredictor(data, posterior, curves_of, self.measurement, law, draws_of)

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        draws = {name: np.concatenate(values) for name, values in self._draws(posterior, constants).items()}
        centre = {name: np.median(values, 0) for name, values in draws.items()}
        kind = self.equation.exact_algorithm(
            centre, np.quantile(data.values, _CHECKED_STATES), "fit a spline"
        )
        return PathModel(draws, partial(bridges, self.equation, kind))


@dataclass(frozen=True, eq=False)
class _KnownLawPredictor(DiffusionPredictor):
    law: TransitionLaw
    draws_of: Callable[[xr.Dataset], dict[str, np.ndarray]]

    def log_likelihood(self) -> np.ndarray:
        def block(posterior: xr.Dataset) -> np.ndarray:
            draws = {name: values[..., None] for name, values in self.draws_of(posterior).items()}
            return self.law.log_densities(draws, *self.data.transitions())

        return by_blocks(self.posterior, block)

    def residuals(self) -> np.ndarray:
        typical = {name: np.median(values) for name, values in self.draws_of(self.posterior).items()}
        return normal_scores(*np.log(np.maximum(self.law.tails(typical, *self.data.transitions()), 1e-300)))


def _effect_names(dependence: Dependence) -> list[str]:
    """What the effects add to the posterior."""
    names = [SCALES] if dependence.effects else []
    for effect in dependence.effects:
        by_group = [
            name for name in effect.targets if effect.shares is not None and name not in CURVE_TARGETS
        ]
        names += [effect.variable, *(name + suffix for name in by_group for suffix in ("_sd", "_by_group"))]
    return names


def _supports(constants: xr.Dataset) -> varying.Supports:
    kept = {str(name): ends.values for name, ends in constants.items() if str(name).startswith(_SUPPORT)}
    return tuple((name[len(_SUPPORT) :], Support.of(tuple(ends))) for name, ends in kept.items())


def _labelled(name: str, value: Any) -> tuple[list[str], Any]:
    return [f"{name}_dim_{i}" for i in range(np.ndim(value))], value


def _for_each_draw(values: Mapping[str, Any], posterior: xr.Dataset) -> dict[str, np.ndarray]:
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return {name: np.broadcast_to(value, shape + np.shape(value)) for name, value in values.items()}


def _typical_note(inputs: Mapping[str, float], data: Observations) -> tuple[str, ...]:
    shown = [
        f"the time {data.clock.format(x)}" if name == TIME else f"{name} = {x:.4g}"
        for name, x in inputs.items()
    ]
    return (f"Unless at= says otherwise, the curves are those for {' and '.join(shown)}.",) if shown else ()


class _Recording(dict[str, Any]):
    """Parameters that note which of them are read."""

    read: set[str]

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:  # type: ignore[override]
        return self[name] if name in self else default


@lru_cache(64)
def _traced(
    function: Function, shapes: tuple[tuple[str, Any], ...]
) -> tuple[tuple[int, ...], frozenset[str]]:
    """The shape of what `function` returns for parameters of these shapes, and the names that it reads."""
    read: set[str] = set()

    def call(v: Array, p: Parameters) -> Array:
        recording = _Recording(p)
        recording.read = read
        return function(v, recording)

    p = {name: np.ones(shape) if shape else 1.0 for name, shape in shapes}
    return np.shape(jax.eval_shape(call, 1.0, p)), frozenset(read)


@jax.jit
def _constrained(priors: prior_tools.Priors, coefficients: Array) -> Parameters:
    return priors.constrain(coefficients)[0]


def _describe(prior: Any) -> str:
    record = prior_tools.written(prior)
    return (
        f"{record['family']}({', '.join(f'{value:.3g}' for value in record.get('arguments', {}).values())})"
    )
