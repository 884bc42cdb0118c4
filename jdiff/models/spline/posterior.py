"""The spline diffusion's log-posterior, and the `Target` that lays its grids and finds its mode."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jdiff.densities.parameters import required
from jdiff.densities.spline.geometry import Design, Geometry, Potential, Splines
from jdiff.densities.spline.likelihood import coefficients_of, lamperti_view, spline_marginal
from jdiff.densities.spline.published import Published
from jdiff.likelihoods.lattice import euler
from jdiff.likelihoods.lattice.pooled import Part, Pooled
from jdiff.likelihoods.protocol import PreparedSteps, TransitionDensity
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline.automatic import Automatic
from jdiff.models.spline.spectrum import HYPER_NAMES, STARTS
from jdiff.numerics.arrays import Array, namespace
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Whitening, mode
from jdiff.posterior.sampler import Variables
from jdiff.posterior.whitening import Hierarchical, Point
from jdiff.sde.closed_form import Parameters
from jdiff.sde.field import FieldAt
from jdiff.sde.pieces import LampertiView

_SPARSEST = 0.35
"""The least density of the grid's nodes in the warped coordinate, as a share of their mean density. More resolves
the splines better where the volatility is high, and leaves fewer nodes for the rest."""
_MOST_COST = 20.0
"""The most that refinement may make a gradient cost under the automatic prior, where the coarsest usual lattice
costs one. `DEFAULT_BUDGET` then still pays for 2,000 gradients a chain."""
_EULER_FINENESS = 3
"""How many times the nodes of a lattice Euler's likelihood gets. A node there costs only one evaluation."""


class PriorArrays(NamedTuple):
    """What the prior needs. That is all under effects, which bring their own likelihood."""

    prior: Automatic | Published
    potential: Potential
    fixed_hyper: Array | None
    """The automatic prior's hyperparameters, if they were chosen on held-out data and so are not sampled."""


class SplineArrays(NamedTuple):
    """The same with the prepared steps."""

    prior: Automatic | Published
    potential: Potential
    likelihood: PreparedSteps
    design: Design
    """At the points where `likelihood` needs the diffusion."""
    fixed_hyper: Array | None


@dataclass(frozen=True)
class SplineDensity:
    """The `NamedDensity` of a spline diffusion. Its coefficients are those of the prior."""

    takes_numpy = True

    def __call__(self, arrays: SplineArrays, coefficients: Array) -> Array:
        parameters, log_prior = self.parameters(arrays, coefficients)
        return spline_marginal(parameters, arrays) + log_prior

    def parameters(
        self, arrays: SplineArrays | PriorArrays, coefficients: Array
    ) -> tuple[dict[str, Array], Array]:
        """`theta` and `xi`, and whatever of the log-prior the whitening does not supply."""
        splines, log_prior = _splines(arrays, coefficients)
        return splines._asdict(), log_prior

    def log_likelihood(self, arrays: SplineArrays, parameters: Parameters) -> Array:
        return spline_marginal(parameters, arrays)

    def log_prior(self, arrays: SplineArrays | PriorArrays, parameters: Parameters) -> Array:
        coefficients, hyper, _ = self.point(arrays, parameters)
        total = _splines(arrays, coefficients)[1]
        if isinstance(arrays.prior, Published):
            return total
        spectrum = arrays.prior.spectrum
        total += norm.logpdf(coefficients, scale=spectrum.scales(hyper)).sum()
        return total + (spectrum.log_hyperprior(hyper) - hyper.sum() if arrays.fixed_hyper is None else 0.0)

    def point(self, arrays: SplineArrays | PriorArrays, parameters: Parameters) -> Point:
        if isinstance(arrays.prior, Published):
            return Point(arrays.prior.coefficients(coefficients_of(parameters)))
        (modes,) = required(parameters, "modes")
        if arrays.fixed_hyper is not None:
            return Point(modes, arrays.fixed_hyper)
        return Point(modes, jnp.log(jnp.stack(required(parameters, *HYPER_NAMES))))

    def record(self, arrays: SplineArrays | PriorArrays, point: Point) -> dict[str, Array]:
        splines = arrays.prior.splines(arrays.potential, point.coefficients)
        return {**splines._asdict(), "hyper": point.hyper}

    def lamperti(
        self, arrays: SplineArrays, observed: tuple[Array, Array], coefficients: Array
    ) -> LampertiView:
        """`observed` is the basis of `eta`, and of its slope, at the observations."""
        splines, log_prior = _splines(arrays, coefficients)
        view = lamperti_view(arrays.potential, observed, splines, even=isinstance(arrays.prior, Automatic))
        return view._replace(log_prior=log_prior)


def _splines(arrays: SplineArrays | PriorArrays, coefficients: Array) -> tuple[Splines, Array]:
    """The splines' coefficients, and whatever of the log-prior the whitening does not supply."""
    splines = arrays.prior.splines(arrays.potential, coefficients)
    return splines, arrays.prior.log_prior(arrays.potential, coefficients, splines)


