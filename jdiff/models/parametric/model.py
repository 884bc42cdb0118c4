"""`ParametricDiffusion`: its settings, and how they become a sampler."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import cloudpickle
import jax
import numpy as np
import xarray as xr

from jdiff.data import suitability
from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Function, Lamperti, Parameters, bridges, each, verified
from jdiff.diffusion.sampled import Coordinate
from jdiff.diffusion.support import Support
from jdiff.errors import DataError, ModelError
from jdiff.numerics.arrays import Array
from jdiff.posterior import marginal
from jdiff.posterior.approximation import Approximation, approximate, mode
from jdiff.posterior.augmented import skeleton, weighted
from jdiff.posterior.curves import Curves
from jdiff.posterior.log_density import LogDensity
from jdiff.posterior.model import FUNCTIONS_NOT_SAVED, Model, PathModel, Predictor
from jdiff.posterior.noise import latent
from jdiff.posterior.noise.readings import NOISES, require_method
from jdiff.posterior.parametric import priors as prior_tools
from jdiff.posterior.parametric.target import ParametricDensity, ParametricTarget
from jdiff.posterior.sampler import Sampler
from jdiff.posterior.settings import require_choice, require_count
from jdiff.runtime.precision import float64, unpickled
from jdiff.transitions import square_root
from jdiff.transitions.steps import Transitions

_TILE = 128


@dataclass(frozen=True)
class Entry:
    """A model's place in the catalog."""

    name: str
    parameters: tuple[str, ...]
    default_priors: Callable[[Observations], dict[str, Any]]


