"""Score tests: about what each feature would add to the evidence, going by the residuals of a model without it.

They only say which features are worth the time of a trial. Each is a log-likelihood ratio, less half the logarithm of
the number of steps for each parameter, as in the BIC.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jdiff.data.conditions import Conditions, covariate
from jdiff.data.observations import Observations
from jdiff.inference.selection.features import (
    AVERAGING,
    FACTOR,
    JUMPS,
    MEMORY,
    NOISE,
    OUTLIERS,
    Feature,
    Features,
)
from jdiff.results import adequacy, patterns
from jdiff.results.patterns import PARTS, Scores
from jdiff.terms import ByGroup, Covariate, Seasonal, Trend

_LAGS = (2, 4, 10)
_SPANS = (4, 15, 60)
"""In steps: the orders of the autoregressions that are tried, and the lengths of the running means."""
_MOST_AVERAGED = 0.4
"""Means of Brownian motion have steps with a correlation of a quarter. A higher one than this is a memory's."""
_EVEN, _MOST_GAPS = 1.11, 0.1
"""Readings may be means over a step if none is shorter than the usual one by more than the first, as February is,
and no more than that share are longer."""
_LARGE = 2.3
"""A residual that a model with jumps leaves of a large step. A normal one is larger 2% of the time."""
_POOLED = 1.2
"""The price of a group's effect, or of a weight of a higher harmonic. Their priors shrink small ones."""
_LEARNED = 0.6
"""The share of the usual price that a leading weight has, since the scale of its prior is learned."""
_ANY_LINE = 0.3
"""The p-value under which a line in a spectrum is worth a closer look."""
_LEAST_ROWS = 10
"""Of an average group. In fewer, an effect would fit each group's own noise."""
_UNSEEN = 0.4
"""The largest part of a cycle that may lack readings. A weekend is 0.43 of a week, from Friday to Monday."""
_LEAST_CYCLES, _LEAST_STEPS = 1.9, 2.5
"""In the series, and in one cycle, for a period to be tried."""


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a series, with a residual for each of its steps."""

    data: Observations
    ends: np.ndarray
    """The observation that ends each step."""
    values: np.ndarray

    @classmethod
    def each(cls, data: Observations, residuals: np.ndarray) -> list["Column"]:
        """From `residuals` `(observation, column)`."""
        found = []
        for number, is_seen in enumerate(~np.isnan(data.values.reshape(len(data), -1).T)):
            own, values = data._column(number), residuals[is_seen, number]
            ends = np.flatnonzero(np.append(False, own.linked) & ~np.isnan(values))
            found.append(cls(own, ends, values[ends].clip(-1e6, 1e6)))
        return [column for column in found if len(column.ends) > adequacy.LEAST_SCORES]

    @cached_property
    def scores(self) -> Scores:
        return Scores(self.values, self.data.values[self.ends - 1], self.data.times[self.ends], None)

    @cached_property
    def dt(self) -> np.ndarray:
        return self.data.times[self.ends] - self.data.times[self.ends - 1]

    @property
    def price(self) -> float:
        """Of a parameter."""
        return float(np.log(len(self.values)) / 2)

    def of_the_past(self, part: str) -> float:
        """The gain from a running mean of the earlier residuals, or of their sizes."""
        values = self.scores.of(part) - self.scores.of(part).mean()
        kernels = (np.append(0.0, np.exp(-np.arange(6 * span) / span)) for span in _SPANS)
        means = (np.convolve(values, kernel)[: len(values)] for kernel in kernels)
        return max(self.scores.gain(part, mean) for mean in means) - 2 * self.price

    def correlation(self, features: Features) -> dict[Feature, float]:
        values = self.scores.of("drift")
        lagged = np.column_stack([np.roll(values, lag) for lag in range(1, _LAGS[-1] + 1)])
        first = self.scores.gain("drift", lagged[:, 0])
        later = [self.scores.gain("drift", lagged[:, :count]) - count * self.price for count in _LAGS]
        memory = max(first - 2 * self.price, *later, self.of_the_past("drift"))
        sign = adequacy.autocorrelation(values, 1)[0]
        # What a memory leaves of noise, or of averaging, may have either sign.
        left = max(memory, first - self.price) if MEMORY in features else -np.inf
        found = {MEMORY: memory, NOISE: max(first * (sign < 0) + self._of_short_steps() - self.price, left)}
        usual = np.median(self.dt)
        if _EVEN * self.dt.min() > usual and np.mean(self.dt > _EVEN * usual) < _MOST_GAPS:
            found[AVERAGING] = max((first - self.price) * (0 < sign < _MOST_AVERAGED), left)
        return found

    def _of_short_steps(self) -> float:
        """Noise makes them too large for their length."""
        shortness = np.log(np.median(self.dt) / self.dt.clip(np.median(self.dt) / 100, np.median(self.dt)))
        sizes = self.scores.of("volatility")
        is_noisy = shortness.max() > 0.5 and shortness @ (sizes - sizes.mean()) > 0
        return self.scores.gain("volatility", shortness) if is_noisy else 0.0

    def tails(self) -> dict[Feature, float]:
        """By the best of a grid of mixtures of two normals."""
        squares, count = self.values**2, len(self.values)
        cores = np.median(squares) / 0.455 * np.array([1.2, 1.0, 0.8])
        best = max(
            np.logaddexp(
                np.log1p(-share) - (squares / core + np.log(core)) / 2,
                np.log(share) - (squares / wide + np.log(wide)) / 2,
            ).sum()
            for core in cores + 1e-12
            for wide in (4 * core, 9 * core, 36 * core, max(squares.max(), core))
            for share in np.geomspace(1 / count, 0.15, 5)
        )
        gain = best + count * (1 + np.log(squares.mean())) / 2 - 2 * self.price
        is_large = squares >= min(16 * cores[1], squares.max())
        undone = adequacy.are_undone(self.values, is_large).mean()
        # A model with jumps takes an outlier for two, and so leaves pairs of large residuals of opposite signs.
        large = np.sign(self.values) * (abs(self.values) > _LARGE)
        pairs, expected = np.sum(large[1:] * large[:-1] < 0), count * np.mean(large**2) ** 2 / 2 + 0.1
        excess = pairs * np.log(max(pairs / expected, 1.0)) - max(pairs - expected, 0.0) - self.price
        return {JUMPS: gain * (1 - undone), OUTLIERS: max(gain * undone, excess)}

    def effect(self, feature: Feature) -> float:
        columns, whole = self._functions(feature)
        if feature.part == "drift":
            # A long step forgets its start, so it gains no more from a push than a few usual ones do.
            columns = columns * np.sqrt(np.minimum(self.dt / np.median(self.dt), 4))[:, None]
        gain = self.scores.gain(feature.part, columns) - (columns.shape[1] - whole) * _POOLED
        if feature.kind == Seasonal.kind:
            gain = max(gain, self.scores.gain(feature.part, columns[:, [0, columns.shape[1] // 2]]))
        return gain - whole * _LEARNED * self.price - feature.surcharge(len(self.values))

    def _functions(self, feature: Feature) -> tuple[np.ndarray, int]:
        """An effect's leading ones at each step, and how many of them cost a whole parameter."""
        data, ends = self.data, self.ends
        if feature.kind == ByGroup.kind:
            groups = np.asarray(data.groups)[ends]
            return 1.0 * (groups[:, None] == np.unique(groups)[1:]), 0
        if feature.kind == Seasonal.kind:
            turns = _turns(feature.argument, data)
            count = np.clip(np.ceil(0.48 / np.median(np.diff(turns)[ends - 1])) - 1, 1, 4)
            angles = np.pi * np.outer(turns[ends] + turns[ends - 1], np.arange(1, count + 1))
            return np.hstack([np.cos(angles), np.sin(angles)]), 2
        along = covariate(data, feature.argument) if feature.kind == Covariate.kind else data.times
        middles = along[ends - 1] + (feature.argument not in data.source.held) * np.diff(along)[ends - 1] / 2
        share = (middles - middles.min()) / (np.ptp(middles) or 1.0)
        columns = [share, np.sin(np.pi * share), np.sin(2 * np.pi * share)]
        columns += [(share - 0.5) * (self.scores.states - self.scores.states.mean())] * (
            feature.part == "drift"
        )
        return np.column_stack(columns), 2


