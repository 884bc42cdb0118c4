"""A scalar Gaussian Markov chain seen through Gaussian noise: forward filtering, then backward sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jdiff.numerics.arrays import Array


class Smoother(NamedTuple):
    """The posterior as a recursion from the end: `x_k = keep_k x_k+1 + shift_k + spread_k z_k`."""

    keep: Array
    shift: Array
    spread: Array

    @classmethod
    def of(
        cls, seen: Array, precision: Array, link: Array, slope: Array = 1.0, offset: Array = 0.0
    ) -> "Smoother":
        """`x_k` is `seen` with some `precision`, and `x_k+1` is `slope x_k + offset` with precision `link`.

        The first state has a flat prior, as has any after a link of zero.
        """
        link, slope, offset = (
            jnp.append(jnp.broadcast_to(a, len(seen) - 1), 0.0) for a in (link, slope, offset)
        )

        def absorb(
            past: tuple[Array, Array], own: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            weight, information, link, slope, offset = past[0] + own[0], past[1] + own[1], *own[2:]
            share = link / (weight + link * slope**2)
            return (share * weight, share * (slope * information + offset * weight)), (weight, information)

        zero = jnp.zeros((), link.dtype)
        weight, information = lax.scan(
            absorb, (zero, zero), (precision, precision * seen, link, slope, offset)
        )[1]
        variance = 1 / (weight + link * slope**2)
        return cls(
            link * slope * variance, (information - link * slope * offset) * variance, jnp.sqrt(variance)
        )

    def path(self, standardised: Array) -> Array:
        """A draw of the chain, if the argument is standard normal."""

        def back(later: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            x = terms[0] * later + terms[1]
            return x, x

        return lax.scan(back, 0.0, (self.keep, self.shift + self.spread * standardised), reverse=True)[1]

    def standardise(self, x: Array) -> Array:
        """The inverse of `path`."""
        return (x - self.keep * jnp.roll(x, -1) - self.shift) / self.spread
