"""A surrogate: a cheap approximation of a model with some features, fitted to the pilot fit's residuals.

    residual = (curve of the state) + (effects) + error,

where the errors are autocorrelated as in `arma`, and their innovations have the law of `sizes`. Nothing is compiled.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from jdiff.data.conditions import Conditions, covariate
from jdiff.inference.selection import sizes
from jdiff.inference.selection.arma import Autocorrelation
from jdiff.inference.selection.features import (
    FACTOR,
    JUMPS,
    MEMORY,
    NOISE,
    OUTLIERS,
    ROUNDING,
    Feature,
    Features,
    has,
)
from jdiff.inference.selection.pilot_fit import Column
from jdiff.inference.selection.sizes import InnovationLaw
from jdiff.terms import Averaging, ByGroup, Covariate, Seasonal, Trend

_PARAMETERS = {JUMPS.kind: 3, FACTOR.kind: 3, OUTLIERS.kind: 1, MEMORY.kind: 2, NOISE: 1, ROUNDING.kind: 0}
"""The number of parameters that each feature is charged for."""
_WANDERING = 2
"""The further parameters that a trend of the drift is charged. Any slow wandering looks like one, and a forecast
that carries on a false trend is far worse than one that takes a true trend for a slow force."""
_POOLED = 1.2
"""The penalty of a group's effect, or of a weight of a higher harmonic. Their priors shrink small ones."""
_HARMONICS = {"drift": 2, "volatility": 1}
"""The most harmonics of a season."""
_BOUNDS = np.log([(0.3, 1000.0), (0.005, 30.0), (0.005, 3.0), (0.03, 30.0)])
"""The bounds on the logarithm of each field of an `Autocorrelation`."""
_SWEEPS = 2
"""How often the autocorrelation and the innovations' law are fitted in turn, each given the other."""
_EVEN = 0.05
"""By so much a step may differ from the usual one, and count as equal to it."""


class Surrogate(NamedTuple):
    score: float
    """The log-likelihood, less half the logarithm of the number of steps for each parameter, as in the BIC."""
    features: Features
    arma: Autocorrelation
    sizes: InnovationLaw


