"""A scalar Gaussian Markov chain observed through Gaussian noise: forward filtering, then backward sampling."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from jdiff.numerics.arrays import Array, ArrayLike


class Smoother(NamedTuple):
    """The posterior as a recursion from the end: `x_k = keep_k x_k+1 + shift_k + spread_k z_k`."""

    keep: Array
    shift: Array
    spread: Array

    @classmethod
    def of(
        cls,
        observed: Array,
        precision: Array,
        link: ArrayLike,
        slope: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
    ) -> "Smoother":
        """`x_k` is `observed` with some `precision`, and `x_k+1` is `slope x_k + offset` with precision `link`.

        The first state has a flat prior, as has any after a link of zero.
        """
        links, slopes, offsets = (
            jnp.append(jnp.broadcast_to(a, len(observed) - 1), 0.0) for a in (link, slope, offset)
        )

        def filter_step(
            past: tuple[Array, Array], own: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            weight, information = past[0] + own[0], past[1] + own[1]
            link, slope, offset = own[2:]
            share = link / (weight + link * slope**2)
            return (share * weight, share * (slope * information + offset * weight)), (weight, information)

        zero = jnp.zeros((), links.dtype)
        flat: tuple[Array, Array] = zero, zero
        weight, information = lax.scan(
            filter_step, flat, (precision, precision * observed, links, slopes, offsets)
        )[1]
        variance = 1 / (weight + links * slopes**2)
        return cls(
            links * slopes * variance, (information - links * slopes * offsets) * variance, jnp.sqrt(variance)
        )

    def path(self, standardised: ArrayLike) -> Array:
        """A draw of the chain, if the argument is standard normal."""

        def back(later: ArrayLike, terms: tuple[Array, Array]) -> tuple[ArrayLike, Array]:
            x = terms[0] * later + terms[1]
            return x, x

        return lax.scan(
            back, cast(ArrayLike, 0.0), (self.keep, self.shift + self.spread * standardised), reverse=True
        )[1]

    def standardise(self, x: Array) -> Array:
        """The inverse of `path`."""
        return (x - self.keep * jnp.roll(x, -1) - self.shift) / self.spread
