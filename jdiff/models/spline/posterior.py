"""The spline diffusion's log-density, and the host's work around it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jdiff.diffusion import euler, lattice
from jdiff.diffusion.grid import Field
from jdiff.diffusion.lattice import Resolution, Transitions
from jdiff.kernels import laplace
from jdiff.kernels.whitening import Point
from jdiff.models.augmented.pieces import View
from jdiff.models.marginal import Whitening, mode
from jdiff.models.protocol import Naming
from jdiff.models.spline import automatic
from jdiff.models.spline.automatic import Automatic
from jdiff.models.spline.bounds import unit_diffusion
from jdiff.models.spline.geometry import Design, Geometry, Potential, Splines
from jdiff.models.spline.published import Published
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.splines import evaluate


class Arrays(NamedTuple):
    prior: Automatic | Published
    potential: Potential
    likelihood: Any
    design: Design
    """At the points where `likelihood` needs the diffusion."""


def log_likelihood(arrays: Arrays, coefficients: Splines) -> Array:
    likelihood, design = arrays.likelihood, arrays.design
    if isinstance(likelihood, euler.EulerLattice):
        drift = design.drift(arrays.potential, coefficients)
        return euler.log_likelihood(likelihood, drift, design.volatility(coefficients.xi))
    return lattice.log_likelihood(likelihood, design.field(arrays.potential, coefficients))


@dataclass(frozen=True)
class SplineDensity:
    takes_numpy = True

    def __call__(self, arrays: Arrays, coefficients: Array) -> Array:
        splines = arrays.prior.splines(arrays.potential, coefficients)
        return log_likelihood(arrays, splines) + arrays.prior.log_prior(coefficients)

    def diffusion(self, arrays: Arrays, coefficients: Array) -> tuple[Field, Array]:
        """The field at the grid's points, and the log-prior."""
        splines = arrays.prior.splines(arrays.potential, coefficients)
        return arrays.design.field(arrays.potential, splines), arrays.prior.log_prior(coefficients)

    def record(self, arrays: Arrays, point: Point) -> dict[str, Array]:
        return {**arrays.prior.splines(arrays.potential, point.coefficients)._asdict(), "hyper": point.hyper}

    def lamperti(self, arrays: Arrays, observed: tuple[Array, Array], coefficients: Array) -> View:
        """`observed` is the basis of `eta`, and of its slope, at the observations."""
        splines = arrays.prior.splines(arrays.potential, coefficients)
        x, slope = (jnp.exp(splines.xi) @ basis for basis in observed)
        diffusion = unit_diffusion(arrays.potential, splines, even=isinstance(arrays.prior, Automatic))
        return View(x, jnp.log(slope), diffusion, arrays.prior.log_prior(coefficients))


@dataclass(frozen=True, eq=False)
class SplineFamily:
    """A spline diffusion for `transitions`, which are in the warped coordinate."""

    geometry: Geometry
    prior: Automatic | Published
    transitions: Transitions
    euler: bool = False
    fixed_hyper: np.ndarray | None = None
    spare: int = 0
    """How many further coefficients, with priors of their own, follow the splines'."""
    density = SplineDensity()

    @property
    def size(self) -> int:
        if isinstance(self.prior, Published):
            return self.geometry.potential.basis.size + self.geometry.lamperti_basis.size
        return len(automatic.spectrum().mode)

    def splines(self, coefficients: np.ndarray) -> Splines:
        return self.prior.splines(self.geometry.potential, coefficients)

    def arrays(self, resolution: Resolution, pilot: np.ndarray | None, build: Any = lattice.build) -> Arrays:
        warp = self.geometry.warp
        likelihood: Any
        if self.euler:
            increments = warp.inverse(self.transitions.end) - warp.inverse(self.transitions.start)
            likelihood = euler.build(self.transitions, increments, 3 * resolution.nodes)
            points = likelihood.nodes
        else:
            # A short series has seen less of its range, so its paths go further beyond it.
            widest = resolution.widest * np.clip((1000 / len(self.transitions.dt)) ** 0.25, 1.0, 2.5)
            likelihood = build(
                self.transitions, partial(self._driftless, pilot), resolution._replace(widest=widest)
            )
            points = likelihood.grid.points
        return Arrays(self.prior, self.geometry.potential, likelihood, self.geometry.design(points))

    def _driftless(self, pilot: np.ndarray | None, w: np.ndarray) -> Field:
        """The pilot's volatility alone. A wall in its drift beyond the data is no wall for other draws."""
        basis = self.geometry.lamperti_basis
        weights = np.exp(self.splines(np.zeros(self.size) if pilot is None else pilot).xi)
        slope = evaluate(basis.breaks, basis.combine(weights), w.ravel(), (1,))[0].reshape(w.shape)
        return Field(slope, np.zeros(w.shape), np.zeros(w.shape))

    def whiten(self, objective: laplace.Objective, previous: Any) -> Whitening:
        start = np.zeros(self.size + self.spare) if previous is None else mode(previous)
        if isinstance(self.prior, Published):
            return laplace.affine(objective, start, least=1e-4)
        spectrum = automatic.spectrum(self.spare)
        if self.fixed_hyper is not None:
            return laplace.hierarchical(objective, start, spectrum, self.fixed_hyper, learn=False)
        if previous is None:
            # The first grid cannot yet resolve a rough volatility, so the first pass keeps it smooth.
            return laplace.hierarchical(objective, start, spectrum, automatic.STARTS[0], learn=False)
        return laplace.hierarchical(
            objective, start, spectrum, np.vstack([previous.hyper_mean, automatic.STARTS[1]])
        )

    @property
    def posterior(self) -> Naming:
        learned = isinstance(self.prior, Automatic) and self.fixed_hyper is None

        def variables(values: dict[str, Array]) -> dict[str, Array]:
            scales = namespace(values["hyper"]).exp(values["hyper"])
            hyper = {name: scales[..., i] for i, name in enumerate(automatic.HYPER_NAMES) if learned}
            return {"theta": values["theta"], "xi": values["xi"], **hyper}

        return Naming(variables, {"theta": ("potential_basis",), "xi": ("lamperti_basis",)})
