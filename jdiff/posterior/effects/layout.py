"""From a model's terms and its data to effects: their tables, their steps, and about how much they explain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.data.conditions import Conditions
from jdiff.data.observations import Observations
from jdiff.errors import ModelError
from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.arrays import Array
from jdiff.numerics.lagrange import linear
from jdiff.posterior.variation import (
    CURVE_TARGETS,
    FACTOR,
    SHIFT,
    SLOPE,
    Dependence,
    Effect,
    Setting,
    kind_of,
)
from jdiff.terms import lists
from jdiff.terms.effect import EffectBasis, EffectTerm
from jdiff.terms.term import LatentTerm, Term

METHODS = ("marginal", "laplace", "variational")
ON_CURVES = {"drift": (SHIFT, SLOPE), "volatility": (FACTOR,), "both": CURVE_TARGETS}
FEW_GROUP_WEIGHTS = 40
"""Up to so many weights of groups are treated like any other coefficients. With more, it pays to keep the Hessian as
an `ArrowMatrix`, whose cost grows only linearly with them."""
_SHORT = 2.0
"""Rows of a group, over the root of the number of groups. With fewer, what the groups share is biased at the joint
mode by a noticeable part of its spread."""
_NARROWEST = 1 / 50
"""The least share of the data's spread that effects are taken to leave. It bounds the rate of relaxation, which
divides by the square of that."""


def require_method(method: str, what: str) -> None:
    if method not in METHODS:
        raise ModelError(
            f"The method {method!r} cannot fit {what}, since it takes the equation to be the same at every step. Use "
            "method='marginal'."
        )


class EffectSizes(NamedTuple):
    """The scales of a series, in the coordinate of its steps, that the priors take their units from."""

    detrended: Transitions
    """The detrended steps: less the level that the effects explain."""
    variance: float
    """Of those, per unit of time."""
    relaxation: float
    """The rate that would confine that variance to their spread."""
    pull: float
    """Twice the drift that this rate makes across the spread of the steps themselves."""
    push: float
    """With the speed at which the level moves."""
    resolved: float
    """The length of the steps whose likelihood the curves must be smooth enough for."""


@dataclass(frozen=True, eq=False)
class EffectLayout:
    """A model's effects, laid out for a series of states."""

    dependence: Dependence
    bases: tuple[EffectBasis, ...]
    data: Observations
    conditions: Conditions
    """Of each observation."""
    latent: tuple[LatentTerm, ...]
    """The model's other terms."""

    @classmethod
    def of(
        cls,
        given: Sequence[Term],
        targets: Callable[[EffectTerm], tuple[str, ...]],
        inputs: tuple[str, ...],
        data: Observations,
    ) -> "EffectLayout":
        """`targets` says what a term acts on, and `inputs` is as in `Dependence`."""
        terms = lists.effects(given)
        bases = tuple(term.basis(data) for term in terms)
        effects = tuple(
            _effect(term, name, targets(term), basis, data)
            for term, name, basis in zip(terms, lists.names(terms), bases, strict=True)
        )
        dependence = Dependence(effects, inputs, data.clock)
        return cls(
            dependence,
            bases,
            data,
            Conditions.of(data, dependence.covariates),
            lists.latent(given),
        )

    @property
    def goes_on(self) -> bool:
        """Whether a latent term, or a shift of the drift that grows, may carry the series out of the data's range."""
        shifts = [effect.term for effect in self.dependence.effects if SHIFT in effect.targets]
        return any(term.goes_on for term in (*shifts, *self.latent))

    @property
    def has_short_groups(self) -> bool:
        counts = [len(effect.nodes) for effect in self.dependence.effects if effect.shares is not None]
        return any(len(self.data) < _SHORT * count**1.5 for count in counts)

    def first_rows(self, left_out: Sequence[int] | np.ndarray = ()) -> np.ndarray:
        """The observation at which each step starts, without the steps that are `left_out`."""
        return np.delete(np.flatnonzero(self.data.linked), np.asarray(left_out, int))

    def constants(self, centre: float) -> xr.Dataset:
        """What a fit must keep. `centre` is as in `Variation`."""
        parts = [effect.to_dataset() for effect in self.dependence.effects]
        return xr.merge([xr.Dataset({"effect_centre": centre}), *parts])

    def sizes(self, steps: Transitions, first: np.ndarray) -> EffectSizes:
        """By least squares, for `steps` that start at the observations `first`."""
        ends = np.stack([steps.start, steps.end])
        columns: list[Array] = [ends[..., None]]
        pools = np.zeros(len(first), int)
        for effect, basis in zip(self.dependence.effects, self.bases, strict=True):
            places = effect.places(self.conditions.select(np.stack([first, first + 1])), self.data.clock)
            if set(map(kind_of, effect.targets)) == {FACTOR} or places is None:
                continue
            if basis.table is None:
                pools = places[0].astype(int)
            else:
                columns.append(linear(basis.table[:, : basis.leading], places))
        table = np.concatenate(columns, axis=-1)
        counts = np.maximum(np.bincount(pools), 1)
        table -= np.column_stack([np.bincount(pools, column) / counts for column in table[0].T])[pools]
        weights = np.linalg.lstsq(table[0, :, 1:], table[0, :, 0], rcond=1e-6)[0]
        start, end = table[..., 0] - table[..., 1:] @ weights
        spread = ends.std()
        variance = np.mean((end - start) ** 2 / steps.dt)
        relaxation = variance / (2 * max(np.std([start, end]), _NARROWEST * spread) ** 2)
        speed = np.sqrt(np.mean(((steps.end - steps.start - end + start) / steps.dt) ** 2))
        pull = 2 * relaxation * spread
        resolved = float(np.quantile(steps.dt, 0.99 if self.latent else 0.5))
        detrended = Transitions(start, end, steps.dt)
        return EffectSizes(detrended, variance, relaxation, pull, np.hypot(pull, speed), resolved)

    def transition(self, steps: Transitions, first: np.ndarray, relaxation: float) -> Varying:
        """The coarsest density of `steps`, which start at the observations `first`."""
        dependence = self.dependence
        at_starts = dependence.setting(self.conditions.select(first))
        features = np.array([*at_starts.places, *at_starts.inputs.values()], float)
        is_steady = not dependence.inputs and all(effect.shares is not None for effect in dependence.effects)
        setting = setting_of(dependence, self.conditions, first)
        pools = np.asarray(at_starts.places[0]) if is_steady and dependence.effects else None
        return Varying(
            steps,
            setting,
            relaxation,
            dependence.frequency,
            None if self.has_short_groups else features,
            pools,
        )


