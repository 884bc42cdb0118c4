"""The posterior of a model with effects, as the host sees it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
import xarray as xr

from jdiff.data.conditions import group_labels
from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.protocol import TransitionDensity
from jdiff.numerics.arrays import PyTree
from jdiff.numerics.roots import Arrow, ArrowMatrix
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Whitening, host_objective, mode
from jdiff.posterior.effects.density import (
    SCALES,
    ByGroupParameter,
    OwnDensity,
    TaylorExpansion,
    VaryingArrays,
    VaryingDensity,
    WithEffects,
)
from jdiff.posterior.effects.equation import OwnEquation, VaryingEquation
from jdiff.posterior.effects.layout import FEW_GROUP_WEIGHTS, EffectLayout
from jdiff.posterior.effects.prior import WIDE, CentredPrior, EffectPrior, JointPrior, WidePrior
from jdiff.posterior.sampler import Variables
from jdiff.posterior.setup import DEFAULT_BUDGET, MarginalSetup
from jdiff.posterior.whitening import Hierarchical
from jdiff.sde.field import FieldAt
from jdiff.sde.support import Support

_BUDGET = 4 * DEFAULT_BUDGET
"""The work that a chain may do unasked. Effects make each gradient more expensive, so it is more than usual."""


class OwnTarget(Protocol):
    """What is needed of a model's posterior without any effects."""

    @property
    def density(self) -> OwnDensity: ...

    @property
    def size(self) -> int:
        """The number of its coefficients."""

    @property
    def variables(self) -> Variables: ...


@runtime_checkable
class ScalarTarget(Protocol):
    """What that of one column has in addition, as in `Target`. A vector's is only ever sampled on the filter."""

    def field(self, coefficients: np.ndarray) -> FieldAt: ...

    def log_constant(self) -> float: ...


class OwnModel(NamedTuple):
    """A model's own part of a posterior with effects."""

    target: OwnTarget
    arrays: PyTree
    """What that target's density needs for its prior."""
    equation: OwnEquation
    start: np.ndarray
    """Coefficients to search from."""
    scale_prior: CentredPrior | None = None
    """The `ScalePrior` of those, unless their prior is in the density."""
    hyper_starts: np.ndarray = np.zeros((2, 0))
    """Two sets of its hyperparameters to search from. The first keeps the curves smooth."""
    has_free_level: bool = False
    """Whether the prior is on the variance of a whole step, so that the equation is a `RescalableEquation`."""


