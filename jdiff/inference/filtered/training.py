"""The emulator of each mode, and the examples that it is fitted to. Each pilot run adds some where it has been."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jdiff.inference.filtered.emulator import Emulator, Examples
from jdiff.inference.filtered.preconditioning import Preconditioner
from jdiff.inference.filtered.reference import CheckedModes
from jdiff.kernels.protocol import Draw
from jdiff.posterior.filtered.target import FilteredTarget
from jdiff.posterior.laplace import Objective
from jdiff.runtime.threads import each_of

MOST_COEFFICIENTS = 160
"""With more, the examples that an emulator needs cost as much as chains on the filter itself."""
_FIRST_EXAMPLES = 160
"""From Laplace's approximation. So many, or two for each coefficient, keep a first pilot run in bounds."""
_BEYOND = 1.3
"""How much further from the centre than a draw an example of the tails lies. A chain on the emulator would never
show that the tails are heavier than it has them."""


@dataclass(frozen=True, eq=False)
class Training:
    """Each list has an entry for each mode."""

    examples: list[Examples]
    emulators: list[Emulator]
    rounds: int = 0

    @classmethod
    def begun(cls, ready: CheckedModes) -> "Training | None":
        """None if the likelihood fails at most places around a mode."""
        places = [
            np.vstack([mode.centre, mode.draws(max(_FIRST_EXAMPLES, 2 * len(mode.centre)))])
            for mode in ready.modes
        ]
        examples = [_examples(ready.target, own) for own in places]
        is_finite = all(np.isfinite(own.values + own.gradients.sum(1)).mean() > 0.5 for own in examples)
        return cls._of(ready, examples, 0) if is_finite else None

    @classmethod
    def _of(cls, ready: CheckedModes, examples: list[Examples], rounds: int) -> "Training":
        pairs = zip(examples, ready.modes, strict=True)
        return cls(examples, [Emulator.fitted(own, mode.information) for own, mode in pairs], rounds)

    def extended(
        self, ready: CheckedModes, preconditioners: Sequence[Preconditioner], draws: Draw
    ) -> tuple["Training", np.ndarray]:
        """With examples at these `draws` and beyond them. Also what the present emulators lack at each draw."""
        errors = np.zeros(draws.values["the mode"].shape)
        examples = list(self.examples)
        for number, preconditioner in enumerate(preconditioners):
            if not (is_own := draws.values["the mode"] == number).any():
                continue
            places = np.asarray(draws.values["coefficients"][is_own])
            further = _BEYOND * np.asarray(draws.values["the position"][is_own])[::2]
            beyond = [preconditioner.point(position).coefficients for position in further]
            new = _examples(ready.target, np.vstack([places, beyond]))
            errors[is_own] = new.values[: len(places)] - self.emulators[number](places)
            examples[number] = examples[number].joined(new)
        return self._of(ready, examples, self.rounds + 1), errors


def _likelihood(target: FilteredTarget, place: np.ndarray) -> tuple[float, np.ndarray]:
    (value, slope), (of_prior, prior_slope) = target.objective(place), target.log_prior(place)
    return value - of_prior, slope - prior_slope


def _examples(target: FilteredTarget, places: np.ndarray) -> Examples:
    found = each_of(partial(_likelihood, target), places)
    return Examples(places, *map(np.array, zip(*found, strict=True)))


def emulated(target: FilteredTarget, emulator: Emulator) -> Objective:
    """The target's objective, with the emulator for its likelihood."""

    def objective(place: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = target.log_prior(place)
        return float(value + emulator(place)), slope + emulator.gradient(place)

    return objective
