"""The posterior of the binned variances, as a function of one vector and of named parameters."""

import math
from dataclasses import dataclass

import jax.numpy as jnp

from jdiff.densities import inverse_gamma
from jdiff.densities.parameters import required
from jdiff.models.volatility.problem import BinnedProblem, log_density, log_hyperprior, shapes
from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Parameters

Arrays = tuple[BinnedProblem, Array]
"""The bins without padding, and the likelihood's constant."""


@dataclass(frozen=True)
class BinnedPosterior:
    """A `NamedPosterior`. Its vector holds each bin's log variance, then `log alpha` if that is learned."""

    log_alpha: float | None
    """None if it is learned."""
    bins: int
    has_noise_sd: bool

    def variables(self, values: dict[str, Array]) -> dict[str, Array]:
        """From what a kernel records to the model's own variables."""
        kept = {"theta": math.e ** values["x"][..., : self.bins]}
        if self.log_alpha is None:
            kept |= {"alpha": math.e ** values["log_alpha"], "log_alpha": values["log_alpha"]}
        return kept | ({"noise_sd": values["noise_sd"]} if self.has_noise_sd else {})

    def free(self, parameters: Parameters) -> tuple[Array, Array | float]:
        """The log variances and `log alpha`."""
        x = jnp.log(required(parameters, "theta")[0])
        return x, jnp.log(required(parameters, "alpha")[0]) if self.log_alpha is None else self.log_alpha

    def _unpack(self, position: Array) -> dict[str, Array]:
        learned = {"log_alpha": position[self.bins]} if self.log_alpha is None else {}
        return {"x": position[: self.bins], **learned}

    def log_density(self, arrays: Arrays, position: Array) -> Array:
        values = self._unpack(position)
        return log_density(
            arrays[0], values["x"], values["log_alpha"] if self.log_alpha is None else self.log_alpha
        )

    def constrain(self, arrays: Arrays, position: Array) -> dict[str, Array]:
        return self.variables(self._unpack(position))

    def unconstrain(self, arrays: Arrays, parameters: Parameters) -> Array:
        x, log_alpha = self.free(parameters)
        return jnp.append(x, log_alpha) if self.log_alpha is None else x

    def log_prior(self, arrays: Arrays, parameters: Parameters) -> Array:
        x, log_alpha = self.free(parameters)
        of_variances = inverse_gamma.log_prior(x, **shapes(arrays[0], log_alpha)) - x.sum()
        return of_variances + (
            log_hyperprior(arrays[0], log_alpha) - log_alpha if self.log_alpha is None else 0.0
        )

    def log_likelihood(self, arrays: Arrays, parameters: Parameters) -> Array:
        problem, constant = arrays
        return inverse_gamma.log_likelihood(jnp.log(required(parameters, "theta")[0]), problem) + constant
