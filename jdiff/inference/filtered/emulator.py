"""A cheap function that imitates the filter's log-likelihood, fitted to its values and gradients at some draws.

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
_VALUE_WEIGHT = 6.0
"""Of the square of a value's error, beside that of one entry of a gradient."""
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

    def of(self, matrix: np.ndarray) -> "Quadratic":
        """As a function of `x`, if it is one of `x @ matrix`."""
        return Quadratic(matrix @ self.slope, matrix @ self.curvature @ matrix.T)


class Ridges(NamedTuple):
    """The remainder `r`."""

    level: ArrayLike
    quadratic: Quadratic
    directions: Array
    """`(coefficient, ridge)`."""
    offsets: Array
    heights: Array

    def __call__(self, away: Array) -> Array:
        u = away @ self.directions + self.offsets
        xp = namespace(u)
        return self.level + self.quadratic(away) + (u * xp.sqrt(1 + u**2) + xp.arcsinh(u)) @ self.heights / 2

    def gradient(self, away: np.ndarray) -> Array:
        slopes = np.hypot(1, away @ self.directions + self.offsets)
        return self.quadratic.gradient(away) + self.directions @ (self.heights * slopes)


class Emulator(NamedTuple):
    """The function of the module's docstring, of the coefficients less their `centre`."""

    centre: Array
    concave: Quadratic
    """`q`."""
    remainder: Ridges
    ceiling: ArrayLike
    box: Array
    """`(coefficient, axis)`: maps the region that the examples cover to a cube of half width one."""

    @classmethod
    def blank(cls, size: int) -> "Emulator":
        each, zero = np.zeros(_RIDGES), np.zeros(size)
        flat = Quadratic(zero, np.outer(zero, zero))
        remainder = Ridges(zero[0], flat, np.outer(zero, each), each, each)
        return cls(zero, flat, remainder, zero[0], flat.curvature)

    @classmethod
    def fitted(cls, examples: Examples, information: np.ndarray) -> "Emulator":
        """`information` is about minus the Hessian at the mode. It holds wherever the examples say nothing."""
        precisions, root = np.linalg.eigh(information)
        root /= np.sqrt(precisions.clip(0.0) + _LEAST_PRECISION)
        coefficients, values, gradients, weights = _weighed(examples, root)
        axes = _axes(coefficients, gradients, weights, root)
        centre = np.average(coefficients, 0, weights)
        z = np.linalg.solve(axes, (coefficients - centre).T).T
        rotation = np.linalg.eigh(z.T * weights @ z)[1]
        axes, z = axes @ rotation, z @ rotation
        gradients, to_z = gradients @ axes, np.linalg.inv(axes).T

        at_mode = -axes.T @ information @ axes
        slope, change = _QuadraticFitter(z, weights[:, None])(gradients - z @ at_mode)
        bends, turns = np.linalg.eigh(at_mode + change)
        concave = Quadratic(slope, turns * bends.clip(max=0.0) @ turns.T)
        left = Examples(z, values - concave(z), gradients - concave.gradient(z))
        in_z = _regressed(left, weights)
        remainder = in_z._replace(quadratic=in_z.quadratic.of(to_z), directions=to_z @ in_z.directions)
        is_usual = weights == 1
        box = to_z / (_REACH * abs(z[is_usual]).max(0) + 2)
        return cls(centre, concave.of(to_z), remainder, left.values[is_usual].max() + _HEADROOM, box)

    def _outside(self, away: Array) -> Array:
        place = away @ self.box
        return place - place.clip(-1.0, 1.0)

    def __call__(self, coefficients: Array) -> Array:
        away = coefficients - self.centre
        capped = self.ceiling - namespace(away).logaddexp(0.0, self.ceiling - self.remainder(away))
        return self.concave(away) + capped - _STIFFNESS * (self._outside(away) ** 2).sum(-1) / 2

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        away = coefficients - self.centre
        rest = expit(self.ceiling - self.remainder(away)) * self.remainder.gradient(away)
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


