"""The inverse-gamma Markov chain as a NumPyro distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Distribution, constraints

from jdiff.densities import inverse_gamma
from jdiff.numerics.arrays import Array, ArrayLike


class InverseGammaChain(Distribution):
    """Variances that change smoothly from bin to bin, as in `jdiff.TimeVaryingVolatility`.

    The first is `IG(alpha_1, alpha_1)`, and each ratio of one to the last is `F(2 alpha_zeta, 2 alpha)`.

    Args:
        length: their number. The event shape is `(length,)`.
        alpha, alpha_zeta: larger is smoother. By default they are equal. Arrays broadcast to the batch shape.
        alpha_1: the prior on the first variance has units, so suit it to those of the data.

    Example:
        >>> law = jdiff.distributions.InverseGammaChain(5, alpha=jnp.array([10.0, 100.0]))
        >>> law.batch_shape, law.event_shape
        ((2,), (5,))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = dict.fromkeys(
        ("alpha", "alpha_zeta", "alpha_1"), constraints.positive
    )
    reparametrized_params: ClassVar[list[str]] = list(arg_constraints)
    support = constraints.independent(constraints.positive, 1)

    def __init__(
        self,
        length: int,
        alpha: ArrayLike,
        alpha_zeta: ArrayLike | None = None,
        alpha_1: ArrayLike = 0.1,
        *,
        validate_args: bool | None = None,
    ) -> None:
        given = (alpha, alpha if alpha_zeta is None else alpha_zeta, alpha_1)
        self.alpha, self.alpha_zeta, self.alpha_1 = jnp.broadcast_arrays(
            *(jnp.asarray(a, float) for a in given)
        )
        super().__init__(self.alpha.shape, (length,), validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        x = jnp.log(value)
        prior = jnp.vectorize(inverse_gamma.log_prior, signature="(k),(),(),()->()")(
            x, self.alpha, self.alpha_zeta, self.alpha_1
        )
        return prior + xlogy(self.alpha_1, self.alpha_1) - gammaln(self.alpha_1) - x.sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def log_gamma(key: Array, shape: Array, count: int) -> Array:
            """The logarithms of gamma draws, each over its mean."""
            return (
                jax.random.loggamma(key, shape[..., None], (*sample_shape, *self.batch_shape, count))
                - jnp.log(shape)[..., None]
            )

        keys = jax.random.split(key, 3)
        links = self.event_shape[0] - 1
        ratios = log_gamma(keys[0], self.alpha_zeta, links) - log_gamma(keys[1], self.alpha, links)
        return jnp.exp(jnp.cumsum(jnp.concatenate([-log_gamma(keys[2], self.alpha_1, 1), ratios], -1), -1))
