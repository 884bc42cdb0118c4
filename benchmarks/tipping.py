"""Warnings of a fold, beside ewstools' rolling indicators: `python -m benchmarks.tipping [COUNT]`.

Half of the series are a tilted double well, and half the fold's normal form. Half of each have 400 steps, and half
1,600. Those that approach a fold are seen to 80% of the way; one that noise has tipped by then is drawn again.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jdiff
from benchmarks.varying import fit_all, integrate

SEEN = 0.8
STEP = 0.25
MOST_FALSE_ALARMS = 0.1
LEAST_HELD = 0.8


def series(number: int, approaches: bool) -> tuple[jdiff.Observations, float]:
    """With the time of the fold. Both systems start at 1, where they relax at the rate 2."""
    count = (400, 1600)[number // 2 % 2]
    fold = count * STEP / SEEN

    def drift(v: np.ndarray, t: float) -> np.ndarray:
        progress = approaches * t / fold
        return v - v**3 - progress * 2 / 27**0.5 if number % 2 else 1 - progress - v.clip(-1) ** 2

    noise, edge = (0.1, 0.3) if number % 2 else (0.25, -0.5)
    rng = np.random.default_rng([number, approaches])
    paths = integrate(drift, lambda v, t: noise, np.ones(8), count, STEP, rng)
    return jdiff.Observations(paths[paths.min(1) > edge][0], dt=STEP), fold


def indicators(data: jdiff.Observations) -> tuple[float, float]:
    """Kendall's tau of the rolling variance and autocorrelation, with the settings of ewstools' tutorial."""
    import ewstools

    rolling = ewstools.TimeSeries(pd.Series(data.values, data.times))
    rolling.detrend(method="Lowess", span=0.2)
    rolling.compute_var(rolling_window=0.5)
    rolling.compute_auto(rolling_window=0.5, lag=1)
    rolling.compute_ktau()
    return rolling.ktau["variance"], rolling.ktau["ac1"]


def answers(fit: jdiff.Fit) -> tuple[float, float, float]:
    """The probability that resilience fell, and the 90% interval of the tipping time."""
    first, last = fit.resilience(fit.data.times[[0, -1]]).values.T
    return np.mean(last < first), *np.quantile(fit.tipping_time(), [0.05, 0.95], method="inverted_cdf")


def main(count: int) -> int:
    warnings.simplefilter("ignore")
    cases = [series(number, approaches) for approaches in (False, True) for number in range(count)]
    model = jdiff.SplineDiffusion(terms=[jdiff.terms.Trend()])
    fell, low, high = np.array(fit_all([(data, model) for data, _ in cases], answers)).T
    folds = np.array([fold for _, fold in cases])
    scores = {"jdiff: probability that resilience fell": fell}
    names = ("ewstools: tau of the variance", "ewstools: tau of the autocorrelation")
    scores |= dict(zip(names, np.array([indicators(data) for data, _ in cases]).T, strict=True))

    alarms = int(np.sum(fell[:count] >= 0.95))
    allowed = sorted({0, alarms, count // 20, count // 10})
    print("| score | " + " | ".join(f"detected, at {k} false alarms" for k in allowed) + " |")
    print("|---" * (1 + len(allowed)) + "|")
    found = {
        name: [np.sum(s[count:] > np.sort(s[:count])[-1 - k]) for k in allowed] for name, s in scores.items()
    }
    for name, row in found.items():
        print(f"| {name} | " + " | ".join(map(str, row)) + " |")
    ours, *theirs = (row[allowed.index(alarms)] for row in found.values())
    held = int(np.sum((low <= folds) & (folds <= high), where=np.arange(2 * count) >= count))
    met = alarms <= MOST_FALSE_ALARMS * count and held >= LEAST_HELD * count and ours > max(theirs)
    ends = np.median([low[count:] / folds[count:], high[count:] / folds[count:]], axis=1)
    print(
        f"\nThe posterior was 95% sure of a fall in {alarms} of {count} stationary series, and in "
        f"{np.sum(fell[count:] >= 0.95)} of {count} that approach a fold. The 90% interval of the tipping time "
        f"held the truth in {held}. Its median ends were {ends[0]:.2f} and {ends[1]:.2f} of the true time, and it "
        f"had no upper end in {np.sum(np.isinf(high[count:]))}. Targets {'met' if met else 'MISSED'}."
    )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 40))
