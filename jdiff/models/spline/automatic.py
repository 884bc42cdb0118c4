"""The default prior: smooth drift and log volatility, with the smoothness learned and no units anywhere.

The prior is put on the drift itself, not on the potential, because the potential inherits every wiggle of
the volatility. Each set of coefficients is then mapped to the splines of `geometry`.
"""

from typing import NamedTuple

import numpy as np

from jdiff.diffusion.lattice import Transitions
from jdiff.models.spline.geometry import Design, Geometry, Potential, Splines
from jdiff.models.spline.warp import Warp
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array, find_cell, namespace

DRIFT_MODES = 22
VOLATILITY_MODES = 20
HYPER_NAMES = tuple(
    f"{curve}_{name}" for name in ("amplitude", "detail", "decay") for curve in ("drift", "volatility")
)
STARTS = np.log([[0.7, 0.15, 10.0, 1.5, 5.0, 5.0], [0.3, 0.15, 2.0, 5.0, 5.0, 4.0]])
"""Hyperparameters to search from. Either curve can explain bumps in the data's histogram, so one start gives
the detail to the drift and one to the volatility."""

_LAMPERTI_PIECES = 28
_POTENTIAL_PIECES = 36
_MARGIN_PIECES = 10
_TABLE = 256
_TABLE_MARGIN = 0.25
_RESTORING = 700.0
"""Raises a barrier of 0.5 in log-density at a tenth of the data's range beyond them, and of 7 at a quarter."""
_EVEN = np.arange(-2 * _MARGIN_PIECES, 2 * (_POTENTIAL_PIECES + _MARGIN_PIECES) + 1) / (2 * _POTENTIAL_PIECES)
"""Where `alpha` is matched, in Lamperti ranges of the data."""


class Spectrum(NamedTuple):
    """Prior scales `amplitude * (1 + (k / detail)^2)^(-decay / 2)` for mode `k`, relative to mode 2.

    The hyperparameters are the logarithms of `HYPER_NAMES`, and are normal a priori.
    """

    wide: Array
    """The fixed scale of a coefficient, or 0 if its scale is learned."""
    ceiling: Array
    """What a learned scale stays under. Without it, a washboard of tiny wells can pose as measurement noise."""
    mode: Array
    curve: Array
    """One-hot: whether a coefficient belongs to the drift or to the volatility. `(2, size)`."""
    centre: Array
    spread: Array

    def scales(self, hyper: Array) -> Array:
        xp = namespace(hyper, self.mode)
        amplitude, detail, decay = (hyper[..., i : i + 2] @ self.curve for i in (0, 2, 4))
        knee = xp.exp(2 * detail)
        learned = xp.exp(amplitude + xp.exp(decay) / 2 * xp.log((knee + 4) / (knee + self.mode**2)))
        return xp.where(self.wide > 0, self.wide, 1 / (1 / (learned + 1e-12) + 1 / self.ceiling))

    def log_hyperprior(self, hyper: Array) -> Array:
        return -(((hyper - self.centre) / self.spread) ** 2).sum(-1) / 2


def spectrum(spare: int = 0) -> Spectrum:
    """The prior on the coefficients: two of a straight drift, the drift's modes, the volatility's modes.

    Any `spare` ones after those get a prior so wide that it does not matter.
    """
    mode = np.concatenate(
        [[0, 0], np.arange(DRIFT_MODES), np.arange(VOLATILITY_MODES), np.zeros(spare)]
    ).clip(2.0)
    is_drift = np.arange(len(mode)) < 2 + DRIFT_MODES
    wide = np.zeros(len(mode))
    wide[[0, 1, 2 + DRIFT_MODES]] = 2.0, 2.0, 0.5
    wide[len(wide) - spare :] = 100.0
    return Spectrum(
        wide=wide,
        ceiling=np.where(is_drift, 30 * (mode / 2) ** -3, 6 * (mode / 2) ** -2.5),
        mode=mode,
        curve=np.stack([is_drift, ~is_drift]).astype(float),
        centre=np.log([0.1, 0.05, 2.5, 2.5, 5.0, 3.5]),
        spread=np.array([1.5, 1.5, 0.9, 0.7, 0.45, 0.3]),
    )