def setting_of(
    dependence: Dependence, conditions: Conditions, first: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], Setting]:
    """`Varying.setting` for steps that start at the rows `first` of these `conditions`."""
    return lambda step, shares: dependence.setting(conditions.within(first[step], shares))


def _effect(
    term: EffectTerm, name: str, targets: tuple[str, ...], basis: EffectBasis, data: Observations
) -> Effect:
    """With a table that averages to zero over the data."""
    if basis.table is not None:
        raw = Effect(term, name, targets, basis.nodes, basis.table)
        places = np.asarray(raw.places(Conditions.of(data, term.covariates), data.clock))
        cell = np.minimum(places.astype(int), len(basis.nodes) - 2)
        mass = np.bincount(
            np.append(cell, cell + 1), np.append(cell + 1 - places, places - cell), len(basis.nodes)
        )
        return Effect(term, name, targets, basis.nodes, basis.table - mass @ basis.table / len(data))
    shares = np.unique(np.asarray(data.groups), return_counts=True)[1] / len(data)
    # The mean of a few groups' effects is free enough to trade against the curves, along a curved ridge.
    is_centred = (
        set(map(kind_of, targets)) <= set(CURVE_TARGETS) and len(shares) * len(targets) <= FEW_GROUP_WEIGHTS
    )
    return Effect(
        term, name, targets, basis.nodes, np.eye(len(shares)) - shares if is_centred else None, shares
    )
