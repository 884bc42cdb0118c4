"""A Hamiltonian trajectory under any force.

It drifts before it kicks, so it needs no stored gradient. The map is reversible and keeps volume whatever the
force is, so the force may come from an approximation of the density that decides acceptance.

For a step `h`, drifts of `tan(h / 2)` and a kick of `sin(h)` turn a standard normal exactly by `h`. So in whitened
coordinates only the target's departure from that limits the step.

BlackJAX's integrators, which `hmc` uses, do not serve here. They take a log-density and differentiate it, not a
force. And they kick first, which costs one more gradient whenever other updates have made the stored one stale.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jdiff.numerics.arrays import Array, ArrayLike


def leapfrog(
    force: Callable[[Array], Array], position: Array, momentum: Array, duration: ArrayLike, longest: ArrayLike
) -> tuple[Array, Array]:
    """The position and momentum after `duration`, in equal steps of at most `longest`."""
    count = jnp.ceil(duration / longest).astype(int)
    drift = jnp.tan(duration / count / 2)
    kick = jnp.sin(duration / count)

    def leap(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = pair[0] + drift * pair[1]
        kicked = pair[1] + kick * force(middle)
        return middle + drift * kicked, kicked

    return lax.fori_loop(0, count, leap, (position, momentum))
