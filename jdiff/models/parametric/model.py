"""`ParametricDiffusion`: a user's own equation and priors, checked, saved and pickled."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field, fields, replace
from typing import Any, ClassVar

import cloudpickle
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.diffusion.closed_form import Lamperti, Parameters
from jdiff.diffusion.equation import Equation
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.models.parametric.entries import ENTRIES, Entry
from jdiff.numerics.arrays import Array
from jdiff.posterior import priors as prior_tools
from jdiff.posterior.curves import Curves
from jdiff.posterior.model import FUNCTIONS_NOT_SAVED
from jdiff.posterior.noise.readings import NOISES
from jdiff.posterior.parametric.model import EquationModel
from jdiff.posterior.rough.measurement import checked_priors
from jdiff.posterior.settings import require_choice, require_count
from jdiff.runtime.precision import unpickled
from jdiff.terms import lists
from jdiff.terms.term import Term


@dataclass(frozen=True)
class ParametricDiffusion(EquationModel):
    """`dV = drift(V, p) dt + volatility(V, p) dW`, with priors on the parameters `p`.

    Args:
        drift, volatility: JAX functions of a scalar state and a dict of parameters, `f(v, p)`. One with a third
            parameter also gets the time, on the scale of `data.times`. The data's covariates are in `p`.
        priors: for each parameter a NumPyro distribution, which may have a shape, or a number that fixes it.
        support: the open interval that the diffusion lives on.
        lamperti: closed forms, which only the exact methods and exact simulation need.
        imputed_points: per interval, for the method "imputation".
        noise: None, "known" for Gaussian measurement errors of the sizes in `data.errors`, or "estimate" for
            errors of one unknown size, `noise_sd`.
        terms: any of `jdiff.terms`, such as a season.

    Example:
        >>> priors = {"rate": numpyro.distributions.LogNormal(0.0, 1.0)}
        >>> model = jdiff.ParametricDiffusion(lambda v, p: -p["rate"] * v, lambda v, p: 1.0, priors)
        >>> jdiff.fit(series, model, method="laplace").posterior["rate"].dims
        ('chain', 'draw')
    """

    drift: Callable[..., Array]
    volatility: Callable[..., Array]
    priors: Mapping[str, Any] = field(hash=False)
    support: tuple[float, float] = (-math.inf, math.inf)
    _: KW_ONLY
    lamperti: Lamperti | None = None
    imputed_points: int = 20
    noise: str | None = None
    terms: Sequence[Term] = ()
    _entry: Entry | None = field(default=None, repr=False)

    name: ClassVar[str] = "parametric"

    def __post_init__(self) -> None:
        if not (callable(self.drift) and callable(self.volatility)):
            raise ModelError("drift and volatility must be functions of a state and the parameters: f(v, p).")
        object.__setattr__(self, "priors", prior_tools.checked(self.priors))
        object.__setattr__(self, "terms", lists.checked(self.terms))
        own = self.priors.keys() - self.term_priors.keys()
        if self._entry is not None and (unknown := own - set(self._entry.parameters)):
            known = ", ".join([*self._entry.parameters, *self._term_parameters])
            raise ModelError(f"{self._entry.name} has no parameter {unknown.pop()!r}. It has {known}.")
        if self.lamperti is not None and not isinstance(self.lamperti, Lamperti):
            raise ModelError("lamperti must be a jdiff.Lamperti, or None.")
        require_count(self, "imputed_points")
        require_choice(self, noise=NOISES)
        if self.is_filtered and (taken := {"path", "noise_sd", "moment"} & set(self.priors)):
            raise ModelError(
                f"Under noise or such terms, a parameter cannot be called {taken.pop()!r}. Choose another name."
            )
        support = Support.of(self.support)
        object.__setattr__(self, "support", (support.low, support.high))

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle takes no lambda. The catalog's functions go by name, and the user's by value."""
        settings = {item.name: getattr(self, item.name) for item in fields(self)}
        name = self._entry and self._entry.name
        if name:
            original = self.from_entry(ENTRIES[name])
            settings = {key: item for key, item in settings.items() if item is not getattr(original, key)}
        return _rebuilt, (type(self), name, cloudpickle.dumps(settings))

    def __copy__(self) -> "ParametricDiffusion":
        return replace(self)

    def __deepcopy__(self, memo: Any) -> "ParametricDiffusion":
        return replace(self)

    @property
    def equation(self) -> Equation:
        equation = Equation(self.drift, self.volatility, Support(*self.support), self.lamperti)
        known = self._entry and self._entry.equation
        if known and replace(known, lamperti=self.lamperti, law=None) == equation:
            return replace(equation, law=known.law)
        return equation

    def priors_for(self, data: Observations) -> dict[str, Any]:
        return ({} if self._entry is None else self._entry.default_priors(data)) | dict(self.priors)

    @property
    def term_priors(self) -> dict[str, Any]:
        return checked_priors(lists.rough(self.terms), self.priors)

    def given_priors(self) -> Collection[str]:
        return self.priors.keys()

    def _inputs(self, data: Observations, draws: dict[str, Any]) -> dict[str, float]:
        return {} if self.drift is _not_saved else super()._inputs(data, draws)

    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        curves = super().curves(data, posterior, constants)
        return replace(curves, functions={}) if self.drift is _not_saved else curves

    @classmethod
    def from_entry(
        cls, entry: Entry, priors: Mapping[str, Any] | None = None, **settings: Any
    ) -> "ParametricDiffusion":
        """A model of the catalog."""
        equation = entry.equation
        own: dict[str, Any] = {"support": astuple(equation.support), "lamperti": equation.lamperti}
        given = lists.checked(settings.get("terms"))
        settings["terms"] = (*(term for term in entry.terms if term not in given), *given)
        return cls(
            equation.drift,
            equation.volatility,
            {} if priors is None else priors,
            _entry=entry,
            **own | settings,
        )

    def settings(self) -> dict[str, Any]:
        return {
            "catalog": self._entry and self._entry.name,
            "priors": {name: prior_tools.written(prior) for name, prior in self.priors.items()},
            "support": [str(end) for end in self.support],
            "imputed_points": self.imputed_points,
            "noise": self.noise,
            "terms": lists.written(self.terms),
        }

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "ParametricDiffusion":
        restored = {name: prior_tools.restored(record) for name, record in settings["priors"].items()}
        priors = {name: prior for name, prior in restored.items() if prior is not None}
        options = {name: settings[name] for name in ("imputed_points", "noise", "support")}
        options["terms"] = lists.restored(settings["terms"])
        if settings["catalog"] is None:
            return cls(_not_saved, _not_saved, priors, **options)
        model = cls.from_entry(ENTRIES[settings["catalog"]], priors, **options)
        # A prior that could not be saved must not turn into the default one if the model is fitted again.
        return model if len(priors) == len(restored) else replace(model, _entry=None)


def _rebuilt(kind: type[ParametricDiffusion], name: str | None, settings: bytes) -> ParametricDiffusion:
    given = unpickled(settings)
    return replace(kind.from_entry(ENTRIES[name]), **given) if name else kind(**given)


def _not_saved(v: Array, p: Parameters) -> Array:
    raise ModelError(FUNCTIONS_NOT_SAVED)
