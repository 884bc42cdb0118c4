"""The mixture of normals with geometric weights, on standardised values.

The first atoms are kept in an array. The weight beyond them goes to the base measure's predictive density,
so nothing is cut off; that is exact unless two observations share one of those later atoms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jdiff.numerics.arrays import Array, ArrayLike, namespace, padded, padded_size


class Base(NamedTuple):
    """An atom's precision is `Gamma(shape, rate)`, and its mean is normal with variance `spread / precision`."""

    spread: Array
    shape: Array
    rate: Array

    def log_density(self, atoms: "Atoms") -> Array:
        """Of the atoms' means and log precisions, up to a constant."""
        scaled = atoms.precision * (self.rate + atoms.mean**2 / (2 * self.spread))
        return jnp.sum((self.shape + 0.5) * jnp.log(atoms.precision) - scaled)

    def predictive(self, centre: float = 0.0) -> Any:
        """The law of an observation from an unknown atom, as a frozen SciPy distribution."""
        return stats.t(2 * self.shape, centre, np.sqrt(self.rate * (1 + self.spread) / self.shape))


class MixtureProblem(NamedTuple):
    values: Array
    unknown: Array
    """`base.predictive().pdf(values)`."""
    time_index: Array
    """The index of each observation's time."""
    steps: Array
    """Between the distinct times."""
    ladder: Array
    """The step lengths at which transitions are computed."""
    shares: Array
    """A smooth function of the step is `shares @ f(ladder)`: `(step, rung)`."""
    base: Base
    priors: Array
    """The shapes and the rates of the gamma priors on `a`, `b` and `c`: `(2, 3)`."""
    value_count: ArrayLike
    """The number of real observations, which come first."""

    def padded(self) -> "MixtureProblem":
        """With further times and observations that go unseen, so that similar series share a compiled program."""
        size = padded_size(len(self.values))
        times = len(self.steps) + 1
        repeats = times < len(self.values)
        rungs = len(self.ladder) + -len(self.ladder) % 4
        times = padded_size(times) - (repeats and padded_size(times) == size)
        return self._replace(
            values=padded(self.values, size),
            unknown=padded(self.unknown, size),
            time_index=padded(self.time_index, size) if repeats else np.arange(size),
            steps=padded(self.steps, times - 1),
            ladder=padded(self.ladder, rungs),
            shares=padded(padded(self.shares.T, rungs, 0.0).T, times - 1),
        )


class Atoms(NamedTuple):
    mean: Array
    precision: Array

    def densities(self, values: Array) -> Array:
        """`(..., value, atom)`."""
        xp = namespace(self.mean, values)
        mean = self.mean[..., None, :]
        precision = self.precision[..., None, :]
        return xp.sqrt(precision / (2 * np.pi)) * xp.exp(-precision * (values[:, None] - mean) ** 2 / 2)


def weights(sticks: Array, count: int) -> tuple[Array, Array]:
    """The weights of the first `count` atoms, `(..., atom)`, and that of all the rest."""
    xp = namespace(sticks)
    log_rest = xp.log1p(-sticks)
    return sticks[..., None] * xp.exp(log_rest[..., None] * np.arange(count)), xp.exp(count * log_rest)


def log_hyperprior(problem: MixtureProblem, log_abc: Array) -> Array:
    return jnp.sum(problem.priors[0] * log_abc - problem.priors[1] * jnp.exp(log_abc))


def draw_atoms(key: Array, base: Base, values: Array, labels: Array, count: int) -> Atoms:
    """From the conjugate posterior. Labels of `count` and above belong to no atom here."""
    members, sums, squares = jax.ops.segment_sum(values[:, None] ** np.arange(3), labels, count).T
    weight = 1 / base.spread + members
    precision_key, mean_key = jax.random.split(key)
    precision = jax.random.gamma(precision_key, base.shape + members / 2) / (
        base.rate + (squares - sums**2 / weight) / 2
    )
    return Atoms(
        sums / weight + jax.random.normal(mean_key, (count,)) / jnp.sqrt(weight * precision), precision
    )


def pick(masses: Array, uniform: Array) -> Array:
    """An index along the last axis, in proportion to `masses`."""
    running = masses @ np.tri(masses.shape[-1]).T
    return (running[..., :-1] <= uniform[..., None] * running[..., -1:]).sum(-1)
