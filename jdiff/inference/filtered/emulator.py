"""A cheap function that imitates the filter's log-likelihood, fitted to its gradients at some draws.

A gradient of the filter takes milliseconds, and a chain needs several for each draw. But each holds as many numbers
as there are coefficients, so a few hundred describe the likelihood over the whole posterior (Rasmussen, 2003). The
chains then run on the imitation, and importance weights correct their draws at one pass of the filter each.

    l(z) = q(z) + r(z),    r(z) = b . z + z' H z / 2 + sum_k h_k phi(w_k . z + o_k),    phi'(u) = sqrt(1 + u^2).

`q` is a concave quadratic. Each ridge function in the remainder `r` changes the curvature along one direction from
one side to the other. That is how likelihoods leave a quadratic: steeply where a variance is too small, and by
levelling off where it is too large.

A chain would find any place where the imitation is too high. So `r` has a ceiling, and the whole falls away outside
the region that the examples cover.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jdiff.inference.filtered.metric import balancing_root
from jdiff.numerics.arrays import Array, ArrayLike, namespace

_RIDGES = 96
"""With half as many the error is a fifth larger. They cost a chain less than the prior does."""
_ITERATIONS = 300
"""Of L-BFGS. Three times as many lower the error at new draws by no more than a tenth."""
_PENALTY = 0.1
"""On the squares of the ridges' parameters, beside the summed squares of the gradients' errors."""
_SHRINKAGE = 2.0
"""The examples that a quadratic's last curvature counts as."""
_FOCUS = 0.3
"""The power of its share of the gradients' error by which a direction is stretched, for the ridges to favour it."""
_UNSEEN = 0.05
"""A variance, in the likelihood's own, under which the examples are taken to show nothing of a direction."""
_LEAST_PRECISION = 1.0
"""What the prior adds at least, since it gives no coefficient a scale of much over one."""
_HEADROOM = 3.0
"""How far the remainder may rise above its highest example."""
_REACH, _STIFFNESS = 1.3, 100.0
"""A chain is held back from so many times the examples' range on, and has lost 4.5 at 30% more."""
_WEIGHTLESS = 1e-3
"""An example of less weight is left out, lest its gradient overflow."""
_STEEP = 3.0
"""An example whose gradient is over so many times the median counts for less. It lies outside the posterior."""


class Examples(NamedTuple):
    """The log-likelihood's `values` and `gradients` at some `coefficients`, along a first axis."""

    coefficients: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def joined(self, other: "Examples") -> "Examples":
        return Examples(*map(np.concatenate, zip(self, other, strict=True)))


class Quadratic(NamedTuple):
    slope: Array
    curvature: Array

    def __call__(self, away: Array) -> Array:
        return (away * (self.slope + away @ self.curvature / 2)).sum(-1)

    def gradient(self, away: Array) -> Array:
        return self.slope + away @ self.curvature


class Emulator(NamedTuple):
    """The function of the module's docstring, of the coefficients less their `centre`."""

    centre: Array
    level: ArrayLike
    concave: Quadratic
    """`q`."""
    rest: Quadratic
    directions: Array
    """`(coefficient, ridge)`."""
    offsets: Array
    heights: Array
    ceiling: ArrayLike
    box: Array
    """`(coefficient, axis)`: maps the region that the examples cover to a cube of half width one."""

    @classmethod
    def blank(cls, size: int) -> "Emulator":
        ridges, zero = np.zeros(_RIDGES), np.zeros(size)
        flat = Quadratic(zero, np.outer(zero, zero))
        return cls(zero, zero[0], flat, flat, np.outer(zero, ridges), ridges, ridges, zero[0], flat.curvature)

    @classmethod
    def fitted(cls, examples: Examples, information: np.ndarray) -> "Emulator":
        """`information` is about minus the Hessian at the mode. It holds wherever the examples say nothing."""
        precisions, root = np.linalg.eigh(information)
        root /= np.sqrt(precisions.clip(0.0) + _LEAST_PRECISION)
        coefficients, values, gradients, weights = _weighed(examples, root)
        axes = _axes(coefficients, gradients, weights, root)
        centre = np.average(coefficients, 0, weights)
        away = coefficients - centre
        z = np.linalg.solve(axes, away.T).T
        rotation = np.linalg.eigh(z.T * weights @ z)[1]
        axes, z = axes @ rotation, z @ rotation
        gradients, to_z = gradients @ axes, np.linalg.inv(axes).T

        at_mode = -axes.T @ information @ axes
        _, slope, change = _quadratic_fitter(z, weights[:, None])(gradients - z @ at_mode)
        bends, turns = np.linalg.eigh(at_mode + change)
        concave = Quadratic(slope, turns * bends.clip(max=0.0) @ turns.T)
        rest, directions, offsets, heights = _regressed(z, gradients - concave.gradient(z), weights)
        concave, rest = (
            Quadratic(to_z @ own.slope, to_z @ own.curvature @ to_z.T) for own in (concave, rest)
        )
        box = to_z / (_REACH * abs(z[weights == 1]).max(0) + 2)
        found = cls(centre, 0.0, concave, rest, to_z @ directions, offsets, heights, 0.0, box)
        remainders = found._remainder(away)
        return found._replace(
            level=np.median(values - concave(away) - remainders),
            ceiling=remainders[weights == 1].max() + _HEADROOM,
        )

    def _remainder(self, away: Array) -> Array:
        u = away @ self.directions + self.offsets
        xp = namespace(u)
        return self.rest(away) + (u * xp.sqrt(1 + u**2) + xp.arcsinh(u)) @ self.heights / 2

    def _outside(self, away: Array) -> Array:
        place = away @ self.box
        return place - place.clip(-1.0, 1.0)

    def __call__(self, coefficients: Array) -> Array:
        away = coefficients - self.centre
        capped = self.ceiling - namespace(away).logaddexp(0.0, self.ceiling - self._remainder(away))
        return self.level + self.concave(away) + capped - _STIFFNESS * (self._outside(away) ** 2).sum(-1) / 2

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        away = coefficients - self.centre
        slopes = np.hypot(1, away @ self.directions + self.offsets)
        rest = self.rest.gradient(away) + self.directions @ (self.heights * slopes)
        rest *= expit(self.ceiling - self._remainder(away))
        return np.asarray(self.concave.gradient(away) + rest - _STIFFNESS * self.box @ self._outside(away))


