"""Any model's kernel as a BlackJAX `SamplingAlgorithm`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.errors import ModelError
from jdiff.inference.samplers import sampler_for
from jdiff.kernels.protocol import Phase
from jdiff.models.base import Model
from jdiff.numerics.arrays import Array, PyTree
from jdiff.posterior.sampler import Sampler
from jdiff.runtime.precision import float64, warn_if_too_long_for_float32
from jdiff.terms import lists

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_STARTS = 16
"""Random starts, which are drawn on the host in advance, since `init` may be traced. It picks one of them, so a few
chains mostly get different ones."""


class State(NamedTuple):
    position: dict[str, Array]
    """The model's variables, as in `Fit.posterior`. Before the first step, any that were not given are NaN or 0."""
    chain: PyTree
    """The state of the model's kernel."""
    iteration: Array
    warmup: Array


def sampling_algorithm(
    model: Model, data: Any, method: str | None = None, *, warmup: int | None = None
) -> "SamplingAlgorithm":
    """A model's sampler for these data, as a `blackjax.base.SamplingAlgorithm`.

    Unlike `jdiff.fit`, nothing here checks convergence, or the accuracy of a numerical likelihood away from the mode.

    Args:
        model, data, method: as for `jdiff.fit`.
        warmup: the kernel tunes itself for so many steps, which you must discard. Each method has its own default,
            which is in `state.warmup`.

    Returns:
        The pure functions `init(position, rng_key=None)` and `step(rng_key, state)`. A position is a dict with the
        names, and the shapes of one draw, of `Fit.posterior`, or else a vector of
        `model.log_density(data, method)` if the method has one. `init(None, rng_key)` starts at random near the mode.
        `step` returns the next state, whose `position` is such a dict, and a dict of sample statistics.

    Example:
        >>> algorithm = jdiff.sampling_algorithm(jdiff.TimeVaryingVolatility(bins=4), series, "gibbs")
        >>> state = algorithm.init({"theta": jnp.ones(4), "alpha": 20.0})
        >>> state, stats = jax.jit(algorithm.step)(jax.random.key(0), state)
        >>> state.position["theta"].shape
        (4,)
    """
    # Importing BlackJAX starts JAX's back end.
    from blackjax.base import SamplingAlgorithm

    lists.require_chosen(model.terms)
    model, series = model.suited_to(data)
    warn_if_too_long_for_float32("The sampler", len(series))
    with float64():
        sampler = sampler_for(model, series, model.checked_method(method))
        drawn = [sampler.start(rng) for rng in np.random.default_rng(0).spawn(_STARTS)]
    starts = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *drawn)
    kernel = sampler.kernel
    problem = jax.device_put(sampler.problem)

    def step(rng_key: Array, state: State) -> tuple[State, dict[str, Array]]:
        chain, draw = kernel.step(rng_key, problem, state.chain, Phase(state.iteration, state.warmup))
        position = sampler.variables.from_record(draw.values)
        return State(position, _strong(chain), state.iteration + 1, state.warmup), draw.stats

    @jax.jit
    def begin(rng_key: Array, given: dict[str, Array]) -> State:
        start_key, key = jax.random.split(rng_key)
        if given:
            start = sampler.start_at(given)
        else:
            index = jax.random.randint(start_key, (), 0, _STARTS)
            start = jax.tree.map(lambda leaf: leaf[index], starts)
        chain = _strong(kernel.init(key, problem, start))
        state = State({}, chain, *jnp.array([0, sampler.warmup if warmup is None else warmup]))
        position: dict[str, Array] = {}
        for name, like in jax.eval_shape(step, key, state)[0].position.items():
            blank = jnp.nan if like.dtype.kind == "f" else 0
            fits = name in given and jnp.shape(given[name]) == like.shape
            position[name] = jnp.full(like.shape, given[name] if fits else blank, like.dtype)
        return state._replace(position=position)

    def init(position: Any = None, rng_key: Array | None = None) -> State:
        if position is None and rng_key is None:
            raise ModelError("init has nothing to start from. Give a position, or an rng_key.")
        key = jax.random.key(0) if rng_key is None else rng_key
        return begin(key, {} if position is None else _by_name(sampler, position))

    return SamplingAlgorithm(init, step)


def _by_name(sampler: Sampler, position: Any) -> dict[str, Array]:
    """A user's position as a dict of arrays."""
    if isinstance(position, jax.Array) and (
        jnp.issubdtype(position.dtype, jax.dtypes.prng_key) or position.dtype == np.uint32
    ):
        raise ModelError("A key is no position. To start at random, call init(None, rng_key).")
    if not isinstance(position, Mapping):
        if sampler.log_density is None:
            raise ModelError(
                "This method has no plain log-density, and so no vector. Give the position as a dict."
            )
        density = sampler.log_density()
        if np.shape(position) != density.initial_position.shape:
            raise ModelError(
                f"A position must be a dict, or a vector of the shape {density.initial_position.shape}, not "
                f"{np.shape(position)}."
            )
        return density.constrain(position)
    if not position:
        raise ModelError("The position is empty. Give the values of a draw, or call init(None, rng_key).")
    return {name: jnp.asarray(value) for name, value in position.items()}


def _strong(tree: PyTree) -> PyTree:
    """Without weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
