"""A cheap law for the sizes of innovations: a smooth scale, volatility clustering, and a mixture for jumps."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logit

_MEAN_SIZE = (2 / np.pi) ** 0.5
"""Of a standard normal."""
_LARGEST = 5.0
"""With jumps, an innovation feeds a scale as no more than so many median sizes of its neighbours."""
_NEIGHBOURS = 21
"""The width of the running median: wide enough to ignore a few jumps, and short enough to follow the volatility."""
_NODES = np.array([[-(3**0.5)], [0.0], [3**0.5]])
_NODE_WEIGHTS = np.array([[1 / 6], [2 / 3], [1 / 6]])
"""Three-point Gauss-Hermite quadrature over the uncertain log volatility."""
_STARTS = np.array([0.0, logit(0.12), 0.8, 0.0, 0.8, logit(0.02), 0.0, np.log(3.0)])
_BOUNDS = np.array(
    [
        (-8, 4),
        (logit(0.005), logit(0.6)),
        (0, 1.3),
        (-1, 1),
        (0, 1.3),
        (logit(1e-4), logit(0.15)),
        (-8, 8),
        (0, 9),
    ]
)
"""Of the parameters of `law` in `fitted`: the level, four of the clustering, and three of the jumps."""
_OF_CLUSTERING, _OF_JUMPS = slice(1, 5), slice(5, 8)


class InnovationLaw(NamedTuple):
    log_likelihood: float
    precisions: np.ndarray
    """Each innovation's weight in a regression for the mean."""
    standardised: np.ndarray
    """The innovations over their ordinary standard deviations."""
    parameters: np.ndarray


def fitted(
    innovations: np.ndarray,
    counts: np.ndarray,
    design: np.ndarray,
    has_clustering: bool,
    has_jumps: bool,
    start: np.ndarray | None,
) -> InnovationLaw:
    """By maximum likelihood, for the `innovations` that `counts` marks. The log scale is linear in `design`."""
    sizes = abs(innovations)
    if has_jumps:
        nearby = median_filter(sizes, min(_NEIGHBOURS, len(sizes) | 1), mode="mirror")
        sizes = np.minimum(sizes, _LARGEST * np.maximum(nearby, np.median(sizes) / 10))
    mean_size = _mean_size(sizes[counts], design[counts], design)
    relative_sizes = np.where(counts, sizes / mean_size, 1.0)
    signs = np.sign(innovations) * counts
    unit = np.median(mean_size) / _MEAN_SIZE
    scale = mean_size / _MEAN_SIZE / unit
    values = innovations / unit

    def law(p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each innovation's log-density and precision, and its ordinary standard deviation."""
        sd = scale * np.exp(p[0])
        variances, weights = sd[None] ** 2, np.ones((1, 1))
        if has_clustering:
            factor, uncertainty = _clustering(relative_sizes, signs, *p[_OF_CLUSTERING])
            sd = sd * factor
            variances, weights = sd**2 * np.exp(2 * uncertainty * _NODES), _NODE_WEIGHTS
        squares = np.broadcast_to(values**2, variances.shape)
        if has_jumps:
            share, mean, log_sd = p[_OF_JUMPS]
            variances = np.vstack([variances, sd**2 + np.exp(2 * log_sd)])
            squares = np.vstack([squares, (values - mean) ** 2])
            weights = np.vstack([weights * expit(-share), expit(share)])
        exponents = squares / variances / 2
        least = exponents.min(0)
        masses = weights / np.sqrt(2 * np.pi * variances) * np.exp(least - exponents)
        total = masses.sum(0)
        return np.log(total) - least, (masses / variances).sum(0) / total, sd

    is_free = np.repeat([True, has_clustering, has_jumps], [1, 4, 3])
    p = (_STARTS if start is None else start).copy()
    if start is None and has_jumps:
        p[-1] = np.log(max(3.0, np.quantile(abs(values), 0.997)))

    def loss(free: np.ndarray) -> float:
        p[is_free] = free
        return -law(p)[0][counts].mean()

    bounds = _BOUNDS[is_free]
    options = {"maxiter": 40, "ftol": 0.02 / len(values)}
    p[is_free] = minimize(loss, p[is_free].clip(*bounds.T), bounds=bounds, options=options).x
    logs, precisions, sd = law(p)
    return InnovationLaw(
        float((logs - np.log(unit))[counts].sum()), counts * precisions / unit**2, counts * values / sd, p
    )


def _mean_size(sizes: np.ndarray, design: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For the rows `at`, by gamma regression of `sizes` with a logarithmic link."""
    level = sizes.mean() + 1e-12
    solver = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T)
    weights = np.zeros(design.shape[1])
    for _ in range(10):
        step = solver @ (sizes / level / np.exp(design @ weights) - 1)
        weights += step / max(abs(design @ step).max(), 1.0)
    return level * np.exp(at @ weights)


def _clustering(
    relative_sizes: np.ndarray,
    signs: np.ndarray,
    logit_gain: float,
    power: float,
    leverage: float,
    uncertainty: float,
) -> tuple[np.ndarray, float]:
    """A hidden factor as the earlier sizes suggest it, and the standard deviation of its logarithm about that."""
    gain = expit(logit_gain)
    running = 1 + lfilter([0.0, gain], [1.0, gain - 1], relative_sizes * (1 + leverage * signs) - 1)
    # A Kalman filter that moves so much at each reading is this unsure, since a reading has an information of two.
    return (np.maximum(running, 0.0) + 0.02) ** power, uncertainty * np.sqrt(power * gain / 2)
