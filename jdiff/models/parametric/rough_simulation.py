"""Series of a parametric diffusion with jumps, a hidden volatility factor, outliers or rounding."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jdiff.diffusion.equation import Equation
from jdiff.diffusion.equation_draws import EquationDraws
from jdiff.diffusion.simulation import tabulated
from jdiff.diffusion.simulation.shocks import FactorPaths, Roughness
from jdiff.posterior.effects import simulation
from jdiff.posterior.effects.equation import VaryingEquation
from jdiff.posterior.parametric.varying import Formula
from jdiff.posterior.rough.instrument import misread
from jdiff.posterior.variation import Setting
from jdiff.terms import Rounding
from jdiff.terms.rounding import RoundingGrid
from jdiff.terms.term import RoughTerm

_HEADROOM = 4.0
"""On the number of substeps. Jumps and spells take paths to where the equation is stiffer than at their start."""
_LEAST_SUBSTEPS = 250
"""Over the whole time. Near its start an equation may look far tamer than it is."""
_WIDE = 20.0
"""A span of the free coordinate within which the equation holds wherever a path may go."""


def unbounded_formula(equation: Equation, p: Mapping[str, Any]) -> Formula:
    """One that needs no data to say where it holds."""
    return Formula(
        equation, (), (), dict(p), np.zeros(()), np.array(equation.support.resolved()).clip(-_WIDE, _WIDE)
    )


def paths(
    equation: Equation,
    p: Mapping[str, Any],
    own: Mapping[str, float],
    start: np.ndarray,
    steps: np.ndarray,
    inputs: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The state after each of `steps`, `(path, step)`. `own` holds the terms' parameters, and `p` the equation's."""
    support = equation.support
    equations = EquationDraws.of(equation, p, start, steps.sum())
    each = {name: np.full(len(start), value) for name, value in own.items()}
    formula = unbounded_formula(equation, p)

    def setting(step: np.ndarray, shares: np.ndarray) -> Setting:
        return Setting(
            (), {name: column[step] + shares * np.diff(column)[step] for name, column in inputs.items()}
        )

    def walk(parts: np.ndarray) -> np.ndarray:
        factor = FactorPaths(each, rng.standard_normal(len(start))) if "factor_sd" in own else None
        varying = VaryingEquation.of(formula, ())
        roughness = Roughness(each, factor, np.inf)
        return simulation.paths(varying, each, support.free(start), steps, parts, setting, rng, roughness)

    # Each run shows where paths go, and so how short the substeps must be.
    parts = np.maximum(
        tabulated.substeps(equations, 1, _HEADROOM * steps),
        np.ceil(_LEAST_SUBSTEPS * steps / steps.sum()).astype(int),
    )
    while True:
        free = walk(parts)
        low, high = np.quantile(free, [0.05, 0.95])
        span = min(low, equations.span[0]), max(high, equations.span[1])
        needed = tabulated.substeps(equations._replace(span=span), 1, _HEADROOM * steps)
        if not (needed > 2 * parts).any():
            return support.state(free)
        parts = np.maximum(parts, needed)


def readings(
    terms: Sequence[RoughTerm], own: Mapping[str, float], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What would be read of `states`. Outliers lie around their median."""
    step = next((term.step for term in terms if isinstance(term, Rounding)), None)
    return misread(states, own, float(np.median(states)), None if step is None else RoundingGrid(step), rng)
