"""Independent answers, and comparisons in Monte Carlo standard errors."""

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid, simpson
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal

from jdiff.numerics.convergence import ess_and_rhat

# A correct sampler misses one comparison at this many standard errors about once in 16,000 times.
STANDARD_ERRORS = 4.0
# A chain that hardly moves has so wide a standard error that it would agree with anything.
LEAST_ESS = 50


def ou_law(v0, dt, rate=1.0, mean=0.0, sigma=1.0):
    decay = np.exp(-rate * dt)
    return stats.norm(mean + (v0 - mean) * decay, sigma * np.sqrt(-np.expm1(-2 * rate * dt) / (2 * rate)))


def linear_law(v0, t0, t1, push, rate, noise, points=4001):
    """Of V(t1) given V(t0), for dV = (push(t) - rate(t) V) dt + noise(t) dW, by quadrature."""
    t = np.linspace(t0, t1, points)
    pull = cumulative_trapezoid(rate(t) + 0 * t, t, axis=0, initial=0)
    decay = np.exp(pull - pull[-1])
    variance = simpson(np.asarray(decay * noise(t)) ** 2, x=t, axis=0)
    return stats.norm(v0 * decay[0] + simpson(np.asarray(decay * push(t)), x=t, axis=0), np.sqrt(variance))


def cir_law(v0, dt, rate=3.0, mean=2.0, sigma=1.5):
    scale = sigma**2 * -np.expm1(-rate * dt) / (4 * rate)
    return stats.ncx2(4 * rate * mean / sigma**2, v0 * np.exp(-rate * dt) / scale, scale=scale)


def ou_series(steps, seed=0, rate=1.0, mean=0.0, sigma=1.0):
    """Times and values of an exactly simulated path."""
    noise = np.random.default_rng(seed).standard_normal(len(steps))
    decays, spreads = np.exp(-rate * steps), ou_law(0.0, steps, rate, 0.0, sigma).std()
    values = [0.0]
    for decay, shock in zip(decays, spreads * noise, strict=True):
        values.append(values[-1] * decay + shock)
    return np.concatenate([[0.0], np.cumsum(steps)]), mean + np.array(values)


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def standard_error(draws):
    """Of the mean of each quantity in `draws` `(chain, draw, ...)`."""
    draws = np.asarray(draws, dtype=float)
    flat = draws.reshape(*draws.shape[:2], -1)
    ess = ess_and_rhat(flat)[0]
    assert np.all(ess >= LEAST_ESS), f"the chains hardly move: their ESS is {ess}"
    return flat.std((0, 1)) / np.sqrt(ess)


def assert_matches(draws, mean, sd=None):
    """Means within four standard errors, and standard deviations within 15%."""
    draws = np.asarray(draws)
    scores = np.ravel(draws.mean((0, 1)) - mean) / standard_error(draws)
    assert np.all(abs(scores) < STANDARD_ERRORS), scores
    if sd is not None:
        np.testing.assert_allclose(draws.std((0, 1)), sd, rtol=0.15)


def assert_same_posterior(first, second):
    first, second = np.asarray(first), np.asarray(second)
    gap = np.ravel(first.mean((0, 1)) - second.mean((0, 1)))
    scores = gap / np.hypot(standard_error(first), standard_error(second))
    assert np.all(abs(scores) < STANDARD_ERRORS), scores
    np.testing.assert_allclose(first.std((0, 1)), second.std((0, 1)), rtol=0.2)


def grid_moments(log_density, *axes):
    """The mean and standard deviation of each coordinate, from log-densities on a product grid."""
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    means = np.array([np.sum(weights * axis) for axis in axes])
    return means, np.sqrt(
        [np.sum(weights * (axis - mean) ** 2) for axis, mean in zip(axes, means, strict=True)]
    )


class FineGrid:
    """Transition densities of `dU = drift(U) dt + sigma dW` from the eigenvectors of a birth-death chain."""

    def __init__(self, potential, sigma, low, high, size=1500):
        """`potential` is an antiderivative of the drift."""
        self.nodes, self.step = np.linspace(low, high, size, retstep=True)
        self.level = potential(self.nodes) / sigma**2
        rate, rise = sigma**2 / (2 * self.step**2), np.exp(np.diff(self.level))
        leaving = rate * (np.append(rise, 0) + np.append(0, 1 / rise))
        self.rates, self.vectors = eigh_tridiagonal(
            leaving, np.full(size - 1, -rate), select="i", select_range=(0, 59)
        )

    def density(self, start, end, dt):
        """For arrays that broadcast."""
        modes, level = CubicSpline(self.nodes, self.vectors), CubicSpline(self.nodes, self.level)
        kernel = (modes(start) * modes(end)) @ np.exp(-self.rates * dt)
        return np.maximum(kernel, 1e-300) * np.exp(level(end) - level(start)) / self.step


def assert_distributed(sample, nodes, density):
    """By Kolmogorov and Smirnov's test, with a false alarm once in 10,000 times."""
    cdf = cumulative_trapezoid(density, nodes, initial=0)
    assert stats.kstest(sample, lambda x: np.interp(x, nodes, cdf / cdf[-1])).pvalue > 1e-4


def assert_same_means(first, second):
    """Geweke's comparison, between statistics `(replicate, statistic)` of independent replicates."""
    error = np.sqrt(first.var(0) / len(first) + second.var(0) / len(second))
    scores = (first.mean(0) - second.mean(0)) / error
    assert np.all(abs(scores) < STANDARD_ERRORS), scores


def assert_moved(start, end, most=0.5):
    """Geweke's test passes for a sampler that does nothing. So each column must partly forget where it started."""
    memory = [stats.spearmanr(first, last).statistic for first, last in zip(start.T, end.T, strict=True)]
    assert np.all(np.array(memory) < most), (
        f"the chains hardly move: their correlation with the start is {memory}"
    )
