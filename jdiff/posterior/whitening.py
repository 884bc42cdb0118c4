"""Changes of variables under which a posterior is close to a standard normal.

Each is a bijection with its Jacobian, so a poor one slows a sampler down and biases nothing.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jdiff.numerics.arrays import Array, ArrayLike, namespace
from jdiff.numerics.roots import ArrowMatrix, ArrowRoot, DenseRoot, root_with_identity, scaled


class ScalePrior(Protocol):
    """Independent zero-mean normal coefficients, whose scales depend on a few hyperparameters.

    `hyper` may have leading batch axes.
    """

    def scales(self, hyper: Array) -> Array: ...

    def log_hyperprior(self, hyper: Array) -> Array: ...


class Point(NamedTuple):
    """A point in the model's own coordinates."""

    coefficients: Array
    hyper: Array = np.zeros(0)
    """The hyperparameters of a `ScalePrior`, if there is one."""
    log_weight: ArrayLike = 0.0
    """What the whitened log-density has on top of the objective: the scale prior and the Jacobian."""


class Affine(NamedTuple):
    """`coefficients = mean + factor @ position`."""

    mean: Array
    factor: Array

    @property
    def size(self) -> int:
        return len(self.mean)

    def constrain(self, position: Array) -> Point:
        return Point(self.mean + self.factor @ position, position[:0], 0.0)

    def unconstrain(self, point: Point) -> Array:
        return namespace(point.coefficients).linalg.solve(self.factor, point.coefficients - self.mean)


class Hierarchical(NamedTuple):
    """Whitening that follows the hyperparameters, which removes the funnel between them and the rest.

    With the objective approximated by `linear . c - c' hessian c / 2` and prior scales `S`, the coefficients
    given the hyperparameters are normal with precision `S^-1 L L' S^-1`, where `L L' = I + S hessian S`.
    The position holds their standardised values, then those of the hyperparameters.
    """

    prior: ScalePrior
    """It must be a pytree."""
    hessian: Array | ArrowMatrix
    """An `ArrowMatrix`, if many groups have coefficients of their own."""
    linear: Array
    hyper_mean: Array
    hyper_factor: Array
    """Has no columns if the hyperparameters are fixed."""

    @property
    def size(self) -> int:
        return len(self.linear) + self.hyper_factor.shape[1]

    def constrain(self, position: Array) -> Point:
        count = len(self.linear)
        hyper = self.hyper_mean + self.hyper_factor @ position[count:]
        scales, root, centre = self.conditional(hyper)
        standardised = root.solve(centre + position[:count], transposed=True)
        log_weight = (
            self.prior.log_hyperprior(hyper) - standardised @ standardised / 2 - root.log_determinant()
        )
        return Point(scales * standardised, hyper, log_weight)

    def unconstrain(self, point: Point) -> Array:
        xp = namespace(point.coefficients)
        is_learned = self.hyper_factor.shape[1] > 0
        scales, root, centre = self.conditional(point.hyper if is_learned else self.hyper_mean)
        position = root.transposed_times(point.coefficients / scales) - centre
        if not is_learned:
            return position
        return xp.concatenate([position, xp.linalg.solve(self.hyper_factor, point.hyper - self.hyper_mean)])

    def centred_on(self, coefficients: Array) -> "Hierarchical":
        """With the same curvature and hyperparameters, and its mode at these `coefficients`."""
        of_prior = coefficients / self.prior.scales(self.hyper_mean) ** 2
        return self._replace(linear=self.hessian @ coefficients + of_prior)

    def conditional(self, hyper: Array) -> tuple[Array, DenseRoot | ArrowRoot, Array]:
        """`S`, `L` and `L^-1 S linear`."""
        scales = self.prior.scales(hyper)
        root = root_with_identity(scaled(self.hessian, scales))
        return scales, root, root.solve(scales * self.linear)
