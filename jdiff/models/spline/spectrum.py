"""The default prior's scales: how large each mode of the drift and of the log volatility may be.

The coefficients are two of a straight drift, then the drift's modes, then the volatility's.
"""

from typing import NamedTuple

import numpy as np

from jdiff.numerics.arrays import Array, namespace

DRIFT_MODES = 22
"""The last has a wavelength of about a ninth of the range. More resolve finer wells, and make every gradient and
the search for the mode more expensive."""
DETAILED_DRIFT_MODES = 64
"""The last has a wavelength of about a 27th of the range."""
VOLATILITY_MODES = 20
"""As for the drift. The Lamperti transform needs more pieces than this."""
HYPER_NAMES = tuple(
    f"{curve}_{name}" for name in ("amplitude", "detail", "decay") for curve in ("drift", "volatility")
)
STARTS = np.log([[0.7, 0.15, 10.0, 1.5, 5.0, 5.0], [0.3, 0.15, 2.0, 5.0, 5.0, 4.0]])
"""Hyperparameters to search from. Either curve can explain bumps in the data's histogram, so one start gives
the detail to the drift and one to the volatility."""
_LAST_MODE = 0.74
"""The mode at which the scales start to fade, times the step. Mode `k` has a wavelength of `2.32 / k`, so that mode
has one of three steps."""
_LONGEST_STEP = 0.13
"""In ranges of the data. A longer step is cut into substeps, whose nodes are no further apart."""


class Spectrum(NamedTuple):
    """Prior scales `amplitude * (1 + (k / detail)^2)^(-decay / 2)` for mode `k`, relative to mode 2.

    The hyperparameters are the logarithms of `HYPER_NAMES`, and are normal a priori.
    """

    wide: Array
    """The fixed scale of a coefficient, or 0 if its scale is learned."""
    ceiling: Array
    """What a learned scale stays under. Without it, many tiny wells can imitate measurement noise."""
    mode: Array
    """Each coefficient's `k`, or 2 if that is less."""
    curve: Array
    """One-hot: whether a coefficient belongs to the drift or to the volatility. `(2, size)`."""
    centre: Array
    """With `spread`, the hyperparameters' prior means and standard deviations."""
    spread: Array

    def scales(self, hyper: Array) -> Array:
        xp = namespace(hyper, self.mode)
        amplitude, detail, decay = (hyper[..., i : i + 2] @ self.curve for i in (0, 2, 4))
        knee = xp.exp(2 * detail)
        learned = xp.exp(amplitude + xp.exp(decay) / 2 * xp.log((knee + 4) / (knee + self.mode**2)))
        return xp.where(self.wide > 0, self.wide, 1 / (1 / (learned + 1e-12) + 1 / self.ceiling))

    def log_hyperprior(self, hyper: Array) -> Array:
        return -(((hyper - self.centre) / self.spread) ** 2).sum(-1) / 2

    def no_finer_than(self, step: float) -> "Spectrum":
        """Without the modes whose waves are shorter than about three times `step`, in ranges of the data.

        They would slip between the nodes of a step's own grid. A long series could then gain more from that error
        than the prior charges for them.
        """
        last = _LAST_MODE / min(step, _LONGEST_STEP)
        return self._replace(ceiling=self.ceiling * np.exp(-np.minimum((self.mode / last) ** 4, 12.0)))


def smooth(confined: bool = True, drift_modes: int = DRIFT_MODES) -> Spectrum:
    """The usual prior. If the series is `confined`, it leaves a straight drift free, and else only a trend."""
    mode = np.concatenate([[0, 0], np.arange(drift_modes), np.arange(VOLATILITY_MODES)]).clip(2.0)
    is_drift = np.arange(len(mode)) < 2 + drift_modes
    wide = np.zeros(len(mode))
    wide[[0, 1] if confined else [2]] = 2.0
    wide[2 + drift_modes] = 0.5
    return Spectrum(
        wide=wide,
        ceiling=np.where(is_drift, 30 * (mode / 2) ** -3, 6 * (mode / 2) ** -2.5),
        mode=mode,
        curve=np.stack([is_drift, ~is_drift]).astype(float),
        centre=np.log([0.1, 0.05, 2.5, 2.5, 5.0, 3.5]),
        spread=np.array([1.5, 1.5, 0.9, 0.7, 0.45, 0.3]),
    )


def detailed(confined: bool, step: float) -> Spectrum:
    """For a drift with kinks or many wells: more modes, which fade more slowly.

    `step` is how far the unit of drift carries a path in one step, in ranges of the data. No mode may be so steep
    that a path relaxes in it within a step, since the data could not tell that from noise.
    """
    spectrum = smooth(confined, DETAILED_DRIFT_MODES)
    is_drift = spectrum.curve[0] > 0
    return spectrum._replace(
        ceiling=np.where(is_drift, 1 / (np.pi * step * spectrum.mode), spectrum.ceiling),
        centre=np.log([0.3, 0.05, 6.0, 2.5, 1.6, 3.5]),
        spread=np.array([1.5, 1.5, 1.0, 0.7, 0.4, 0.3]),
    )
