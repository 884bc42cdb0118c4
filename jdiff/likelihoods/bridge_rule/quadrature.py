"""The transition density of an equation that changes with time, or from step to step.

No table serves two such steps, so each has a small grid of its own. Join the step's ends by a straight line, and let
`B` be the path's distance from that line, in units of the noise at that state and time. With the step's length as the
unit of time, `dB = a(B, s) ds + dW`, and `B` goes from zero to zero. By Girsanov's theorem,

    p(end | start) = E exp(-int_0^1 g(bridge_s, s) ds) / (noise at the end * sqrt(2 pi dt)),
    g = (a^2 + da/dB) / 2 + int_0^B da/ds dB,

where the mean is over a Brownian bridge. The step is cut into substeps, and each takes Chin's (1997) splitting of
order four, which is Simpson's rule with a correction in the middle. The equation is read at every time of that rule,
so whatever changes within a step is integrated over it. Derivatives and integrals of `a` come from its values at the
nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics.arrays import Array
from jdiff.sde.support import Support

_STENCIL = (5, 9)
"""The fewest and the most nodes in the polynomials that give derivatives and integrals. Five keep the rule's order of
four. Wide polynomials through even nodes oscillate near their ends."""
_MOST_AT_ONCE = 45
"""Values in a step, up to which one Kronecker product takes both its times and its nodes. That covers the first three
rules. Its work grows as the square of this number, so larger rules take two products."""
_MOST_EXPONENT = 30.0
"""A cap on the log-weight of a node, relative to the line. Its square still fits in single precision."""
_STIFFEST = 2.0
"""The most relaxation times in one substep that a rule can follow. Beyond it the density is penalised."""
_STRONGEST = 5.0
"""The most by which the drift at a node differs from that on the line, in standard deviations a substep. Hardly any
path gets to such a node, but near a boundary its drift would swamp the derivatives at its neighbours."""
_MOST_STAGES = 4
"""Runge-Kutta steps from the line to a node. Rules with more substeps reach further, but each step costs four more
values of the noise at every node."""


class Motion(NamedTuple):
    """`dX = drift(X) dt + noise(X) dW` at the times of a rule in each of some steps.

    Both map states `(time, node, step)` to values that broadcast to that shape.
    """

    drift: Callable[[Array], Array]
    noise: Callable[[Array], Array]

    @classmethod
    def in_free_coordinate(
        cls,
        drift: Callable[[Array], Array],
        volatility: Callable[[Array], Array],
        support: Support,
        span: Array,
    ) -> "Motion":
        """From such functions of the state, for steps whose free coordinate has the range `span`."""

        def noise(v: Array) -> Array:
            # mypy cannot follow `abs` through a union of array types.
            return cast(Array, abs(volatility(v)))

        if support == Support():
            return cls(drift, noise)

        def state(u: Array) -> Array:
            # Far beyond the steps the equation stays as it is, since it may blow up at an end. The margin is the
            # range of the steps, and two units more in case that is narrow.
            margin = span[1] - span[0] + 2
            return support.state(jnp.clip(u, span[0] - margin, span[1] + margin))

        def free_drift(u: Array) -> Array:
            # Ito's formula.
            v = state(u)
            return drift(v) * support.stretch(v) + volatility(v) ** 2 * support.bend(v) / 2

        return cls(free_drift, lambda u: noise(state(u)) * support.stretch(state(u)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rule:
    """How finely one step is resolved: into so many substeps of time, with so many nodes across the line."""

    substeps: int
    nodes: int

    @property
    def fractions(self) -> np.ndarray:
        """The times at which the equation is needed, as shares of the step."""
        return np.linspace(0.0, 1.0, 2 * self.substeps + 1)

    @property
    def size(self) -> int:
        """How many values of the drift one step takes."""
        return (2 * self.substeps + 1) * self.nodes


RULES = (Rule(1, 3), Rule(1, 5), *(Rule(2**k, n) for k, n in enumerate((9, 13, 19, 29, 43, 63, 93), 1)))
"""From coarse to fine. With several substeps, the nodes reach at least four of the bridge's standard deviations."""


def finer(index: np.ndarray | int) -> np.ndarray:
    """The index in `RULES` of the rule that the one at `index` is checked against. It has more substeps."""
    return np.maximum(index + 1, 2)


def rule_within(size: int, is_reference: bool) -> Rule:
    """The finest rule that takes at most so many values of the drift, or what that is checked against."""
    index = max((i for i, rule in enumerate(RULES[:-1]) if rule.size <= size), default=0)
    return RULES[finer(index) if is_reference else index]


