"""`SplineDiffusion`: its settings, and how they become a sampler."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jdiff.data import suitability
from jdiff.data.checks import require_transitions
from jdiff.data.observations import Observations
from jdiff.diffusion.lattice import Transitions
from jdiff.diffusion.sampled import Coordinate
from jdiff.diffusion.support import Support
from jdiff.errors import ModelError
from jdiff.models import marginal
from jdiff.models.noise import latent
from jdiff.models.noise.readings import NOISES, require_method
from jdiff.models.protocol import Curves, LogDensity, Model, PathModel, Sampler
from jdiff.models.settings import require_choice
from jdiff.models.spline import automatic, exact, holdout, published, warp
from jdiff.models.spline.geometry import Geometry, Splines
from jdiff.models.spline.posterior import SplineFamily
from jdiff.models.spline.published import RoughnessPrior
from jdiff.numerics.splines import clamped

_LEAST_STEPS = 20


@dataclass(frozen=True)
class SplineDiffusion(Model):
    """Drift and volatility of any smooth shape (Jenkins, Pollock and Roberts, 2023).

    With no arguments, knots and smoothing are automatic and free of units. Giving any of the knots, a degree
    other than the default, `anchor` or `prior` selects the paper's set-up: fixed knots and its prior (16).
    What is left out of that set-up is filled in from the data.

    Args:
        potential_knots: knots of the B-splines for the potential `A`, on the Lamperti axis.
        lamperti_knots: knots of the I-splines for the Lamperti transform, in the data's units.
        potential_degree: the degree of those B-splines.
        lamperti_degree: the degree of the M-splines for `1 / volatility`.
        anchor: the value at which the Lamperti transform is zero. By default the data's mean.
        prior: the weights of (16). Without it the paper's set-up chooses them on held-out data.
        smoothing: "auto", or "holdout" to fix the two smoothing weights at the values that best predict the
            end of the series. With a `prior`, the search covers multiples of its weights.
        holdout: the fraction of the steps that is held out. The final fit uses them all.
        noise: None, "known" for Gaussian measurement errors of the sizes in `data.errors`, or "estimate" for
            errors of one unknown size, `noise_sd`.
    """

    _: KW_ONLY
    potential_knots: Sequence[float] | None = None
    lamperti_knots: Sequence[float] | None = None
    potential_degree: int = 4
    lamperti_degree: int = 3
    anchor: float | None = None
    prior: RoughnessPrior | None = None
    smoothing: str = "auto"
    holdout: float = 0.25
    noise: str | None = None

    name: ClassVar[str] = "spline"
    methods: ClassVar[tuple[str, ...]] = ("marginal", "exact", "exact-mala", "euler", "laplace")

    def __post_init__(self) -> None:
        for part in ("potential", "lamperti"):
            degree, knots = getattr(self, f"{part}_degree"), getattr(self, f"{part}_knots")
            if not isinstance(degree, numbers.Integral) or not 3 <= int(degree) <= 7:
                raise ModelError(f"{part}_degree must be a whole number from 3 to 7, not {degree!r}.")
            if knots is not None:
                checked = published.checked_knots(f"{part}_knots", knots, int(degree))
                object.__setattr__(self, f"{part}_knots", checked)
        if self.anchor is not None and not (
            isinstance(self.anchor, numbers.Real) and math.isfinite(self.anchor)
        ):
            raise ModelError(f"anchor must be a finite number, not {self.anchor!r}.")
        if self.prior is not None and not isinstance(self.prior, RoughnessPrior):
            raise ModelError("prior must be a jdiff.RoughnessPrior, or None for the automatic one.")
        require_choice(self, smoothing=("auto", "holdout"), noise=NOISES)
        if self.noise is not None and self._holds_out:
            raise ModelError(
                "Smoothing cannot be chosen on held-out data under noise. Use smoothing='auto', and give a prior "
                "along with any knots, degree or anchor of your own."
            )
        if not (isinstance(self.holdout, numbers.Real) and 0.05 <= self.holdout <= 0.8):
            raise ModelError(f"holdout must be a fraction from 0.05 to 0.8, not {self.holdout!r}.")

    @property
    def _is_automatic(self) -> bool:
        given = (self.potential_knots, self.lamperti_knots, self.anchor, self.prior)
        return all(a is None for a in given) and (self.potential_degree, self.lamperti_degree) == (4, 3)

    @property
    def _holds_out(self) -> bool:
        return self.smoothing == "holdout" or not (self._is_automatic or self.prior is not None)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "SplineDiffusion":
        prior = settings["prior"] and RoughnessPrior(**settings["prior"])
        return cls(**{**settings, "prior": prior})

    def doubts(self, data: Observations) -> tuple[str, ...]:
        return suitability.doubts(
            data, suitability.for_diffusion(self.noise, suitability.pile_up, suitability.long_steps)
        )

    def sampler(self, data: Observations, method: str) -> Sampler:
        require_method(self.noise, method)
        if self.noise is not None:
            return self._noisy_sampler(latent.guess(data, self.noise, Support(), _LEAST_STEPS))
        require_transitions(data, _LEAST_STEPS)
        family, notes = self._family(Transitions(*data.transitions()), method == "euler")
        if method.startswith("exact"):
            plain = exact.sampler(family, data, method)
        elif method == "laplace":
            plain = marginal.first_look(marginal.Approximation.at(family, 0, None))
        else:
            plain = marginal.sampler(marginal.approximate(family))
        return replace(plain, constants=family.geometry.to_dataset(), notes=notes)

    def _noisy_sampler(self, guess: latent.Guess) -> Sampler:
        family, notes = self._family(Transitions(*guess.path.transitions()), False)
        shape = family.geometry
        noisy = latent.NoisyFamily(replace(family, spare=1), guess, shape.warp.__call__, shape.warp.inverse)
        return replace(latent.sampler(noisy, shape.to_dataset()), notes=notes)

    def flat_density(self, data: Observations, method: str) -> LogDensity:
        return marginal.flat_density(self, data, method)

    def curves(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Curves:
        shape = Geometry.from_dataset(constants)
        coefficients = Splines(posterior["theta"].values, posterior["xi"].values)
        low, high = latent.span(data, constants)

        def grid(count: int) -> np.ndarray:
            inner = shape.warp.inverse(np.linspace(shape.warp(low), shape.warp(high), count)[1:-1])
            return np.concatenate([[low], inner, [high]])

        functions = {
            "drift": lambda v: shape.design(shape.warp(v)).drift(shape.potential, coefficients),
            "volatility": lambda v: shape.design(shape.warp(v)).volatility(coefficients.xi),
        }
        coordinate = Coordinate(shape.warp.__call__, shape.warp.inverse)
        curves = Curves("state", grid, functions, coordinate=coordinate, extrapolates=False)
        return curves if self.noise is None else latent.denoised(curves, data, posterior)

    def path_model(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> PathModel:
        draws = Splines(*(np.concatenate(posterior[name].values) for name in Splines._fields))
        return PathModel(draws, partial(exact.bridges, Geometry.from_dataset(constants)))

    def _family(self, steps: Transitions, euler: bool) -> tuple[SplineFamily, tuple[str, ...]]:
        if self._is_automatic:
            shape = automatic.geometry(warp.choose(*steps))
            steps = Transitions(shape.warp(steps.start), shape.warp(steps.end), steps.dt)
            family = SplineFamily(shape, automatic.build(shape, steps), steps, euler)
        else:
            family = self._published(steps, euler)
        if not self._holds_out:
            return family, ()
        family, (first, second) = holdout.choose(family, self.holdout)
        note = (
            f"Smoothing chosen on the last {self.holdout:.0%} of the steps: {first:g} times the reference "
            f"penalty for the drift, {second:g} times for the volatility."
        )
        return family, (note,)

    def _published(self, steps: Transitions, euler: bool) -> SplineFamily:
        start, end, dt = steps
        low, high = min(start.min(), end.min()), max(start.max(), end.max())
        volatility = np.sqrt(np.mean((end - start) ** 2 / dt))
        anchor = start.mean() if self.anchor is None else self.anchor
        lamperti, potential = self.lamperti_knots, self.potential_knots
        if lamperti is not None and not lamperti[0] <= low <= high <= lamperti[-1]:
            raise ModelError(
                f"lamperti_knots span {lamperti[0]:g} to {lamperti[-1]:g}, but the data span {low:g} to "
                f"{high:g}. Widen the knots, or leave them out."
            )
        even = low + (high - low) * np.linspace(-0.1, 1.1, 15)
        wide = (low - anchor + (high - low) * np.linspace(-0.4, 1.4, 15)) / volatility
        shape = Geometry(
            warp.Warp(),
            clamped(even, self.lamperti_degree) if lamperti is None else np.array(lamperti),
            self.lamperti_degree,
            clamped(wide, self.potential_degree) if potential is None else np.array(potential),
            self.potential_degree,
            float(anchor),
            False,
        )
        # The reference weights are those that allow changes of order one over a quarter of the range.
        length = (high - low) / 4
        prior = self.prior or RoughnessPrior({3: (length / volatility) ** 5}, {2: length * volatility**2})
        return SplineFamily(shape, published.build(shape, prior, volatility), steps, euler)
