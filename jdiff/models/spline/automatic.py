"""The default prior: smooth drift and log volatility, with the smoothness learned and no units anywhere.

The prior is put on the drift itself, not on the potential, because the potential inherits every wiggle of
the volatility. Each set of coefficients is then mapped to the splines of `geometry`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdiff.densities.spline.geometry import Design, Geometry, Potential, Splines
from jdiff.densities.spline.warp import Warp
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline import spectrum as spectra
from jdiff.models.spline.spectrum import VOLATILITY_MODES, Spectrum
from jdiff.numerics import splines
from jdiff.numerics.arrays import Array, find_cell, namespace
from jdiff.posterior.effects.layout import EffectSizes
from jdiff.sde.walls import NO_WALLS, Walls

_LAMPERTI_PIECES = 28
"""Over the range of the data. They are more than the volatility's 20 modes, so the prior and not the knots sets the
smoothness."""
_POTENTIAL_PIECES = 36
"""Likewise for the drift's 22 modes."""
_MARGIN_PIECES = 10
"""Of the potential, on either side of the data. They are the fewest that pass `_TABLE_MARGIN` by a whole piece."""
_TABLE = 256
"""The points at which the prior's drift is tabulated: about five for each piece of the potential."""
_DETAIL = 3
"""How many times more pieces and table points a detailed drift has. It has about three times the modes."""
_TABLE_MARGIN = 0.25
"""How far the table goes beyond the data, in their ranges. There the restoring drift has all but stopped a path."""
_RESTORING = 700.0
"""Beyond the data, `alpha` gains `-_RESTORING b |b|` at a distance `b`, both in Lamperti ranges of the data. That
lowers the stationary log-density by 0.5 at `b = 0.1`, and by 7 at 0.25."""
_STIFFEST = 0.5
"""The soft limit on `alpha'` times the shorter of a step and half the time to cross a knot interval. A path then
takes at least two such times to relax. A higher limit allows sharper wells, and needs finer grids."""
_STEEPEST, _PARTS = 0.5, 20
"""The soft limit on the change in log volatility over the shorter of a step's noise and one of `_PARTS` parts of
the range. It trades the same way."""
_FADING = 0.12
"""The distance beyond the data, in their ranges, over which the drift of a series that is not confined returns to
its trend. It is about half of `_TABLE_MARGIN`, so that is complete within the table."""


class DriftType(NamedTuple):
    """What kind of drift the prior expects."""

    confined: bool = True
    """Whether something holds the series within a range. If not, nothing turns paths back beyond the data."""
    detailed: bool = False
    """Whether the drift has kinks or many wells."""
    may_leave_range: bool = False
    """Whether a term may carry the series beyond its range, so that nothing should turn paths back there."""


