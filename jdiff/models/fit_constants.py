"""What a parametric fit keeps among its constants, and how its draws are read back with them."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from jdiff.numerics.arrays import ArrayLike
from jdiff.posterior.effects.density import SCALES
from jdiff.posterior.variation import CURVE_TARGETS, Effect, kind_of
from jdiff.sde.support import Support

_FIXED = "fixed_"
_SUPPORT = "support_of_"


def constants(fixed: Mapping[str, ArrayLike], supports: Mapping[str, Support]) -> xr.Dataset:
    """The values of the fixed parameters, and the supports of those that effects act on."""
    values = {_FIXED + name: ([f"{name}_dim_{i}" for i in range(np.ndim(a))], a) for name, a in fixed.items()}
    ends = {_SUPPORT + name: (["end"], [support.low, support.high]) for name, support in supports.items()}
    return xr.Dataset(values | ends)


def _with_prefix(prefix: str, kept: xr.Dataset) -> dict[str, np.ndarray]:
    return {
        str(name).removeprefix(prefix): a.values for name, a in kept.items() if str(name).startswith(prefix)
    }


def supports(kept: xr.Dataset) -> dict[str, Support]:
    """The supports that `constants` stored."""
    return {name: Support(*map(float, ends)) for name, ends in _with_prefix(_SUPPORT, kept).items()}


def for_each_draw(values: Mapping[str, ArrayLike], posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Each value, repeated to the shape `(chain, draw, ...)`."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return {name: np.broadcast_to(value, shape + np.shape(value)) for name, value in values.items()}


def draws(posterior: xr.Dataset, kept: xr.Dataset, others: Iterable[str]) -> dict[str, np.ndarray]:
    """The draws of every parameter, fixed or not: `(chain, draw, ...)`. The variables in `others` are left out."""
    sampled = {
        str(name): array.values for name, array in posterior.drop_vars(others, errors="ignore").items()
    }
    return sampled | for_each_draw(_with_prefix(_FIXED, kept), posterior)


def effect_names(effects: Iterable[Effect]) -> list[str]:
    """The names of the variables that the effects may add to the posterior."""
    names = []
    for effect in effects:
        by_group = [
            name
            for name in effect.targets
            if effect.shares is not None and kind_of(name) not in CURVE_TARGETS
        ]
        names += [SCALES, effect.variable, *(name + end for name in by_group for end in ("_sd", "_by_group"))]
    return names


def reported(parameters: Mapping[str, np.ndarray], posterior: xr.Dataset) -> tuple[str, ...]:
    """Those of the `parameters` that were sampled, each with any spread that it has between groups."""
    return tuple(
        shown
        for name in parameters
        if name in posterior
        for shown in [name] + [f"{name}_sd"] * (f"{name}_by_group" in posterior.keys() - parameters.keys())
    )
