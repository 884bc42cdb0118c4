"""The bias of each `VectorDiffusion` in a user's NumPyro model, found as in `inference.filtered.bias`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import handlers

from jdiff.interop.vector import VectorDiffusion
from jdiff.numerics.arrays import Array

_REPLICATES = 200
"""Simulated series. The mean of so many scores is known to 0.07 posterior standard deviations in each direction."""
_CHANCE = 7.0
"""How many times its expected size the noise's share of a squared bias is taken to have. In one direction it is
larger less than once in a hundred."""


def normal_law_bias(
    model: Callable[..., Any], samples: Mapping[str, Array], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> float:
    """How much the error that it makes in the log-likelihood varies over the `samples`, beyond any chance.

    Over series that are simulated from the model, a right likelihood has a mean gradient of zero.
    """
    draws = {name: np.asarray(own) for name, own in samples.items()}
    centre = {name: jnp.asarray(np.quantile(own, 0.5, 0, method="lower")) for name, own in draws.items()}
    free = {name: own for name, own in centre.items() if own.dtype.kind == "f"}

    def laws(place: dict[str, Array]) -> list[VectorDiffusion]:
        sites = handlers.trace(handlers.substitute(model, centre | place)).get_trace(*args, **kwargs)
        return [site["fn"] for site in sites.values() if isinstance(site.get("fn"), VectorDiffusion)]

    def score(series: list[Array]) -> dict[str, Array]:
        return jax.grad(lambda place: sum(map(VectorDiffusion.log_prob, laws(place), series)))(free)

    if not (own_laws := laws({})) or not free:
        return 0.0
    scores = lax.map(score, [law.sample(jax.random.key(i), (_REPLICATES,)) for i, law in enumerate(own_laws)])
    slopes, places = (
        np.hstack([np.reshape(part[name], (len(part[name]), -1)) for name in free])
        for part in (scores, draws)
    )
    slopes = slopes[np.isfinite(slopes).all(1)]
    if len(slopes) < _REPLICATES / 2:
        return np.inf
    errors = slopes @ (places - places.mean(0)).T
    noise = errors.var(0).mean() / len(slopes)
    return float(
        np.sqrt(max(np.mean(errors.mean(0) ** 2) - (1 + (_CHANCE - 1) / places.shape[1] ** 0.5) * noise, 0.0))
    )
