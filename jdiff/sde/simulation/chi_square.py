"""Paths of a diffusion that can come near an end of its support, as a square-root process does. In NumPy.

Let `x` be the distance from the end in the Lamperti coordinate, in which the volatility is 1 and the drift is
`alpha`. Its square `y` obeys

    dy = delta(y) dt + 2 sqrt(y) dW,    delta = 1 + 2 x alpha(x).

Each substep takes `delta` as linear in `y` over the ground that it will cover. The step is then a scaled noncentral
chi-square, which is drawn exactly and is never negative. For the Cox-Ingersoll-Ross process `delta` is linear
everywhere, so one substep is enough. An end reflects if `delta(0) > 0`, and absorbs otherwise.

Diffrax has no such step: its solvers add a Gaussian increment, which overshoots the end.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from jdiff.errors import ModelError
from jdiff.sde.equation_draws import DIFFERENCE_STEP, EquationDraws
from jdiff.sde.support import Support

_LEAST_RATE = 0.02
"""An end is a finite Lamperti distance away if `dx/du` falls towards it at least at this rate in `u`.

For a volatility `v^p` the rate is `1 - p`, so powers above 0.98 count as 1, which never reaches the end.
"""
_DEPTH = 28.0
"""Tables reach so far, in the free coordinate, beyond the states of interest: twelve powers of ten."""
_NO_END = 1e3
"""The distance at which a table without an end is taken to start: so far that its steps do not feel one."""
_NEAR = 6.0
"""Within so many standard deviations of a substep from the end, no step is Gaussian. One in 1e9 goes that far."""
_LEAST_SAMPLE = 256
"""The error is estimated from at least so many steps, so that stopping on it does not select the paths."""
_MOST_SUBSTEPS = 50_000
"""Along one path. Each is a round of NumPy calls, so this trades accuracy against waiting."""
_MOST_WORK = 2e7
"""The same limit for substeps times paths, which binds from 400 paths on."""
_NODES_OF_ONE, _NODES_OF_EACH = 16_384, 1024
"""In the table of a single equation, and in each draw's. A thousand draws take 16 MB for each tabulated quantity."""


class Paths(NamedTuple):
    states: np.ndarray
    """`(path, step)`."""
    error: float
    """The RMS over steps of the displacement that the linearised drift missed, relative to each step's noise."""


def nears_an_end(diffusion: EquationDraws) -> bool:
    """Whether a finite end of the support is a finite Lamperti distance from the span, in any draw."""
    support = diffusion.support
    low, high = diffusion.span
    for end, u, inward in zip((support.low, support.high), _limits(support, low, high), (1, -1), strict=True):
        if np.isfinite(end):
            with np.errstate(all="ignore"):
                slope = (
                    diffusion._replace(difference_step=DIFFERENCE_STEP).field(np.array([u, u + inward])).slope
                )
                if np.any(np.log(slope[..., 1] / slope[..., 0]) > _LEAST_RATE):
                    return True
    return False


def _limits(support: Support, low: float, high: float) -> tuple[float, float]:
    """A state nearer to an end than a millionth of its size has too few digits left for finite differences."""
    least, most = support.resolved(1e-6)
    return max(low - _DEPTH, least), min(high + _DEPTH, most)


