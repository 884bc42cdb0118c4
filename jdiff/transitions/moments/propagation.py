"""The mean and the covariance of a state over one short panel of time.

The drift is replaced by the plane through its values at sigma points in the middle of the panel, and that linear
equation is solved to rounding. So a linear system is exact however long the panel, and any other of second order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array

_TERMS = 8
_SHORT = 0.25
"""The rate times the length of a step over which so many terms of Taylor's series are enough."""
_MOST_DOUBLINGS = 40
_NARROWEST = 1e-3
"""The least distance of sigma points, in sizes of each component."""


class Normal(NamedTuple):
    """`(component, ...)` and `(component, component, ...)`."""

    mean: Array
    covariance: Array


class Linear(NamedTuple):
    """An equation near a place."""

    drift: Array
    slope: Array
    covariance: Array
    """Per unit of time."""

    @property
    def rate(self) -> Array:
        """About the size of the slope's largest eigenvalue. It is free of the components' units."""
        loops = self.slope * self.slope.swapaxes(0, 1)
        return jnp.sqrt(jnp.sqrt(sum(entry**2 for row in loops for entry in row) + 1e-30))

    def moved(self, shift: Array) -> "Linear":
        """The same equation, seen from so far away."""
        return self._replace(drift=self.drift + matrices.times(self.slope, shift))


class Step(NamedTuple):
    """From `mean + d`, it ends at `mean + shift + gain d`, plus a normal error with this `covariance`."""

    shift: Array
    gain: Array
    covariance: Array

    def doubled(self) -> "Step":
        return Step(
            self.shift + matrices.times(self.gain, self.shift),
            matrices.product(self.gain, self.gain),
            self.covariance + matrices.sandwich(self.gain, self.covariance),
        )

    def after(self, law: Normal) -> Normal:
        return Normal(law.mean + self.shift, matrices.sandwich(self.gain, law.covariance) + self.covariance)


def at_sigma_points(
    drift: Callable[[Array], Array], noise: Callable[[Array], Array], law: Normal, sizes: Array
) -> Linear:
    """The means under `law` of an equation whose functions take states `(component, point, lane)`.

    `sizes` are the components' usual spreads.
    """
    size = len(law.mean)
    floor = matrices.from_diagonal((_NARROWEST * sizes[:, None]) ** 2)
    reach = size**0.5 * matrices.cholesky(law.covariance + floor)
    points = law.mean[:, None] + jnp.concatenate([reach, -reach], axis=1)
    drifts = drift(points)
    squares = matrices.square(noise(points))
    return Linear(
        sum(jnp.unstack(drifts, axis=1)) / (2 * size),
        matrices.over((drifts[:, :size] - drifts[:, size:]) / 2, reach),
        sum(jnp.unstack(squares, axis=2)) / squares.shape[2] + jnp.zeros_like(law.covariance),
    )


def doublings_for(length: float) -> int:
    """Enough for a panel of this `length`, in units of the equation's fastest time."""
    return int(np.ceil(np.log2(max(length / _SHORT, 1.0))))


def solved(equation: Linear, length: Array, doublings: int | None) -> Step:
    """By Taylor's series over a short time, which is then doubled so many times, or as often as any lane needs.

    Only a fixed number of `doublings` can be differentiated in reverse.
    """
    count: Any = doublings
    if count is None:
        longest = jnp.nan_to_num(equation.rate * length).max()
        count = jnp.clip(jnp.ceil(jnp.log2(longest / _SHORT)), 0, _MOST_DOUBLINGS).astype(int)
    short = length * 0.5**count
    slope = equation.slope * short
    identity = matrices.identity(slope) + jnp.zeros_like(slope)

    def add_term(sums: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        spreading = matrices.product(slope, sums[1])
        growth = identity + share * matrices.product(slope, sums[0])
        return (growth, equation.covariance + share * (spreading + spreading.swapaxes(0, 1))), None

    shares = 1 / np.arange(_TERMS, 1, -1, dtype=slope.dtype)
    growth, covariance = lax.scan(add_term, (identity, equation.covariance), shares)[0]
    step = Step(
        matrices.times(growth, equation.drift) * short,
        identity + matrices.product(slope, growth),
        covariance * short,
    )
    return lax.fori_loop(0, count, lambda _, half: half.doubled(), step)


def panel(
    linearised: Callable[[Normal], Linear], law: Normal, known: Linear, length: Array, doublings: int | None
) -> tuple[Step, Linear]:
    """The step from `law`, and the equation at its end. What is `known` of that at the start finds the middle."""
    # The middle only places the sigma points, so a steep drift must not throw it far.
    half = length * lax.rsqrt(4 + (known.rate * length) ** 2)
    gain = matrices.identity(known.slope) + known.slope * half
    ahead = Step(known.drift * half, gain, known.covariance * half)
    equation = linearised(ahead.after(law))
    step = solved(equation.moved(-ahead.shift), length, doublings)
    return step, equation.moved(step.shift - ahead.shift)