@dataclass(frozen=True, eq=False)
class SurrogateFitter:
    column: Column

    def fit(self, features: Features, near: Surrogate | None) -> Surrogate:
        """The search for the best parameters starts from those of a surrogate that is `near`."""
        column = self.column
        counts = np.ones(len(column.scores), bool)
        values = column.scores + column.outlier_parts
        of_outliers = 0.0
        if OUTLIERS in features and (is_outlier := column.outlier_logs != 0).any():
            values = column.scores
            counts = ~is_outlier & (column.outlier_parts == 0)
            share = is_outlier.mean()
            # A step back to a good reading spans the outlier, and counts as an ordinary one of twice the variance.
            of_outliers = np.sum(column.outlier_logs[is_outlier] + np.log(share)) + np.sum(
                ~is_outlier
            ) * np.log1p(-share)
            of_outliers -= np.sum(~counts & ~is_outlier) * (np.log(4 * np.pi * np.mean(values**2)) + 1) / 2
        of_mean, of_scale = (self._design(features, part) for part in ("drift", "volatility"))
        table = np.column_stack([values, of_mean]) * counts[:, None]

        def same(*kinds: str) -> bool:
            return near is not None and all(has(features, kind) == has(near.features, kind) for kind in kinds)

        arma = near.arma if near and same(MEMORY.kind, Averaging.kind, NOISE, ROUNDING.kind) else None
        start = near.sizes.parameters if near and same(JUMPS.kind, FACTOR.kind, OUTLIERS.kind) else None
        precisions = near.sizes.precisions if near and same(OUTLIERS.kind) else counts / (4 + values**2)
        for _ in range(_SWEEPS):
            arma = self._best_arma(table, precisions, features, arma)
            innovations = self._innovations(table, precisions, features, arma)
            found = sizes.fitted(innovations, counts, of_scale, FACTOR in features, JUMPS in features, start)
            precisions, start = found.precisions, found.parameters
        assert arma is not None
        penalty = sum(map(self._penalty, features)) + self._each * bool(arma.turn)
        return Surrogate(found.log_likelihood + of_outliers - penalty, features, arma, found)

    @property
    def _each(self) -> float:
        """The penalty of a parameter."""
        return float(np.log(len(self.column.scores)) / 2)

    def _penalty(self, feature: Feature) -> float:
        if not feature.part:
            return self._each * _PARAMETERS.get(feature.kind, 0)
        count = self._effect(feature).shape[1]
        whole = 0 if feature.kind == ByGroup.kind else 2 if feature.kind == Seasonal.kind else count
        wandering = _WANDERING * (feature == Feature(Trend.kind, "drift"))
        return (whole + wandering) * self._each + (count - whole) * _POOLED

    @cached_property
    def _states(self) -> np.ndarray:
        return _standardised(self.column.data.values[self.column.ends - 1])

    @cached_property
    def _curves(self) -> np.ndarray:
        """Functions of the state, since the pilot fit's curves were distorted by whatever it lacked."""
        ranks = np.argsort(np.argsort(self._states)) / len(self._states)
        return np.cos(np.pi * np.outer(ranks, np.arange(4)))

    @cached_property
    def _persistence(self) -> float:
        """From the correlations at lags 1 and 2, whose ratio noise leaves alone."""
        states = self._states
        first, second = (states[lag:] @ states[:-lag] for lag in (1, 2))
        return float(np.clip(second / first, 0.3, 1.0)) if first > 0 else 0.3

    @cached_property
    def _lengths(self) -> np.ndarray:
        return self.column.dt / np.median(self.column.dt)

    def _design(self, features: Features, part: str) -> np.ndarray:
        """The columns of the residuals' mean, or of the logarithm of their scale."""
        own = [self._curves, *(self._effect(one) for one in sorted(features, key=str) if one.part == part)]
        if part == "drift":
            others = [_standardised(other) for other in self.column.others.T]
            # A long step forgets its start, so it gains no more from a push than a few usual ones do.
            return (
                np.column_stack([*own, self._states, *others])
                * np.sqrt(np.minimum(self._lengths, 4))[:, None]
            )
        # Noise makes short steps too large for their length. Among even rows, calm gaps such as weekends would pass
        # for that.
        is_even = np.mean(abs(self._lengths - 1) < _EVEN) > 0.6
        if is_even or has(features, NOISE) or ROUNDING in features:
            own.append(np.log(self._lengths))
        if (errors := self.column.data.errors) is not None and Feature(NOISE, "", "known") in features:
            ends = self.column.ends
            own.append(_standardised(np.log(np.hypot(errors[ends], errors[ends - 1]))))
        return np.column_stack(own)

    def _effect(self, feature: Feature) -> np.ndarray:
        """Its leading functions at each step."""
        data, ends = self.column.data, self.column.ends
        if feature.kind == ByGroup.kind:
            groups = np.asarray(data.groups)[ends]
            return 1.0 * (groups[:, None] == np.unique(groups)[1:])
        if feature.kind == Seasonal.kind:
            turns = np.asarray(Seasonal(feature.argument).argument(Conditions(data.times), data.clock))
            count = np.clip(
                np.ceil(0.48 / np.median(np.diff(turns)[ends - 1])) - 1, 1, _HARMONICS[feature.part]
            )
            angles = np.pi * np.outer(turns[ends] + turns[ends - 1], np.arange(1, count + 1))
            return np.hstack([np.cos(angles), np.sin(angles)])
        along = covariate(data, feature.argument) if feature.kind == Covariate.kind else data.times
        middles = along[ends] + along[ends - 1]
        share = (middles - middles.min()) / (np.ptp(middles) or 1.0)
        columns = [share - 0.5, np.sin(np.pi * share)]
        return np.column_stack(columns + [(share - 0.5) * self._states] * (feature.part == "drift"))

    def _innovations(
        self, table: np.ndarray, precisions: np.ndarray, features: Features, arma: Autocorrelation
    ) -> np.ndarray:
        """What is left of the `table`'s first column by the others, once all are prewhitened."""
        polynomials = arma.filter(has(features, Averaging.kind), self._persistence)
        filtered = lfilter(*polynomials, table, axis=0) if len(polynomials[1]) > 1 else table
        gram = filtered.T * precisions @ filtered
        ridge = 1e-9 * np.diag(np.diag(gram)[1:] + 1e-9)
        return filtered[:, 0] - filtered[:, 1:] @ np.linalg.solve(gram[1:, 1:] + ridge, gram[1:, 0])

    def _best_arma(
        self, table: np.ndarray, precisions: np.ndarray, features: Features, start: Autocorrelation | None
    ) -> Autocorrelation:
        """By weighted least squares. Without a `start` it tries many, since a memory has several optima."""

        def loss(arma: Autocorrelation) -> float:
            squares = precisions @ self._innovations(table, precisions, features, arma) ** 2
            return len(table) / 2 * np.log(squares + 1e-300) + self._each * bool(arma.turn)

        def polished(first: Autocorrelation) -> Autocorrelation:
            is_free = np.array(first) > 0

            def arma_of(logs: np.ndarray) -> Autocorrelation:
                values = np.zeros(len(first))
                values[is_free] = np.exp(logs)
                return Autocorrelation(*values)

            if not is_free.any():
                return first
            bounds = _BOUNDS[is_free]
            logs = np.log(np.array(first)[is_free]).clip(*bounds.T)
            level = loss(first)
            options = {"maxiter": 15, "ftol": 1e-4, "eps": 1e-5}
            found = minimize(
                lambda logs: loss(arma_of(logs)) - level - 100, logs, bounds=bounds, options=options
            )
            return arma_of(found.x)

        if start is not None:
            return polished(start)
        noises = [0.3, 1.5] if has(features, NOISE) or ROUNDING in features else [0.0]
        if MEMORY not in features:
            return polished(min((Autocorrelation(noise_sd=noise) for noise in noises), key=loss))
        short = product((0.7, 3.0), (0.5, 3.0), [0.0], noises)
        long = product((10.0, 100.0), (0.2, 1.5), [0.0], noises)
        turns = np.geomspace(0.02, 2.5, 12)
        turning = ((4 / turn, size, turn, noises[0]) for turn, size in product(turns, (0.3, 1.5)))
        firsts = (
            min((Autocorrelation(*values) for values in starts), key=loss)
            for starts in (short, long, turning)
        )
        return min(map(polished, firsts), key=loss)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)
