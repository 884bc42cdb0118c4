"""The `TransitionDensity` of steps whose equation varies: each one's rule of `quadrature`, and which steps count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdiff.likelihoods.bridge_rule import coreset, quadrature
from jdiff.likelihoods.bridge_rule.coreset import Coreset
from jdiff.likelihoods.bridge_rule.quadrature import RULES, Motion, Rule
from jdiff.likelihoods.lattice.ladder import is_even
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array, PyTree, padded, padded_size
from jdiff.sde.field import FieldAt

_SUBSTEP = 1.2
"""The most relaxation times in one substep at the first level, which leaves room under the 2 that a rule can follow.
A season may turn through twice as many radians."""
_TOP = len(RULES) - 2
"""The finest rule that has another to be checked against."""
_MOST_PARTS = 3
"""Rules that one density uses. Each has to be compiled, whereas merging two only gives some steps a finer rule."""
_MOST_LEVELS = 3
"""Refinements. Each about triples the work of a step."""
_SAMPLED = 2048
"""The size of the coreset of a long series at the first level. It trades the work of a gradient against its error."""
_WORTH_SAMPLING = 1.5
"""A series that is not so many times longer than its sample would save too little for the error."""
_WORTH_POOLING = 4
"""The same, for the tables of `coreset.pooled`."""
_POOL_SHAPES = ((8, 4), (14, 6), (24, 8), (36, 10), (48, 12))
"""The starts and the changes in those tables, at each level and for the last one's reference. A log-density is
nearly quadratic in the change, which so needs fewer."""
_CHUNK = 36_000
"""Values of the drift that are computed at a time. Larger batches take more memory, and smaller ones more
overhead."""
_MOST_KEPT = 4
"""Batches whose intermediate values the gradient keeps. Of more, that would take more memory than the data, so they
are computed again."""
_UNIT = 4000
"""Values of the drift whose gradient takes about as long as that of the coarsest usual lattice."""


class Dynamics(Protocol):
    """One equation, in a coordinate `x` of its own choice."""

    def motion(self, setting: PyTree) -> Motion:
        """At the times and under the conditions that `setting` describes."""

    def place(self, u: Array) -> tuple[Array, Array]:
        """`x` of the steps' coordinate, and its derivative."""


class Batch(NamedTuple):
    """Steps that share a rule. The last axis of each array runs over them."""

    rule: Rule
    start: Array
    end: Array
    dt: Array
    weights: Array
    """Zero for the steps that pad the arrays."""
    step: Array
    """The index of each among all steps."""
    setting: PyTree
    """What the equation depends on at each time of the rule."""

    def log_densities(self, dynamics: Dynamics) -> Array:
        """In the steps' coordinate."""
        start, _ = dynamics.place(self.start)
        end, slope = dynamics.place(self.end)
        motion = dynamics.motion(self.setting)
        return quadrature.log_densities(self.rule, motion, start, end, self.dt) + jnp.log(slope)


class Batches(NamedTuple):
    """The prepared steps."""

    parts: tuple[Batch, ...]
    """Each holds several batches, along a first axis."""
    points: Array
    """Across the range of the steps."""

    def map(self, function: Callable[[Batch], PyTree]) -> list[PyTree]:
        """The results for the batches of each part, along a first axis."""

        def over(part: Batch) -> PyTree:
            if len(part.dt) == 1:
                return jax.tree.map(
                    lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], part))
                )
            return lax.map(jax.checkpoint(function) if len(part.dt) > _MOST_KEPT else function, part)

        return [over(part) for part in self.parts]

    def log_likelihood(self, dynamics: Dynamics) -> Array:
        totals = self.map(lambda batch: batch.weights @ batch.log_densities(dynamics))
        return sum(part.sum() for part in totals)  # type: ignore[return-value]  # There is always a part.

    def in_order(self, results: Sequence[Array]) -> np.ndarray:
        """What `map` gave for each step, `(batch, ..., step)`, as one array `(..., step)`. On the host."""
        is_real = np.concatenate([part.weights.ravel() > 0 for part in self.parts])
        steps = np.concatenate([part.step.ravel() for part in self.parts])
        flat = np.concatenate([batch for part in results for batch in np.asarray(part)], axis=-1)
        return flat[..., is_real][..., np.argsort(steps[is_real])]


