"""Approximate bridges of a diffusion with reflecting ends, where the exact algorithm does not apply.

A reflected Brownian bridge is a free one to the end point or to one of its mirror images, folded back. Many are drawn
for each interval, and one is chosen by Girsanov's weight for the drift, which is summed over even substeps.
"""

import jax
import jax.numpy as jnp

from jdiff.numerics.arrays import Array
from jdiff.sde.field import Field

CANDIDATES = 64
"""Proposals for each bridge. The bias of importance resampling falls as the reciprocal of this, and the work
rises."""
SUBSTEPS = 32
"""Terms of the Euler sum for Girsanov's weight. Its error falls as the reciprocal of this, and the work rises."""
_BATCH = 128
"""Bridges that are drawn at once. With few stops, an array of their candidates takes about 2 MB."""
_FAR = 1e3
"""An end that is no wall is put so many lengths of the axis away, where no bridge reaches it."""


def bridges(
    key: Array,
    nodes: Array,
    field: Field,
    walls: tuple[bool, bool],
    start: Array,
    end: Array,
    length: Array,
    stops: Array,
) -> Array:
    """One bridge from each `start` to its `end`, at `stops` `(bridge, stop)`, all in the coordinate of `nodes`.

    Args:
        nodes, field: increasing points, and the diffusion at them.
        walls: whether the first node, and the last, reflects.
        length: each bridge's duration. Stops beyond it are padding.
    """
    axis = jnp.append(0.0, jnp.cumsum(jnp.diff(nodes) * (field.slope[1:] + field.slope[:-1]) / 2))
    low = 0.0 if walls[0] else -_FAR * axis[-1]
    high = axis[-1] * (1.0 if walls[1] else _FAR)

    def folded(z: Array) -> tuple[Array, Array]:
        """Between the walls, with the direction that `z` has there."""
        phase = (z - low) % (2 * (high - low)) - (high - low)
        return high - jnp.abs(phase), -jnp.sign(phase)

    def one(inputs: tuple[Array, ...]) -> Array:
        key, first, last, duration, own_stops = inputs
        keys = jax.random.split(key, 3)
        # Two periods either way. Further images matter only once a bridge has crossed between the walls many times.
        images = (jnp.stack([last, 2 * low - last])[:, None] + 2 * (high - low) * jnp.arange(-2, 3)).ravel()
        targets = images[
            jax.random.categorical(keys[0], -((images - first) ** 2) / (2 * duration), shape=(CANDIDATES,))
        ]
        own_stops = jnp.minimum(own_stops, duration)
        times = jnp.sort(jnp.append(jnp.linspace(0, duration, SUBSTEPS + 1), own_stops))
        steps = jnp.diff(times)
        noise = jnp.sqrt(steps) * jax.random.normal(keys[1], (CANDIDATES, len(steps)))
        walk = jnp.pad(jnp.cumsum(noise, axis=1), ((0, 0), (1, 0)))
        z = first + walk + times / duration * (targets - first - walk[:, -1])[:, None]
        x, direction = folded(z)
        alpha = (direction * jnp.interp(x, axis, field.drift))[:, :-1]
        log_weights = jnp.sum(alpha * jnp.diff(z) - alpha**2 * steps / 2, axis=1)
        chosen = x[jax.random.categorical(keys[2], log_weights)]
        return jnp.interp(chosen[jnp.searchsorted(times, own_stops)], axis, nodes)

    ends = (jnp.interp(u, nodes, axis) for u in (start, end))
    return jax.lax.map(one, (jax.random.split(key, len(start)), *ends, length, stops), batch_size=_BATCH)
