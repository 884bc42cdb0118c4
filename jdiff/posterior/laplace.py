"""Modes and curvatures on the host, from a compiled gradient.

Hessians come from finite differences of that gradient: for a few dozen coefficients they take milliseconds,
where compiling a second derivative takes seconds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array
from jdiff.posterior.whitening import Affine, Hierarchical, ScalePrior
from jdiff.runtime import watch

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log-density and its gradient, in coordinates whose scale is about one or less."""

_ITERATIONS = 60


class NotFinite(ModelError):
    """The search for a mode cannot start."""


def _curvature(
    objective: Objective, x: np.ndarray, gradient: np.ndarray, least: float, units: Array = 1.0
) -> np.ndarray:
    """Minus the Hessian, made positive."""
    step = 1e-6
    columns = np.nan_to_num([gradient - objective(x + step * unit)[1] for unit in np.eye(len(x))]) / step
    return _positive(columns, least, units)


def _secant(objective: Objective, x: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Minus the mean Hessian over a standard deviation either way, across which small kinks average out."""
    steps = np.diag(precisions**-0.5)
    return np.nan_to_num([(objective(x - h)[1] - objective(x + h)[1]) / (2 * h.sum()) for h in steps])


def _positive(columns: np.ndarray, least: float, units: Array) -> np.ndarray:
    """Symmetric, with the eigenvalues made positive and at least `least`, measured in `units`."""
    values, vectors = np.linalg.eigh((columns + columns.T) / 2 * np.outer(units, units))
    return vectors * np.maximum(abs(values), least) @ vectors.T / np.outer(units, units)


def _advance(
    objective: Objective,
    x: np.ndarray,
    value: float,
    slope: np.ndarray,
    direction: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """The first of ever shorter steps that raises the objective plus a normal prior.

    A gain far above what `slope` promises is refused: it means that the step has left the region where a
    numerical likelihood is accurate.
    """
    for length in min(1.0, 1 / max(abs(direction).max(), 1e-300)) * 0.4 ** np.arange(20):
        trial = x + length * direction
        new, gradient = objective(trial)
        plausible = new - value < 2 * length * abs(slope @ direction) + 1
        if plausible and np.isfinite(gradient).all() and new - precision @ (trial**2 - x**2) / 2 > value:
            return trial, new, gradient
    return None


def _first_value(objective: Objective, start: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = objective(start)
    if not np.isfinite(value + gradient.sum()):
        raise NotFinite(
            "The log-posterior is not finite where the search for its mode starts. Check that the volatility "
            "is positive over the range of the data, and that the priors suit the data's scale."
        )
    return value, gradient


def affine(objective: Objective, start: np.ndarray, least: float = 0.1) -> Affine:
    """Laplace's approximation, by Newton's method. No direction gets a precision under `least`."""
    x = start
    value, gradient = _first_value(objective, start)
    for _ in range(_ITERATIONS):
        hessian = _curvature(objective, x, gradient, least)
        direction = np.linalg.solve(hessian, gradient)
        if (
            direction @ gradient < 1e-3
            or watch.expired()
            or not (moved := _advance(objective, x, value, gradient, direction, 0 * x))
        ):
            break
        x, value, gradient = moved
    return _normal(x, hessian)


def _normal(mean: np.ndarray, precision: np.ndarray) -> Affine:
    values, vectors = np.linalg.eigh(precision)
    return Affine(mean, vectors / np.sqrt(values) @ vectors.T)


def hierarchical(
    objective: Objective, start: np.ndarray, prior: ScalePrior, hyper: np.ndarray, learn: bool = True
) -> Hierarchical:
    """Alternate Newton steps in the coefficients with maximising Laplace's evidence.

    `hyper` is where that search starts. The evidence can have several peaks, so it may list several starts.
    """
    x = start
    value, gradient = _first_value(objective, start)
    starts = np.atleast_2d(hyper)
    hyper = starts[0]
    factor = np.zeros((starts.shape[1], 0))
    for _ in range(_ITERATIONS // 3):
        hessian = _curvature(objective, x, gradient, 0.0, prior.scales(hyper))
        whitening = Hierarchical(prior, hessian, gradient + hessian @ x, hyper, factor)
        if learn:
            evidence = partial(_evidence, whitening)
            peaks = [affine(evidence, row, least=0.5) for row in starts]
            hyper, factor = max(peaks, key=lambda peak: evidence(peak.mean)[0])
            whitening = whitening._replace(hyper_mean=hyper, hyper_factor=factor)
            starts = hyper[None]
        precision = prior.scales(hyper) ** -2
        direction = whitening.constrain(np.zeros(whitening.size)).coefficients - x
        if direction @ (gradient - precision * x) < 0.5:
            return whitening
        if watch.expired() or not (moved := _advance(objective, x, value, gradient, direction, precision)):
            break
        x, value, gradient = moved
    # The search has stalled, so its next step is not to be trusted. Centre on the last point instead.
    return whitening._replace(linear=hessian @ x + precision * x)


def around(
    objective: Objective, like: Affine | Hierarchical, centre: np.ndarray, hyper: np.ndarray | None
) -> Affine | Hierarchical:
    """A whitening with a rough objective's curvature, around a given posterior mean in place of its mode."""
    if isinstance(like, Affine):
        columns = _secant(objective, centre, np.sum(np.linalg.inv(like.factor) ** 2, axis=0))
        return _normal(centre, _positive(columns, 0.1, np.linalg.norm(like.factor, axis=1)))
    scales = like.prior.scales(hyper)
    hessian = _positive(_secant(objective, centre, np.diag(like.hessian) + scales**-2), 0.0, scales)
    whitening = like._replace(hessian=hessian, linear=hessian @ centre, hyper_mean=hyper)
    # This leaves alone what only the prior determines, where the given mean is mostly Monte Carlo error.
    for _ in range(4):
        miss = centre - whitening.constrain(np.zeros(whitening.size)).coefficients
        whitening = whitening._replace(linear=whitening.linear + hessian @ miss)
    peak = affine(partial(_evidence, whitening), whitening.hyper_mean, least=0.5)
    return whitening._replace(hyper_mean=peak.mean, hyper_factor=peak.factor)


def normal_evidence(
    prior: ScalePrior, hessian: np.ndarray, linear: np.ndarray, starts: np.ndarray
) -> tuple[float, np.ndarray]:
    """For the log-likelihood `linear . c - c' hessian c / 2`: the highest log-evidence, and the mean of `c` there.

    The hyperparameters are sought from each row of `starts`.
    """
    whitening = Hierarchical(prior, hessian, linear, starts[0], np.zeros((starts.shape[1], 0)))
    evidence = partial(_evidence, whitening)
    hyper = max((affine(evidence, row, least=0.5).mean for row in starts), key=lambda peak: evidence(peak)[0])
    return evidence(hyper)[0], whitening._replace(hyper_mean=hyper).constrain(0 * linear).coefficients


def _evidence(whitening: Hierarchical, hyper: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-density of the hyperparameters and its gradient, with the coefficients integrated out."""
    prior = whitening.prior
    step = 1e-4
    _, root, centre = whitening.conditional(hyper)
    inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
    # The derivative in each log scale is the posterior mean of the squared score, less one.
    pull = (centre @ inverse) ** 2 + np.sum(inverse**2, axis=0) - 1
    shifted = hyper + step * np.array([1, -1])[:, None, None] * np.eye(len(hyper))
    above, below = np.log(prior.scales(shifted)) @ pull + prior.log_hyperprior(shifted)
    value = centre @ centre / 2 - np.log(np.diagonal(root)).sum() + prior.log_hyperprior(hyper)
    return value, (above - below) / (2 * step)