@dataclass(frozen=True, eq=False)
class VaryingTarget:
    """A `Target` and a `TargetWithEffects`. It is also the equation's part of a `FilteredTarget`."""

    own: OwnModel
    layout: EffectLayout
    prior: EffectPrior
    transition: Varying
    supports: Mapping[str, Support] = field(default_factory=dict)
    """Of the parameters that effects act on."""
    spare: int = 0
    """Further coefficients that the whitening covers: on the filter, those of the latent terms."""
    has_effects = True

    @property
    def size(self) -> int:
        return self.own.target.size + len(self.prior.units)

    def with_spare(self, count: int) -> "VaryingTarget":
        return replace(self, spare=count)

    @property
    def _scalar(self) -> ScalarTarget:
        assert isinstance(self.own.target, ScalarTarget)
        return self.own.target

    def log_constant(self) -> float:
        return self._scalar.log_constant()

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return self._scalar.field(coefficients[: self.own.target.size])

    pilot_field = field

    @cached_property
    def _indices(self) -> list[np.ndarray]:
        """Of each effect's weights among those of all effects: `(function, target)`."""
        indices = []
        first = 0
        for effect, basis in zip(self.layout.dependence.effects, self.layout.bases, strict=True):
            count = len(basis.family) * len(effect.targets)
            indices.append(first + np.arange(count).reshape(len(basis.family), -1))
            first += count
        return indices

    @property
    def names(self) -> list[Hashable]:
        """One for each coefficient, which it keeps in a model with other effects."""
        weights = [
            (replace(effect.term, on="both"), function, target)  # type: ignore[type-var]
            for effect, index in zip(self.layout.dependence.effects, self._indices, strict=True)
            for function in range(len(index))
            for target in effect.targets
        ]
        return [*range(self.own.target.size), *weights]

    @cached_property
    def density(self) -> VaryingDensity:
        pairs = list(zip(self.layout.dependence.effects, self._indices, strict=True))
        by_group = tuple(
            ByGroupParameter(target, self.supports[target], effect.variable, column, int(index[0, column]))
            for effect, index in pairs
            for column, target in enumerate(effect.targets)
            if effect.shares is not None and target in self.supports
        )
        shapes = tuple((effect.variable, index.shape) for effect, index in pairs)
        own = self.own
        return VaryingDensity(
            own.target.density, own.target.size, own.hyper_starts.shape[1], shapes, by_group
        )

    def _arrow(self, size: int) -> Arrow | None:
        for effect, index in zip(self.layout.dependence.effects, self._indices, strict=True):
            if effect.table is None and index.size > FEW_GROUP_WEIGHTS:
                return Arrow.of(self.own.target.size + index, size)
        return None

    @property
    def _start(self) -> np.ndarray:
        return np.pad(self.own.start, (0, len(self.prior.units)))

    def _unexpanded(self, transition: TransitionDensity, pilot: np.ndarray | None) -> VaryingArrays:
        """The arrays, with any Taylor expansion still zero."""
        laid_for = self.field(self._start if pilot is None else pilot)
        expansion = (
            TaylorExpansion.zero(self.size, self._arrow(self.size))
            if isinstance(transition, Varying) and transition.is_sampled
            else None
        )
        return self.around(transition.prepare(laid_for))._replace(expansion=expansion)

    def around(self, likelihood: PyTree) -> VaryingArrays:
        """What the density takes, for steps that are already prepared."""
        equation = VaryingEquation.of(self.own.equation, self.layout.dependence.effects)
        return VaryingArrays(self.own.arrays, equation, self.prior, likelihood)

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> VaryingArrays:
        """If the steps are a subsample, what the rest would add is expanded about `pilot`, as a control variate."""
        arrays = self._unexpanded(transition, pilot)
        if arrays.expansion is None or pilot is None:
            return arrays
        assert isinstance(transition, Varying)
        if transition.is_expanded:
            arrays = arrays._replace(likelihood=arrays.likelihood._replace(parts=()))
        sample = host_objective(self.density, arrays)
        whole, reference = (
            host_objective(self.density, self._unexpanded(steps, pilot))
            for steps in (transition.whole(self.field(pilot)), transition.finer())
        )

        def excess(objective: laplace.Objective, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            return jax.tree.map(np.subtract, objective(coefficients), sample(coefficients))

        # The curvature takes many gradients and depends less on the rule, so only the slope is the reference's.
        arrow = self._arrow(self.size)
        curvature = laplace.curvature(partial(excess, whole), pilot, excess(whole, pilot)[1], arrow)
        if transition.is_expanded:
            # Nothing else would stop a chain along a direction in which the expansion curves upward.
            curvature = laplace.positive(curvature, 0.0, self._joint_prior.scales(self._hyper_starts[1]))
        value, gradient = excess(reference, pilot)
        return arrays._replace(expansion=TaylorExpansion(pilot, np.asarray(value), gradient, curvature))

    def located(self, transition: TransitionDensity, previous: Whitening | None) -> Whitening | None:
        """If the steps are a subsample: the mode given all of them, about which the rest must be expanded."""
        if not isinstance(transition, Varying) or not transition.is_sampled:
            return previous
        if self.size > transition.sample_size:
            # The sample lacks most groups.
            pilot = None if previous is None else mode(previous)
            whole = host_objective(self.density, self._unexpanded(transition.unsampled(), pilot))
            return self.whiten(whole, previous or self.whiten(whole, None))
        previous = previous or self.whiten(host_objective(self.density, self.arrays(transition, None)), None)
        sample, reference = (
            host_objective(self.density, self._unexpanded(steps, mode(previous)))
            for steps in (transition, transition.finer())
        )
        return self.whiten(reference, previous, laplace.Shortcuts(sample))

    @property
    def _joint_prior(self) -> JointPrior:
        own = self.own.scale_prior or WidePrior(np.full(self.own.target.size, WIDE))
        return JointPrior((own, self.prior, WidePrior(np.full(self.spare, WIDE))))

    @property
    def _hyper_starts(self) -> list[np.ndarray]:
        return [np.append(row, self.prior.generous) for row in self.own.hyper_starts]

    def whiten(
        self,
        objective: laplace.Objective,
        previous: Whitening | None,
        shortcuts: laplace.Shortcuts = laplace.NO_SHORTCUTS,
        updates: bool = False,
        start: np.ndarray | None = None,
    ) -> Whitening:
        """With `updates`, most Hessians come from the gradients along the way. See `laplace.hierarchical`."""
        if start is None:
            start = np.pad(self._start, (0, self.spare)) if previous is None else mode(previous)
        if not self._indices and self.own.scale_prior is None:
            return laplace.affine(objective, start, shortcuts=shortcuts)
        assert previous is None or isinstance(previous, Hierarchical)
        smooth, flexible = self._hyper_starts
        hyper = smooth if previous is None else np.vstack([previous.hyper_mean, flexible])
        arrow = self._arrow(len(start))
        known = None if previous is None else previous.hessian
        bfgs = None
        if updates and arrow is None:
            assert not isinstance(known, ArrowMatrix)
            # A search that learned no hyperparameters may have ended on a stale Hessian.
            is_fresh = previous is not None and previous.hyper_factor.shape[1] > 0
            bfgs = laplace.Updates(known, 0.0 if is_fresh else np.inf)
        is_short = arrow is not None and self.layout.has_short_groups
        return laplace.hierarchical(
            objective, start, self._joint_prior, hyper, previous is not None, arrow, shortcuts, bfgs, is_short
        )

    @property
    def variables(self) -> Variables:
        own = self.own.target.variables
        effects = self.layout.dependence.effects
        dims: dict[str, tuple[str, ...]] = {}
        for parameter in self.density.by_group:
            dims |= {f"{parameter.name}_sd": (), f"{parameter.name}_by_group": ("group",)}
        dims |= {effect.variable: effect.dims for effect in effects}
        dims |= {SCALES: ("effect_scale",)} if effects else {}
        coords: dict[str, Sequence[object]] = {effect.dims[1]: list(effect.targets) for effect in effects}
        for effect in effects:
            if effect.shares is not None:
                coords["group"] = group_labels(self.layout.data, effect.nodes)
        return Variables(WithEffects(own.from_record, tuple(dims)), {**own.dims, **dims}, coords)

    def setup(self, constants: xr.Dataset, notes: tuple[str, ...]) -> MarginalSetup["VaryingTarget"]:
        return MarginalSetup(self, _BUDGET, constants=constants, notes=notes)
