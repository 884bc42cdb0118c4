"""NumPyro priors: checking them, mapping them to the real line, and writing them down."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import distributions
from numpyro.distributions.transforms import biject_to

from jdiff.densities.parameters import required
from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array

_DRAWS = 256
_MOSTLY_PRIOR = 0.55
"""A posterior of this share of its prior's width follows a shift in that prior by nearly a third."""
_PARTLY_PRIOR, _LOOSE = 0.25, 0.5
"""For a bounded parameter the first share is enough, if the standard deviation of its logarithm is over the second.
Data that set only a lower or an upper limit leave that much of a wide prior."""
_TIED = 0.95
"""A parameter with this correlation to one that the prior sets is set by the prior too."""

_RESERVED = ("chain", "draw", "state", "drift", "volatility", "coefficients", "hyper")


def check(priors: Any) -> None:
    if not isinstance(priors, Mapping):
        raise ModelError("priors must be a dict from each parameter's name to a NumPyro distribution.")
    for name, prior in priors.items():
        if not isinstance(prior, distributions.Distribution) or prior.is_discrete or prior.shape():
            raise ModelError(
                f"The prior of {name!r} must be a continuous scalar NumPyro distribution, not {prior!r}. Give each "
                "entry of a vector its own name, and write a known value into the function."
            )
        if not str(name).isidentifier() or name in _RESERVED:
            raise ModelError(f"A parameter cannot be called {name!r}. Choose another plain name.")


@partial(jax.tree_util.register_dataclass, data_fields=["fields"], meta_fields=["family", "settings"])
@dataclass(frozen=True)
class _Named:
    """A NumPyro distribution with its fields by name.

    NumPyro flattens them in the order of a set, which differs between processes. A cached program would then take
    one field for another, and a checkpoint would not know its own fit.
    """

    family: Any
    settings: tuple[tuple[str, Any], ...]
    fields: dict[str, Any]


def _named(tree: Any) -> Any:
    def is_law(node: Any) -> bool:
        """A user's own way of flattening need not follow the names."""
        return isinstance(node, distributions.Distribution) and node.tree_flatten.__module__.startswith(
            "numpyro."
        )

    def convert(law: Any) -> _Named:
        fields, settings = law.tree_flatten()
        return _Named(
            type(law),
            tuple(sorted(zip(law.gather_pytree_aux_fields(), settings, strict=True))),
            _named(dict(zip(law.gather_pytree_data_fields(), fields, strict=True))),
        )

    return jax.tree.map(lambda node: convert(node) if is_law(node) else node, tree, is_leaf=is_law)


def _unnamed(node: Any) -> Any:
    if not isinstance(node, _Named):
        return node
    family = node.family
    settings = dict(node.settings)
    fields = jax.tree.map(_unnamed, node.fields, is_leaf=lambda inner: isinstance(inner, _Named))
    return family.tree_unflatten(
        [settings[name] for name in family.gather_pytree_aux_fields()],
        [fields[name] for name in family.gather_pytree_data_fields()],
    )


