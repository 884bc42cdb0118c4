"""Any model's kernel under `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jdiff.interop.blackjax import State, sampling_algorithm
from jdiff.numerics.arrays import Array
from jdiff.posterior.model import Model


class NumPyroState(NamedTuple):
    z: dict[str, Array]
    state: State
    diverging: Array
    rng_key: Array


class NumPyroKernel(MCMCKernel):
    """`MCMC(NumPyroKernel(model, data), num_warmup=200, num_samples=500).run(key)`, with any `chain_method`.

    It tunes itself during `num_warmup`. The checks of `jdiff.fit` are not made.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Model, data: Any, method: str | None = None) -> None:
        self._algorithm = sampling_algorithm(model, data, method)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> NumPyroState:
        def begin(key: Array) -> NumPyroState:
            key, own = jax.random.split(key)
            state = self._algorithm.init(own)._replace(warmup=jnp.asarray(num_warmup, int))
            return NumPyroState(state.position, state, jnp.zeros((), bool), key)

        # Vectorized chains arrive as a batch of keys.
        return begin(rng_key) if is_prng_key(rng_key) else jax.vmap(begin)(rng_key)

    def sample(self, state: NumPyroState, model_args: Any, model_kwargs: Any) -> NumPyroState:
        def advance(current: NumPyroState) -> NumPyroState:
            key, own = jax.random.split(current.rng_key)
            moved, stats = self._algorithm.step(own, current.state)
            return NumPyroState(moved.position, moved, stats.get("diverging", current.diverging), key)

        return advance(state) if is_prng_key(state.rng_key) else jax.vmap(advance)(state)
