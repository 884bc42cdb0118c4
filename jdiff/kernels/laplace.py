"""Modes and curvatures on the host, from a compiled gradient.

Hessians come from finite differences of that gradient: for a few dozen coefficients they take milliseconds,
where compiling a second derivative takes seconds.
"""

from collections.abc import Callable

import numpy as np

from jdiff.errors import ModelError
from jdiff.kernels.whitening import Affine, Hierarchical, ScalePrior

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log-density and its gradient, in coordinates whose scale is about one or less."""

_ITERATIONS = 60


def _curvature(objective: Objective, x: np.ndarray, gradient: np.ndarray, least: float) -> np.ndarray:
    """Minus the Hessian, with its eigenvalues made positive and at least `least`."""
    step = 1e-6
    columns = np.nan_to_num([gradient - objective(x + step * unit)[1] for unit in np.eye(len(x))]) / step
    values, vectors = np.linalg.eigh((columns + columns.T) / 2)
    return vectors * np.maximum(abs(values), least) @ vectors.T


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
        raise ModelError(
            "The log-posterior is not finite where the search for its mode starts. Check that the volatility "
            "is positive over the range of the data, and that the priors suit the data's scale."
        )
    return value, gradient


def affine(objective: Objective, start: np.ndarray, least: float = 0.1) -> Affine:
    """Laplace's approximation, by Newton's method. No direction gets a precision under `least`."""
    x, (value, gradient) = start, _first_value(objective, start)
    for _ in range(_ITERATIONS):
        hessian = _curvature(objective, x, gradient, least)
        direction = np.linalg.solve(hessian, gradient)
        if direction @ gradient < 1e-3 or not (
            moved := _advance(objective, x, value, gradient, direction, 0 * x)
        ):
            break
        x, value, gradient = moved
    values, vectors = np.linalg.eigh(hessian)
    return Affine(x, vectors / np.sqrt(values) @ vectors.T)


def hierarchical(
    objective: Objective, start: np.ndarray, prior: ScalePrior, hyper: np.ndarray, learn: bool = True
) -> Hierarchical:
    """Alternate Newton steps in the coefficients with maximising Laplace's evidence over `hyper`."""
    x, (value, gradient) = start, _first_value(objective, start)
    factor = np.zeros((len(hyper), 0))
    for iteration in range(_ITERATIONS):
        hessian = _curvature(objective, x, gradient, 0.0)
        whitening = Hierarchical(prior, hessian, gradient + hessian @ x, hyper, factor)
        # Far from the mode the quadratic says little about the evidence, so the first steps stay smooth.
        settled = iteration >= 2
        if learn and settled:
            hyper, factor = _evidence_mode(whitening)
            whitening = whitening._replace(hyper_mean=hyper, hyper_factor=factor)
        precision = prior.scales(hyper) ** -2
        direction = whitening.constrain(np.zeros(whitening.size)).coefficients - x
        if settled and direction @ (gradient - precision * x) < 0.05:
            break
        if moved := _advance(objective, x, value, gradient, direction, precision):
            x, value, gradient = moved
        elif settled:
            break
    return whitening


def _evidence_mode(whitening: Hierarchical) -> Affine:
    """Laplace's approximation to the hyperparameters, with the coefficients integrated out."""
    prior, step = whitening.prior, 1e-4

    def evidence(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        _, root, centre = whitening.conditional(hyper)
        inverse = np.linalg.inv(root)
        # The derivative in each log scale is the posterior mean of the squared score, less one.
        pull = (centre @ inverse) ** 2 + np.sum(inverse**2, axis=0) - 1

        def local(h: np.ndarray) -> float:
            return pull @ np.log(prior.scales(h)) + prior.log_hyperprior(h)

        gradient = [local(hyper + shift) - local(hyper - shift) for shift in step * np.eye(len(hyper))]
        value = centre @ centre / 2 - np.log(np.diagonal(root)).sum() + prior.log_hyperprior(hyper)
        return value, np.array(gradient) / (2 * step)

    return affine(evidence, whitening.hyper_mean, least=0.5)
