"""Reversible jumps between nested models (Green, 1995)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jdiff.errors import ModelError
from jdiff.kernels.algorithm import Algorithm, algorithm
from jdiff.kernels.metropolis import acceptance_chance
from jdiff.numerics.arrays import Array, ArrayLike, PyTree
from jdiff.runtime.compiling import is_traced

Proposal = Callable[[Array, dict[str, Array], Array], tuple[Array, Array]]


class JumpInfo(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array
    proposed_level: Array


def reversible_jump(
    logdensity_fn: Callable[[dict[str, Array]], Array],
    sizes: Sequence[int] | Array,
    *,
    birth_scale: ArrayLike = 1.0,
    proposal: Proposal | None = None,
    stay: float = 0.0,
) -> Algorithm[dict[str, PyTree], JumpInfo]:
    """Jump to a neighbouring level of a family of nested models, in fixed shapes.

    The position is a dict of a `level`, counted from 1, and `coefficients` of the largest size. Level `j` uses the
    first `sizes[j - 1]` of them, and the kernel sets the rest to zero. It proposes one level up or down with equal
    chances, and refuses one beyond the ends. Compose it by `gibbs` with a kernel that moves the coefficients, such
    as MALA or HMC. NUTS would be slow, since the unused ones are flat and never turn back.

    Args:
        logdensity_fn: of the position. It must keep every term that differs between levels, such as the normalising
            constants of the coefficients' priors, and must ignore the unused coefficients.
        sizes: the number of coefficients at each level, increasing: `(level,)`.
        birth_scale: the standard deviation with which new coefficients are proposed around zero: one number, or one
            for each coefficient. Going down drops coefficients, and keeps the others.
        proposal: takes the place of that birth and death. From `(rng_key, position, new_level)` to the new
            coefficients and `log q(old | new) - log q(new | old)`, with any Jacobian.
        stay: the chance of proposing the current level. Van der Meulen, Schauer and van Zanten use one half.

    Returns:
        A `blackjax.base.SamplingAlgorithm`. A step's info has `acceptance_rate`, `is_accepted` and `proposed_level`.

    Example:
        >>> def logdensity(position):  # three levels, each with one more standard normal
        ...     used = jnp.arange(3) < position["level"]
        ...     return jnp.sum(jax.scipy.stats.norm.logpdf(position["coefficients"]), where=used)
        >>> kernel = jdiff.kernels.reversible_jump(logdensity, [1, 2, 3])
        >>> state, info = kernel.step(jax.random.key(0), kernel.init({"level": 2, "coefficients": jnp.zeros(3)}))
        >>> int(state.position["level"]) in (1, 3), round(float(info.acceptance_rate), 3)
        (True, 1.0)
    """
    if not 0 <= stay < 1:
        raise ModelError(f"stay must be a probability under 1, not {stay!r}.")
    if np.ndim(sizes) != 1 or (not is_traced(sizes) and np.any(np.diff(sizes) <= 0)):
        raise ModelError(
            f"sizes must list how many coefficients each level has, in increasing order, not {sizes!r}."
        )
    counts = jnp.asarray(sizes)

    def used(level: Array, coefficients: Array) -> Array:
        return jnp.arange(len(coefficients)) < counts[level - 1]

    def birth_or_death(key: Array, position: dict[str, Array], level: Array) -> tuple[Array, Array]:
        old = position["coefficients"]
        if not is_traced(sizes) and len(old) != sizes[-1]:
            raise ModelError(
                f"The top level has {sizes[-1]} coefficients, so the position must too, not {len(old)}."
            )
        before = used(position["level"], old)
        after = used(level, old)
        new = jnp.where(before, old, birth_scale * jax.random.normal(key, old.shape))
        log_density = norm.logpdf(new, scale=birth_scale)
        return new, jnp.sum(log_density, where=before & ~after) - jnp.sum(log_density, where=after & ~before)

    def step(key: Array, position: dict[str, Array]) -> tuple[dict[str, Array], JumpInfo]:
        def at(level: Array, coefficients: Array) -> dict[str, Array]:
            return {
                **position,
                "level": level,
                "coefficients": jnp.where(used(level, coefficients), coefficients, 0.0),
            }

        if not (is_traced(position["level"]) or 1 <= position["level"] <= len(sizes)):
            raise ModelError(
                f"Levels are counted from 1 to {len(sizes)}, so there is no level {position['level']}."
            )
        coin_key, proposal_key = jax.random.split(key)
        side, coin = jax.random.uniform(coin_key, (2,))
        current = at(jnp.asarray(position["level"]), jnp.asarray(position["coefficients"]))
        wanted = current["level"] + (side > (1 + stay) / 2) - (side < (1 - stay) / 2)
        level = wanted.clip(1, len(counts))
        coefficients, log_ratio = (proposal or birth_or_death)(proposal_key, current, level)
        proposed = at(level, coefficients)
        gain = logdensity_fn(proposed) - logdensity_fn(current) + log_ratio
        chance = jnp.where(level == wanted, acceptance_chance(gain), 0.0)
        chosen = jax.tree.map(lambda new, old: jnp.where(coin < chance, new, old), proposed, current)
        return chosen, JumpInfo(chance, coin < chance, wanted)

    return algorithm(step)
