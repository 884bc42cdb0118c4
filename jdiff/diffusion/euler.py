"""The Euler likelihood, which treats each step as Gaussian. It is biased, and kept for comparison."""

from typing import NamedTuple

import numpy as np

from jdiff.diffusion.lattice import Transitions
from jdiff.numerics.arrays import Array, namespace
from jdiff.numerics.lagrange import stencil


class EulerLattice(NamedTuple):
    """The sums of `1`, `dv^2 / dt`, `dv` and `dt` over the steps that start near each node."""

    nodes: Array
    moments: Array
    constant: Array


def build(transitions: Transitions, increments: np.ndarray, size: int) -> EulerLattice:
    """`transitions` are in the coordinate of the nodes, and `increments` in the units of the state."""
    start, end, dt = transitions
    nodes = np.linspace(min(start.min(), end.min()), max(start.max(), end.max()), size)
    moments = np.zeros((4, size))
    for part, steps in zip(transitions.chunks(), transitions._replace(end=increments).chunks(), strict=True):
        indices, weights = stencil(nodes, part.start)
        for row, factor in zip(moments, (1.0, steps.end**2 / part.dt, steps.end, part.dt), strict=True):
            row += np.bincount(indices.ravel(), (weights * factor).ravel(), size)
    return EulerLattice(nodes, moments, -np.log(2 * np.pi * dt).sum() / 2)


def log_likelihood(lattice: EulerLattice, drift: Array, volatility: Array) -> Array:
    """`sum log N(dv; drift dt, volatility^2 dt)`, given both functions at the nodes."""
    count, square, change, time = lattice.moments
    misfit = (square - 2 * drift * change + drift**2 * time) / volatility**2
    return lattice.constant - (count * namespace(volatility).log(abs(volatility)) + misfit / 2).sum()