class Priors(NamedTuple):
    """Independent priors, in coordinates where each is centred and about one wide. Sorted by name."""

    named: dict[str, Any]
    centre: Array
    scale: Array

    @property
    def laws(self) -> dict[str, Any]:
        return {name: _unnamed(law) for name, law in self.named.items()}

    def constrain(self, coefficients: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, and their log-prior with its Jacobian."""
        parameters = {}
        total = 0.0
        for (name, law), free in zip(
            sorted(self.laws.items()), self.centre + self.scale * coefficients, strict=True
        ):
            transform = biject_to(law.support)
            value = parameters[name] = transform(free)
            total += law.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        return parameters, total

    def own(self, parameters: Mapping[str, Array]) -> dict[str, Array]:
        """Those entries of a dict that have a prior here."""
        return dict(zip(self.named, required(parameters, *self.named), strict=True))

    def unconstrain(self, parameters: Mapping[str, Array]) -> Array:
        """The coefficients of these parameters, along a last axis."""
        values = self.own(parameters)
        free = [biject_to(law.support).inv(values[name]) for name, law in sorted(self.laws.items())]
        return (jnp.stack(free, axis=-1) - self.centre) / self.scale


@jax.jit
def _free_draws(laws: dict[str, Any]) -> Array:
    def draw(number: int, law: Any) -> Array:
        key = jax.random.key(number)
        if isinstance(law, distributions.ImproperUniform):
            return jax.random.normal(key, (_DRAWS,))
        return biject_to(law.support).inv(law.sample(key, (_DRAWS,)))

    return jnp.stack([draw(number, laws[name]) for number, name in enumerate(sorted(laws))], axis=1)


def standardised(laws: Mapping[str, Any]) -> tuple[Priors, np.ndarray]:
    """The priors, and draws from them in their coordinates."""
    plain = jax.tree.map(lambda leaf: np.asarray(leaf, float), dict(laws))
    draws = np.nan_to_num(np.asarray(_free_draws(plain)), posinf=700.0, neginf=-700.0)
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    named = {name: _named(plain[name]) for name in laws}
    return Priors(named, centre, (high - low) / 2), (draws - centre) / ((high - low) / 2)


_unconstrained = jax.jit(Priors.unconstrain)


def uninformed(priors: Priors, posterior: xr.Dataset) -> tuple[str, ...]:
    """A warning that names the parameters whose posterior is not much narrower than their prior."""
    names = sorted(priors.named)
    laws = priors.laws
    # Always as many draws, so that it compiles once.
    some = np.linspace(0, posterior[names[0]].size - 1, 1000).astype(int)
    draws = np.asarray(_unconstrained(priors, {name: posterior[name].values.ravel()[some] for name in names}))
    draws = np.nan_to_num(draws).clip(-1e9, 1e9)
    # The central 90% of a normal law is 3.29 standard deviations wide.
    shares = np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) / 3.29
    is_bounded = np.array([laws[name].support is not distributions.constraints.real for name in names])
    is_proper = np.array([not isinstance(laws[name], distributions.ImproperUniform) for name in names])
    is_loose = is_bounded & (shares > _PARTLY_PRIOR) & (shares * priors.scale > _LOOSE)
    is_vague = is_proper & ((shares > _MOSTLY_PRIOR) | is_loose)
    if not is_vague.any():
        return ()
    with np.errstate(all="ignore"):
        is_tied = (abs(np.atleast_2d(np.corrcoef(draws.T)))[is_vague] > _TIED).any(0)
    widths = ", ".join(f"{names[i]} keeps {min(shares[i], 1):.0%}" for i in np.flatnonzero(is_vague))
    return (
        f"The data say little about {' and '.join(np.array(names)[is_vague | is_tied])}, so what is reported "
        f"rests on the prior ({widths} of the prior's width). This happens when steps are far longer than the "
        "relaxation time, or the series is shorter than a few of those. Observe more often or for longer, or give "
        "a prior that you trust.",
    )


def written(prior: Any) -> dict[str, Any]:
    """A prior as JSON. One that is more than a NumPyro class and its numbers keeps only its name."""
    record = {"family": type(prior).__name__}
    try:
        record["arguments"] = {name: float(getattr(prior, name)) for name in prior.arg_constraints}  # type: ignore[assignment]
    except (AttributeError, TypeError):
        return record
    return record if type(restored(record)) is type(prior) else {"family": record["family"]}


def restored(record: dict[str, Any]) -> Any:
    """The prior that `written` recorded, or None if it could not."""
    family = getattr(distributions, record["family"], None)
    if "arguments" not in record or not (
        isinstance(family, type) and issubclass(family, distributions.Distribution)
    ):
        return None
    try:
        return family(**{name: float(value) for name, value in record["arguments"].items()})
    except (TypeError, ValueError):
        return None
