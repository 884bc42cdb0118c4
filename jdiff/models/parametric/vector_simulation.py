"""Series of a parametric diffusion with several dimensions, a memory, or averaged readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jdiff.data.circumstances import Circumstances
from jdiff.data.clock import Clock
from jdiff.data.observations import Observations
from jdiff.diffusion.equation import TIME
from jdiff.models.parametric.model import ParametricDiffusion
from jdiff.models.parametric.rough_simulation import unbounded_formula
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.moments.measurement import Hidden
from jdiff.posterior.moments.paths import Walker
from jdiff.posterior.variation import Dependence
from jdiff.posterior.vector.formula import VectorFormula
from jdiff.transitions.moments.systems import Extent, Structure

_LEAST_ROWS = 60
"""Over the whole time. Near its start an equation may look far tamer than it is."""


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

    `own` holds the terms' parameters, and `p` the equation's. A hidden force and factor start from their long-run
    laws.
    """
    equation = model.equation
    support = equation.support
    count = len(start)
    times = axis.times
    window = np.inf
    if isinstance(measurement := model.measurement, Hidden):
        structure = measurement.structure
        window = measurement.window(axis)
        formula: Any = unbounded_formula(equation, p)
        centre = np.median(start, keepdims=True)
        extent = Extent(support.free(centre), np.array([1.0, support.stretch(centre)[0], 0.0]))
        forces = rng.standard_normal((count, 2 * ("memory_time" in own)))
        start = np.column_stack([support.free(start), forces, np.zeros((count, int(structure.averages)))])
    else:
        structure = Structure(tuple(range(equation.dimension)))
        formula = VectorFormula(equation, (), (), dict(p), np.zeros(equation.dimension))
        extent = Extent(start.mean(0), np.maximum(abs(start).max(0), 1.0))
    is_held = "factor_sd" in own
    step = (
        np.median(np.diff(times)) if is_held else min(np.median(np.diff(times)), np.ptp(times) / _LEAST_ROWS)
    )
    walker = Walker(
        structure,
        extent,
        VaryingEquation.of(formula, ()),
        Dependence((), tuple(inputs), Clock()),
        step,
        window,
    )
    moments = Circumstances(times, {name: column for name, column in inputs.items() if name != TIME})
    draws = {name: np.full(count, value) for name, value in own.items()}
    states = walker.paths(draws, start, rng.standard_normal(count), moments, rng).states
    return states.swapaxes(1, 2) if model.is_vector else support.state(states[:, -structure.averages])
