"""The simulated example of Jenkins, Pollock and Roberts (2023)."""

from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from jdiff.data.observations import Observations

_STEP = 0.1
_STEPS = 2000
_SUBSTEPS = 200
"""The scheme's error is of the order of a substep, 5e-4, far below what 2,000 steps can show."""
_State = TypeVar("_State", float, np.ndarray)


def drift(v: _State) -> _State:
    return v - v**3


def volatility(v: _State) -> _State:
    return 1 / (1 + v**2)


def series(seed: int) -> Observations:
    """By Milstein's scheme, in plain floats: that is quicker here than compiling a solver."""
    h = _STEP / _SUBSTEPS
    v = 1.0
    values = [1.0]
    for noise in np.random.default_rng(abs(seed)).normal(0.0, h**0.5, (_STEPS, _SUBSTEPS)).tolist():
        for dw in noise:
            sigma = volatility(v)
            v += drift(v) * h + sigma * dw - v * sigma**3 * (dw * dw - h)
        values.append(v)
    return Observations(values, dt=_STEP)._with(name="Simulated double well", value="V")


def draw_truth(figure: Figure) -> None:
    truths = {"Drift": drift, "Volatility": volatility}
    for axes in figure.get_axes():
        if truth := truths.get(axes.get_title("left")):
            states = np.asarray(axes.lines[0].get_xdata())
            axes.plot(states, truth(states), "k--", linewidth=1.2, label="truth")
            axes.legend(frameon=False, fontsize="small")
