"""The log-posterior of a parametric diffusion, and the `Target` that lays its grids and finds its mode."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdiff.likelihoods.lattice import euler, summed
from jdiff.likelihoods.lattice import grid as grids
from jdiff.likelihoods.lattice.pooled import Lattices, Part, Pooled
from jdiff.likelihoods.protocol import PreparedSteps, TransitionDensity, Uniform
from jdiff.likelihoods.resolution import Resolution
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import stencil
from jdiff.posterior import laplace
from jdiff.posterior.priors import Priors
from jdiff.posterior.sampler import Variables
from jdiff.posterior.whitening import Affine, Point
from jdiff.sde.closed_form import Parameters, each
from jdiff.sde.equation import Equation
from jdiff.sde.equation_draws import Coordinate
from jdiff.sde.exact import UnitDiffusion
from jdiff.sde.field import Field, FieldAt
from jdiff.sde.pieces import LampertiView

_BATCH = 2048
"""The points in one compiled call of the equation. More mean fewer calls, and more padding for a small grid."""
_TABLE = 1024
"""The cells of the even table in which imputation looks up `G`. Their error falls as the square of their width."""
_EULER_FINENESS = 6
"""How many times the nodes of a lattice Euler's likelihood gets. A node there costs only one evaluation."""
_SEARCHES = 4
"""The best starts from which the mode is sought. Each costs a run of Newton's method, and may find a higher mode."""


class ParametricArrays(NamedTuple):
    priors: Priors
    likelihood: PreparedSteps | None
    """None where only the prior is needed, as under effects."""


@dataclass(frozen=True)
class ParametricDensity:
    """The `NamedDensity` of an equation whose parameters have independent priors."""

    equation: Equation

    def __call__(self, arrays: ParametricArrays, coefficients: Array) -> Array:
        p, log_prior = arrays.priors.constrain(coefficients)
        return log_prior + self.log_likelihood(arrays, p)

    def parameters(self, arrays: ParametricArrays, coefficients: Array) -> tuple[dict[str, Array], Array]:
        """The parameters at these unconstrained coefficients, and the log-prior of the coefficients."""
        return arrays.priors.constrain(coefficients)

    def log_likelihood(self, arrays: ParametricArrays, parameters: Parameters) -> Array:
        assert arrays.likelihood is not None
        p = arrays.priors.own(parameters)
        return arrays.likelihood.log_likelihood(self.equation.at(p, arrays.likelihood.points))

    def log_prior(self, arrays: ParametricArrays, parameters: Parameters) -> Array:
        return arrays.priors.log_density(parameters)

    def point(self, arrays: ParametricArrays, parameters: Parameters) -> Point:
        return Point(arrays.priors.unconstrain(parameters))

    def record(self, arrays: ParametricArrays, point: Point) -> dict[str, Array]:
        p = arrays.priors.constrain(point.coefficients)[0]
        return {name: p[name] for name in arrays.priors.named}

    def lamperti(self, arrays: ParametricArrays, observed: Array, coefficients: Array) -> LampertiView:
        """The observations and the diffusion on the Lamperti axis: in closed form, or else from the grid."""
        p, log_prior = arrays.priors.constrain(coefficients)
        equation = self.equation
        log_slope = -jnp.log(abs(each(equation.volatility, p, observed)))
        if equation.lamperti is not None:
            x: Array = each(equation.lamperti.transform, p, observed)
            return LampertiView(x, log_slope, equation.lamperti.at(p), log_prior)
        assert isinstance(arrays.likelihood, Lattices)
        grid = arrays.likelihood.parts[0].grid
        field = equation.lamperti_field(p, grid.points)
        table = grids.tabulate(grid, field)
        x = _interpolate(grid.nodes, table.position, equation.support.free(observed))
        return LampertiView(x, log_slope, _tabulated(table, field.killing[::2]), log_prior)


def _interpolate(nodes: Array, values: Array, at: Array) -> Array:
    indices, weights = stencil(nodes, at)
    return jnp.sum(weights * values[indices], axis=0)


