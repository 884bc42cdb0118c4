"""The filter's prediction: the mean and the covariance of the state at the end of a row.

In each substep the drift is replaced by its regression on the state in the middle of that substep (statistical
linearisation), and the linear equation is solved. So a linear system is exact, and any other of second order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.numerics import matrices
from jdiff.numerics.arrays import Array
from jdiff.numerics.storing import stored
from jdiff.sde.system import Changes, Linear, Normal, System

_TERMS = 6
_SHORT = 0.25
"""The rate times the time over which so many terms of Taylor's series give a covariance to five digits."""
_LONG = 1.2
"""Beyond about this, the series gives no covariance matrix. A quicker equation is solved over less time, by which its
quick part has settled. The check against a finer filter sees what that does."""
_UNROLLED = 2
"""Substeps. A loop would take longer to differentiate, and more of them written out would take longer to compile."""
_MOST_GROWTH = 5.0
"""Of the logarithm of a small distance in one substep. Far out, a drift can be as steep as it likes."""


class LinearTransition(NamedTuple):
    """From `mean + d`, the state goes to `mean + shift + gain d`, plus a normal error with this `covariance`."""

    shift: Array
    gain: Array
    covariance: Array
    impulse: Array
    """`(component, column, lane)`: the shift that a unit drift of each column adds."""

    def then(self, later: "LinearTransition") -> "LinearTransition":
        """`later` starts from where this one takes the mean."""
        return LinearTransition(
            self.shift + later.shift,
            matrices.product(later.gain, self.gain),
            matrices.sandwich(later.gain, self.covariance) + later.covariance,
            matrices.product(later.gain, self.impulse) + later.impulse,
        )

    def after(self, law: Normal) -> Normal:
        return Normal(law.mean + self.shift, matrices.sandwich(self.gain, law.covariance) + self.covariance)


def doublings_for(length: float) -> int:
    """Enough for a substep of this `length`, in units of the equation's fastest time."""
    return int(np.ceil(np.log2(max(length / _SHORT, 1.0))))


def mean_growth(exponent: Array) -> Array:
    """`(exp(z) - 1) / z`, the mean of `exp(z s)` for `s` from 0 to 1."""
    is_small = abs(exponent) < 1e-2
    safe = jnp.where(is_small, 1.0, exponent)
    series = 1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent * (1 / 24 + exponent / 120)))
    return jnp.where(is_small, series, (jnp.exp(safe) - 1) / safe)


def solved(equation: Linear, length: Array, doublings: int, columns: tuple[int, ...]) -> LinearTransition:
    """In closed form for one component. Otherwise by Taylor's series over a short time, which is then doubled."""
    is_own = matrices.identity(equation.slope) > 0
    most = _MOST_GROWTH / jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.25)
    equation = equation._replace(slope=jnp.where(is_own, jnp.minimum(equation.slope, most), equation.slope))
    if len(equation.drift) == 1:
        exponent = equation.slope[0] * length
        growth = mean_growth(exponent)
        gain = 1 + exponent * growth
        impulse = length * growth
        return LinearTransition(
            equation.drift * impulse,
            gain[None],
            equation.covariance * impulse * (1 + gain) / 2,
            impulse[None],
        )
    short = length * 0.5**doublings
    short = stored(
        short * lax.rsqrt(jnp.sqrt(jnp.sqrt(1 + jnp.minimum(equation.rate * short / _LONG, 1e3) ** 8)))
    )
    slope, rates = stored((equation.slope * short, equation.covariance))
    identity = matrices.identity(slope)
    growth, covariance = identity + slope / _TERMS, rates
    for order in range(_TERMS, 1, -1):
        spreading = matrices.product(slope, covariance)
        covariance = stored(rates + (spreading + spreading.swapaxes(0, 1)) / order)
        if order < _TERMS:
            growth = identity + matrices.product(slope, growth) / order
    step = LinearTransition(
        matrices.times(growth, equation.drift) * short,
        identity + matrices.product(slope, growth),
        covariance * short,
        jnp.stack([growth[:, column] for column in columns], 1) * short,
    )

    def double(half: LinearTransition, _: None = None) -> tuple[LinearTransition, None]:
        half = stored(half)
        return half.then(half._replace(shift=matrices.times(half.gain, half.shift))), None

    return lax.scan(double, step, length=doublings, unroll=doublings < 3)[0] if doublings else step


def predicted(
    system: System, law: Normal, dt: Array, changes: Changes, steady: Changes, substeps: int, doublings: int
) -> tuple[LinearTransition, Linear]:
    """Over `dt` from `law`, and the equation at the end. `changes` hold the middle of each substep, `steady` all."""
    length = dt / substeps

    def substep(start: Normal, known: Linear, own: Changes) -> tuple[LinearTransition, Linear]:
        # The middle only places the sigma points. A stiff equation takes them to its equilibrium, and no further.
        half = length * lax.rsqrt(4 + (known.rate * length) ** 2)
        gain = matrices.identity(known.slope) + known.slope * half
        spread = known.covariance * (half / (1 + (known.rate * half) ** 2))
        ahead = LinearTransition(known.drift * half, gain, spread, None)
        equation = stored(system.linearised(stored(ahead.after(start)), {**own, **steady}))
        step = stored(solved(equation.moved(-ahead.shift), length, doublings, system.columns))
        return step, equation.moved(step.shift - ahead.shift)

    def advance(
        carry: tuple[LinearTransition, Linear], own: Changes
    ) -> tuple[tuple[LinearTransition, Linear], None]:
        so_far, known = carry
        step, known = substep(so_far.after(law), known, own)
        return (so_far.then(step), known), None

    first = {name: change[0] for name, change in changes.items()}
    known = stored(system.at(law.mean, {**first, **steady}))
    each = {name: jnp.broadcast_to(change, (substeps, len(dt))) for name, change in changes.items()}
    if substeps <= _UNROLLED:
        carry = substep(law, known, first)
        for number in range(1, substeps):
            carry = advance(carry, {name: change[number] for name, change in each.items()})[0]
        return carry
    zero = jax.tree.map(jnp.zeros_like, law)
    still = LinearTransition(
        zero.mean,
        zero.covariance + matrices.identity(known.slope),
        zero.covariance,
        zero.covariance[:, : len(system.columns)],
    )
    known = jax.tree.map(lambda part, like: part + like, known, Linear(zero.mean, *[zero.covariance] * 2))
    return lax.scan(advance, (still, known), each, length=substeps)[0]