class Automatic(NamedTuple):
    """The map from the prior's coefficients to the splines'."""

    table: Design
    """At even points of the warped range of the data, and of a margin."""
    drift_basis: Array
    """The drift's functions at those points, times `w'`."""
    restoring: Array
    """A drift that is zero over the data and turns paths back beyond them."""
    log_slope_basis: Array
    log_slope_offset: Array
    to_theta: Array
    """From `alpha` at `_EVEN` to `theta`."""

    def splines(self, potential: Potential, coefficients: Array) -> Splines:
        xp = namespace(coefficients, self.to_theta)
        count = self.drift_basis.shape[1]
        drift, log_volatility = coefficients[:count], coefficients[count:]
        xi = self.log_slope_offset - self.log_slope_basis @ log_volatility
        x, slope, ito = self.table.lamperti(xi)
        # The drift scales with the variance, so the volatility's level only sets how fast time runs. Long
        # steps say little about that speed, and this way the ridge they leave is straight.
        alpha = xp.exp(2 * log_volatility[0]) * (self.drift_basis @ drift + self.restoring) * slope + ito
        even = potential.span(xi) * _EVEN
        cell = find_cell(x, even)
        share = xp.clip((even - x[cell]) / (x[cell + 1] - x[cell]), 0.0, 1.0)
        return Splines(self.to_theta @ (alpha[cell] + share * (alpha[cell + 1] - alpha[cell])), xi)

    def log_prior(self, coefficients: Array) -> float:
        """Nothing: the `Spectrum` is the whole prior."""
        return 0.0


def geometry(warp: Warp) -> Geometry:
    """Even knots over the data and a margin in which both splines level off."""
    lamperti = np.arange(-4, _LAMPERTI_PIECES + 5) / _LAMPERTI_PIECES
    potential = np.arange(-_MARGIN_PIECES, _POTENTIAL_PIECES + _MARGIN_PIECES + 1) / _POTENTIAL_PIECES
    return Geometry(warp, splines.clamped(lamperti, 3), 3, splines.clamped(potential, 4), 4, 0.0, True)


def build(shape: Geometry, transitions: Transitions) -> Automatic:
    """Scale the prior to `transitions`, which are in the warped coordinate."""
    start, end, dt = transitions
    w = np.linspace(-_TABLE_MARGIN, 1 + _TABLE_MARGIN, _TABLE)
    table = shape.design(w)
    occupation = np.bincount(np.rint((start - w[0]) / (w[1] - w[0])).astype(int), minlength=_TABLE) / len(
        start
    )

    def spread(values: np.ndarray) -> float:
        return np.sqrt(occupation @ values**2)

    # The unit of drift is what confines this variance to the data's spread, plus any plain trend.
    variance = np.mean((end - start) ** 2 / dt)
    unit = variance / max(spread(w - occupation @ w), 0.02) + abs(np.sum(end - start)) / dt.sum()
    v = shape.warp.inverse(_levelled(w, 0.3))
    stretch, centred = shape.warp.derivatives(v)[0], v - occupation @ v
    straight = [stretch, stretch * (centred if spread(centred) > 0 else w)]
    drift_basis = np.column_stack(
        [f / spread(f) for f in straight] + [_modes(_levelled(w, 0.08), DRIFT_MODES)]
    )

    outside = w - w.clip(0.0, 1.0)
    restoring = -_RESTORING * variance * outside * abs(outside)

    places = splines.greville(shape.lamperti_knots, 3).clip(-1 / _LAMPERTI_PIECES, 1 + 1 / _LAMPERTI_PIECES)
    log_slope_basis = _modes(places, VOLATILITY_MODES)
    log_slope_basis[:, 1:] -= occupation @ _modes(w, VOLATILITY_MODES)[:, 1:]
    offset = np.log(splines.b_spline_areas(shape.lamperti_knots, 3)) - np.log(variance) / 2
    return Automatic(
        table, unit * drift_basis, restoring, log_slope_basis, offset, _to_theta(shape.potential_knots)
    )


def _modes(w: np.ndarray, count: int) -> np.ndarray:
    """Functions of unit size on [0, 1], from smooth to rough: `(len(w), count)`.

    Legendre polynomials up to the cubic, then cosines on a wider interval. Those are no larger at the ends,
    where data are scarce, than in the middle.
    """
    legendre = np.polynomial.legendre.legvander(2 * w - 1, 3) * np.sqrt(2 * np.arange(4) + 1)
    return np.hstack(
        [legendre, np.sqrt(2) * np.cos(np.pi * np.outer((w + 0.08) / 1.16, np.arange(4, count)))]
    )


def _to_theta(knots: np.ndarray) -> np.ndarray:
    """Least squares for a cubic `alpha` with no slope at its ends, which keeps `G` continuous."""
    cubic = knots[1:-1]
    design = splines.b_splines(cubic, 3).design(_EVEN)
    size = design.shape[1]
    tie = np.eye(size - 2)[np.arange(-1, size - 1).clip(0, size - 3)]
    alpha = tie @ np.linalg.pinv(design @ tie)
    return np.tri(size + 1, size, -1) @ (splines.b_spline_areas(cubic, 3)[:, None] * alpha)


def _levelled(w: np.ndarray, width: float) -> np.ndarray:
    """`w` on [0, 1], coming to rest within `width` of it outside."""
    inside = w.clip(0.0, 1.0)
    return inside + width * np.tanh((w - inside) / width)