def _tabulated(table: grids.GridTable, killing: Array) -> UnitDiffusion:
    """The unit diffusion, interpolated from the marginal likelihood's grid. It has no bounds, which imputation
    allows.
    """
    first = table.position[0]
    width = (table.position[-1] - table.position[0]) / _TABLE
    fine = _interpolate(table.position, killing, first + width * jnp.arange(_TABLE + 1))

    def look_up(x: Array) -> Array:
        place = jnp.clip((x - first) / width, 0, _TABLE - 1e-6)
        cell = place.astype(int)
        return fine[cell] + (place - cell) * (fine[cell + 1] - fine[cell])

    potential = partial(_interpolate, table.position, table.potential)
    return UnitDiffusion(potential, look_up, lambda low, _: (low - jnp.inf, low + jnp.inf))


@partial(jax.jit, static_argnums=0)
def _field(density: ParametricDensity, priors: Priors, coefficients: Array, u: Array) -> Field:
    return density.equation.lamperti_field(priors.constrain(coefficients)[0], u)


@dataclass(frozen=True, eq=False)
class ParametricTarget:
    """The `Target` of an equation without effects. `transitions` are in the free coordinate of its support."""

    density: ParametricDensity
    priors: Priors
    starts: np.ndarray
    """Candidates for the search of the mode to start from."""
    transitions: Transitions
    euler: bool
    one_grid: bool = False
    """Whether all steps must share a grid, as they must for imputation."""
    known: TransitionDensity | None = None
    """A density in closed form, to be used in place of any grid."""
    widening = 4.0
    """A factor on the grid's margins. Few parameters pin down the drift beyond the data, so it can set them."""

    @property
    def size(self) -> int:
        return len(self.priors.centre)

    @property
    def coordinate(self) -> Coordinate:
        support = self.density.equation.support
        return Coordinate(support.free, support.state)

    def log_constant(self) -> float:
        if self.euler or self.known is not None:
            return 0.0
        support = self.density.equation.support
        return np.log(support.stretch(support.state(self.transitions.end))).sum()

    @property
    def transition(self) -> TransitionDensity:
        if self.known is not None:
            return self.known
        if self.euler:
            return euler.density(self.transitions, self.coordinate.state, _EULER_FINENESS)
        return (
            Uniform(self._on_one_grid)
            if self.one_grid
            else Pooled((Part(self.transitions, 0, self.widening),))
        )

    def _on_one_grid(self, pilot: FieldAt, resolution: Resolution) -> Lattices:
        return Lattices((summed.build(self.transitions, pilot, resolution.widened(self.widening)),))

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> ParametricArrays:
        if pilot is None:
            # Euler's likelihood needs no pilot and has no limits of validity, so it finds the first one.
            transition = replace(self, euler=True).transition
            pilot = self.starts[0]
        return ParametricArrays(self.priors, transition.prepare(self.field(pilot)))

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return partial(self._pilot, coefficients)

    pilot_field = field

    def _pilot(self, coefficients: np.ndarray, u: np.ndarray) -> Field:
        """The diffusion at `u`. It is evaluated in batches of one size, so that it compiles once."""
        batches = np.resize(u, (-(-u.size // _BATCH), _BATCH))
        parts = np.hstack(
            [np.array(_field(self.density, self.priors, coefficients, batch)) for batch in batches]
        )
        return Field(*parts[:, : u.size].reshape(3, *u.shape))

    def whiten(self, objective: laplace.Objective, previous: Affine | None) -> Affine:
        if previous is not None:
            return laplace.affine(objective, np.asarray(previous.mean))
        values = np.nan_to_num([objective(start)[0] for start in self.starts], nan=-np.inf, neginf=-np.inf)
        order = np.argsort(-values)
        modes = [
            laplace.affine(objective, self.starts[i])
            for i in order[:_SEARCHES]
            if i == order[0] or values[i] > -np.inf
        ]
        return max(modes, key=lambda mode: objective(np.asarray(mode.mean))[0])

    @property
    def variables(self) -> Variables:
        return variables_of(self.priors)


def variables_of(priors: Priors) -> Variables:
    """The free parameters, as the posterior's variables."""
    laws = priors.laws
    dims = {name: tuple(f"{name}_dim_{i}" for i in range(len(law.shape()))) for name, law in laws.items()}
    return Variables(_Select(tuple(laws)), dims)


@dataclass(frozen=True)
class _Select:
    names: tuple[str, ...]

    def __call__(self, values: dict[str, Array]) -> dict[str, Array]:
        return {name: values[name] for name in self.names}
