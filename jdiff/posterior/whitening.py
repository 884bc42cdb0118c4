"""Changes of variables under which a posterior is close to a standard normal.

Each is a bijection with its Jacobian, so a poor one slows a sampler down and biases nothing.
"""

from typing import Any, NamedTuple, Protocol

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from jdiff.numerics.arrays import Array, namespace


class ScalePrior(Protocol):
    """Independent zero-mean normal coefficients, whose scales depend on a few hyperparameters.

    `hyper` may have leading batch axes.
    """

    def scales(self, hyper: Array) -> Array: ...

    def log_hyperprior(self, hyper: Array) -> Array: ...


class Point(NamedTuple):
    """A place in the model's own coordinates."""

    coefficients: Array
    hyper: Array = None
    log_weight: Array = 0.0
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

    prior: Any
    """A `ScalePrior` that is a pytree."""
    hessian: Array
    linear: Array
    hyper_mean: Array
    hyper_factor: Array
    """Has no columns if the hyperparameters are fixed."""

    @property
    def size(self) -> int:
        return len(self.linear) + self.hyper_factor.shape[1]

    def constrain(self, position: Array) -> Point:
        xp = namespace(position, self.linear)
        count = len(self.linear)
        hyper = self.hyper_mean + self.hyper_factor @ position[count:]
        scales, root, centre = self.conditional(hyper)
        standardised = _solve_lower(root, centre + position[:count], "T")
        log_weight = (
            self.prior.log_hyperprior(hyper)
            - standardised @ standardised / 2
            - xp.log(xp.diagonal(root)).sum()
        )
        return Point(scales * standardised, hyper, log_weight)

    def unconstrain(self, point: Point) -> Array:
        xp = namespace(point.coefficients)
        is_learned = self.hyper_factor.shape[1] > 0
        scales, root, centre = self.conditional(point.hyper if is_learned else self.hyper_mean)
        position = point.coefficients / scales @ root - centre
        if not is_learned:
            return position
        return xp.concatenate([position, xp.linalg.solve(self.hyper_factor, point.hyper - self.hyper_mean)])

    def conditional(self, hyper: Array) -> tuple[Array, Array, Array]:
        """`S`, `L` and `L^-1 S linear`."""
        xp = namespace(hyper, self.linear)
        scales = self.prior.scales(hyper)
        root = xp.linalg.cholesky(xp.eye(len(scales)) + scales[:, None] * self.hessian * scales)
        return scales, root, _solve_lower(root, scales * self.linear, "N")


def _solve_lower(root: Array, vector: Array, trans: str) -> Array:
    linalg: Any = scipy.linalg if namespace(root, vector) is np else jax.scipy.linalg
    return linalg.solve_triangular(root, vector, lower=True, trans=trans, check_finite=False)
