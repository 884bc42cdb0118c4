"""Series of a parametric diffusion with several dimensions, or with terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jdiff.data.circumstances import Circumstances
from jdiff.data.clock import Clock
from jdiff.data.observations import Observations
from jdiff.diffusion.equation import TIME
from jdiff.diffusion.simulation.splitting import State
from jdiff.diffusion.system import Extent, Structure
from jdiff.models.parametric.model import ParametricDiffusion
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.effects.simulation import Simulator
from jdiff.posterior.filtered.measurement import Filtered
from jdiff.posterior.parametric.varying import Formula
from jdiff.posterior.variation import Dependence
from jdiff.posterior.vector.formula import VectorFormula
from jdiff.terms import Rounding, lists
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import RoughTerm

_LEAST_ROWS = 60
"""Over the whole time. Near its start an equation may look far tamer than it is."""
_WIDE = 20.0
"""A span of the free coordinate within which the equation holds wherever a path may go."""


def paths(
    model: ParametricDiffusion,
    p: Mapping[str, Any],
    own: Mapping[str, float],
    start: np.ndarray,
    axis: Observations,
    inputs: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """What is read at each time of `axis` but the first: `(path, step)`, with any components last.

    `own` holds the terms' parameters, and `p` the equation's. Forces and the factor start from their long-run laws.
    """
    equation = model.equation
    support = equation.support
    count = len(start)
    measurement = Filtered(() if model.is_vector else lists.rough(model.terms), None)
    if model.is_vector:
        structure = Structure(tuple(range(equation.dimension)))
        formula: Any = VectorFormula(equation, (), (), dict(p), np.zeros(equation.dimension))
        extent = Extent(start.mean(0), np.maximum(abs(start).max(0), 1.0))
    else:
        structure = measurement.structure
        formula = Formula(equation, (), (), dict(p), np.zeros(()), np.clip(support.resolved(), -_WIDE, _WIDE))
        centre = np.median(start, keepdims=True)
        extent = Extent(support.free(centre), np.ones(1), support.stretch(centre)[0])
        forces = rng.standard_normal(
            (count, sum(len(one.noise) for one in lists.process(model.terms, own).forces))
        )
        start = np.column_stack([support.free(start), forces, np.zeros((count, int(structure.averages)))])
    times = axis.times
    simulator = Simulator(
        structure,
        measurement.terms,
        extent,
        VaryingEquation.of(formula, ()),
        Dependence((), tuple(inputs), Clock()),
        1.5 * min(np.median(np.diff(times)), np.ptp(times) / _LEAST_ROWS),
        measurement.window(axis),
        support=support,
    )
    moments = Circumstances(times, {name: column for name, column in inputs.items() if name != TIME})
    draws = {name: np.full(count, value) for name, value in own.items()}
    states = simulator.paths(draws, State(start, rng.standard_normal(count)), moments, rng).x
    return states.swapaxes(1, 2) if model.is_vector else support.state(states[:, -structure.averages])


def readings(
    terms: Sequence[RoughTerm], own: Mapping[str, float], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What would be read of `states`. Outliers lie around their median."""
    if (outliers := lists.process(terms, own).outliers) is not None:
        wild = np.median(states) + outliers.spread * rng.standard_cauchy(states.shape)
        states = np.where(rng.random(states.shape) < outliers.share, wild, states)
    step = next((term.step for term in terms if isinstance(term, Rounding)), None)
    return states if step is None else RoundingGrid(step).rounded(states)
