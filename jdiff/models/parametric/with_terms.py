"""Series of a parametric diffusion with several dimensions, or with terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jdiff.data.clock import Clock
from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.models.parametric.model import ParametricDiffusion
from jdiff.models.parametric.varying import Formula
from jdiff.models.parametric.vector_formula import VectorFormula
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.effects.simulation import Simulator
from jdiff.posterior.filtered.state_space import StateSpace
from jdiff.posterior.variation import Dependence
from jdiff.sde.equation import TIME
from jdiff.sde.simulation.splitting import State
from jdiff.sde.system import Extent
from jdiff.terms import Rounding, lists
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import LatentTerm

_LEAST_ROWS = 60
"""Over the whole time. Near its start an equation may look far tamer than it is."""
_WIDE = 20.0
"""A span of the free coordinate within which the equation holds wherever a path may go."""


def paths(
    model: ParametricDiffusion,
    p: Mapping[str, Any],
    own: Mapping[str, Any],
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
    columns = tuple(model.observed or range(equation.dimension))
    measurement = StateSpace(lists.latent(model.terms), None, observed=columns if model.is_vector else None)
    structure = measurement.structure
    if model.is_vector:
        formula: Any = VectorFormula(equation, (), (), dict(p), np.zeros(equation.dimension))
        extent = Extent(start.mean(0), np.maximum(abs(start).max(0), 1.0))
    else:
        formula = Formula(equation, (), (), dict(p), np.zeros(()), np.clip(support.resolved(), -_WIDE, _WIDE))
        centre = np.median(start, keepdims=True)
        extent = Extent(support.free(centre), np.ones(1), support.stretch(centre)[0])
    integrals = np.zeros((count, len(columns) * structure.averages))
    size = structure.size(equation.dimension, lists.process(model.terms, own))
    hidden = size - equation.dimension - integrals.shape[1]
    start = np.column_stack([support.free(start), rng.standard_normal((count, hidden)), integrals])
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
    moments = Conditions(times, {name: column for name, column in inputs.items() if name != TIME})
    draws = {name: np.full((count, *np.shape(value)), value) for name, value in own.items()}
    states = simulator.paths(draws, State(start, rng.standard_normal(count)), moments, rng).x
    if structure.averages:
        states[:, columns] = states[:, -len(columns) :]
    return states[:, : equation.dimension].swapaxes(1, 2) if model.is_vector else support.state(states[:, 0])


def readings(
    terms: Sequence[LatentTerm],
    own: Mapping[str, Any],
    states: np.ndarray,
    units: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """What would be read of `states` `(path, step, column)`. Outliers lie around their median, in these `units`."""
    if (outliers := lists.process(terms, own).outliers) is not None:
        wild = np.median(states, (0, 1)) + units * outliers.spread * rng.standard_cauchy(states.shape)
        states = np.where(rng.random((*states.shape[:2], 1)) < outliers.share, wild, states)
    step = next((term.step for term in terms if isinstance(term, Rounding)), None)
    return states if step is None else RoundingGrid(step).rounded(states)
