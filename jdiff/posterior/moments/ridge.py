"""A posterior that is nearly normal given one of its coefficients, and bent along that one.

A slow force and a weak drift can stand in for each other, so `memory_time` runs along such a ridge. The mode and the
curvature of all else are found at knots along it. The sampler's guide and its whitening both follow those.
"""

from typing import Any, NamedTuple

import numpy as np

from jdiff.numerics import lagrange
from jdiff.numerics.arrays import Array, namespace
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Whitening, mode
from jdiff.posterior.effects.prior import WidePrior
from jdiff.posterior.guided import Coordinates
from jdiff.posterior.moments.scoring import Scoring
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.runtime import watch

_SPACING = 0.7
"""Of the knots, in standard deviations at the mode."""
_WIDEST_SPACING = 0.2
"""In those of the prior."""
_MOST_KNOTS = 16
"""On each side."""
_FALL = 7.0
"""Of the log-density, at which the ridge ends."""
_ITERATIONS = 6
_FLAT = 1e6


class Knots(NamedTuple):
    """Quadratics in all the coefficients but one, at even values of that one."""

    axis: Array
    """One-hot."""
    first: Array
    spacing: Array
    values: Array
    centres: Array
    gradients: Array
    curvatures: Array

    def at(self, place: Array) -> tuple[Array, Array, Array, Array]:
        """The value, the centre, the gradient and the curvature. Beyond the ends they stay as they are."""
        xp = namespace(place, self.values)
        count = len(self.values)
        index = xp.clip(xp.asarray((place - self.first) / self.spacing), 0, count - 1)
        first, weights = lagrange.cubic(index, count)
        smooth = sum(weight * (np.arange(count) == first + k) for k, weight in enumerate(weights))
        # Straight lines keep the curvature positive.
        cell = xp.minimum(index.astype("int32"), count - 2)
        curvature = self.curvatures[cell] + (index - cell) * (
            self.curvatures[cell + 1] - self.curvatures[cell]
        )
        return smooth @ self.values, smooth @ self.centres, smooth @ self.gradients, curvature


class RidgeGuide(NamedTuple):
    """Stands in for the log-likelihood. Its `knots` are in the `coordinates`."""

    knots: Knots
    coordinates: Coordinates

    def __call__(self, coefficients: Array) -> Array:
        value, centre, gradient, curvature = self.knots.at(self.knots.axis @ coefficients)
        away = self.coordinates(coefficients) - centre
        return value + away @ (gradient - curvature @ away / 2)


class RidgeWhitening(NamedTuple):
    """A `Hierarchical` whitening of all else, given the place along the ridge. That has a `mean` and an `sd`."""

    base: Hierarchical
    knots: Knots
    mean: Array
    sd: Array

    @property
    def size(self) -> int:
        return self.base.size

    def _given(self, place: Array) -> Hierarchical:
        """In it the place has the normal law of `mean` and `sd`, once the prior's own scale is counted."""
        axis = self.knots.axis
        _, centre, gradient, curvature = self.knots.at(place)
        own = self.sd**-2 - (axis @ self.base.prior.scales(self.base.hyper_mean)) ** -2
        return self.base._replace(
            hessian=curvature + own * axis[:, None] * axis,
            linear=gradient + curvature @ centre + axis * self.mean / self.sd**2,
        )

    def constrain(self, position: Array) -> Point:
        axis = self.knots.axis
        return self._given(self.mean + self.sd * (axis @ position[: len(axis)])).constrain(position)

    def unconstrain(self, point: Point) -> Array:
        return self._given(self.knots.axis @ point.coefficients).unconstrain(point)


def _hierarchical(whitening: Whitening) -> Hierarchical:
    if isinstance(whitening, Hierarchical):
        return whitening._replace(arrow=None)
    flat = WidePrior(np.full(whitening.size, _FLAT))
    return Hierarchical(flat, np.eye(whitening.size), whitening.mean, np.zeros(0), np.zeros((0, 0)))