class _Weights(NamedTuple):
    offsets: np.ndarray
    """`B` at each node."""
    across: np.ndarray
    """Takes values at the nodes to their derivative in `B`."""
    outward: np.ndarray
    """Takes them to their integral from the line."""
    along: np.ndarray
    """Takes values at the rule's times to their derivative in `s`."""
    simpson: np.ndarray
    first: np.ndarray
    """The weight of each node at the first time after the start."""
    moves: np.ndarray
    """From the nodes at one time to those at the next."""
    last: np.ndarray
    """From the nodes to the end. It makes the mean of a constant exact."""


def _local(
    points: np.ndarray, near: float, measure: Callable[[np.polynomial.Polynomial], float]
) -> np.ndarray:
    """The weights on values at `points` that give a linear `measure` of the polynomial through those nearest."""
    # A wide polynomial is only better where it has as many points on either side.
    count = np.clip(2 * min(np.sum(points < near), np.sum(points > near)) + 1, *_STENCIL)
    chosen = np.argsort(abs(points - near), kind="stable")[:count]
    weights = np.zeros(len(points))
    for own, unit in zip(chosen, np.eye(len(chosen)), strict=True):
        weights[own] = measure(np.polynomial.Polynomial.fit(points[chosen], unit, len(chosen) - 1))
    return weights


def _derivative(points: np.ndarray) -> np.ndarray:
    def row(x: float) -> np.ndarray:
        return _local(points, x, lambda f: f.deriv()(x))

    return np.array([row(x) for x in points])


