"""The posterior of a model with rough terms, as the host sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdiff.diffusion.field import FieldAt
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Approximation, Whitening, host_value, mode
from jdiff.posterior.effects.density import WithEffects
from jdiff.posterior.effects.target import VaryingTarget
from jdiff.posterior.priors import Priors, support_of
from jdiff.posterior.rough.density import Arrays, RoughDensity
from jdiff.posterior.sampler import Variables
from jdiff.runtime.threads import each_of
from jdiff.transitions.protocol import TransitionDensity, shortfall
from jdiff.transitions.rough.density import Filtered

_MOST_GUIDED = 300
"""The quadratic takes two gradients for each coefficient."""
_BEND = 0.6
"""The power of a positive parameter in which the log-likelihood is taken to be quadratic."""


@dataclass(frozen=True, eq=False)
class RoughTarget:
    """A `Target`."""

    inner: VaryingTarget
    """For a guess at the states, with room for the coefficients of `priors`."""
    priors: Priors
    transition: Filtered
    has_effects = True
    is_dear = True

    @property
    def density(self) -> RoughDensity:
        return RoughDensity(self.inner.density, self.inner.size)

    def arrays(self, transition: TransitionDensity, pilot: np.ndarray | None) -> Arrays:
        return Arrays(self.inner.arrays(transition, pilot), self.priors)

    def field(self, coefficients: np.ndarray) -> FieldAt:
        return self.inner.field(coefficients)

    pilot_field = field

    def whiten(self, objective: laplace.Objective, previous: Any) -> Whitening:
        return self.inner.whiten(objective, previous, is_dear=self.is_dear)

    @property
    def guide(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The bend and the scaling of `guided.Coordinates`, if a quadratic is worth its cost."""
        if self.inner.size > _MOST_GUIDED:
            return None
        laws = self.priors.laws
        is_positive = np.array([support_of(laws[name]).low == 0 for name in self.priors.owners])
        bend = np.append(np.zeros(self.inner.size), _BEND * is_positive * self.priors.scale)
        own = self.inner.own.scaling
        return bend, np.pad(own, (0, len(bend) - len(own)))

    def refined(self, current: Approximation, probes: np.ndarray) -> Filtered | None:
        """Finer in those aspects that carry the error at `probes`, since each of them multiplies the cost."""
        transition = current.transition
        assert isinstance(transition, Filtered)
        centre = mode(current.problem.whitening)
        coarse = np.array(each_of(current.value, probes))
        left = np.array(each_of(current.finer, probes)) - coarse
        least = shortfall(left) / 2
        *first, last = transition.levels
        errors = {}
        for name in first:
            finer = host_value(self.density, self.arrays(transition.finer([name]), centre))
            own = np.array(each_of(finer, probes)) - coarse
            errors[name] = shortfall(own)
            # Each measurement has to be compiled, so they stop once the error is accounted for.
            if shortfall(left := left - own) < least:
                break
        else:
            errors[last] = shortfall(left)
        chosen = [
            name for name in transition.refinable if errors.get(name, -1) >= min(least, max(errors.values()))
        ]
        return transition.finer(chosen) if chosen else None

    @property
    def posterior(self) -> Variables:
        inner = self.inner.posterior
        return Variables(WithEffects(inner.variables, tuple(self.priors.named)), inner.dims, inner.coords)

    def log_constant(self) -> float:
        return 0.0
