"""A cheap law for the sizes of surprises: a smooth scale, a running mean for spells, and a mixture for jumps."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logit

_MEAN_SIZE = (2 / np.pi) ** 0.5
"""Of a standard normal."""
_LARGEST = 5.0
"""With jumps, a surprise feeds a scale as no more than so many median sizes of its neighbours."""
_NEIGHBOURS = 21
_NODES = np.array([[-(3**0.5)], [0.0], [3**0.5]])
_NODE_WEIGHTS = np.array([[1 / 6], [2 / 3], [1 / 6]])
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
"""Of `_law`'s parameters: the level, four of the spells, and three of the jumps."""
_OF_SPELLS, _OF_JUMPS = slice(1, 5), slice(5, 8)


class InnovationLaw(NamedTuple):
    log_likelihood: float
    precisions: np.ndarray
    """What each surprise says of a mean."""
    standardised: np.ndarray
    """The surprises over their ordinary standard deviations."""
    parameters: np.ndarray


def fitted(
    surprises: np.ndarray,
    counts: np.ndarray,
    design: np.ndarray,
    has_spells: bool,
    has_jumps: bool,
    start: np.ndarray | None,
) -> InnovationLaw:
    """For the `surprises` that count. The scale's logarithm is linear in `design`."""
    sizes = abs(surprises)
    if has_jumps:
        nearby = median_filter(sizes, min(_NEIGHBOURS, len(sizes) | 1), mode="mirror")
        sizes = np.minimum(sizes, _LARGEST * np.maximum(nearby, np.median(sizes) / 10))
    mean_size = _mean_size(sizes[counts], design[counts], design)
    pushes = np.where(counts, sizes / mean_size, 1.0)
    signs = np.sign(surprises) * counts
    unit = np.median(mean_size) / _MEAN_SIZE
    scale = mean_size / _MEAN_SIZE / unit
    values = surprises / unit

    def law(p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each surprise's log-density and precision, and its ordinary standard deviation."""
        sd = scale * np.exp(p[0])
        variances, weights = sd[None] ** 2, np.ones((1, 1))
        if has_spells:
            factor, doubt = _spells(pushes, signs, *p[_OF_SPELLS])
            sd = sd * factor
            variances, weights = sd**2 * np.exp(2 * doubt * _NODES), _NODE_WEIGHTS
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

    is_free = np.repeat([True, has_spells, has_jumps], [1, 4, 3])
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


def _spells(
    pushes: np.ndarray, signs: np.ndarray, pace: float, power: float, leverage: float, doubt: float
) -> tuple[np.ndarray, float]:
    """A hidden factor as the earlier sizes suggest it, and the standard deviation of its logarithm about that."""
    gain = expit(pace)
    running = 1 + lfilter([0.0, gain], [1.0, gain - 1], pushes * (1 + leverage * signs) - 1)
    # A Kalman filter that moves so much at each reading is this unsure, since a reading has an information of two.
    return (np.maximum(running, 0.0) + 0.02) ** power, doubt * np.sqrt(power * gain / 2)
