"""The paper's own set-up: fixed knots in the user's units, and its prior (16)."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jdiff.densities.spline.geometry import Geometry, Potential, Splines
from jdiff.densities.spline.warp import Warp
from jdiff.errors import ModelError
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array, namespace
from jdiff.sde.walls import NO_WALLS, Walls

_KNOTS = 15
"""Of either spline, if they are not given. More allow finer detail, and leave more to the prior and the sampler."""


@dataclass(frozen=True)
class RoughnessPrior:
    """The prior (16) of Jenkins, Pollock and Roberts, in the units of the data.

    Its log-density is `-(theta' (P + sum_k l1_k Omega_k) theta + c' (Q + sum_k l2_k Omega~_k) c) / 2` in
    `theta` and `c = exp(xi)`, where the matrices `Omega` integrate squared derivatives of order `k`.

    Args:
        potential: `{k: l1_k}`, the weight on each derivative of the potential `A`.
        lamperti: `{k: l2_k}`, the same for the Lamperti transform `eta`.
        potential_shrinkage, lamperti_shrinkage: the diagonals of `P` and `Q`. One number stands for the
            first and the last coefficient.

    Example:
        >>> prior = jdiff.RoughnessPrior(potential={3: 0.1}, lamperti={2: 0.1})
        >>> model = jdiff.SplineDiffusion(prior=prior, lamperti_knots=np.linspace(-3, 3, 9))
        >>> model.prior.potential
        {3: 0.1}
    """

    potential: Mapping[int, float] = field(default_factory=lambda: {3: 0.1})
    lamperti: Mapping[int, float] = field(default_factory=lambda: {2: 0.1})
    potential_shrinkage: float | Sequence[float] = 0.0
    lamperti_shrinkage: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        for name in ("potential", "lamperti"):
            try:
                weights = {int(order): float(weight) for order, weight in getattr(self, name).items()}
                shrinkage = np.asarray(getattr(self, f"{name}_shrinkage"), dtype=float)
            except (AttributeError, TypeError, ValueError):
                raise ModelError(
                    f"{name} must map orders of derivative to weights, as in {{3: 0.1}}."
                ) from None
            numbers = np.array([*weights, *weights.values(), *shrinkage.ravel()])
            if not np.all((numbers >= 0) & np.isfinite(numbers)):
                raise ModelError(
                    f"The orders, weights and shrinkage of {name} must be finite and not negative."
                )
            object.__setattr__(self, name, weights)
            kept = tuple(shrinkage.ravel().tolist()) if shrinkage.ndim else float(shrinkage)
            object.__setattr__(self, f"{name}_shrinkage", kept)

    def __hash__(self) -> int:
        return hash((frozenset(self.potential.items()), frozenset(self.lamperti.items())))


class Published(NamedTuple):
    """The coefficients are `theta`, then `xi` less that of a constant volatility."""

    potential_precision: Array
    lamperti_precision: Array
    xi_offset: Array
    pin: Array
    """The precision on the mean of `theta`, where nothing else fixes the constant in `A`."""

    def splines(self, potential: Potential, coefficients: Array) -> Splines:
        count = len(self.potential_precision)
        return Splines(coefficients[:count], coefficients[count:] + self.xi_offset)

    def log_prior(self, potential: Potential, coefficients: Array, found: Splines) -> Array:
        count = len(self.potential_precision)
        theta = coefficients[:count]
        xi = coefficients[count:] + self.xi_offset
        weights = namespace(coefficients).exp(xi)
        penalty = theta @ self.potential_precision @ theta + weights @ self.lamperti_precision @ weights
        # The sum is the Jacobian of exp(xi), without which the prior is flat as xi falls.
        return xi.sum() - (penalty + self.pin * theta.mean() ** 2) / 2

    def coefficients(self, found: Splines) -> Array:
        """The inverse of `splines`."""
        return namespace(*found).concatenate([found.theta, found.xi - self.xi_offset])

    def weighted(self, log_factors: np.ndarray) -> "Published":
        """The same prior with each of its two penalties multiplied by a factor."""
        first, second = np.exp(log_factors)
        return self._replace(
            potential_precision=first * self.potential_precision,
            lamperti_precision=second * self.lamperti_precision,
        )


def build(shape: Geometry, prior: RoughnessPrior | None, steps: Transitions) -> Published:
    """The prior on these knots. By default its weights allow changes of order one over a quarter of the range."""
    volatility = _realised_volatility(steps)
    length = np.ptp(steps.extent) / 4
    prior = prior or RoughnessPrior({3: (length / volatility) ** 5}, {2: length * volatility**2})
    potential = _precision("potential", shape.potential.basis, prior.potential, prior.potential_shrinkage)
    lamperti = _precision("lamperti", shape.lamperti_basis, prior.lamperti, prior.lamperti_shrinkage)
    offset = np.log(splines.b_spline_areas(shape.lamperti_knots, shape.lamperti_degree) / volatility)
    fixed = np.any(prior.potential_shrinkage) or prior.potential.get(0, 0.0) > 0
    return Published(potential, lamperti, offset, np.array(0.0 if fixed else 1.0))


def _precision(
    name: str, basis: splines.Basis, weights: Mapping[int, float], shrinkage: float | Sequence[float]
) -> np.ndarray:
    diagonal = np.asarray(shrinkage, dtype=float)
    if diagonal.ndim == 0:
        diagonal = np.pad(np.zeros(basis.size - 2), 1, constant_values=diagonal)
    if diagonal.shape != (basis.size,):
        raise ModelError(f"{name}_shrinkage has {diagonal.size} entries. Give one, or {basis.size}.")
    if max(weights, default=0) >= basis.pieces.shape[-1]:
        raise ModelError(
            f"Derivative {max(weights)} of the {name} spline is zero. Penalise a lower one, or raise "
            f"{name}_degree."
        )
    return np.diag(diagonal) + sum(weight * basis.penalty(order) for order, weight in weights.items())


def checked_knots(name: str, knots: Sequence[float], degree: int) -> tuple[float, ...]:
    """Knots in order, each end repeated `degree + 1` times however often it was given."""
    try:
        array = np.asarray(knots, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if (
        array.ndim != 1
        or len(np.unique(array)) < 2
        or not np.isfinite(array).all()
        or (np.diff(array) < 0).any()
    ):
        raise ModelError(f"{name} must be two or more finite numbers in increasing order, not {knots!r}.")
    inner = array[(array > array[0]) & (array < array[-1])]
    if len(inner) and np.unique(inner, return_counts=True)[1].max() > degree - 2:
        raise ModelError(
            f"{name} repeats an inner knot so often that the drift would not be smooth. "
            f"With degree {degree}, give each at most {degree - 2} time(s)."
        )
    return tuple(splines.clamped([array[0], *inner, array[-1]], degree).tolist())


def geometry(
    steps: Transitions,
    potential: tuple[Sequence[float] | None, int],
    lamperti: tuple[Sequence[float] | None, int],
    anchor: float | None,
    support: Walls = NO_WALLS,
) -> Geometry:
    """The paper's fixed knots. Each spline is given as its checked knots and its degree, and None follows `steps`."""
    low, high = steps.extent
    anchor = steps.start.mean() if anchor is None else anchor
    potential_knots, potential_degree = potential
    lamperti_knots, lamperti_degree = lamperti
    if lamperti_knots is not None and not lamperti_knots[0] <= low <= high <= lamperti_knots[-1]:
        raise ModelError(
            f"lamperti_knots span {lamperti_knots[0]:g} to {lamperti_knots[-1]:g}, but the data span {low:g} to "
            f"{high:g}. Widen the knots, or leave them out."
        )
    # The knots overhang the data, the more so for the potential, whose axis changes with the volatility.
    even = low + (high - low) * np.linspace(-0.1, 1.1, _KNOTS)
    wide = (low - anchor + (high - low) * np.linspace(-0.4, 1.4, _KNOTS)) / _realised_volatility(steps)
    return Geometry(
        Warp(),
        splines.clamped(even, lamperti_degree) if lamperti_knots is None else np.array(lamperti_knots),
        lamperti_degree,
        splines.clamped(wide, potential_degree) if potential_knots is None else np.array(potential_knots),
        potential_degree,
        float(anchor),
        False,
        support,
    )


def _realised_volatility(steps: Transitions) -> float:
    return np.sqrt(np.mean((steps.end - steps.start) ** 2 / steps.dt))


def checked_spline(
    part: str, knots: Sequence[float] | None, degree: int
) -> tuple[tuple[float, ...] | None, int]:
    """A user's knots and degree for the `part` "potential" or "lamperti"."""
    # Under degree 3, G has jumps. The upper limit is a guard: the bounds on G invert a matrix that grows with it.
    if not isinstance(degree, numbers.Integral) or not 3 <= int(degree) <= 7:
        raise ModelError(f"{part}_degree must be a whole number from 3 to 7, not {degree!r}.")
    return None if knots is None else checked_knots(f"{part}_knots", knots, int(degree)), int(degree)
