"""The log-likelihood of a series on grids that are laid anew for each diffusion, all under `jit`.

`fit` knows its data, and roughly its diffusion, beforehand, so it lays a grid once on the host. A user's own model
offers neither: its parameters, and often its data, are traced. So here each call lays a grid on a `FineTable`, and
reads every step from it as `pointwise` does. If the drift changes too quickly for one grid, further ones take over
further stretches of the data's range.

The loops run for as long as the diffusion needs, which JAX cannot differentiate in reverse. The gradient is therefore
taken inside them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jdiff.likelihoods.lattice import grid as grids
from jdiff.likelihoods.lattice import pointwise
from jdiff.likelihoods.lattice.fine_table import FineTable
from jdiff.likelihoods.lattice.ladder import SHORT, log_powers
from jdiff.numerics.arrays import Array, PyTree, smallest_probability
from jdiff.numerics.lagrange import cubic
from jdiff.runtime.compiling import called_once
from jdiff.sde.field import Field

_DOUBLINGS = 12
"""Of time, from the foot of the ladder to its top. A step of under a thousandth of the longest takes the series."""
_STIFFEST = 0.05
"""A grid resolves the drift where its squared spacing times `|alpha'|` is under this. The short step's series
is in about that product, so its fourth power is then negligible."""
_MOST_STRETCHES = 8
"""That the range of the data is cut into. Each costs a grid, so this bounds the work of a gradient."""


class Fineness(NamedTuple):
    """How finely the likelihood is computed. The fields are those of `Resolution`.

    With one rung, steps of each length get a grid of their own. That is quickest if there are few lengths.
    """

    nodes: int
    reach: float = 3.0
    rungs: int = 2

    def finer(self) -> "Fineness":
        """A reference to measure the error against."""
        return Fineness(round(1.6 * self.nodes), self.reach + 0.6, self.rungs + (self.rungs > 1))


class _Request(NamedTuple):
    """What is to be computed."""

    fineness: Fineness
    varied: tuple[str, ...] = ()
    """The fields of the `FineTable` in which a gradient is wanted."""
    has_fixed_loops: bool = False
    """Whether every loop runs to its greatest length."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(fineness: Fineness, fine: FineTable, counts: Array) -> Array:
    """The summed log transition densities of the steps that `counts` marks, in the table's coordinate."""
    return called_once(_evaluate, _Request(fineness), fine, counts)[0]


