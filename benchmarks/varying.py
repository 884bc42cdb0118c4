"""Series whose equation varies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jdiff
from jdiff import terms
from jdiff.sde.simulation.tabulated import platen_step

STEP = 0.25
"""Half of the wells' relaxation time."""
PERIOD = 3.0
GROUPS = 8
_SUBSTEPS = 8


def integrate(
    drift: Callable,
    volatility: Callable,
    start: np.ndarray,
    count: int,
    step: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Paths `(len(start), count + 1)` by Platen's scheme of weak order 2, in short substeps."""
    h = step / _SUBSTEPS

    def now(t: float) -> Callable:
        return lambda v: (drift(v, t), volatility(v, t))

    v = start
    paths = [v]
    for number in range(count):
        for part, shock in enumerate(rng.normal(size=(_SUBSTEPS, len(start)))):
            t = number * step + part * h
            v = platen_step(now(t), now(t + h), v, h, shock)
        paths.append(v)
    return np.array(paths).T


def well(v: np.ndarray) -> np.ndarray:
    return v - v**3


def noise(v: np.ndarray) -> np.ndarray:
    return 0.8 / np.sqrt(1 + 0.3 * v**2)


class Case(NamedTuple):
    """A double well. One `shape` shifts its drift by half of itself, and its log volatility by a fifth."""

    data: jdiff.Observations
    term: Any
    moments: list[dict[str, Any]]
    """As `at=` takes them."""
    shapes: np.ndarray
    """At each of those."""
    average: float
    """Of the shape over the data."""


def case(kind: str, seed: int, size: float = 1.0, count: int = 2000) -> Case:
    """With an effect of this `kind`, times `size`."""
    rng = np.random.default_rng([seed, len(kind)])
    rows = GROUPS if kind == "groups" else 1
    times = STEP * np.arange(count // rows + 1)
    rain = np.convolve(rng.normal(0.0, 0.44, len(times) + 49), 0.9 ** np.arange(50), "valid")
    offsets = rng.normal(0.0, 0.7, GROUPS)
    term, name, points, shape = {
        "season": (
            terms.Seasonal(PERIOD, "both"),
            "time",
            times[:12] + 0.1,
            lambda t: np.sin(2 * np.pi * t / PERIOD),
        ),
        "trend": (
            terms.Trend("both"),
            "time",
            times[:: len(times) // 12],
            lambda t: np.tanh(4 * t / times[-1] - 2),
        ),
        "covariate": (
            terms.Covariate("rain", "both"),
            "rain",
            np.quantile(rain, np.linspace(0.02, 0.98, 12)),
            np.tanh,
        ),
        "groups": (terms.ByGroup("both"), "group", np.arange(GROUPS), lambda group: offsets[group]),
    }[kind]

    def effect(t: Any) -> Any:
        return size * shape({"time": t, "rain": np.interp(t, times, rain), "group": np.arange(rows)}[name])

    values = integrate(
        lambda v, t: well(v) + 0.5 * effect(t),
        lambda v, t: noise(v) * np.exp(0.2 * effect(t)),
        rng.choice([-1.0, 1.0], rows),
        len(times) - 1,
        STEP,
        rng,
    )
    data = jdiff.Observations(
        values.ravel(),
        np.tile(times, rows),
        groups=np.repeat(np.arange(rows), len(times)) if rows > 1 else None,
        covariates={"rain": np.tile(rain, rows)},
    )
    return Case(data, term, [{name: point} for point in points], size * shape(points), np.mean(effect(times)))
