"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), for many quantities at once.

The stopping rule calls these on draws of ever-changing length, for which the libraries are slow. On 4 chains of
500 draws of 50 quantities, in CPU time relative to this module's, ArviZ 0.23 takes 5 times as long and 55 times to
import. BlackJAX 1.7 takes 5 times as long once compiled, and 110 times to compile for each new length. The tests
hold these equal to ArviZ's.
"""

import numpy as np
from scipy.special import ndtri


def ess_and_rhat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk ESS and R-hat of each quantity in `draws` `(chain, draw, quantity)`.

    Both are NaN for a quantity that is not finite or never varies, and with fewer than four draws.
    """
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    split = np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))
    with np.errstate(all="ignore"):
        bulk = _normal_scores(split)
        tails = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        usable = np.isfinite(split).all((1, 2)) & (np.ptp(split, axis=(1, 2)) > 0)
        ess = _ess(bulk)
        rhat = np.fmax(_rhat(bulk), _rhat(tails))
    return np.where(usable, ess, np.nan), np.where(usable, rhat, np.nan)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    # Ties share the mean of their first and last rank.
    place = np.arange(count)
    new = np.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(new[:, :-1], place, 0), axis=1)
    last = np.minimum.accumulate(np.where(new[:, 1:], place, count)[:, ::-1], axis=1)[:, ::-1]
    table = ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance within chains, and the estimate of the posterior's variance."""
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / x.shape[2]) + x.mean(axis=2).var(axis=1, ddof=1)


def _rhat(x: np.ndarray) -> np.ndarray:
    within, total = _variances(x)
    return np.sqrt(total / within)


def _ess(x: np.ndarray) -> np.ndarray:
    _, chains, length = x.shape
    spectrum = np.fft.rfft(x - x.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.mean(abs(spectrum) ** 2, axis=1))[:, :length] / length
    within, total = _variances(x)
    rho = 1 - (within[:, None] - covariance) / total[:, None]
    rho[:, 0] = 1
    # Geyer's initial monotone sequence, on sums of neighbouring lags.
    count = max((length - 1) // 2, 1)
    even = rho[:, : 2 * count : 2]
    pairs = rho[:, : 2 * count].reshape(len(x), count, 2).sum(-1)
    stop = np.argmax(np.pad(pairs[:, :-1] <= 0, ((0, 0), (0, 1)), constant_values=True), axis=1)
    kept = np.where(np.arange(count) < stop[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    time = 2 * kept.sum(1) - 1 + np.maximum(even[np.arange(len(x)), stop], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
