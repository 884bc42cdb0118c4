"""Markov kernels in BlackJAX's shape, to compose with its own.

Each function returns a `blackjax.base.SamplingAlgorithm`: `init(position, rng_key=None)` gives a state, and
`step(rng_key, state)` gives the next one and a record of the move. Both are pure, for `jit`, `vmap` and `lax.scan`.
Only the names in `__all__` are public.
"""

from jdiff.kernels.bridges import exact_bridge, skeleton_update
from jdiff.kernels.composition import gibbs
from jdiff.kernels.jumps import reversible_jump
from jdiff.kernels.variances import inverse_gamma_sweep

__all__ = ["exact_bridge", "gibbs", "inverse_gamma_sweep", "reversible_jump", "skeleton_update"]
