"""Slow and obvious answers for rough series, and fits that hold one given draw."""

import numpy as np
import xarray as xr
from jdiff.posterior.rough.instrument import Instrument
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import jdiff
from jdiff import terms
from jdiff.posterior.draws import labelled
from jdiff.terms.rounding import RoundingGrid
from tests.oracles import ou_law


def fit_at(model, data, p, draws=1, span=None):
    """A fit of a parametric `model` whose every draw is `p`. Outliers follow the standard Cauchy law."""
    step = next((term.step for term in model.terms if isinstance(term, terms.Rounding)), None)
    instrument = Instrument.suiting(
        data, model.noise, step and RoundingGrid(step), terms.Outliers() in model.terms
    )
    ends = np.quantile(data.values, [0.05, 0.95]) if span is None else list(span)
    constants = instrument.to_dataset().assign(effect_centre=0.0, span=("end", ends))
    if instrument.has_outliers:
        constants = constants.assign(series_centre=0.0, term_outlier_spread=1.0)
    return jdiff.Fit(
        data=data,
        model=model,
        method="marginal",
        seed=0,
        warmup=0,
        posterior=labelled({name: np.full((1, draws), float(value)) for name, value in p.items()}),
        sample_stats=xr.Dataset(),
        constants=constants,
        diagnostics=jdiff.Diagnostics(True, 0.0, 1.0, 0, None, (), ()),
    )


def merton_logpdf(start, end, dt, growth, sigma, jump_rate, jump_mean, jump_sd):
    counts = np.arange(60).reshape(-1, *[1] * np.ndim(start * sigma * jump_rate))
    mean = (growth - sigma**2 / 2) * dt + counts * jump_mean
    each = stats.norm.logpdf(np.log(end / start), mean, np.sqrt(sigma**2 * dt + counts * jump_sd**2))
    return logsumexp(each + stats.poisson.logpmf(counts, jump_rate * dt), axis=0) - np.log(end)


def step_matrices(grid, drift, volatility, dt, p):
    """The probabilities of moves on an even grid, and of those without a jump, by the generator's exponential."""
    h = grid[1] - grid[0]
    shift = [np.eye(len(grid), k=k) for k in range(-2, 3)]
    first = (shift[0] - 8 * shift[1] + 8 * shift[3] - shift[4]) / (12 * h)
    second = (-shift[0] + 16 * shift[1] - 30 * shift[2] + 16 * shift[3] - shift[4]) / (12 * h**2)
    rate = p.get("jump_rate", 0.0)
    calm = drift(grid)[:, None] * first + volatility(grid)[:, None] ** 2 / 2 * second - rate * shift[2]
    landing = h * stats.norm.pdf(grid - grid[:, None], p.get("jump_mean", 0.0), p.get("jump_sd", 1.0))
    return expm(dt * (calm + rate * landing)).clip(0.0), expm(dt * calm).clip(0.0)


def grid_filter(values, grid, matrices, p, step):
    """Each rounded reading's log-density given the earlier, and the smoothed chances of jumps and outliers."""
    moves, calm = matrices
    noise = p.get("noise_sd", (grid[1] - grid[0]) / 10)
    share = p.get("outlier_share", 0.0)
    inside = stats.norm.cdf((values[:, None] + np.array([[[-0.5]], [[0.5]]]) * step - grid) / noise)
    stray = share * stats.cauchy.pdf(values)[:, None]
    seen = (1 - share) * (inside[1] - inside[0]) / step + stray
    laws, totals = [inside[1, 0] - inside[0, 0]], []
    for row in seen[1:]:
        law = laws[-1] / laws[-1].sum() @ moves * row
        laws.append(law)
        totals.append(law.sum())
    later, jumps, outliers = np.ones(len(grid)), [], []
    for law, row, own in zip(laws[-2::-1], seen[:0:-1], stray[:0:-1], strict=True):
        total = law @ moves @ (row * later)
        jumps.append(1 - law @ calm @ (row * later) / total)
        outliers.append(law @ moves @ (own * later) / total)
        later = moves @ (row * later)
        later /= later.max()
    return np.log(totals), np.array(jumps[::-1]), np.array(outliers[::-1])


def particle_filter(values, dt, p, rng, count=20_000):
    """The log-likelihood of an Ornstein-Uhlenbeck process with a hidden factor, by the bootstrap filter."""
    g = rng.standard_normal(count)
    total = 0.0
    for start, end, step in zip(values, values[1:], dt, strict=False):
        law = ou_law(start, step, p["rate"], p["mean"], p["sigma"])
        sd = law.std() * np.exp(p["factor_sd"] * g)
        shocks = (end - law.mean()) / sd
        weights = np.cumsum(np.exp(-(shocks**2) / 2) / sd)
        total += np.log(weights[-1] / count / np.sqrt(2 * np.pi))
        kept = np.searchsorted(weights / weights[-1], (np.arange(count) + rng.random()) / count)
        persistence = np.exp(-step / p["factor_time"])
        own = p["leverage"] * shocks[kept] + np.sqrt(1 - p["leverage"] ** 2) * rng.standard_normal(count)
        g = persistence * g[kept] + np.sqrt(1 - persistence**2) * own
    return total
