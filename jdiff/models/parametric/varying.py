"""An equation with parameters, under effects or with functions that read the time or a covariate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jdiff.densities.parameters import required
from jdiff.errors import ModelError
from jdiff.likelihoods.bridge_rule.quadrature import Motion
from jdiff.models.parametric.target import ParametricArrays, ParametricTarget
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.posterior import priors as prior_tools
from jdiff.posterior.approximation import host_objective
from jdiff.posterior.effects.layout import ON_CURVES, EffectLayout, EffectSizes
from jdiff.posterior.effects.prior import EffectPrior
from jdiff.posterior.effects.target import OwnModel, VaryingTarget
from jdiff.posterior.variation import FACTOR, SHIFT, SLOPE, Changes
from jdiff.sde.closed_form import Function, Parameters, each
from jdiff.sde.equation import Equation
from jdiff.sde.simulation.heun import near_an_end
from jdiff.sde.support import Support
from jdiff.terms import ByGroup
from jdiff.terms.effect import EffectTerm

Supports = tuple[tuple[str, Support], ...]
"""The parameters that effects act on. An effect adds to the free coordinate of a parameter's support."""

FREE_LIMIT = 20.0
"""How far a simulated path may go either way in a support's free coordinate, which is a logarithm or a logit. That
is within `exp(-20)`, or 2e-9, of an end."""
_WIDEST = 3.0
"""The most that a large effect on a parameter can be, in widths of its prior. More would leave the prior's range."""


def targets(term: EffectTerm, laws: Mapping[str, Any], needs: Callable[[str, str], bool]) -> tuple[str, ...]:
    """The parameters or curves that a term acts on.

    `needs(part, name)` says whether the "drift" or the "volatility" reads that parameter.
    """
    free = [name for name, law in laws.items() if prior_tools.is_law(law) and not law.shape()]
    if not isinstance(term.on, str):
        if unknown := [name for name in term.on if name not in free]:
            why = "is fixed or has a shape" if unknown[0] in laws else "is not one of the model's parameters"
            raise ModelError(
                f"{type(term).__name__} cannot act on {unknown[0]!r}, which {why}. Choose among {', '.join(free)}, "
                "or give on='drift', 'volatility' or 'both'."
            )
        return tuple(term.on)
    if not isinstance(term, ByGroup):
        return ON_CURVES[term.on]
    found: list[str] = []
    for part in ("drift", "volatility") if term.on == "both" else (term.on,):
        found += [name for name in free if needs(part, name)] or ON_CURVES[part]
    return tuple(dict.fromkeys(found))


def changed(p: Parameters, changes: Changes, supports: Supports) -> dict[str, Array]:
    """Those entries of `p` that `changes` alter, in NumPy or in JAX."""
    found = {name: change for name, change in changes.items() if name in p}
    return found | {
        name: support.state(support.free(p[name]) + changes[name])
        for name, support in supports
        if name in changes
    }


