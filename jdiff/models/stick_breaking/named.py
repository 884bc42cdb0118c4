"""The mixture's posterior with the stick and the labels summed out, as a function of a vector and of parameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jdiff.densities.parameters import required
from jdiff.models.stick_breaking.blocked import Blocked
from jdiff.models.stick_breaking.mixture import Atoms, MixtureProblem
from jdiff.numerics.arrays import Array
from jdiff.sde.closed_form import Parameters


class Units(NamedTuple):
    """The kernels see the data as `(value - centre) / scale`."""

    centre: Array
    scale: Array

    def variables(self, log_abc: Array, atoms: Atoms) -> dict[str, Array]:
        """The model's own variables, in the data's units."""
        return {name: math.e ** log_abc[..., i] for i, name in enumerate("abc")} | {
            "atom_mean": self.centre + self.scale * atoms.mean,
            "atom_sd": self.scale * atoms.precision**-0.5,
        }

    def standardised(self, parameters: Parameters) -> tuple[Array, Atoms]:
        """The inverse of `variables`."""
        *abc, mean, sd = required(parameters, "a", "b", "c", "atom_mean", "atom_sd")
        return jnp.log(jnp.stack(abc)), Atoms((mean - self.centre) / self.scale, (sd / self.scale) ** -2)


Arrays = tuple[MixtureProblem, Units]


@dataclass(frozen=True)
class MixturePosterior:
    """A `NamedPosterior`.

    The vector holds the logarithms of `a`, `b` and `c`, the atoms' standardised means, and their log precisions.
    """

    kernel: Blocked

    def log_density(self, arrays: Arrays, position: Array) -> Array:
        log_abc, atoms = _unpack(position)
        return self.kernel.log_likelihood(arrays[0], log_abc, atoms) + self._log_prior(
            arrays[0], log_abc, atoms
        )

    def _log_prior(self, problem: MixtureProblem, log_abc: Array, atoms: Atoms) -> Array:
        return self.kernel.log_prior(problem, log_abc) + problem.base.log_density(atoms)

    def constrain(self, arrays: Arrays, position: Array) -> dict[str, Array]:
        return arrays[1].variables(*_unpack(position))

    def unconstrain(self, arrays: Arrays, parameters: Parameters) -> Array:
        log_abc, atoms = arrays[1].standardised(parameters)
        return jnp.concatenate([log_abc, atoms.mean, jnp.log(atoms.precision)])

    def log_prior(self, arrays: Arrays, parameters: Parameters) -> Array:
        log_abc, atoms = arrays[1].standardised(parameters)
        return self._log_prior(arrays[0], log_abc, atoms) - log_abc.sum() + jnp.log(atoms.precision).sum() / 2

    def log_likelihood(self, arrays: Arrays, parameters: Parameters) -> Array:
        problem, units = arrays
        total = self.kernel.log_likelihood(problem, *units.standardised(parameters))
        return total - problem.value_count * jnp.log(units.scale)


def _unpack(position: Array) -> tuple[Array, Atoms]:
    means, logs = jnp.split(position[3:], 2)
    return position[:3], Atoms(means, jnp.exp(logs))
