"""The posterior of a model with rough terms, as the host sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdiff.diffusion.field import FieldAt
from jdiff.posterior import laplace
from jdiff.posterior.approximation import Approximation, Whitening, host_value, mode
from jdiff.posterior.effects.density import WithEffects
from jdiff.posterior.effects.target import VaryingTarget
from jdiff.posterior.guided import Coordinates
from jdiff.posterior.priors import Priors, support_of
from jdiff.posterior.rough.density import Arrays, RoughDensity
from jdiff.posterior.sampler import Variables
from jdiff.runtime.threads import each_of
from jdiff.transitions.protocol import TransitionDensity, shortfall
from jdiff.transitions.rough.density import Filtered

_MOST_GUIDED = 300
"""The quadratic takes two gradients for each coefficient."""
_CLEAR_FACTOR = 0.15
"""A log sd from which the factor, and not the number of steps, limits what is known of the volatility's level."""
_ANGLE_BEND = 2.0
_BEND = 0.6
"""The power of a positive parameter in which the log-likelihood is taken to be quadratic."""


@dataclass(frozen=True, eq=False)
class RoughTarget:
    """A `Target`."""

    inner: VaryingTarget
    """For a guess at the states, with room for the coefficients of `priors`."""
    priors: Priors
    transition: Any
    has_effects = True
    is_dear = True
    """Its gradient costs several of its values, and takes long to compile."""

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

    def guide(self, centre: np.ndarray) -> Coordinates | None:
        """Those of a quadratic about the mode `centre`, if that is worth its cost."""
        return None if self.inner.size > _MOST_GUIDED else self.coordinates(centre)

    def coordinates(self, centre: np.ndarray) -> Coordinates:
        """Those in which the log-likelihood is closest to a quadratic about `centre`."""
        found = Coordinates.plain(centre)
        own = self.inner.own.scaling
        found.scaling[: len(own), : len(own)] = own
        found.offset[:] = centre * found.scaling.any(1)
        laws = {name: law for name, law in self.priors.laws.items() if not law.shape()}
        place = {name: self.inner.size + self.priors.owners.index(name) for name in laws}
        # The change in each parameter's logarithm, for a change in the coefficients.
        logs = {name: self.priors.width(name) * found.mixing[i] for name, i in place.items()}
        for name, law in laws.items():
            if support_of(law).low == 0:
                found.mixing[place[name]] = logs[name]
                found.bend[place[name]] = _BEND
        if "memory_angle" in place and found.bend[place["memory_angle"]] == _BEND:
            # The sense of a turn does not show, so a slow one shows only by its square.
            found.bend[place["memory_angle"]] = _ANGLE_BEND
        if {"factor_sd", "factor_time"} <= place.keys():
            # The data see the factor's rate and the size of its shocks. A slow or wide one hides the curve's level.
            found.bend[place["factor_time"]] = -_BEND
            found.mixing[place["factor_sd"]] -= logs["factor_time"] / 2
            if self.priors.constrain(centre[self.inner.size :])[0]["factor_sd"] > _CLEAR_FACTOR:
                found.scaling[np.flatnonzero(own.any(0))] = -logs["factor_sd"] - logs["factor_time"] / 2
        if {"jump_rate", "jump_mean"} <= place.keys():
            # Many small jumps push the series as the drift does, by their rate times their mean.
            mean = self.priors.constrain(centre[self.inner.size :])[0]["jump_mean"]
            found.scaling[place["jump_mean"]] = logs["jump_rate"]
            found.offset[place["jump_mean"]] = mean / self.priors.width("jump_mean")
        return found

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
        dims = {name: ("column",) for name, law in self.priors.laws.items() if law.shape()}
        return Variables(
            WithEffects(inner.variables, tuple(self.priors.named)), {**inner.dims, **dims}, inner.coords
        )

    def log_constant(self) -> float:
        return 0.0