def _integral_from_middle(points: np.ndarray) -> np.ndarray:
    def cell(low: float, high: float) -> np.ndarray:
        return _local(points, min(low, high, key=abs), lambda f: f.integ()(high) - f.integ()(low))

    running = np.cumsum([0 * points, *map(cell, points[:-1], points[1:])], axis=0)
    return running - running[len(points) // 2]


@cache
def _weights(rule: Rule) -> _Weights:
    count = len(rule.fractions)
    if rule.substeps == 1:
        roots, first = np.polynomial.hermite_e.hermegauss(rule.nodes)
        offsets = roots / 2
        if rule.nodes == 3:
            # A slope across three nodes takes in some of the third derivative. At this width that is as much as the
            # bridge averages over the whole step.
            offsets = np.array([-1.0, 0.0, 1.0]) / np.sqrt(2)
            first = np.array([0.25, 0.5, 0.25])
        moves = np.eye(rule.nodes)
        last = np.ones(rule.nodes)
    else:
        # The nodes are one standard deviation of a move apart, at which a sum is close to the integral.
        index = np.arange(rule.nodes) - rule.nodes // 2
        offsets = index / np.sqrt(count - 1)
        moves = np.exp(-((index - index[:, None]) ** 2) / 2) / np.sqrt(2 * np.pi)
        first = last = moves[rule.nodes // 2]
    simpson = np.where(np.arange(count) % 2, 4.0, 2.0)
    simpson[[0, -1]] = 1.0
    return _Weights(
        offsets,
        _derivative(offsets),
        _integral_from_middle(offsets),
        _derivative(rule.fractions),
        simpson / simpson.sum(),
        first,
        moves,
        last / (first @ np.linalg.matrix_power(moves, count - 3) @ last),
    )


def _apply(over_times: np.ndarray, over_nodes: np.ndarray, values: Array) -> Array:
    """The product of two matrices with the first two axes of `values`.

    Whatever is linear goes this way, even picking a row: XLA's transposes, sums and paddings are far slower.
    """
    if over_times.shape[1] * over_nodes.shape[1] > _MOST_AT_ONCE:
        return over_nodes.astype(values.dtype) @ jnp.tensordot(over_times.astype(values.dtype), values, 1)
    both = np.kron(over_times, over_nodes).astype(values.dtype)
    return (both @ values.reshape(both.shape[1], -1)).reshape(len(over_times), len(over_nodes), -1)


def _away_from(line: Array, noise: Callable[[Array], Array], distance: Array, stages: int) -> Array:
    """How far from the `line` it is to `distance` in units of the noise, by the classical Runge-Kutta rule."""
    h = distance / stages

    def stage(away: Array, _: None) -> tuple[Array, None]:
        x = line + away
        first = noise(x)
        second = noise(x + h * first / 2)
        third = noise(x + h * second / 2)
        return away + h * (first + 2 * (second + third) + noise(x + h * third)) / 6, None

    start: Array = jnp.zeros_like(line + h)
    # A noise without an axis of nodes does not depend on the state.
    if jnp.shape(constant := noise(line + start))[1:2] != start.shape[1:2]:
        return start + constant * distance
    return stage(start, None)[0] if stages == 1 else lax.scan(stage, start, length=stages)[0]


def log_densities(rule: Rule, motion: Motion, start: Array, end: Array, dt: Array) -> Array:
    """The log-density of each `end` given its `start`, in the coordinate of `motion`. Each is `(step,)`."""
    weights = _weights(rule)
    times = np.eye(len(rule.fractions))
    root = jnp.sqrt(dt)
    line = start + rule.fractions[:, None, None] * (end - start)
    away = _away_from(line, motion.noise, weights.offsets[:, None] * root, min(rule.substeps, _MOST_STAGES))
    noise = motion.noise(line + away) * jnp.ones((len(times), 1, len(start)), away.dtype)
    speed = end - start + _apply(weights.along, np.eye(rule.nodes), away)
    a = (motion.drift(line + away) * dt - speed) / (noise * root)
    if noise.shape[1] > 1:
        a -= _apply(times, weights.across, jnp.log(noise)) / 2
    last_noise = _apply(times[-1:], _middle(noise.shape[1]), noise)[0, 0]
    # Where the rule fails it can overstate the density without bound, which would attract a sampler. Reflecting
    # the excess over a ceiling repels it instead. The ceiling rises with the relaxation that the rule can follow.
    ceiling = 1.5 + np.log(rule.substeps) / 2
    return ceiling - abs(ceiling - _log_survival(rule, a)) - jnp.log(last_noise * root * np.sqrt(2 * np.pi))


def _middle(count: int) -> np.ndarray:
    """The matrix that picks the node on the line."""
    return np.eye(count)[count // 2, None]


def _log_survival(rule: Rule, a: Array) -> Array:
    """The logarithm of the mean of `exp(-int g ds)` over the bridge, from `a` at each time and node."""
    weights = _weights(rule)
    times = np.eye(len(rule.fractions))
    inner = times[1:-1]
    nodes = np.eye(rule.nodes)
    middle = _middle(rule.nodes)
    on_line = _apply(times, middle, a)
    if rule.substeps > 1:
        limit = _STRONGEST * rule.substeps**0.5
        a = on_line + jnp.clip(a - on_line, -limit, limit)

    # On the line, the last term of g is zero. That is where the bridge is at either end.
    slope_on_line = _apply(times, middle @ weights.across, a)
    at_ends = weights.simpson * (1 - inner.sum(0))
    total = -_apply(at_ends[None], np.eye(1), on_line**2 + slope_on_line) / 2
    # A drift too stiff for the rule would gain density by error, so it loses some instead. A finer rule takes less
    # away, so the check of accuracy sees it if a posterior presses on this limit.
    excess = jnp.maximum(cast(Array, abs(slope_on_line)) / rule.substeps - _STIFFEST, 0.0)
    total -= _apply(weights.simpson[None], np.eye(1), excess**2) * rule.substeps / 2

    drift = _apply(inner, nodes, a)
    slope = _apply(inner, weights.across, a)
    g = (drift**2 + slope) / 2 + _apply(inner @ weights.along, weights.outward, a)
    # Chin's correction at the middle of each substep is the square of dg/dB.
    g_slope = drift * slope + _apply(inner, weights.across @ weights.across / 2, a)
    g_slope += _apply(inner @ weights.along, nodes, a)
    is_midway = np.arange(len(inner))[:, None, None] % 2 == 0
    killing = weights.simpson[1:-1, None, None] * (g + is_midway * (g_slope / rule.substeps) ** 2 / 48)
    return total[0, 0] + _through_nodes(weights, killing)


def _through_nodes(weights: _Weights, killing: Array) -> Array:
    """The logarithm of the mean of `exp(-killing)`, summed over the inner times, for a bridge on the nodes."""
    # Measuring it from its value on the line keeps the exponentials in range.
    on_line = lax.stop_gradient(killing[:, killing.shape[1] // 2])
    factors = jnp.exp(jnp.clip(on_line[:, None] - killing, -_MOST_EXPONENT, _MOST_EXPONENT))
    moves, last, ones = (
        a.astype(killing.dtype) for a in (weights.moves, weights.last, np.ones(len(weights.last)))
    )

    def advance(mass: Array, factor: Array) -> tuple[Array, Array]:
        moved = moves @ mass * factor
        size = lax.stop_gradient(ones @ moved)
        return moved / size, jnp.log(size)

    if len(factors) == 1:
        return jnp.log(weights.first.astype(killing.dtype) * last @ factors[0]) - on_line[0]
    mass, logs = lax.scan(advance, weights.first.astype(killing.dtype)[:, None] * factors[0], factors[1:])
    return jnp.log(last @ mass) + logs.sum(0) - on_line.sum(0)