def gains(columns: Iterable[Column], features: Features, effects: Iterable[Feature]) -> dict[Feature, float]:
    """Of each latent term and each of `effects` beside these `features`, summed over the columns that show it."""
    total: Counter[Feature] = Counter()
    for column in columns:
        found = column.correlation(features) | column.tails() | {FACTOR: column.of_the_past("volatility")}
        found |= {feature: column.effect(feature) for feature in effects}
        total.update({feature: gain for feature, gain in found.items() if gain > 0})
    return {feature: float(gain) for feature, gain in total.items() if feature not in features}


def standing_effects(data: Observations) -> list[Feature]:
    """Those that need no residuals to suggest them."""
    groups = 1 + np.sum(~data.linked)
    periods = [] if data.clock.origin is None else list(patterns.CALENDAR)
    found = [Feature(Trend.kind, part) for part in PARTS]
    found += [Feature(Covariate.kind, part, name) for part in PARTS for name in data.covariates]
    found += [Feature(ByGroup.kind, part) for part in PARTS] * bool(1 < groups <= len(data) / _LEAST_ROWS)
    return found + _seasons(periods, data)


def spectral_seasons(column: Column) -> list[Feature]:
    """For any line in the spectrum of the residuals or of their sizes, and for the values' highest peak.

    A slow season hardly shows in the residuals' own spectrum, since the drift follows it.
    """
    scores = column.scores
    guesses = [(part, patterns.period(scores, part, _ANY_LINE)) for part in PARTS]
    guesses.append(("drift", patterns.slow_period(scores)))
    periods = [patterns.named_period(scores, part, guess, column.data) for part, guess in guesses if guess]
    return _seasons(periods, column.data)


def _turns(period: str | float, data: Observations) -> np.ndarray:
    return np.asarray(Seasonal(period).argument(Conditions(data.times), data.clock))


def _seasons(periods: Iterable[str | float], data: Observations) -> list[Feature]:
    """The drift gets none if much of the cycle lacks readings. There it could take any size."""
    found = []
    for period in periods:
        turns = _turns(period, data)
        step = np.median(np.diff(turns)[data.linked])
        if _LEAST_STEPS * step < 1 and np.ptp(turns) > _LEAST_CYCLES:
            phases = np.sort(turns % 1)
            is_seen = np.diff(phases, append=phases[0] + 1).max() < max(_UNSEEN, 2 * step)
            found += [Feature(Seasonal.kind, part, period) for part in PARTS[not is_seen :]]
    return found