class _Tables:
    """Each draw's `delta` against the distance from its lower end (first half of the rows) and its upper end."""

    def __init__(
        self, diffusion: EquationDraws, support: Support, low: float, high: float, size: int
    ) -> None:
        centre = (low + high) / 2
        width = (high - low) / 2
        reach = np.arcsinh((np.array(_limits(support, low, high)) - centre) / width)
        u = centre + width * np.sinh(np.linspace(reach[0], reach[1], size))
        with np.errstate(all="ignore"):
            slope, alpha = (
                a.reshape(-1, size) for a in diffusion._replace(difference_step=DIFFERENCE_STEP).field(u)[:2]
            )
            is_bad = ~np.isfinite(np.log(slope) + alpha).all(0)
        # Far out, the user's functions may overflow.
        run = np.cumsum(is_bad)
        kept = ~is_bad & (run == run[np.argmin(abs(u - centre))])
        if kept.sum() < 3:
            raise ModelError(
                "The drift or the volatility is not finite, or the volatility is zero. Check the parameters."
            )
        u = u[kept]
        slope = slope[:, kept]
        alpha = alpha[:, kept]

        self.draws, self.size = slope.shape
        self.u = np.stack([u, u[::-1]])
        slope = np.vstack([slope, slope[:, ::-1]])
        alpha = np.vstack([alpha, -alpha[:, ::-1]])
        widths = abs(np.diff(self.u)).repeat(self.draws, 0)
        growth = np.diff(np.log(slope))
        rate = growth[:, 0] / widths[:, 0]
        self.has_end = rate > _LEAST_RATE
        # Exact where the volatility is a power of the distance from the end.
        first = np.where(self.has_end, slope[:, 0] / np.maximum(rate, _LEAST_RATE), _NO_END)
        x = np.cumsum(np.column_stack([first, slope[:, :-1] * widths * exprel(growth)]), axis=1)
        self.y = x**2
        self.delta = 1 + 2 * x * alpha
        self.log_x = np.log(x)
        # Zero, but for the error of the finite differences.
        self.absorbs = self.has_end & (self.delta[:, 0] < 1e-5)
        self.length = x[:, -1] + np.roll(first, self.draws)
        self._keys = self._key(np.arange(len(x))[:, None], self.log_x).ravel()

    def _key(self, row: np.ndarray, log_x: np.ndarray) -> np.ndarray:
        """Rises through all rows, so that one search serves every path."""
        return 2 * row + ((log_x - self.log_x[row, 0]) / (self.log_x[row, -1] - self.log_x[row, 0])).clip(
            0, 1
        )

    def _cell(self, row: np.ndarray, log_x: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self._keys, self._key(row, log_x)) - row * self.size - 1).clip(
            0, self.size - 2
        )

    def delta_at(self, row: np.ndarray, y: np.ndarray) -> np.ndarray:
        cell = self._cell(row, np.log(y + 1e-300) / 2)
        share = ((y - self.y[row, cell]) / (self.y[row, cell + 1] - self.y[row, cell] + 1e-300)).clip(0, 1)
        return (1 - share) * self.delta[row, cell] + share * self.delta[row, cell + 1]

    def free(self, row: np.ndarray, y: np.ndarray) -> np.ndarray:
        log_x = np.log(y + 1e-300) / 2
        side = row // self.draws
        cell = self._cell(row, log_x)
        share = (log_x - self.log_x[row, cell]) / (self.log_x[row, cell + 1] - self.log_x[row, cell] + 1e-300)
        return (1 - share) * self.u[side, cell] + share * self.u[side, cell + 1]

    def place(self, draw: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of the nearer end, and the squared distance from it."""
        cell = (np.searchsorted(self.u[0], u) - 1).clip(0, self.size - 2)
        share = (u - self.u[0, cell]) / (self.u[0, cell + 1] - self.u[0, cell])
        mirror = draw + self.draws
        back = self.size - 1 - cell
        below = (1 - share) * self.log_x[draw, cell] + share * self.log_x[draw, cell + 1]
        above = (1 - share) * self.log_x[mirror, back] + share * self.log_x[mirror, back - 1]
        is_upper = self.has_end[mirror] & ((above < below) | ~self.has_end[draw])
        return np.where(is_upper, mirror, draw), np.exp(2 * np.where(is_upper, above, below))

    def from_nearer_end(self, row: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        other = (row + self.draws) % (2 * self.draws)
        turns = self.has_end[other] & (4 * y > self.length[row] ** 2)
        return np.where(turns, other, row), np.where(turns, (self.length[row] - np.sqrt(y)) ** 2, y)


def _substep(
    tables: _Tables, row: np.ndarray, y: np.ndarray, h: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The next `y`, and what the true drift would have added to it."""
    # The line through delta at one standard deviation either side of the step's middle also has its mean right.
    # The floors, in units of h, keep the points at which it is read off the end itself.
    first = tables.delta_at(row, np.maximum(y, h / 4))
    middle = np.maximum(y + first * h / 2, y / 4 + h / 100)
    spread = np.minimum(np.sqrt(2 * middle * h), 0.9 * middle)
    under = tables.delta_at(row, middle - spread)
    over = tables.delta_at(row, middle + spread)
    mean = (under + over) / 2
    pull = (under - over) / (2 * spread)
    degrees = mean + pull * middle
    is_near = np.minimum(y, middle) < _NEAR**2 * h
    # Far from the end a chi-square is as good as normal, and its Poisson count would grow too large to draw.
    is_gaussian = ~is_near & ((degrees <= 0) | (y > 1e10 * h))
    # Degrees of freedom cannot be negative, and only with none does a path stay at the end.
    least = np.where(tables.absorbs[row], 0.0, np.minimum(tables.delta[row, 0], 1.0))
    degrees = np.where((degrees <= 0) | (tables.absorbs[row] & is_near), least.clip(0), degrees)
    # Growth within a substep is capped, here and for the Gaussian step, so that the exponentials stay finite.
    pull = np.where(is_gaussian, 0.0, (degrees - mean) / middle).clip(-10 / h)
    scale = h * exprel(-pull * h)
    counts = rng.poisson(np.where(is_gaussian, 0.0, np.fmin(y * np.exp(-pull * h) / (2 * scale), 1e15)))
    moved = 2 * scale * rng.standard_gamma(degrees / 2 + counts)
    ends = np.maximum([y, moved], h / 100)
    assumed = degrees - pull * ends

    if is_gaussian.any():
        x, lower, upper = np.sqrt([y, middle - spread, middle + spread])
        alpha = (under - 1) / (2 * lower)
        slope = np.minimum(((over - 1) / (2 * upper) - alpha) / (upper - lower + 1e-300), 5 / h)
        ahead = x + (alpha + slope * (x - lower)) * h * exprel(slope * h)
        ahead += np.sqrt(h * exprel(2 * slope * h)) * rng.standard_normal(len(y))
        moved = np.where(is_gaussian, ahead**2, moved)
        ends = np.maximum([y, moved], h / 100)
        assumed = np.where(
            is_gaussian, 1 + 2 * np.sqrt(ends) * (alpha + slope * (np.sqrt(ends) - lower)), assumed
        )
    before = np.where(y < h / 4, tables.delta_at(row, ends[0]), first) if y.min() < h / 4 else first
    missed = (before + tables.delta_at(row, ends[1]) - assumed.sum(0)) * h / 2
    return moved, np.where(tables.absorbs[row] & (moved == 0), 0.0, missed)


def paths(
    diffusion: EquationDraws,
    start: np.ndarray,
    steps: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
) -> Paths:
    """Simulate with ever shorter substeps, until the error is under `tolerance` or the work is too much.

    Args:
        diffusion: one diffusion for all paths, or one for each. Its span is tabulated most finely.
        start: each path's first state, in the free coordinate.
        steps: the times between the states that are returned.
    """
    support = diffusion.support
    is_single = np.size(diffusion.volatility(np.asarray(support.state(start[:1])))) == 1
    tables = _Tables(diffusion, support, *diffusion.span, _NODES_OF_ONE if is_single else _NODES_OF_EACH)
    path = np.arange(max(len(start), -(-_LEAST_SAMPLE // len(steps)))) % len(start)
    first = tables.place(path % tables.draws, start[path])
    most = max(min(_MOST_SUBSTEPS, _MOST_WORK / len(path)), 16 * len(steps))
    longest = max(steps.max(), 1e-300)
    while True:
        row, y = first
        free = []
        errors = []
        for step in steps:
            parts = int(np.ceil(step / longest))
            missed = np.zeros(len(y))
            for _ in range(parts):
                y, more = _substep(tables, row, y, step / parts, rng)
                # In terms of x. Right at the end it is y that matters, since a push there is soon forgotten.
                more /= 2 * np.sqrt(np.maximum(y, max(min(step, y.mean()), step / parts)))
                missed += np.where(row < tables.draws, more, -more)
                row, y = tables.from_nearer_end(row, y)
            free.append(tables.free(row, y))
            errors.append(np.mean(np.minimum(missed**2 / max(step, 1e-300), 1.0)))
        error = float(np.sqrt(np.mean(errors)))
        # Aim a little under the tolerance, as if the error were of order 1.25.
        # Stop once the limit on work leaves little to gain.
        shorter = max(longest / np.clip(1.2 * (error / tolerance) ** 0.8, 2, 32), steps.sum() / most)
        if error < tolerance or shorter > longest / 1.5:
            break
        longest = shorter

    u = np.column_stack(free)[: len(start)]
    if (np.isinf(support.high) and not u.max() <= tables.u.max()) or (
        np.isinf(support.low) and not u.min() >= tables.u.min()
    ):
        raise ModelError(
            "Some paths explode within that time. Ask for a shorter one, or check the parameters."
        )
    # The support is open, so a path at an end is given the nearest state inside.
    low, high = (
        end + inward * max(np.spacing(abs(end)), 1e-300) if np.isfinite(end) else end
        for end, inward in ((support.low, 1), (support.high, -1))
    )
    return Paths(np.clip(support.state(u), low, high), error)
