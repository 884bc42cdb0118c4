"""Where a truth falls among posterior draws, and whether those places are uniform."""

from functools import cache

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

DRAWS = 39
"""That are kept of each fit. A rank then runs from 0 to 39, and those from 2 to 37 are in the 90% interval."""
_NULL_RUNS = 100_000


def rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> int:
    """How many of `DRAWS` evenly thinned `draws` lie below `truth`. Ties are broken at random."""
    kept = np.ravel(draws)[np.linspace(0, np.size(draws) - 1, DRAWS).astype(int)]
    return int(np.sum(kept < truth) + rng.integers(np.sum(kept == truth) + 1))


def coverage(ranks: np.ndarray) -> float:
    """The share of truths inside the central 90% interval."""
    return float(np.mean((ranks >= 2) & (ranks <= DRAWS - 2)))


def _surprise(counts: np.ndarray) -> np.ndarray:
    """The smallest binomial tail probability among the running sums of `counts` `(..., rank)`.

    The sums run from the lowest rank, which shows a bias, and from both ends inward, which shows a wrong width.
    """
    trials = int(counts.sum(-1).max())
    half = (DRAWS + 1) // 2
    tails = []
    for cells in (counts, counts[..., :half] + counts[..., : half - 1 : -1]):
        size = cells.shape[-1]
        law = stats.binom(trials, np.arange(1, size) / size)
        possible = np.arange(trials + 1)[:, None]
        table = np.minimum(law.cdf(possible), law.sf(possible - 1))
        tails.append(table[cells.cumsum(-1)[..., :-1], np.arange(size - 1)].min(-1))
    return np.minimum(*tails)


@cache
def _null(trials: int) -> np.ndarray:
    even = np.full(DRAWS + 1, 1 / (DRAWS + 1))
    return np.sort(_surprise(np.random.default_rng(0).multinomial(trials, even, _NULL_RUNS)))


def p_value(ranks: np.ndarray) -> float:
    """The chance that uniform ranks would look at least as uneven as these, by simulation."""
    surprise = _surprise(np.bincount(ranks, minlength=DRAWS + 1))
    return (np.searchsorted(_null(len(ranks)), surprise, "right") + 1) / (_NULL_RUNS + 1)


def family_p_value(ranks: pd.DataFrame) -> float:
    """For a column of ranks for each quantity, with Bonferroni's allowance for their number."""
    return min(1.0, ranks.shape[1] * min(p_value(ranks[name].to_numpy()) for name in ranks))


def plot(cases: dict[str, pd.DataFrame]) -> Figure:
    """For each case, how far each quantity's ranks depart from uniform, in a band that holds one such line 99% of
    the time."""
    rows = -(-len(cases) // 4)
    figure, grid = pyplot.subplots(rows, 4, figsize=(11, 2.1 * rows), layout="constrained", sharex=True)
    shares = np.arange(DRAWS + 2) / (DRAWS + 1)
    for axes, (name, ranks) in zip(grid.flat, cases.items(), strict=False):
        trials = len(ranks)
        tail = _null(trials)[_NULL_RUNS // 100]
        low, high = stats.binom.ppf([[tail], [1 - tail]], trials, shares) / trials - shares
        axes.fill_between(shares, low, high, color="0.88", linewidth=0)
        for quantity in ranks:
            below = np.append(0, np.bincount(ranks[quantity], minlength=DRAWS + 1).cumsum()) / trials
            axes.plot(shares, below - shares, linewidth=0.9)
        axes.set_title(name, fontsize=10)
    for axes in grid.flat[len(cases) :]:
        axes.set_axis_off()
    figure.supxlabel("place of the truth among the draws")
    figure.supylabel("share of truths below that place, less the place")
    return figure
