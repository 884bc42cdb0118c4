"""Coresets: a few weighted steps that approximate the likelihood of many, where each needs a grid of its own."""

from typing import NamedTuple

import numpy as np

from jdiff.likelihoods.steps import Transitions

_BINS = 24
"""In the histogram that says how rare a value is. More would single out the tails better, but with noisier counts."""
_RARITY = 0.75
"""A step's importance falls as this power of its bin's count. At zero the sample would follow the data, and at one
it would take as many from every bin."""
_RESCALINGS = 20
"""Rounds of capping the probabilities at one and scaling them up again, after which they sum to about the count."""


class Coreset(NamedTuple):
    """The weighted sum of their log-densities is close to the sum over all steps."""

    steps: Transitions
    like: np.ndarray
    """For each, one of the original steps that has the same equation."""
    weights: np.ndarray

    @classmethod
    def all_of(cls, steps: Transitions) -> "Coreset":
        return cls(steps, np.arange(len(steps.dt)), np.ones(len(steps.dt)))


def sampled(steps: Transitions, features: np.ndarray, count: int) -> Coreset:
    """An importance sample of about `count` steps, each weighted by the reciprocal of its probability of inclusion.

    Steps that say what few others do are the likeliest to be kept: large ones, and those whose ends or `features`
    `(feature, step)` are rare.
    """
    start, end, dt = steps
    squares = (end - start) ** 2 / dt
    scores = [squares, dt]
    for column in (start, end, *features):
        bins = ((column - column.min()) / (np.ptp(column) or 1.0) * (_BINS - 1e-9)).astype(int)
        scores.append(np.bincount(bins)[bins] ** -_RARITY)
    importance = np.sum([part / part.sum() for part in scores], axis=0)
    probabilities = importance * count / importance.sum()
    for _ in range(_RESCALINGS):
        probabilities = np.minimum(probabilities * count / probabilities.sum(), 1.0)
    # Systematic sampling along the state has less variance than independent draws.
    order = np.argsort(start + end, kind="stable")
    kept = np.sort(order[np.diff(np.floor(np.cumsum(probabilities[order]) + 0.5), prepend=0.0) > 0])
    return Coreset(steps.select(kept), kept, 1 / probabilities[kept])


def pooled(steps: Transitions, pools: np.ndarray, shape: tuple[int, int]) -> Coreset:
    """For each run of steps with one label in `pools`, a table of so many starts and changes.

    The steps of a pool share their equation and their length, so their log-density is one smooth function of the
    start and the change. The weights sum the polynomial through that function's values in the table.
    """
    parts = []
    for own in np.split(np.arange(len(pools)), np.flatnonzero(np.diff(pools)) + 1):
        start, end, dt = steps.select(own)
        if len(own) <= np.prod(shape):
            parts.append((start, end, dt, own, np.ones(len(own))))
            continue
        (starts, left), (changes, right) = map(_interpolation, (start, end - start), shape)
        ends = (starts[:, None] + changes).ravel()
        ones = np.ones(len(ends), int)
        parts.append(
            (starts.repeat(shape[1]), ends, dt.mean() * ones, own[0] * ones, (left.T @ right).ravel())
        )
    start, end, dt, like, weights = map(np.concatenate, zip(*parts, strict=True))
    return Coreset(Transitions(start, end, dt), like, weights)


def _interpolation(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes across `values`, and the weights `(value, node)` of the polynomial through them."""
    roots = np.polynomial.chebyshev.chebpts1(count)
    centre = (values.max() + values.min()) / 2
    half = np.ptp(values) / 2
    at_values, at_roots = (
        np.polynomial.chebyshev.chebvander(x, count - 1) for x in ((values - centre) / (half or 1.0), roots)
    )
    return centre + half * roots, at_values @ np.linalg.inv(at_roots)
