"""Warnings of a fold, beside ewstools' rolling indicators: `python -m benchmarks.tipping`.

Half of the series are a tilted double well, and half the fold's normal form. Half of each have 400 steps, and half
1,600. Those that approach a fold are seen to 80% of the way; one that noise has tipped by then is drawn again.
"""

import warnings

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.varying import integrate

COUNT = 40
"""Of stationary series, and of those that approach a fold."""
SEEN = 0.8
STEP = 0.25
MOST_FALSE_ALARMS = 0.1
LEAST_HELD = 0.8
SCORES = {
    "fell": "jdiff: probability that resilience fell",
    "variance": "ewstools: tau of the variance",
    "autocorrelation": "ewstools: tau of the autocorrelation",
}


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


def measure(number: int, approaches: bool) -> Row:
    """The ends of the tipping time's interval are in units of the true time."""
    with warnings.catch_warnings(action="ignore"):
        data, fold = series(number, approaches)
        variance, autocorrelation = indicators(data)
        model = jdiff.SplineDiffusion(terms=[jdiff.terms.Trend()])
        fell, low, high = answers(jdiff.fit(data, model, chains=2, draws=250))
    return {
        "fell": fell,
        "variance": variance,
        "autocorrelation": autocorrelation,
        "low": low / fold,
        "high": high / fold,
    }


def table(rows: pd.DataFrame) -> Table:
    still, folding = rows[~rows["approaches"]], rows[rows["approaches"]]
    if still.empty or folding.empty:
        return Table("A threshold needs series of both kinds.", False)

    def detected(score: str, false_alarms: int) -> int:
        thresholds = np.append(-np.inf, np.sort(still[score]))
        return int(np.sum(folding[score] > thresholds[-1 - false_alarms]))

    alarms = sum(still["fell"] >= 0.95)
    allowed = sorted({0, alarms, len(still) // 20, len(still) // 10})
    found = pd.DataFrame(
        {"score": name} | {f"at_{k}": detected(score, k) for k in allowed} for score, name in SCORES.items()
    )
    columns = {"score": "{score}"} | {f"detected, at {k} false alarms": f"{{at_{k}}}" for k in allowed}
    ours, *theirs = found[f"at_{alarms}"]
    held = sum((folding["low"] <= 1) & (folding["high"] >= 1))
    return Table(
        f"{markdown(found, columns)}\n\nThe posterior was 95% sure of a fall in {alarms} of {len(still)} stationary "
        f"series, and in {sum(folding['fell'] >= 0.95)} of {len(folding)} that approach a fold. The 90% interval of "
        f"the tipping time held the truth in {held}. Its median ends were {np.median(folding['low']):.2f} and "
        f"{np.median(folding['high']):.2f} of the true time, and it had no upper end in "
        f"{sum(np.isinf(folding['high']))}.",
        alarms <= MOST_FALSE_ALARMS * len(still) and held >= LEAST_HELD * len(folding) and ours > max(theirs),
    )


_CASES = grid(number=range(COUNT), approaches=(False, True))
BENCHMARKS = [Benchmark("tipping", _CASES, measure, table, is_parallel=True)]


if __name__ == "__main__":
    page.main("tipping")
