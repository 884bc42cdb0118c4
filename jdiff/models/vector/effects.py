"""Effects on the curves of a vector: a shift and a change of slope for each component's drift, and a factor each."""

from collections.abc import Sequence

import jax.numpy as jnp

from jdiff.numerics.arrays import Array
from jdiff.posterior.variation import CURVE_TARGETS, FACTOR, SHIFT, SLOPE, Changes, of_component


def for_components(targets: Sequence[str], components: Sequence[int]) -> tuple[str, ...]:
    """With each of `CURVE_TARGETS` among them replaced by one for each of the `components`."""
    return tuple(
        name
        for target in targets
        for name in ([of_component(target, i) for i in components] if target in CURVE_TARGETS else [target])
    )


def _each(changes: Changes, target: str, x: Array) -> Array | None:
    """Each component's change to that target, `(component, 1, block)`, or None if nothing acts on it."""
    found = [changes.get(of_component(target, i)) for i in range(len(x))]
    if all(change is None for change in found):
        return None
    return jnp.stack([jnp.zeros_like(x[0, :1]) + (0.0 if change is None else change) for change in found])


def shifted(drift: Array, x: Array, changes: Changes, centre: Array) -> Array:
    """The `drift` at states `(component, point, block)`, under effects."""
    if (shift := _each(changes, SHIFT, x)) is None:
        return drift
    drift = drift + shift
    slope = _each(changes, SLOPE, x)
    assert slope is not None, "An effect on the drift has both a shift and a slope."
    return drift + slope * (x - centre[:, None, None])


def scaled(noise: Array, x: Array, changes: Changes) -> Array:
    """The `noise` `(component, shock, point, block)`, under effects."""
    factor = _each(changes, FACTOR, x)
    return noise if factor is None else noise * jnp.exp(factor)[:, None]