class _Stop(NamedTuple):
    centre: np.ndarray
    log_density: float
    """Of the place, with all else integrated out."""
    of_objective: tuple[Any, ...]
    of_likelihood: tuple[Any, ...]
    """These two are a knot's value, centre, gradient and curvature."""


def _stop(
    scoring: Scoring, x: np.ndarray, index: int, precision: np.ndarray, coordinates: Coordinates
) -> _Stop | None:
    """By Newton's method from `x`, whose entry `index` stays. `precision` is that of the scale prior."""
    others = np.arange(len(x)) != index
    if not np.isfinite(scoring.value(x)):
        return None
    for left in range(_ITERATIONS, -1, -1):
        value, gradient = scoring(x)
        hessian = laplace.positive(scoring.information(x) * np.outer(others, others), 0.0, precision**-0.5)
        hessian *= np.outer(others, others)
        slope = others * (gradient - precision * x)
        direction = np.linalg.solve(hessian + np.diag(precision), slope)
        if not left or direction @ slope < 0.1:
            break
        trials = (x + length * direction for length in (1.0, 0.4, 0.1))
        floor = value - precision @ x**2 / 2
        if (
            better := next((t for t in trials if scoring.value(t) - precision @ t**2 / 2 > floor), None)
        ) is None:
            break
        x = better
    if not np.isfinite(slope).all():
        return None
    volume = np.linalg.slogdet(hessian + np.diag(precision))[1]
    slopes = scoring.slopes(x)
    prior_value, prior_gradient = scoring.prior(x)
    # With the place held, a move of the other coordinates is a move of the other coefficients alone.
    back = np.zeros_like(hessian)
    back[np.ix_(others, others)] = np.linalg.inv(coordinates.jacobian(x)[np.ix_(others, others)])
    return _Stop(
        x,
        value - (precision @ x**2 + volume - direction @ slope) / 2,
        (value, x, others * gradient, hessian),
        (
            value - prior_value,
            coordinates(x),
            (gradient - prior_gradient) @ back,
            back.T @ slopes.information @ back,
        ),
    )


def follow(
    scoring: Scoring, whitening: Whitening, coordinates: Coordinates, index: int, sd: float
) -> tuple[RidgeWhitening, RidgeGuide] | None:
    """The ridge along the coefficient `index`, which has this `sd` at the mode. None if it cannot be followed."""
    base = _hierarchical(whitening)
    precision = base.prior.scales(base.hyper_mean) ** -2
    centre = mode(whitening)
    axis = np.eye(len(centre))[index]
    spacing = min(_SPACING * sd, _WIDEST_SPACING)
    if (middle := _stop(scoring, centre, index, precision, coordinates)) is None:
        return None
    stops = [middle]
    for sign in (1, -1):
        for _ in range(_MOST_KNOTS):
            last = stops[-1].centre
            ahead = 2 * last - stops[-2].centre if len(stops) > 1 else last + sign * spacing * axis
            if watch.expired() or (stop := _stop(scoring, ahead, index, precision, coordinates)) is None:
                break
            stops.append(stop)
            if stop.log_density < max(one.log_density for one in stops) - _FALL:
                break
        stops.reverse()
    if len(stops) < 4:
        return None
    places = np.array([stop.centre[index] for stop in stops])
    logs = np.array([stop.log_density for stop in stops])
    weights = np.exp(logs - logs.max())
    mean = np.average(places, weights=weights)
    spread = np.sqrt(np.average((places - mean) ** 2, weights=weights) + spacing**2 / 12)

    def knots(parts: list[tuple[Any, ...]]) -> Knots:
        return Knots(axis, places[0], np.float64(spacing), *map(np.array, zip(*parts, strict=True)))

    return (
        RidgeWhitening(base, knots([stop.of_objective for stop in stops]), mean, spread),
        RidgeGuide(knots([stop.of_likelihood for stop in stops]), coordinates),
    )
