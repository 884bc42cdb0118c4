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
    coefficients: Array
    hyper: Array
    log_weight: Array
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


class Hierarchical(NamedTuple):
    """Whitening that follows the hyperparameters, which removes the funnel between them and the rest.

    With the objective approximated by `linear . c - c' hessian c / 2` and prior scales `S`, the coefficients
    given the hyperparameters are normal with precision `S^-1 L L' S^-1`, where `L L' = I + S hessian S`.
    The position holds their standard scores, then those of the hyperparameters.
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
        scores = _solve_lower(root, centre + position[:count], "T")
        log_weight = self.prior.log_hyperprior(hyper) - scores @ scores / 2 - xp.log(xp.diagonal(root)).sum()
        return Point(scales * scores, hyper, log_weight)

    def conditional(self, hyper: Array) -> tuple[Array, Array, Array]:
        """`S`, `L` and `L^-1 S linear`."""
        xp = namespace(hyper, self.linear)
        scales = self.prior.scales(hyper)
        root = xp.linalg.cholesky(xp.eye(len(scales)) + scales[:, None] * self.hessian * scales)
        return scales, root, _solve_lower(root, scales * self.linear, "N")


def _solve_lower(root: Array, vector: Array, trans: str) -> Array:
    linalg: Any = scipy.linalg if namespace(root, vector) is np else jax.scipy.linalg
    return linalg.solve_triangular(root, vector, lower=True, trans=trans, check_finite=False)
