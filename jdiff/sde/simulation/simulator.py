"""The one way to simulate on the host. It picks the scheme that suits the equations, and reports its error.

| equations | scheme |
|---|---|
| one that reads the time or a covariate | `heun` |
| any other that can come near an end of their support | `chi_square` |
| one with closed forms that allow it | the exact algorithm |
| any other single one | `heun` |
| one for each draw of a posterior | `tabulated` |
"""

import warnings
from functools import partial

import jax
import numpy as np

from jdiff.errors import JdiffWarning, ModelError
from jdiff.numerics.arrays import Array
from jdiff.sde import exact
from jdiff.sde.brownian import Kind
from jdiff.sde.closed_form import Lamperti, Parameters, each
from jdiff.sde.equation import Equation
from jdiff.sde.equation_draws import EquationDraws
from jdiff.sde.simulation import chi_square, heun, tabulated


def paths(
    equations: EquationDraws,
    start: np.ndarray,
    steps: np.ndarray,
    seed: int | np.random.Generator,
    tolerance: float,
    method: str | None = None,
    inputs: Parameters | None = None,
) -> np.ndarray:
    """The state of each path after each of `steps`, as an array `(path, step)`.

    Args:
        equations: one for all paths, or one for each.
        start: each path's first state.
        steps: the times between the states that are returned.
        seed: a whole number, or for equations without a `formula` also a generator.
        tolerance: of a step's error, relative to its noise.
        method: "exact" insists on the exact algorithm, and "heun" rules it out.
        inputs: the time and the covariates that a `formula` reads, as `heun.accurate_paths` takes them.

    Warns:
        JdiffWarning: if a scheme that measures its error cannot get it under `tolerance`.
    """
    rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed % 2**64)
    free = equations.coordinate.free(start.clip(*equations.walls))
    if inputs and method == "exact":
        raise ModelError("The exact algorithm needs an equation that does not vary. Use method='heun'.")
    # The exact algorithm's work has no bound near such an end, and Gaussian steps overshoot it.
    if not inputs and method != "exact" and chi_square.nears_an_end(equations):
        states, error = chi_square.paths(equations, free, steps, tolerance, rng)
    elif equations.formula is None:
        return tabulated.paths(equations, free, steps, rng)
    else:
        assert not isinstance(seed, np.random.Generator)
        equation, p = equations.formula
        if method == "exact" or (method is None and not inputs and _allows_exact(equation, p)):
            return _exact(jax.random.key(seed), equation, p, start, steps)
        states, error = heun.accurate_paths(
            jax.random.key(seed), equation, p, inputs or {}, start, steps, tolerance
        )
    if not error < tolerance:
        message = (
            f"At the most substeps the simulation's error is still {error:.1%} of a step's noise. Ask for a shorter "
            "time, or use closer times."
        )
        warnings.warn(message, JdiffWarning, stacklevel=3)
    return states


def _allows_exact(equation: Equation, p: Parameters) -> bool:
    form = equation.lamperti
    if form is None or form.steepness is None:
        return False
    return bool(np.isfinite(form.at(p).lower + form.steepness(p)))


def _exact(key: Array, equation: Equation, p: Parameters, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    # A wrong closed form shows at a few states as well as at all of them.
    kind = equation.exact_algorithm(p, start[:64], "use method='heun'")
    if equation.lamperti is None or equation.lamperti.steepness is None:
        raise ModelError("Exact paths need Lamperti's steepness. Give it, or use method='heun'.")
    states = np.array(_exact_paths(equation.lamperti, kind, key, p, start, steps))
    if np.isnan(states).any():
        raise ModelError("The exact algorithm could not advance some path. Use method='heun'.")
    return states


@partial(jax.jit, static_argnums=(0, 1))
def _exact_paths(form: Lamperti, kind: Kind, key: Array, p: Parameters, start: Array, steps: Array) -> Array:
    assert form.steepness is not None
    x = exact.paths(key, form.at(p), kind, form.steepness(p), each(form.transform, p, start), steps)
    return each(form.inverse, p, x)
