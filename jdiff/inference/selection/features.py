"""The smallest things that a search can add to a model, and the model and the flags that a set of them makes."""

import shlex
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from jdiff.models.base import Model
from jdiff.terms import (
    Averaging,
    Covariate,
    Jumps,
    Memory,
    Outliers,
    Rounding,
    Seasonal,
    StochasticVolatility,
    Trend,
    lists,
)
from jdiff.terms.effect import EffectTerm
from jdiff.terms.term import Term


class Feature(NamedTuple):
    """A term, or one part of an effect, or noise."""

    kind: str
    part: str = ""
    """What an effect acts on: "drift" or "volatility". It is empty for all else."""
    argument: Any = None
    """A season's period, a covariate's name, a window of averaging, or the kind of noise."""


NOISE = "noise"
JUMPS, FACTOR, OUTLIERS, ROUNDING, MEMORY = (
    Feature(term.kind) for term in (Jumps, StochasticVolatility, Outliers, Rounding, Memory)
)

Features = frozenset[Feature]


def has(features: Collection[Feature], kind: str) -> bool:
    return any(feature.kind == kind for feature in features)


def joined(features: Features, new: Feature) -> Features:
    """With a `new` one. A hidden factor and a trend of the volatility do the same work, so each ousts the other."""
    rivals = {FACTOR, Feature(Trend.kind, "volatility")}
    return (features - rivals if new in rivals else features) | {new}


def terms_of(features: Collection[Feature]) -> list[Term]:
    """In a fixed order. Effects of one kind all act on the same parts, as the command's flags have it."""
    terms: list[Term] = []
    for kind, make in lists.KINDS.items():
        own = [feature for feature in features if feature.kind == kind]
        parts = {feature.part for feature in own}
        on = {"on": "both" if len(parts) > 1 else parts.pop()} if any(parts) else {}
        for argument in sorted({feature.argument for feature in own}, key=str):
            terms.append(make(**on) if argument is None else make(argument, **on))
    return terms


def model_with(model: Model, features: Collection[Feature]) -> Model:
    """It raises a `ModelError` if the model cannot take them."""
    noise = next((feature.argument for feature in features if feature.kind == NOISE), model.noise)
    return replace(model, terms=(*model.terms, *terms_of(features)), noise=noise)  # type: ignore[type-var]


def _argument(term: Term) -> object:
    """What follows the term's flag, or None."""
    if isinstance(term, Seasonal):
        return term.period
    if isinstance(term, Covariate):
        return term.name
    return term.window if isinstance(term, Averaging) else None


def flags(features: Collection[Feature]) -> str:
    """The command-line flags that add these features."""
    terms = terms_of(features)
    words: list[str] = []
    for number, term in enumerate(terms, 1):
        words.append(term.flag)
        if (argument := _argument(term)) is not None:
            words.append(f"{argument:.12g}" if isinstance(argument, float) else str(argument))
        is_last = all(later.kind != term.kind for later in terms[number:])
        if is_last and isinstance(term, EffectTerm) and term.on != "drift":
            words += [f"{term.flag}-on", str(term.on)]
    words += [word for feature in features if feature.kind == NOISE for word in ("--noise", feature.argument)]
    return shlex.join(words)