class Automatic(NamedTuple):
    """The prior's coefficients, and the map from them to the splines'."""

    spectrum: Spectrum
    table: Design
    """At even points of the warped range of the data, and of a margin."""
    drift_basis: Array
    """The drift's functions at those points, times `w'`."""
    restoring: Array
    """At `matched`: a drift that is zero over the data and turns paths back beyond them."""
    log_slope_basis: Array
    """The volatility's modes at each weight `xi` of the Lamperti transform."""
    log_slope_offset: Array
    """The `xi` of a constant volatility that has the variance of the steps."""
    matched: Array
    """Where `alpha` is matched, in Lamperti ranges of the data."""
    to_theta: Array
    """From `alpha` there to `theta`."""
    to_stiffness: Array
    """From `theta` to the span times `alpha'`, at each knot of the potential."""
    step: Array
    """The usual time between observations."""

    def splines(self, potential: Potential, coefficients: Array) -> Splines:
        """`theta` and `xi` of the prior's coefficients, which are the drift's and then the log volatility's."""
        xp = namespace(coefficients, self.to_theta)
        count = self.drift_basis.shape[1]
        drift = coefficients[:count]
        log_volatility = coefficients[count:]
        xi = self.log_slope_offset - self.log_slope_basis @ log_volatility
        x, slope, ito = self.table.lamperti(xi)
        # The drift scales with the variance, so the volatility's level only sets how fast time runs. Long
        # steps say little about that speed, and this way the ridge they leave is straight.
        alpha = xp.exp(2 * log_volatility[0]) * (self.drift_basis @ drift) * slope + ito
        span = potential.span(xi)
        even = span * self.matched
        cell = find_cell(x, even)
        share = xp.clip((even - x[cell]) / (x[cell + 1] - x[cell]), 0.0, 1.0)
        alpha = alpha[cell] + share * (alpha[cell + 1] - alpha[cell]) + self.restoring / span
        return Splines(self.to_theta @ alpha, xi)

    def log_prior(self, potential: Potential, coefficients: Array, found: Splines) -> Array:
        """What the prior has besides its `Spectrum`: soft limits on how sharply either curve can change.

        A well that is narrower than the knots' spacing and is crossed within a step cannot be seen in the data. Nor
        can a volatility that multiplies within both a step and a small part of the range. Their only use is to
        imitate jumps or noise, and no grid of bearable size could resolve them.
        """
        xp = namespace(*found)
        span = potential.span(found.xi)[0]
        crossing = (span * (self.matched[2] - self.matched[0])) ** 2
        stiffness = self.to_stiffness @ found.theta / span / (1 / self.step + 2 / crossing)
        # Each weight of the Lamperti transform is the length of one of its pieces.
        lengths = xp.exp((found.xi[1:] + found.xi[:-1]) / 2)
        steepness = (
            xp.diff(found.xi - self.log_slope_offset)
            / lengths
            / xp.sqrt(1 / self.step + (_PARTS / span) ** 2)
        )
        return -((stiffness / _STIFFEST) ** 4).sum() - ((steepness / _STEEPEST) ** 4).sum()


def geometry(warp: Warp, support: Walls = NO_WALLS, detailed: bool = False) -> Geometry:
    """Even knots over the data and a margin in which both splines level off."""
    pieces, margin = (count * (_DETAIL if detailed else 1) for count in (_POTENTIAL_PIECES, _MARGIN_PIECES))
    lamperti = np.arange(-4, _LAMPERTI_PIECES + 5) / _LAMPERTI_PIECES
    potential = np.arange(-margin, pieces + margin + 1) / pieces
    return Geometry(
        warp, splines.clamped(lamperti, 3), 3, splines.clamped(potential, 4), 4, 0.0, True, support
    )


def table_points(detailed: bool) -> np.ndarray:
    """Where the prior's drift is tabulated, in the warped coordinate."""
    return np.linspace(-_TABLE_MARGIN, 1 + _TABLE_MARGIN, _TABLE * (_DETAIL if detailed else 1))


