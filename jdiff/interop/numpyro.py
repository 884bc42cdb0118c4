"""Any model's kernel under `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jdiff.interop.blackjax import State, sampling_algorithm
from jdiff.models.base import Model
from jdiff.numerics.arrays import Array


class NumPyroState(NamedTuple):
    z: dict[str, Array]
    state: State
    diverging: Array
    rng_key: Array


class NumPyroKernel(MCMCKernel):
    """A model's own sampler as a kernel for `numpyro.infer.MCMC`, with any `chain_method`.

    It tunes itself during `num_warmup`, and starts near the mode unless `run` is given `init_params`. The checks of
    `jdiff.fit` are not made. The samples have the names of `Fit.posterior`, and `arviz.from_numpyro` reads them.

    Args:
        model, data, method: as for `jdiff.fit`.

    Example:
        >>> kernel = jdiff.NumPyroKernel(jdiff.TimeVaryingVolatility(bins=4), series, "gibbs")
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=100, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["theta"].shape
        (100, 4)
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Model, data: Any, method: str | None = None) -> None:
        self._algorithm = sampling_algorithm(model, data, method)

    @staticmethod
    def model(*args: object, **kwargs: object) -> None:
        """ArviZ looks here for a NumPyro model's observed sites, of which this kernel has none."""

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: object, model_kwargs: object
    ) -> NumPyroState:
        def begin(key: Array, position: Any) -> NumPyroState:
            key, own = jax.random.split(key)
            state = self._algorithm.init(position, own)._replace(warmup=jnp.asarray(num_warmup, int))
            return NumPyroState(state.position, state, jnp.zeros((), bool), key)

        # Vectorized chains arrive as a batch of keys.
        return (begin if is_prng_key(rng_key) else jax.vmap(begin))(rng_key, init_params)

    def sample(self, state: NumPyroState, model_args: object, model_kwargs: object) -> NumPyroState:
        def advance(current: NumPyroState) -> NumPyroState:
            key, own = jax.random.split(current.rng_key)
            moved, stats = self._algorithm.step(own, current.state)
            return NumPyroState(moved.position, moved, stats.get("diverging", current.diverging), key)

        return advance(state) if is_prng_key(state.rng_key) else jax.vmap(advance)(state)
