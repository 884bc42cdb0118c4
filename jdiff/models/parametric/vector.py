"""A parametric diffusion with several components, as a `VectorModel`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jdiff.data.observations import Observations
from jdiff.errors import DataError
from jdiff.models import fit_constants
from jdiff.models.parametric.base import EquationModel
from jdiff.models.parametric.target import ParametricArrays, ParametricDensity, variables_of
from jdiff.models.parametric.vector_formula import VectorFormula
from jdiff.models.vector.base import OwnPosterior, Restored, VectorModel, VectorPrior, for_all_components
from jdiff.models.vector.effects import for_components
from jdiff.models.vector.guess import LinearGuess
from jdiff.posterior import priors as prior_tools
from jdiff.posterior.effects.target import OwnModel

_LARGEST_EFFECT = 1.5
"""The size of a large effect on the logarithm or the logit of a parameter: a factor of 4.5 on it, or on its odds."""


@dataclass(frozen=True)
class VectorEquation(VectorModel):
    """How an `EquationModel` with several dimensions is fitted."""

    source: EquationModel
    observed: tuple[int, ...]
    """The component that each column of the data holds."""
    names: tuple[str, ...] | None
    """Of the components."""
    has_functions: bool
    """False for a user's own equation that was read from a file."""

    name: ClassVar[str] = "parametric"

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", self.source.terms)
        object.__setattr__(self, "noise", self.source.noise)

    @property
    def term_priors(self) -> dict[str, Any]:
        return self.source.term_priors

    def default_names(self, dimension: int) -> tuple[str, ...]:
        return self.names or super().default_names(dimension)

    def shape(self, data: Observations) -> tuple[int, tuple[int, ...]]:
        if data._width != len(self.observed):
            raise DataError(
                f"The model observes {len(self.observed)} of its components, and the data have {data._width} "
                f"column{'s' * (data._width > 1)} of values. List the components that they hold in observed= "
                "(--observed), or choose other columns."
            )
        return self.source.equation.dimension, self.observed

    def prepared(self, data: Observations, guess: LinearGuess) -> VectorPrior:
        source = self.source
        chosen = source.chosen(guess.states)
        layout = source.layout(chosen, guess.states, partial(for_components, components=self.observed))
        priors, starts = prior_tools.standardised(chosen.laws, chosen.fixed | chosen.inputs)
        acted_on = {name for effect in layout.dependence.effects for name in effect.targets}
        supports = {
            name: prior_tools.support_of(law) for name, law in chosen.laws.items() if name in acted_on
        }
        centre = for_all_components(guess.centre, *self.shape(data), 0.0)
        formula = VectorFormula(
            source.equation, tuple(supports.items()), tuple(priors.named), priors.fixed, centre
        )
        own = OwnPosterior(ParametricDensity(source.equation), len(priors.centre), variables_of(priors))
        units = {
            name: priors.width(name) if np.isinf([support.low, support.high]).all() else _LARGEST_EFFECT
            for name, support in supports.items()
        }
        return VectorPrior(
            OwnModel(own, ParametricArrays(priors, None), formula, np.zeros(own.size)),
            layout,
            fit_constants.constants(chosen.fixed, supports).assign(slope_centre=("slope_entry", centre)),
            chosen.notes,
            units,
            supports,
            starts,
            partial(prior_tools.uninformed, priors),
        )

    def restored(self, data: Observations, posterior: xr.Dataset, constants: xr.Dataset) -> Restored:
        source = self.source
        draws = source.draws(posterior, constants)
        inputs = source.inputs(data, draws)
        supports = tuple(fit_constants.supports(constants).items())
        formula = VectorFormula(
            source.equation,
            supports,
            tuple(draws),
            inputs,  # type: ignore[arg-type]  # NumPy scalars serve as arrays.
            constants["slope_centre"].values,
        )
        return Restored(
            formula if self.has_functions else None,
            draws,
            fit_constants.reported(draws, posterior),
            tuple(inputs),
        )