def build(
    shape: Geometry, transitions: Transitions, kind: DriftType, sizes: EffectSizes | None = None
) -> Automatic:
    """Scale the prior to `transitions`, which are in the warped coordinate, or to the `sizes` that effects leave."""
    start, end, dt = transitions
    w = table_points(kind.detailed)
    # Where the volatility vanishes at a wall like a root of the distance, it is that root which has a smooth drift.
    warp = shape.warp.without_root()
    table = replace(shape, warp=warp).design(w)
    occupation = np.bincount(np.rint((start - w[0]) / (w[1] - w[0])).astype(int), minlength=len(w)) / len(dt)

    def spread(values: Array) -> np.float64:
        return np.float64(np.sqrt(occupation @ values**2))

    # The unit of drift is what confines this variance to the data's spread, plus any trend. The floor on the
    # spread keeps it moderate where a few far values set the range.
    variance = np.mean((end - start) ** 2 / dt) if sizes is None else sizes.variance
    pull = variance / max(spread(w - occupation @ w), 0.02) if sizes is None else sizes.pull
    unit = pull + abs(np.sum(end - start)) / dt.sum()
    v = warp.inverse(_levelled(w, 0.3))
    stretch = warp.derivatives(v)[0]
    centred = v - occupation @ v
    straight = [stretch, stretch * (centred if spread(centred) > 0 else w)]
    if kind.detailed:
        spectrum = spectra.detailed(kind.confined, unit * np.median(dt))
        modes = _modes(_levelled(_equalised(w, occupation), 0.02), spectra.DETAILED_DRIFT_MODES)
    else:
        spectrum = spectra.smooth(kind.confined)
        modes = _modes(_levelled(w, 0.08), spectra.DRIFT_MODES)
    if sizes is not None:
        spectrum = spectrum.no_finer_than(np.sqrt(variance * sizes.resolved))
    drift_basis = np.column_stack([f / spread(f) for f in straight] + [modes])

    if not kind.confined:
        outside = w - w.clip(0.0, 1.0)
        drift_basis[:, np.arange(drift_basis.shape[1]) != 2] *= np.exp(-((outside[:, None] / _FADING) ** 4))

    places = splines.greville(shape.lamperti_knots, 3).clip(-1 / _LAMPERTI_PIECES, 1 + 1 / _LAMPERTI_PIECES)
    log_slope_basis = _modes(places, VOLATILITY_MODES)
    log_slope_basis[:, 1:] -= occupation @ _modes(w, VOLATILITY_MODES)[:, 1:]
    offset = np.log(splines.b_spline_areas(shape.lamperti_knots, 3)) - np.log(variance) / 2
    breaks = shape.potential.basis.breaks
    matched = np.linspace(breaks[0], breaks[-1], 2 * len(breaks) - 1)
    beyond = matched - matched.clip(0.0, 1.0)
    is_open = np.where(beyond < 0, shape.walls[0] < -_TABLE_MARGIN, shape.walls[1] > 1 + _TABLE_MARGIN)
    return Automatic(
        spectrum=spectrum,
        table=table,
        drift_basis=unit * drift_basis,
        restoring=-_RESTORING
        * beyond
        * abs(beyond)
        * ((kind.confined and not kind.may_leave_range) & is_open),
        log_slope_basis=log_slope_basis,
        log_slope_offset=offset,
        matched=matched,
        to_theta=_to_theta(shape.potential_knots, matched),
        to_stiffness=shape.potential.basis.design(breaks, 2),
        step=np.median(dt),
    )


def _equalised(w: np.ndarray, occupation: np.ndarray) -> np.ndarray:
    """A coordinate on [0, 1] that gives more room to where the data are many, since they resolve more there.

    Its slope is the root of a kernel estimate of their density, plus a floor that leaves some room everywhere.
    """
    density = (np.exp(-(((w - w[:, None]) / 0.06) ** 2) / 2) @ occupation) ** 0.5
    density += 0.15 * density.max()
    running = np.cumsum(density) - density / 2
    first, last = np.interp([0.0, 1.0], w, running)
    return (running - first) / (last - first)


def _modes(w: np.ndarray, count: int) -> np.ndarray:
    """Functions of unit size on [0, 1], in order of frequency: `(len(w), count)`.

    Legendre polynomials up to the cubic, then cosines on a wider interval. Those are no larger at the ends,
    where data are scarce, than in the middle.
    """
    legendre = np.polynomial.legendre.legvander(2 * w - 1, 3) * np.sqrt(2 * np.arange(4) + 1)
    return np.hstack(
        [legendre, np.sqrt(2) * np.cos(np.pi * np.outer((w + 0.08) / 1.16, np.arange(4, count)))]
    )


def _to_theta(knots: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Least squares for a cubic `alpha` with no slope at its ends, which keeps `G` continuous."""
    cubic = knots[1:-1]
    design = splines.b_splines(cubic, 3).design(matched)
    size = design.shape[1]
    tie = np.eye(size - 2)[np.arange(-1, size - 1).clip(0, size - 3)]
    alpha = tie @ np.linalg.pinv(design @ tie)
    return np.tri(size + 1, size, -1) @ (splines.b_spline_areas(cubic, 3)[:, None] * alpha)


def _levelled(w: np.ndarray, width: float) -> np.ndarray:
    """`w` itself on [0, 1]. Outside, it levels off smoothly within `width` of that interval."""
    inside = w.clip(0.0, 1.0)
    return inside + width * np.tanh((w - inside) / width)