@dataclass(frozen=True)
class _SplineVariables:
    modes: int
    """How many coefficients the automatic prior has, or 0 under the paper's."""
    learns_smoothness: bool

    def __call__(self, values: dict[str, Array]) -> dict[str, Array]:
        kept = {"theta": values["theta"], "xi": values["xi"]}
        if self.learns_smoothness:
            scales = namespace(values["hyper"]).exp(values["hyper"])
            kept |= {name: scales[..., i] for i, name in enumerate(HYPER_NAMES)}
        return kept | ({"modes": values["coefficients"][..., : self.modes]} if self.modes else {})


@dataclass(frozen=True, eq=False)
class SplineTarget:
    """A spline diffusion for `transitions`, which are in the warped coordinate."""

    geometry: Geometry
    prior: Automatic | Published
    transitions: Transitions
    euler: bool = False
    fixed_hyper: np.ndarray | None = None
    level: int = 0
    """The resolution to start from."""
    density = SplineDensity()

    @property
    def size(self) -> int:
        if isinstance(self.prior, Published):
            return self.geometry.potential.basis.size + self.geometry.lamperti_basis.size
        return len(self.prior.spectrum.mode)

    def splines(self, coefficients: np.ndarray) -> Splines:
        return self.prior.splines(self.geometry.potential, coefficients)

    def log_constant(self) -> float:
        if self.euler:
            return 0.0
        warp = self.geometry.warp
        with np.errstate(all="ignore"):
            each = np.log(warp.derivatives(warp.inverse(self.transitions.end))[0])
        # A reading right on a wall where the volatility vanishes has no finite density in the data's units.
        return each[np.isfinite(each)].sum()

    @property
    def widening(self) -> float:
        """A factor on the grid's margins. A short series has seen less of its range, so its paths go further.

        It rises from 1 at 1,000 steps to 2.5 at about 25. Wider margins cost nodes.
        """
        return float(np.clip((1000 / len(self.transitions.dt)) ** 0.25, 1.0, 2.5))

    @property
    def transition(self) -> TransitionDensity:
        if self.euler:
            return euler.density(self.transitions, self.geometry.warp.inverse, _EULER_FINENESS)
        density = Pooled((Part(self.transitions, self.level, self.widening),), self.geometry.walls, _SPARSEST)
        return replace(density, most_cost=_MOST_COST) if isinstance(self.prior, Automatic) else density

    def prior_arrays(self) -> PriorArrays:
        return PriorArrays(self.prior, self.geometry.potential, self.fixed_hyper)

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> SplineArrays:
        likelihood = transition.prepare(self.pilot_field(np.zeros(self.size) if pilot is None else pilot))
        design = self.geometry.design(likelihood.points)
        return SplineArrays(self.prior, self.geometry.potential, likelihood, design, self.fixed_hyper)

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return partial(self.geometry.field, self.splines(coefficients))

    def pilot_field(self, coefficients: np.ndarray) -> FieldAt:
        """The volatility alone. A barrier in one draw's drift beyond the data is no barrier for other draws."""
        splines = self.splines(coefficients)
        return partial(self.geometry.field, splines._replace(theta=0 * splines.theta))

    def whiten(self, objective: laplace.Objective, previous: Whitening | None) -> Whitening:
        start = np.zeros(self.size) if previous is None else mode(previous)
        if isinstance(self.prior, Published):
            return laplace.affine(objective, start, least=1e-4)
        spectrum = self.prior.spectrum
        if self.fixed_hyper is not None:
            return laplace.hierarchical(objective, start, spectrum, self.fixed_hyper, learn=False)
        if not isinstance(previous, Hierarchical):
            # The first grid cannot yet resolve a wiggly volatility, so the first pass keeps it smooth.
            return laplace.hierarchical(objective, start, spectrum, STARTS[0], learn=False)
        return laplace.hierarchical(objective, start, spectrum, np.vstack([previous.hyper_mean, STARTS[1]]))

    def blank_whitening(self) -> Hierarchical | None:
        """A whitening with the shapes that `whiten` will give, to compile with. None under the paper's prior."""
        if not isinstance(self.prior, Automatic):
            return None
        spectrum = self.prior.spectrum
        size = self.size
        return Hierarchical(spectrum, np.eye(size), np.zeros(size), spectrum.centre, np.diag(spectrum.spread))

    @property
    def variables(self) -> Variables:
        is_automatic = isinstance(self.prior, Automatic)
        variables = _SplineVariables(self.size * is_automatic, is_automatic and self.fixed_hyper is None)
        return Variables(
            variables, {"theta": ("potential_basis",), "xi": ("lamperti_basis",), "modes": ("mode",)}
        )
