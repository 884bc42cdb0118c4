"""Any model's kernel as a BlackJAX `SamplingAlgorithm`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.io.coerce import as_observations
from jdiff.kernels.protocol import Phase
from jdiff.numerics.arrays import Array
from jdiff.posterior.model import Model
from jdiff.runtime.precision import float64, warn_if_float32

_STARTS = 16


class State(NamedTuple):
    position: dict[str, Array]
    """The model's variables, as in `Fit.posterior`. They are NaN, or zero, before the first step."""
    chain: Any
    iteration: Array
    warmup: Array


def sampling_algorithm(
    model: Model, data: Any, method: str | None = None, *, warmup: int | None = None
) -> Any:
    """A model's sampler for these data, as the pure functions `init(rng_key)` and `step(rng_key, state)`.

    `step` returns the next state and a dict of sample statistics. The model's variables are in `state.position`.
    The kernel tunes itself for the first `state.warmup` steps, which you must discard. Unlike `jdiff.fit`, nothing
    here checks convergence, or the accuracy of a numerical likelihood away from the mode.
    """
    # Importing BlackJAX starts JAX's back end.
    from blackjax.base import SamplingAlgorithm

    warn_if_float32("The sampler")
    with float64():
        sampler = model.sampler(as_observations(data, model.allows_repeats), model.checked_method(method))
        drawn = [sampler.start(rng) for rng in np.random.default_rng(0).spawn(_STARTS)]
    starts = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *drawn)
    kernel, problem = sampler.kernel, jax.device_put(sampler.problem)

    def step(rng_key: Array, state: State) -> tuple[State, dict[str, Array]]:
        chain, draw = kernel.step(rng_key, problem, state.chain, Phase(state.iteration, state.warmup))
        position = sampler.posterior.variables(draw.values)
        return State(position, _strong(chain), state.iteration + 1, state.warmup), draw.stats

    def init(rng_key: Array) -> State:
        start_key, key = jax.random.split(rng_key)
        index = jax.random.randint(start_key, (), 0, _STARTS)
        chain = _strong(kernel.init(key, problem, jax.tree.map(lambda leaf: leaf[index], starts)))
        state = State({}, chain, *jnp.array([0, sampler.warmup if warmup is None else warmup]))
        shapes = jax.eval_shape(step, key, state)[0].position
        blank = {
            name: jnp.full(a.shape, jnp.nan if a.dtype.kind == "f" else 0, a.dtype)
            for name, a in shapes.items()
        }
        return state._replace(position=blank)

    return SamplingAlgorithm(jax.jit(init), step)


def _strong(tree: Any) -> Any:
    """Without weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