def _weighed(examples: Examples, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those of the `examples` that count for anything, and their weights."""
    with np.errstate(all="ignore"):
        steepness = np.nan_to_num(
            np.linalg.norm(examples.gradients @ axes, axis=1) + 0 * examples.values, nan=np.inf
        )
    # The median is that of the higher examples, since a whole pilot run may have strayed.
    usual = np.median(steepness[examples.values >= np.quantile(examples.values[steepness < np.inf], 0.5)])
    weights = np.minimum(_STEEP * usual / steepness, 1.0) ** 2
    return tuple(part[weights > _WEIGHTLESS] for part in (*examples, weights))


def _axes(
    coefficients: np.ndarray, gradients: np.ndarray, weights: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Those of `z`, along which the examples vary as much as their gradients do.

    The likelihood then has about unit curvature, and no ridge can lean on a direction that the data do not see.
    """
    size = len(root)
    of_places = np.cov(np.linalg.solve(root, coefficients.T), aweights=weights).reshape(size, size)
    of_gradients = np.cov((gradients @ root).T, aweights=weights).reshape(size, size)
    return root @ balancing_root(*(own + _UNSEEN * np.eye(size) for own in (of_places, of_gradients)))


def _regressed(
    z: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> tuple[Quadratic, Array, Array, Array]:
    """`b`, `H`, `w`, `o` and `h`, by weighted least squares. The first two are solved for within each iteration."""
    # This import takes a tenth of a second, which a plain fit need not wait for.
    from scipy.optimize import minimize

    # Single precision is enough for a regression, and twice as fast.
    z, gradients, weights = (part.astype(np.float32) for part in (z, gradients, weights[:, None]))
    size = z.shape[1]
    without_quadratic = _quadratic_fitter(z, weights)
    errors = without_quadratic(gradients)[0]
    shares, axes = np.linalg.eigh(errors.T @ (weights * errors))
    stretch = (shares / max(shares.sum(), 1e-30) + 1e-4) ** _FOCUS
    focus = axes * stretch / np.linalg.norm(stretch)

    def parts(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        table = flat.astype(np.float32).reshape(-1, _RIDGES)
        directions, offsets, heights = focus @ table[:size], table[size], table[size + 1]
        u = z @ directions + offsets
        return directions, offsets, heights, u, np.sqrt(1 + u**2)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        directions, _, heights, u, slopes = parts(flat)
        errors, _, bends = without_quadratic(slopes * heights @ directions.T - gradients)
        along = (weighted := weights * errors) @ directions
        in_u = along * heights * u / slopes
        in_directions = focus.T @ (z.T @ in_u + weighted.T @ (slopes * heights))
        gradient = np.vstack([in_directions, in_u.sum(0), (along * slopes).sum(0)]).ravel()
        return float(
            np.sum(weighted * errors) + _SHRINKAGE * np.sum(bends**2) + _PENALTY * flat @ flat
        ) / 2, gradient + _PENALTY * flat

    start = np.random.default_rng(0).normal(0.0, [[0.5]] * size + [[1.0], [0.01]], (size + 2, _RIDGES))
    best = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    directions, offsets, heights, _, slopes = parts(best)
    _, slope, curvature = without_quadratic(gradients - slopes * heights @ directions.T)
    return Quadratic(slope, curvature), directions, offsets.astype(float), heights.astype(float)


def _quadratic_fitter(z: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
    """From gradients at the centred and uncorrelated points `z` to what `b + H z` leaves of them, `b` and `H`."""
    squares = np.sum(weights * z**2, 0) + _SHRINKAGE

    def fit(gradients: np.ndarray) -> tuple[np.ndarray, ...]:
        slope = weights[:, 0] @ gradients / weights.sum()
        products = (weights * z).T @ gradients
        curvature = (products + products.T) / (squares[:, None] + squares)
        return gradients - slope - z @ curvature, slope, curvature

    return fit