@dataclass(frozen=True)
class ParametricDiffusion(Model):
    """`dV = drift(V, p) dt + volatility(V, p) dW`, with priors on the parameters `p`.

    Args:
        drift, volatility: JAX functions of a scalar state and a dict of scalar parameters.
        priors: a NumPyro distribution for each parameter.
        support: the open interval that the diffusion lives on.
        lamperti: closed forms, which only the exact methods and exact simulation need.
        imputed_points: per interval, for the method "imputation".
        noise: None, "known" for Gaussian measurement errors of the sizes in `data.errors`, or "estimate" for
            errors of one unknown size, `noise_sd`.
    """

    drift: Function
    volatility: Function
    priors: Mapping[str, Any] = field(hash=False)
    support: tuple[float, float] = (-math.inf, math.inf)
    _: KW_ONLY
    lamperti: Lamperti | None = None
    imputed_points: int = 20
    noise: str | None = None
    _entry: Entry | None = field(default=None, repr=False)

    name: ClassVar[str] = "parametric"
    methods: ClassVar[tuple[str, ...]] = (
        "marginal",
        "exact",
        "exact-centered",
        "exact-noncentered",
        "exact-interweaved",
        "imputation",
        "euler",
        "laplace",
    )

    def __post_init__(self) -> None:
        if not (callable(self.drift) and callable(self.volatility)):
            raise ModelError("drift and volatility must be functions of a state and the parameters: f(v, p).")
        prior_tools.check(self.priors)
        if self._entry is not None and (unknown := set(self.priors) - set(self._entry.parameters)):
            raise ModelError(
                f"{self._entry.name} has no parameter {unknown.pop()!r}. It has {', '.join(self._entry.parameters)}."
            )
        if self.lamperti is not None and not isinstance(self.lamperti, Lamperti):
            raise ModelError("lamperti must be a jdiff.Lamperti, or None.")
        require_count(self, "imputed_points")
        require_choice(self, noise=NOISES)
        if self.noise is not None and (taken := {"path", "noise_sd", "moment"} & set(self.priors)):
            raise ModelError(
                f"Under noise a parameter cannot be called {taken.pop()!r}. Choose another name."
            )
        support = Support.of(self.support)
        object.__setattr__(self, "support", (support.low, support.high))
        object.__setattr__(self, "priors", dict(self.priors))

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle takes no lambda. The catalog's functions go by name, and the user's by value."""
        from jdiff.models.parametric import catalog

        settings = {item.name: getattr(self, item.name) for item in fields(self)}
        name = self._entry and self._entry.name
        if name:
            original = catalog.MODELS[name]()
            settings = {key: item for key, item in settings.items() if item is not getattr(original, key)}
        return _rebuilt, (type(self), name, cloudpickle.dumps(settings))

    def __copy__(self) -> "ParametricDiffusion":
        return replace(self)

    def __deepcopy__(self, memo: Any) -> "ParametricDiffusion":
        return replace(self)

    def check_parameters(self, p: Mapping[str, Any]) -> None:
        """Refuse parameters that the two functions cannot be evaluated with."""
        for name in ("drift", "volatility"):
            try:
                shape = _shape(getattr(self, name), tuple(p))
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

    def doubts(self, data: Observations) -> tuple[str, ...]:
        return suitability.doubts(
            data, suitability.for_diffusion(self.noise, suitability.pile_up, suitability.long_steps)
        )

    def sampler(self, data: Observations, method: str) -> Sampler:
        require_method(self.noise, method)
        support = Support(*self.support)
        guess = None if self.noise is None else latent.guess(data, self.noise, support, 2)
        family = self._family(data if guess is None else guess.path, method)
        laws = family.priors.laws
        chosen = [f"{name} ~ {_describe(laws[name])}" for name in laws if name not in self.priors]
        notes = (f"Priors scaled to the data: {'; '.join(chosen)}.",) if chosen else ()
        if guess is not None:
            padded = replace(family, starts=np.pad(family.starts, ((0, 0), (0, 1))))
            sampler = latent.sampler(
                latent.NoisyTarget(padded, guess, support.free, support.state), xr.Dataset()
            )
        elif method in ("marginal", "euler", "laplace"):
            if method != "euler" and self._has_closed_form(data):
                family = replace(family, known=square_root.Steps(*data.transitions()))
            sampler = (marginal.first_look if method == "laplace" else marginal.sampler)(approximate(family))
        elif method == "imputation":
            sampler = weighted.imputation_sampler(approximate(family), data, data.values, self.imputed_points)
        else:
            sampler = self._exact_sampler(family, data, method)
        return replace(sampler, notes=notes, doubts=partial(prior_tools.uninformed, family.priors))

    def _has_closed_form(self, data: Observations) -> bool:
        """Whether this is the catalog's square-root process, on data that a grid would not do for."""
        is_square_root = self._entry is not None and self._entry.name == "cir"
        return is_square_root and self.noise is None and square_root.nears_zero(data)

    def predictor(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Predictor:
        if not self._has_closed_form(data):
            return super().predictor(data, posterior, constants)
        return square_root.SquareRootPredictor(
            data, posterior, lambda draws: self.curves(data, draws, constants)
        )

    def _family(self, data: Observations, method: str) -> ParametricTarget:
        require_transitions(data, 2)
        support = Support(*self.support)
        if (outside := ~support.contains(data.values)).any():
            raise DataError(
                f"The model lives strictly between {support.low:g} and {support.high:g}, but the value is outside "
                f"that at {data.name_rows(outside)}. Leave those rows out, or choose another model."
            )
        laws = ({} if self._entry is None else self._entry.default_priors(data)) | dict(self.priors)
        if not laws:
            raise ModelError("The model has no priors, so nothing to infer. Give one for each parameter.")
        self.check_parameters(laws)
        priors, starts = prior_tools.standardised(laws)
        start, end, dt = data.transitions()
        density = ParametricDensity(self.drift, self.volatility, support, self.lamperti)
        steps = Transitions(support.free(start), support.free(end), dt)
        return ParametricTarget(density, priors, starts, steps, method == "euler", method == "imputation")

    def _exact_sampler(self, family: ParametricTarget, data: Observations, method: str) -> Sampler:
        remedy = "use method='marginal'"
        states = np.quantile(data.values, np.linspace(0, 1, 64))
        if self.lamperti is None:
            verified(self, {}, states, remedy)
        approximation = Approximation.at(family)
        centre = _constrained(family.priors, mode(approximation.problem.whitening))
        kind = verified(self, centre, states, remedy)
        if method == "exact":
            return weighted.exact_sampler(approximation, data, data.values)
        if self.lamperti is not None and Support(*self.lamperti.axis) != Support():
            raise ModelError(
                f"{method!r} needs bounds on the path that hold for all parameters, and near this model's boundary "
                "there are none. Use method='exact'."
            )
        problem, is_cut = skeleton.prepare(approximation, data, data.values)
        forms = method != "exact-noncentered", method != "exact-centered"
        return skeleton.sampler(
            approximation, skeleton.SkeletonKernel(family.density, kind, is_cut, *forms), problem
        )

    def flat_density(self, data: Observations, method: str) -> LogDensity:
        return marginal.flat_density(self, data, method)

    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        extras = () if self.noise is None else ("path", "noise_sd")
        draws = {str(name): array.values for name, array in posterior.items() if name not in extras}

        def curve(function: Function, states: np.ndarray) -> np.ndarray:
            """In tiles of one size, so that it compiles once."""
            chains, count = posterior.sizes["chain"], posterior.sizes["draw"]
            rows, columns = -(-chains * count // _TILE), -(-len(states) // _TILE)
            shaped = {name: np.resize(values, (rows, _TILE)) for name, values in draws.items()}
            tiled = [{name: values[row] for name, values in shaped.items()} for row in range(rows)]
            with float64():
                tiles = [
                    [np.asarray(_over_draws(function, p, v)) for v in np.resize(states, (columns, _TILE))]
                    for p in tiled
                ]
            return np.block(tiles)[: chains * count, : len(states)].reshape(chains, count, -1)

        functions = {"drift": partial(curve, self.drift), "volatility": partial(curve, self.volatility)}
        grid = partial(np.linspace, *latent.span(data, constants))
        support, functions = Support(*self.support), {} if self.drift is _not_saved else functions
        coordinate = Coordinate(support.free, support.state)
        curves = Curves("state", grid, functions, tuple(draws), coordinate=coordinate, support=support)
        return curves if self.noise is None else latent.denoised(curves, data, posterior)

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        draws = {str(name): array.values.ravel() for name, array in posterior.items()}
        centre = {name: np.median(values) for name, values in draws.items()}
        kind = verified(self, centre, np.quantile(data.values, np.linspace(0, 1, 64)), "fit a spline")
        return PathModel(draws, partial(bridges, self.lamperti, kind))

    def settings(self) -> dict[str, Any]:
        return {
            "catalog": self._entry and self._entry.name,
            "priors": {name: prior_tools.written(prior) for name, prior in self.priors.items()},
            "support": [str(end) for end in self.support],
            "imputed_points": self.imputed_points,
            "noise": self.noise,
        }

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "ParametricDiffusion":
        from jdiff.models.parametric import catalog

        restored = {name: prior_tools.restored(record) for name, record in settings["priors"].items()}
        priors = {name: prior for name, prior in restored.items() if prior is not None}
        options = {name: settings[name] for name in ("imputed_points", "noise")}
        if settings["catalog"] is None:
            return cls(_not_saved, _not_saved, priors, settings["support"], **options)
        model = catalog.MODELS[settings["catalog"]](priors, **options)
        # A prior that could not be saved must not turn into the default one if the model is fitted again.
        return model if len(priors) == len(restored) else replace(model, _entry=None)


def _rebuilt(kind: type[ParametricDiffusion], name: str | None, settings: bytes) -> ParametricDiffusion:
    from jdiff.models.parametric import catalog

    given = unpickled(settings)
    return replace(catalog.MODELS[name](), **given) if name else kind(**given)


@lru_cache(64)
def _shape(function: Function, names: tuple[str, ...]) -> tuple[int, ...]:
    return np.shape(jax.eval_shape(function, 1.0, dict.fromkeys(names, 1.0)))


def _not_saved(v: Array, p: Parameters) -> Array:
    raise ModelError(FUNCTIONS_NOT_SAVED)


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