def _regressed(examples: Examples, weights: np.ndarray) -> Ridges:
    """For `examples` in `z`. The quadratic is solved for within each iteration."""
    # This import takes a tenth of a second, which a plain fit need not wait for.
    from scipy.optimize import minimize

    # Single precision is enough for a regression, and twice as fast.
    centred = examples._replace(values=examples.values - np.median(examples.values))
    z, values, gradients, weights = (part.astype(np.float32) for part in (*centred, weights))
    size = z.shape[1]
    fitter = _QuadraticFitter(z, weights[:, None])
    errors = gradients - fitter(gradients).gradient(z)
    shares, axes = np.linalg.eigh(errors.T * weights @ errors)
    stretch = (shares / max(shares.sum(), 1e-30) + 1e-4) ** _FOCUS
    focus = axes * stretch / np.linalg.norm(stretch)

    def parts(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        table = flat.astype(np.float32).reshape(-1, _RIDGES)
        directions, offsets, heights = focus @ table[:size], table[size], table[size + 1]
        u = z @ directions + offsets
        return directions, offsets, heights, u, np.sqrt(1 + u**2)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        directions, _, heights, u, slopes = parts(flat)
        lacking = gradients - slopes * heights @ directions.T
        rest, ridges = fitter(lacking), (u * slopes + np.arcsinh(u)) / 2
        errors = rest.gradient(z) - lacking
        # Gradients alone would leave the level of a distant cluster open. A large miss there counts only linearly.
        misses = ridges @ heights + rest(z) - values
        misses -= weights @ misses / weights.sum()
        costs = np.sqrt(1 + misses**2)
        pulls = _VALUE_WEIGHT * weights * misses / costs
        pulls -= weights * pulls.sum() / weights.sum()
        squares = (
            weights @ np.sum(errors**2, 1) + _SHRINKAGE * np.sum(rest.curvature**2) + _PENALTY * flat @ flat
        )

        in_gradients = weights[:, None] * errors - fitter.transposed(pulls)
        along = in_gradients @ directions
        in_u = (along * u / slopes + pulls[:, None] * slopes) * heights
        in_directions = focus.T @ (z.T @ in_u + in_gradients.T @ (slopes * heights))
        in_all = np.vstack([in_directions, in_u.sum(0), (along * slopes).sum(0) + pulls @ ridges])
        return float(squares / 2 + _VALUE_WEIGHT * weights @ costs), in_all.ravel() + _PENALTY * flat

    start = np.random.default_rng(0).normal(0.0, [[0.5]] * size + [[1.0], [0.01]], (size + 2, _RIDGES))
    best = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    directions, offsets, heights, _, slopes = parts(best)
    rest = fitter(gradients - slopes * heights @ directions.T)
    found = Ridges(0.0, rest, directions, offsets.astype(float), heights.astype(float))
    return found._replace(level=np.median(examples.values - found(examples.coefficients)))


class _QuadraticFitter:
    """The quadratic whose gradients are nearest to given ones at the centred, uncorrelated points `z`."""

    def __init__(self, z: np.ndarray, weights: np.ndarray) -> None:
        squares = np.sum(weights * z**2, 0) + _SHRINKAGE
        self.z, self.weighted, self.shares = z, weights * z, weights / weights.sum()
        self.sums = squares[:, None] + squares

    def __call__(self, gradients: Array) -> Quadratic:
        products = self.weighted.T @ gradients
        return Quadratic(self.shares[:, 0] @ gradients, (products + products.T) / self.sums)

    def transposed(self, pulls: np.ndarray) -> Array:
        """The derivative in the gradients of the quadratic's values at `z`, summed with these weights."""
        return self.shares * (pulls @ self.z) + self.weighted @ (self.z.T * pulls @ self.z / self.sums)
