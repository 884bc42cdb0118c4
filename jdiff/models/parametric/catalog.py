"""The functions that build the catalog's models."""

from collections.abc import Callable, Mapping
from typing import Any

from jdiff.models.parametric.entries import ENTRIES
from jdiff.models.parametric.model import ParametricDiffusion

_DOCSTRING = """{summary}

    Args:
        priors: a NumPyro distribution, or a fixed value, for any of {names}. The default priors are wide,
            and take their scale from the data.
        settings: further keywords of `ParametricDiffusion`, such as `noise` and `terms`.

    Returns:
        A `ParametricDiffusion`, for `jdiff.fit` and `jdiff.simulate`.

    Example:
        >>> model = jdiff.catalog.{name}({{"sigma": numpyro.distributions.HalfNormal(1.0)}})
        >>> float(model.drift(2.0, {ones}))  # doctest: +ELLIPSIS
        {drift}
    """


def _maker(name: str, drift_at_two: str) -> Callable[..., ParametricDiffusion]:
    """`drift_at_two` is what the docstring's example prints."""
    entry = ENTRIES[name]
    names = [*entry.parameters, *(parameter for term in entry.terms for parameter in term.parameters)]

    def make(priors: Mapping[str, Any] | None = None, **settings: Any) -> ParametricDiffusion:
        return ParametricDiffusion.from_entry(entry, priors, **settings)

    make.__name__ = make.__qualname__ = name
    make.__doc__ = _DOCSTRING.format(
        summary=entry.summary,
        name=name,
        names=", ".join(f"`{parameter}`" for parameter in names),
        ones=dict.fromkeys(entry.parameters, 1.0),
        drift=drift_at_two,
    )
    return make


ornstein_uhlenbeck = _maker("ornstein_uhlenbeck", "-1.0")
cir = _maker("cir", "-1.0")
sine = _maker("sine", "0.841...")
logistic_growth = _maker("logistic_growth", "-2.0")
double_well = _maker("double_well", "-6.0")
geometric_brownian = _maker("geometric_brownian", "2.0")
ckls = _maker("ckls", "-1.0")
merton = _maker("merton", "2.0")
mean_reverting_jumps = _maker("mean_reverting_jumps", "-1.0")
