"""Mending a guide with what its chains have found.

Every move that a chain proposes shows how far the guide misses the likelihood there. If the chains mix badly, a small
network is fitted to those misses and added to the guide, and sampling starts again. The network only steers: the
likelihood still accepts or refuses each move, and the draws that are kept all come from one fixed guide.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jdiff.kernels.hmc import HMCSettings
from jdiff.kernels.protocol import Draw
from jdiff.numerics import network
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior.approximation import Approximation
from jdiff.posterior.guided import GuidedProblem, guide_miss
from jdiff.posterior.sampler import Review, Sampler
from jdiff.runtime import watch
from jdiff.runtime.threads import each_of

_DIRECTIONS = 24
"""Of the coefficients, that the network sees."""
_FARTHEST = 60.0
"""A miss so far from the usual one is from a place where no chain goes."""
_MOST_ROUNDS = 7
_LEAST_PROPOSALS, _MOST_PROPOSALS = 800, 1200
"""That a guide learns from in each of those."""
_BEYOND, _STRETCH = 300, (1.1, 1.6)
"""So many further points are learned from, which lie so many times as far from the centre."""
_LEAST_REACHED = 0.02
"""The share of the proposals that must have been accepted."""
_MIXED = 60
"""The ESS from which a run's guide is left as it is."""


@dataclass(frozen=True, eq=False)
class Lessons:
    approximation: Approximation
    information: np.ndarray
    """Of the likelihood, about the coefficients."""
    last: int
    """The number of the last coefficients that are parameters of terms, in which the likelihood bends most."""
    settings: HMCSettings
    accuracy: Callable[[Draw], Review]
    """The verdict on the likelihood itself. A finer one comes before a better guide."""
    known: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    """The coefficients that each former run proposed, and the first guide's misses there."""

    def given_to(self, sampler: Sampler) -> Sampler:
        """Its problem is a `GuidedProblem`. Its own review has a say once there is nothing more to learn."""
        if sampler.problem.lesson is None:
            blank = network.Network.zero(len(self.information))
            sampler = replace(sampler, problem=sampler.problem._replace(lesson=blank))
        return replace(sampler, review=partial(self._review, sampler))

    def _review(self, sampler: Sampler, draws: Draw) -> Review:
        chains, count = draws.stats["lp"].shape
        has_room = len(self.known) < _MOST_ROUNDS and 4 * (sampler.warmup + count) < sampler.most_work
        has_enough = (
            chains * count >= _LEAST_PROPOSALS and draws.values["is_reached"].mean() >= _LEAST_REACHED
        )
        if not (has_room and has_enough):
            return sampler.review(draws)
        verdict = self.accuracy(draws)
        if verdict.retry is not None:
            return verdict
        if ess_and_rhat(draws.values["coefficients"])[0].min() > _MIXED:
            return verdict._replace(is_provisional=verdict.trusted)
        return verdict._replace(retry=partial(self._mended, sampler, draws))

    def _mended(self, sampler: Sampler, draws: Draw) -> Sampler:
        """Its chains start where the last ones have been."""
        watch.announce("Mending the sampler's guide")
        whitening = self.approximation.problem.whitening
        stride = max(draws.stats["lp"].size // _MOST_PROPOSALS, 1)
        positions, misses, is_reached = (
            np.concatenate(draws.values[name][:, ::stride])
            for name in ("proposal", "proposal_miss", "is_reached")
        )
        proposed = np.array([whitening.constrain(position).coefficients for position in positions])
        further, further_misses = self._beyond(sampler.problem, positions[is_reached])
        misses = np.append(misses, further_misses)
        is_near = abs(misses - np.median(misses[np.isfinite(misses)])) < _FARTHEST
        points = np.vstack([proposed, further])[is_near]
        known = (*self.known, (points, misses[is_near] + sampler.problem.lesson(points)))

        def start(rng: np.random.Generator) -> tuple[Any, ...]:
            position = rng.choice(positions[is_reached])
            point = whitening.constrain(position)
            return position, self.approximation.value(point.coefficients) + point.log_weight, self.settings

        better = replace(
            sampler,
            problem=sampler.problem._replace(
                lesson=self._learned(*map(np.concatenate, zip(*known, strict=True)))
            ),
            start=start,
            most_work=sampler.most_work - sampler.warmup - draws.stats["lp"].shape[1],
        )
        return replace(self, known=known).given_to(better)

    def _beyond(self, problem: GuidedProblem, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients further out than the positions that were `reached`, and the guide's misses there.

        Chains alone would never show that a guide falls off too soon in a tail.
        """
        rng = np.random.default_rng(len(self.known))
        centre = reached.mean(0)
        positions = centre + (rng.choice(reached, _BEYOND) - centre) * rng.uniform(*_STRETCH, (_BEYOND, 1))
        points = np.array([problem.true.whitening.constrain(position).coefficients for position in positions])
        return points, np.array(each_of(guide_miss(self.approximation, problem), points))

    def _learned(self, points: np.ndarray, misses: np.ndarray) -> network.Network:
        return network.trained(points, misses, directions(points, self.information, self.last, _DIRECTIONS))


def directions(points: np.ndarray, information: np.ndarray, last: int, count: int) -> np.ndarray:
    """A matrix that takes coefficients to so many coordinates, which are standard and uncorrelated over `points`.

    They span the `last` so many coefficients, and then whatever the likelihood has most `information` about.
    """
    size = points.shape[1]
    correlation = np.atleast_2d(np.corrcoef(points.T)) + 1e-9 * np.eye(size)
    root = points.std(0)[:, None] * np.linalg.cholesky(correlation)
    informed = np.linalg.eigh(root.T @ information @ root)[1][:, ::-1]
    axes = np.linalg.qr(np.hstack([root.T[:, size - last :], informed]))[0][:, :count]
    return axes.T @ np.linalg.inv(root)
