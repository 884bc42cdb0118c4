"""The Euler likelihood, which treats each step as Gaussian. It is biased, and kept for comparison."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdiff.likelihoods.protocol import Uniform
from jdiff.likelihoods.resolution import Resolution
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.lagrange import stencil
from jdiff.sde.equation import EquationAtPoints


class EulerLattice(NamedTuple):
    """The sums of `1`, `dv^2 / dt`, `dv` and `dt` over the steps that start near each node."""

    points: Array
    moments: Array
    constant: Array

    def log_likelihood(self, equation: EquationAtPoints) -> Array:
        """The summed log-densities of the state itself, whatever the coordinate of the nodes."""
        return log_likelihood(self, equation.drift(), equation.volatility())


def build(transitions: Transitions, increments: np.ndarray, size: int) -> EulerLattice:
    """`transitions` are in the coordinate of the nodes, and `increments` in the units of the state."""
    nodes = np.linspace(*transitions.extent, size)
    moments = np.zeros((4, size))
    for part, steps in zip(transitions.chunks(), transitions._replace(end=increments).chunks(), strict=True):
        indices, weights = stencil(nodes, part.start)
        factors: list[np.ndarray | float] = [1.0, steps.end**2 / part.dt, steps.end, part.dt]
        for row, factor in zip(moments, factors, strict=True):
            row += np.bincount(indices.ravel(), (weights * factor).ravel(), size)
    return EulerLattice(nodes, moments, -np.log(2 * np.pi * transitions.dt).sum() / 2)


def density(transitions: Transitions, state: Callable[[np.ndarray], np.ndarray], fineness: int) -> Uniform:
    """Euler's scheme for the `state` at each coordinate, on `fineness` times the nodes of a lattice."""

    def prepare(_: object, resolution: Resolution) -> EulerLattice:
        increments = state(transitions.end) - state(transitions.start)
        return build(transitions, increments, fineness * resolution.nodes)

    return Uniform(prepare)


def log_likelihood(lattice: EulerLattice, drift: Array, volatility: Array) -> Array:
    """`sum log N(dv; drift dt, volatility^2 dt)`, given both functions at the nodes."""
    count, square, change, time = lattice.moments
    misfit = (square - 2 * drift * change + drift**2 * time) / volatility**2
    xp = namespace(volatility)
    return lattice.constant - (count * xp.log(xp.abs(volatility)) + misfit / 2).sum()