def _reads_state(function: Function, p: Parameters) -> bool:
    """Whether the traced function uses its first argument."""
    jaxpr = jax.make_jaxpr(function)(jnp.ones(()), p).jaxpr
    used = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
    return any(variable is jaxpr.invars[0] for variable in used)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["p", "centre", "span"],
    meta_fields=["equation", "supports", "free_names"],
)
@dataclass(frozen=True, eq=False)
class Formula:
    """An `OwnEquation`. `under` fills in `p`, and the result is the `Changeable` equation of that draw.

    Its coordinate is the free one of the support.
    """

    equation: Equation
    supports: Supports
    free_names: tuple[str, ...]
    """The parameters that a draw gives."""
    p: dict[str, Array]
    centre: ArrayLike
    """Where an effect on the slope changes nothing."""
    span: Array
    """The range of the data in that coordinate."""

    def under(self, parameters: Parameters) -> "Formula":
        return replace(
            self, p=self.p | dict(zip(self.free_names, required(parameters, *self.free_names), strict=True))
        )

    def place(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.ones_like(u)

    def free(self, x: Array) -> Array:
        return x

    @property
    def support(self) -> Support:
        return self.equation.support

    @property
    def bends(self) -> bool:
        return self.equation.support != Support()

    @property
    def has_even_noise(self) -> bool:
        return not (self.bends or _reads_state(self.equation.volatility, self.p))

    @property
    def jumps_in_x(self) -> bool:
        return True

    def reading(self, x: Array) -> tuple[Array, Array]:
        return self.equation.support.reading(x)

    def jumped(self, x: Array, size: Array) -> Array:
        return x + size

    def kept_inside(self, changes: Changes, x: Array, h: Array, z: Array, moved: Array) -> Array:
        support = self.equation.support
        if support == Support():
            return moved
        motion = replace(self, span=np.array([-FREE_LIMIT, FREE_LIMIT])).motion(changes)

        def volatility(v: Array) -> Array:
            return motion.noise(support.free(v).reshape(1, 1, 1)).reshape(()) / support.stretch(v)

        def drift(v: Array) -> Array:
            of_free = motion.drift(support.free(v).reshape(1, 1, 1)).reshape(())
            return (of_free - volatility(v) ** 2 * support.bend(v) / 2) / support.stretch(v)

        return near_an_end(drift, volatility, support, x[0], h, z * jnp.sqrt(h), moved[0])[None]

    def motion(self, changes: Changes) -> Motion:
        altered = changed(self.p, changes, self.supports)
        factor = jnp.exp(changes.get(FACTOR, 0.0))

        def evaluate(function: Function, v: Array) -> Array:
            def one(v: Array, *values: Array) -> Array:
                return jnp.asarray(
                    function(v, self.p | dict(zip(altered, values, strict=True))), float
                ).reshape(())

            return jnp.vectorize(one)(
                v if _reads_state(function, self.p) else jnp.ones(()), *altered.values()
            )

        drift, noise = Motion.in_free_coordinate(
            partial(evaluate, self.equation.drift),
            lambda v: factor * evaluate(self.equation.volatility, v),
            self.equation.support,
            self.span,
        )
        if SHIFT not in changes:
            return Motion(drift, noise)
        return Motion(lambda u: drift(u) + changes[SHIFT] + changes[SLOPE] * (u - self.centre), noise)


def target(plain: ParametricTarget, layout: EffectLayout) -> tuple[VaryingTarget, xr.Dataset]:
    """`plain` with effects, and what a fit must keep of them."""
    steps = plain.transitions
    priors = plain.priors
    first = layout.first_rows()
    sizes = layout.sizes(steps, first)
    acted_on = {name for effect in layout.dependence.effects for name in effect.targets}
    supports = {name: prior_tools.support_of(law) for name, law in priors.laws.items() if name in acted_on}
    centre = steps.start.mean()
    formula = Formula(
        plain.density.equation,
        tuple(supports.items()),
        tuple(priors.named),
        priors.fixed,
        centre,
        np.array(steps.extent),
    )
    # Euler's likelihood without any effect is quick and has no limits of validity, so it finds the start.
    start = np.asarray(
        plain.whiten(host_objective(plain.density, plain.arrays(plain.transition, None)), None).mean
    )
    units = {SHIFT: sizes.push, SLOPE: sizes.pull / steps.start.std(), FACTOR: 1.0}
    units |= _parameter_units(
        formula, priors, start, np.quantile(steps.start, np.linspace(0.02, 0.98, 25)), sizes
    )
    own = OwnModel(plain, ParametricArrays(priors, None), formula, start)
    transition = layout.transition(steps, first, sizes.relaxation)
    found = VaryingTarget(own, layout, EffectPrior.of(layout, units), transition, supports)
    if layout.dependence.inputs:
        found = replace(found, own=own._replace(start=_best_start(found, plain, start)))
    return found, layout.constants(centre)


def _best_start(found: VaryingTarget, plain: ParametricTarget, start: np.ndarray) -> np.ndarray:
    """The mode without effects, from several starts. A parameter such as a phase shows only once the time runs."""
    objective = host_objective(found.density, found.arrays(found.transition, None))

    def without_effects(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(np.pad(coefficients, (0, found.size - len(start))))
        return value, gradient[: len(start)]

    # Each candidate has one parameter from the prior, or all of them.
    mixed = np.where(
        np.arange(len(plain.starts))[:, None] % len(start) == np.arange(len(start)), plain.starts, start
    )
    widened = replace(plain, starts=np.vstack([start, mixed, plain.starts]))
    return np.asarray(widened.whiten(without_effects, None).mean)


def _parameter_units(
    formula: Formula, priors: prior_tools.Priors, coefficients: Array, u: np.ndarray, sizes: EffectSizes
) -> dict[str, float]:
    """For each parameter, the effect that changes the curves at `u` as much as a large effect on them would."""
    if not formula.supports:
        return {}
    drift, volatility = jax.device_get(_sensitivities(formula, priors, coefficients, u))
    return {
        name: float(
            np.mean(np.nan_to_num(drift[name] / sizes.push) ** 2 + np.nan_to_num(volatility[name]) ** 2)
            + (_WIDEST * priors.width(name)) ** -2
        )
        ** -0.5
        for name, _ in formula.supports
    }


@jax.jit
def _sensitivities(
    formula: Formula, priors: prior_tools.Priors, coefficients: Array, u: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The derivatives of the drift of `u`, and of the log volatility, in an effect on each parameter."""
    equation = formula.equation
    p = priors.constrain(coefficients)[0]
    v = equation.support.state(u)

    def curves(changes: Changes) -> tuple[Array, Array]:
        moved = p | changed(p, changes, formula.supports)
        drift = each(equation.drift, moved, v) * equation.support.stretch(v)
        return drift, jnp.log(abs(each(equation.volatility, moved, v)))

    return jax.jacfwd(curves)({name: jnp.zeros(()) for name, _ in formula.supports})