@partial(log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(
    fineness: Fineness, primals: tuple[FineTable, Array], tangents: tuple[FineTable, Array]
) -> tuple[Array, Array]:
    def is_perturbed(tangent: object) -> bool:
        return not isinstance(tangent, SymbolicZero)

    changes = tangents[0]._asdict()
    varied = tuple(
        name for name, change in changes.items() if any(map(is_perturbed, jax.tree.leaves(change)))
    )
    value, gradient = _value_and_gradient(_Request(fineness, varied), *primals)
    pairs = zip(
        jax.tree.leaves(gradient), jax.tree.leaves({name: changes[name] for name in varied}), strict=True
    )
    change = sum(jnp.vdot(slope, tangent) for slope, tangent in pairs if is_perturbed(tangent))
    return value, jnp.asarray(change, value.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_gradient(request: _Request, fine: FineTable, counts: Array) -> tuple[Array, PyTree]:
    return called_once(_evaluate, request, fine, counts)


@_value_and_gradient.defjvp
def _second_derivatives(
    request: _Request, primals: tuple[FineTable, Array], tangents: tuple[FineTable, Array]
) -> tuple[PyTree, PyTree]:
    """These are rarely wanted, so they take a slower way, which JAX can differentiate in any manner."""
    fine, counts = primals
    slow = _Request(request.fineness._replace(rungs=max(request.fineness.rungs, 2)), FineTable._fields, True)
    evaluate = partial(called_once, _evaluate, slow)
    value, gradient = jax.jvp(lambda varied: evaluate(varied, counts), (fine,), tangents[:1])[1]
    return _value_and_gradient(request, *primals), (value, {name: gradient[name] for name in request.varied})


class _Readings(NamedTuple):
    """What a grid needs, of the diffusion and of the series."""

    columns: Array
    """At each point of the fine table: `x`, `A` and the three parts of the `Field`. `(point, 5)`."""
    at_readings: Array
    """`x`, `A` and the slope: `(3, reading)`."""
    shifts: Array | None
    """Zero, with the gradient by which the readings themselves move along the Lamperti axis."""
    dt: Array | None
    """These two are None unless a gradient is wanted in them."""


def _interpolate(table: Array, places: Array) -> Array:
    """The columns of `table` at fractional row numbers: `(column, place)`."""
    first, weights = cubic(places, len(table))
    return jnp.tensordot(
        jnp.ones(4), table[first + np.arange(4)[:, None]] * jnp.stack(weights)[..., None], 1
    ).T


def _read(fine: FineTable, varied: dict[str, PyTree]) -> _Readings:
    field, places, _ = fine._replace(**varied)
    integrands = jnp.stack([field.slope, field.slope * field.drift], axis=1)
    # Each cell's integral is that of the cubic through four points. The end cells lie far from the data.
    padded = jnp.pad(integrands, ((1, 1), (0, 0)), "edge")
    cells = (13 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 24
    integrals = jnp.cumsum(jnp.pad(cells, ((1, 0), (0, 0))), axis=0)
    table = jnp.column_stack([integrals, *field])
    at_readings = _interpolate(table[:, :3], places)
    shifts = lax.stop_gradient(at_readings[2]) * (places - fine.places) if "places" in varied else None
    return _Readings(table, at_readings, shifts, varied.get("dt"))


class _Progress(NamedTuple):
    waiting: Array
    """Which steps have not been given a grid yet."""
    value: Array
    gradient: _Readings | None


def _evaluate(request: _Request, fine: FineTable, counts: Array) -> tuple[Array, PyTree]:
    """The log-likelihood, and its gradient in those fields of `fine` that the `request` names."""
    fineness, names, has_fixed_loops = request
    varied = {name: getattr(fine, name) for name in names}
    readings, pull_back = jax.vjp(partial(_read, lax.stop_gradient(fine)), varied)
    fixed = lax.stop_gradient(readings._replace(dt=fine.dt))

    def next_grid(progress: _Progress) -> _Progress:
        foot, head, taken = _next_stretch(fineness, fixed, progress.waiting)

        def on_grid(varied: _Readings) -> Array:
            return jnp.sum(_on_one_grid(request, fixed, foot, head, taken, varied), where=taken)

        more = jax.value_and_grad(on_grid)(readings) if names else (on_grid(readings), None)
        totals = jax.tree.map(jnp.add, (progress.value, progress.gradient), more)
        return _Progress(progress.waiting & ~taken, *totals)

    nothing = jnp.zeros((), fixed.columns.dtype)
    start = _Progress(counts, nothing, jax.tree.map(jnp.zeros_like, readings) if names else None)
    if has_fixed_loops:
        last = lax.fori_loop(
            0, _MOST_STRETCHES + 1, lambda _, p: lax.cond(p.waiting.any(), next_grid, lambda p: p, p), start
        )
    else:
        last = lax.while_loop(lambda progress: progress.waiting.any(), next_grid, start)
    return last.value, pull_back(last.gradient)[0] if names else {}


def log_densities(fineness: Fineness, table: FineTable, counts: Array) -> Array:
    """That of each step, on one grid for all that `counts` marks. JAX can differentiate it in any manner."""
    readings = _read(lax.stop_gradient(table), table._asdict())
    fixed = lax.stop_gradient(readings)
    axis = fixed.columns[:, 0]
    return _on_one_grid(_Request(fineness, has_fixed_loops=True), fixed, axis[0], axis[-1], counts, readings)


def _next_stretch(fineness: Fineness, fixed: _Readings, waiting: Array) -> tuple[Array, Array, Array]:
    """The ends of a grid on the Lamperti axis, and its steps: the lowest that wait, and as many more as it resolves.

    The comparisons are written so that a NaN takes all steps, and ends the loop.
    """
    axis, _, _, drift, killing = fixed.columns.T
    x = fixed.at_readings[0]
    dt = jnp.asarray(fixed.dt)
    lower = jnp.minimum(x[:-1], x[1:])
    longest = jnp.max(dt, where=waiting, initial=0.0)
    if fineness.rungs == 1:
        waiting = waiting & ~(dt < (1 - 1e-5) * longest)
    low = x.min()
    high = x.max()
    tabulated_margin = jnp.maximum(low - axis[0], axis[-1] - high) / jnp.sqrt(dt.max())
    margin = jnp.maximum(jnp.maximum(tabulated_margin, fineness.reach) * jnp.sqrt(longest), (high - low) / 20)

    first = jnp.min(lower, where=waiting, initial=jnp.inf)
    foot = jnp.maximum(first - margin, axis[0])
    # The grid stops where it would be too coarse for the drift there, or for that at some lower point.
    longest_grid = fineness.nodes * jnp.sqrt(_STIFFEST / abs(2 * killing - drift**2))
    allowed = jnp.where(foot + longest_grid < axis[-1], foot + longest_grid - margin, jnp.inf)
    last = jnp.min(jnp.maximum(axis, allowed), where=axis >= first, initial=jnp.inf)
    # A stretch that is shorter than its margins would be no finer.
    last = jnp.maximum(last, first + jnp.maximum(margin, (high - low) / _MOST_STRETCHES))
    taken = waiting & ~(lower > last)
    top = jnp.max(jnp.maximum(x[:-1], x[1:]), where=taken, initial=-jnp.inf)
    return foot, jnp.minimum(top + margin, axis[-1]), taken


def _on_one_grid(
    request: _Request, fixed: _Readings, foot: Array, head: Array, taken: Array, readings: _Readings
) -> Array:
    """Each step's log-density. It holds for those that are `taken`, on a grid from `foot` to `head` of `fixed`."""
    nodes = request.fineness.nodes
    axis = fixed.columns[:, 0]
    dt = fixed.dt if readings.dt is None else readings.dt
    assert dt is not None
    spacing = (head - foot) / nodes
    # Coefficients blow up at a boundary, so the outer nodes keep half a spacing from the ends.
    points = foot + spacing * (1 + jnp.arange(2 * nodes - 1)) / 2
    cell = jnp.searchsorted(axis[1:-1], points)
    on_grid = _interpolate(readings.columns, cell + (points - axis[cell]) / (axis[cell + 1] - axis[cell]))
    # This slope is one, but has the gradient by which the parameters stretch the axis.
    field = Field(on_grid[2] / lax.stop_gradient(on_grid[2]), on_grid[3], on_grid[4])
    table = grids.tabulate(grids.Grid(points, jnp.full(nodes, spacing)), field)

    # Nearer to a boundary than the grid resolves, the density is a multiple of exp(2 A), whatever the start.
    index = (
        fixed.at_readings[0] + (0.0 if readings.shifts is None else readings.shifts) - points[0]
    ) / spacing
    below = index < 1
    above = index > nodes - 2
    x, potential = jnp.where(
        below, on_grid[:2, 2:3], jnp.where(above, on_grid[:2, -3:-2], readings.at_readings[:2])
    )
    last_stretch = 2 * (readings.at_readings[1] - potential)[1:]
    places = pointwise.Places(index.clip(1, nodes - 2), x, potential, readings.at_readings[2])
    start, end = places.steps()

    # A jump whose probability would underflow is nearly a straight line, which the short-step series describes.
    drift = lax.stop_gradient(field.drift[::2])[start.index.astype(int)]
    innovation = jnp.minimum(jnp.abs(end.x - start.x), jnp.abs(end.x - start.x - drift * dt))
    is_far = (innovation + 4 * spacing) ** 2 > -np.log(smallest_probability(x)) * dt

    bridges, timing = _bridge_terms(table, spacing, dt, taken, is_far, request)
    each = pointwise.logpdf(pointwise.Tables(None, None, bridges, ()), timing, start, end)
    # For a long step that series can promise too much.
    most = lax.stop_gradient(jnp.log(end.slope / jnp.sqrt(dt))) - innovation**2 / (4 * dt)
    each = jnp.where(is_far & (dt > 6 * spacing**2) & (each > most), most, each)
    return each + last_stretch


def _bridge_terms(
    table: grids.GridTable, spacing: Array, dt: Array, taken: Array, is_far: Array, request: _Request
) -> tuple[Array, pointwise.Timing]:
    """Tables of the bridge term `R`, and how each step blends them.

    The ladder of times has the shortest step on one of its rungs.
    """
    rungs = request.fineness.rungs
    fixed_dt = lax.stop_gradient(dt)
    shortest = jnp.min(fixed_dt, where=taken, initial=jnp.inf)
    longest = jnp.max(fixed_dt, where=taken, initial=0.0)
    least = jnp.maximum(grids.STEP_RATIO * spacing**2, longest / 2 ** (_DOUBLINGS - 2))
    doublings = jnp.floor(jnp.log2(shortest / least))
    base = shortest / 2**doublings
    count = _DOUBLINGS * rungs
    times = base * 2 ** (jnp.arange(count) / rungs)
    lowest = jax.vmap(partial(grids.step_matrix, table))(times[:rungs])
    series = (base * table.terms[0], base**2 * table.terms[1], grids.bounded(base**3 * table.terms[2]))
    ratio = dt / base
    is_short = (ratio < SHORT) | is_far
    ceiling = 1 + jnp.log1p(ratio) / 2

    if rungs == 1:
        level = doublings.astype(int).clip(0, count - 1)
        logs = log_powers(count, lowest, jnp.stack([level, level + 1]))[level]
        own = shortest / base
        bridges = [
            own * (series[0] + own * (series[1] + own * series[2])),
            grids.bridge_terms(table, logs, shortest),
        ]
        which = jnp.where(is_short, 0, 1)[None]
        return jnp.stack(bridges), pointwise.Timing(dt, which, jnp.ones_like(dt)[None], ceiling, is_short)

    first, weights = cubic(rungs * jnp.log2(ratio), count)
    is_long = taken & ~is_short
    levels = [jnp.min(first, where=is_long, initial=count), jnp.max(first + 4, where=is_long, initial=0)]
    if request.has_fixed_loops:
        # The square of this floor's reciprocal is still finite.
        logs = jnp.log(jnp.stack(grids.powers(list(lowest), count)) + smallest_probability(lowest) ** 0.6)
    else:
        logs = log_powers(count, lowest, jnp.stack(levels))
    climbed = grids.bridge_terms(table, logs, times[:, None, None])
    term = jnp.arange(4)[:, None]
    which = jnp.where(is_short, term % 3, 3 + first + term)
    # It is R / t that is interpolated, since that levels off at both ends.
    shares = jnp.stack(weights) * dt / times[first + term]
    shares = jnp.where(is_short, jnp.stack([ratio, ratio**2, ratio**3, 0 * ratio]), shares)
    return jnp.concatenate([jnp.stack(series), climbed]), pointwise.Timing(
        dt, which, shares, ceiling, is_short
    )