@dataclass(frozen=True, eq=False)
class Varying:
    """A `TransitionDensity`. Each level takes a finer rule, and more of the steps of a long series."""

    steps: Transitions
    setting: Callable[[np.ndarray, np.ndarray], PyTree]
    """From indices of steps, and shares of the way through them `(time, step)`, to what `Dynamics.motion` takes."""
    least_rate: float = 0.0
    """A first estimate of the rate of relaxation. It is used as long as the pilot's is lower."""
    frequency: float = 0.0
    """Of the fastest season."""
    features: np.ndarray | None = None
    """What else sets steps apart, `(feature, step)`. None if each step is needed by itself."""
    pools: np.ndarray | None = None
    """A label for each step, if those with one label share their equation."""
    level: int = 0
    is_reference: bool = False
    may_pool: bool = True
    """Whether the log-density of a step may be close to a polynomial in its start and its change."""
    may_expand: bool = True
    """Whether a Taylor expansion may take the place of the sample. See `is_expanded`."""
    correctable = True

    @property
    def _is_pooled(self) -> bool:
        if self.pools is None or self.features is None or not (self.may_pool and is_even(self.steps.dt)):
            return False
        count = 1 + np.count_nonzero(np.diff(self.pools))
        return len(self.pools) > max(
            _SAMPLED, _WORTH_POOLING * int(count * np.prod(_POOL_SHAPES[self.level]))
        )

    @property
    def sample_size(self) -> int:
        return _SAMPLED * 2**self.level

    @property
    def is_sampled(self) -> bool:
        """Whether a weighted sample of the steps is used in place of them all."""
        is_long = len(self.steps.dt) > _WORTH_SAMPLING * self.sample_size
        return is_long and self.features is not None and not (self.is_reference or self._is_pooled)

    @property
    def is_expanded(self) -> bool:
        """Whether the sample only finds the mode, where the log-likelihood is then expanded to second order."""
        return self.may_expand and self.is_sampled

    def unsampled(self) -> "Varying":
        return replace(self, features=None)

    def whole(self, pilot: FieldAt) -> "Varying":
        """All the steps. The finest rule of a single substep has too few nodes to give the curvature of so many."""
        whole = self.unsampled()
        return replace(
            whole, level=self.level + int(whole._rules(self.steps.dt, self.rate(pilot)).max() == 1)
        )

    def finer(self) -> "Varying":
        return replace(self, is_reference=True)

    def refined(self, pilot: FieldAt, probes: Sequence[FieldAt]) -> "Varying | None":
        if self.is_expanded:
            # A sample has too few steps of each group to do better than the expansion.
            return replace(self, may_expand=False) if self.pools is None else self.unsampled()
        better = replace(self, level=self.level + 1) if self.level < _MOST_LEVELS else None
        if self._is_pooled and (better is None or not better._is_pooled):
            # It is the tables that have failed. The steps themselves seldom need the rule that those reached.
            return replace(self, may_pool=False, level=0)
        return better

    def cost(self, pilot: FieldAt) -> float:
        if self.is_expanded:
            return 1.0
        rules = self._rules(self._coreset().steps.dt, self.rate(pilot))
        return 1 + np.array([rule.size for rule in RULES])[rules].sum() / _UNIT

    def prepare(self, pilot: FieldAt) -> Batches:
        chosen = self._coreset()
        rate = self.rate(pilot)
        rules = self._rules(chosen.steps.dt, rate)
        # A step that is too long for any rule has forgotten its start, so only its last stretch matters. The
        # reference takes a longer one, so that the check sees the error of this.
        longest = _SUBSTEP * RULES[_TOP].substeps * (1.5 if self.is_reference else 1.0) / max(rate, 1e-300)
        parts = [self._part(RULES[k], chosen, np.flatnonzero(rules == k), longest) for k in np.unique(rules)]
        return Batches(tuple(parts), np.linspace(*self.steps.extent, 41))

    def _coreset(self) -> Coreset:
        if self._is_pooled and self.pools is not None:
            return coreset.pooled(self.steps, self.pools, _POOL_SHAPES[self.level + self.is_reference])
        if self.is_sampled and self.features is not None:
            return coreset.sampled(self.steps, self.features, self.sample_size)
        return Coreset.all_of(self.steps)

    def rate(self, pilot: FieldAt) -> float:
        """How fast paths relax, at all but a tenth of the data: a quantile of `|alpha'| = |2 G - alpha^2|`."""
        _, drift, killing = pilot(np.quantile(self.steps.start, np.linspace(0.01, 0.99, 50)))
        return max(float(np.quantile(np.nan_to_num(abs(2 * killing - drift**2)), 0.9)), self.least_rate)

    def _rules(self, dt: np.ndarray, rate: float) -> np.ndarray:
        """The index in `RULES` of each step's rule. Each rule that is used has to be compiled, so few are."""
        # The first rule is for half as much as the second, and from then on each has twice the substeps.
        doublings = np.ceil(
            np.log2(np.maximum(2 * dt * max(rate, self.frequency / 2) / _SUBSTEP, 1.0))
        ).astype(int)
        rules = np.minimum(doublings + self.level, _TOP)
        while len((found := np.unique(rules, return_counts=True))[0]) > _MOST_PARTS:
            used, counts = found
            cheapest = np.argmin(counts[:-1] * np.diff([RULES[k].size for k in used]))
            rules[rules == used[cheapest]] = used[cheapest + 1]
        return quadrature.finer(rules) if self.is_reference else rules

    def _part(self, rule: Rule, chosen: Coreset, own: np.ndarray, longest: float) -> Batch:
        """The steps `own` of the coreset in equal batches, each cut to its last stretch of at most `longest`."""
        size = padded_size(len(own)) if len(own) > 8 else 1 << (len(own) - 1).bit_length()
        count = min(-(-size * rule.size // _CHUNK), size)
        size = count * -(-size // count)
        weights = padded(chosen.weights[own], size, 0.0)
        own = padded(own, size)
        start, end, dt = chosen.steps.select(own)
        span = np.minimum(dt, longest)
        setting = self.setting(chosen.like[own], 1 - (1 - rule.fractions[:, None]) * span / dt)
        return jax.tree.map(
            lambda leaf: np.stack(np.split(leaf, count, axis=-1)),
            Batch(rule, start, end, span, weights, chosen.like[own], setting),
        )
