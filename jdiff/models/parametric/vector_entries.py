"""The catalog's equations in several dimensions, with default priors that take their scale from the data."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import LogNormal, Normal

from jdiff.data.observations import Observations
from jdiff.errors import DataError
from jdiff.models.parametric.entries import Entry
from jdiff.models.vector.guess import LinearGuess, linear_guess
from jdiff.numerics.arrays import Array, ArrayLike
from jdiff.sde.closed_form import Parameters
from jdiff.sde.equation import Equation


def _around(value: ArrayLike, spread: float = 1.5) -> LogNormal:
    """A prior with the median `value`. By default it is within a factor of 19 of that, with probability 0.95."""
    return LogNormal(np.log(value) if np.ndim(value) else float(np.log(value)), spread)


def _guess(data: Observations) -> LinearGuess:
    return linear_guess(data, least=2, has_noise=False, has_outliers=False)


def _frequency(data: Observations) -> float:
    """The first column's typical angular frequency: the median of its increments' periodogram, weighted by 1/f."""
    changes = np.diff(data.values.reshape(len(data), -1)[:, 0])[data.linked]
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(changes))[1:]
    power = np.cumsum(abs(np.fft.rfft(changes)[1:]) ** 2 / frequencies)
    return float(frequencies[np.searchsorted(power, power[-1] / 2)] / np.median(data.transitions()[2]))


def _linear_drift(v: Array, p: Parameters) -> Array:
    # mypy allows for an empty sum, which would be 0.
    return sum(p["matrix"][:, k] * (v[k] - p["mean"][k]) for k in range(len(v)))  # type: ignore[return-value]


def _linear_noise(v: Array, p: Parameters) -> Array:
    rows, columns = np.tril_indices(len(v), -1)
    root = jnp.eye(len(v)).at[rows, columns].set(p["coupling"])
    return root * (p["sigma"] / jnp.linalg.norm(root, axis=1))[:, None]


@cache
def linear_system(dimension: int) -> Entry:
    def priors(data: Observations) -> dict[str, Any]:
        if data._width != dimension:
            raise DataError(
                "With hidden components, many linear systems give the same data, so there are no default priors. "
                "Give all four, and fix enough entries, or fit catalog.underdamped_oscillator() or terms.Memory()."
            )
        guess = _guess(data)
        return {
            "matrix": Normal(0.0, 3 * (guess.pull * guess.size)[:, None] / guess.size),
            "mean": Normal(guess.centre, 3 * guess.size),
            "sigma": _around(guess.volatility),
            "coupling": Normal(np.zeros(dimension * (dimension - 1) // 2), 1.0),
        }

    return Entry(
        "linear_system",
        "",
        ("matrix", "mean", "sigma", "coupling"),
        priors,
        Equation(_linear_drift, _linear_noise, dimension=dimension),
    )


def _oscillator_drift(v: Array, p: Parameters) -> Array:
    return jnp.stack([v[1], -(p["frequency"] ** 2) * (v[0] - p["mean"]) - p["damping"] * v[1]])


def _on_velocity(v: Array, p: Parameters) -> Array:
    return jnp.array([[0.0], [1.0]]) * p["sigma"]


def _oscillator_priors(data: Observations) -> dict[str, Any]:
    guess = _guess(data)
    frequency = _frequency(data)
    return {
        "frequency": _around(frequency),
        "damping": _around(frequency / 2),
        "mean": Normal(float(guess.centre[0]), 3 * float(guess.size[0])),
        # The stationary variance is sigma^2 / (2 damping frequency^2), which this makes that of the data.
        "sigma": _around(guess.size[0] * frequency**1.5),
    }


def _neuron_drift(v: Array, p: Parameters) -> Array:
    return jnp.stack([(v[0] - v[0] ** 3 - v[1]) / p["epsilon"], p["gamma"] * v[0] - v[1] + p["beta"]])


def _neuron_priors(data: Observations) -> dict[str, Any]:
    """The equation fixes its own units, so these do not depend on the data."""
    return {
        "epsilon": _around(0.1, 1.0),
        "gamma": _around(1.5, 1.0),
        "beta": Normal(0.0, 2.0),
        "sigma": _around(0.3, 1.0),
    }


def _predation_drift(v: Array, p: Parameters) -> Array:
    return v * jnp.stack([p["growth"] - p["predation"] * v[1], p["conversion"] * v[0] - p["death"]])


def _predation_noise(v: Array, p: Parameters) -> Array:
    return v * jnp.stack([p["prey_sigma"], p["predator_sigma"]])


def _predation_priors(data: Observations) -> dict[str, Any]:
    if not (data.values > 0).all():
        raise DataError(
            f"Populations must be positive, but the value is not at {data.name_rows(~(data.values > 0))}. "
            "Leave those rows out, or choose another model."
        )
    frequency = _frequency(data)
    prey, predators = np.resize(data.values.mean(0), 2)
    sigmas = np.resize(_guess(data._with(values=np.log(data.values))).volatility, 2)
    return {
        "growth": _around(frequency),
        "predation": _around(frequency / predators),
        "conversion": _around(frequency / prey),
        "death": _around(frequency),
        "prey_sigma": _around(sigmas[0]),
        "predator_sigma": _around(sigmas[1]),
    }


VECTOR_ENTRIES = {
    entry.name: entry
    for entry in (
        Entry(
            "underdamped_oscillator",
            "`dX = V dt`, `dV = (-frequency^2 (X - mean) - damping V) dt + sigma dW`. By default only `X` "
            "is observed.",
            ("frequency", "damping", "mean", "sigma"),
            _oscillator_priors,
            Equation(_oscillator_drift, _on_velocity, dimension=2),
            components=("position", "velocity"),
            observed=(0,),
        ),
        Entry(
            "fitzhugh_nagumo",
            "`dV = (V - V^3 - U) / epsilon dt`, `dU = (gamma V - U + beta) dt + sigma dW`."
            "\n\n    By default only `V` is observed. The equation fixes the units of the voltage and of the time.",
            ("epsilon", "gamma", "beta", "sigma"),
            _neuron_priors,
            Equation(_neuron_drift, _on_velocity, dimension=2),
            components=("voltage", "recovery"),
            observed=(0,),
        ),
        Entry(
            "lotka_volterra",
            "`dX = X (growth - predation Y) dt + prey_sigma X dW`, `dY = Y (conversion X - death) dt + "
            "predator_sigma Y dB`.",
            ("growth", "predation", "conversion", "death", "prey_sigma", "predator_sigma"),
            _predation_priors,
            Equation(_predation_drift, _predation_noise, dimension=2),
            components=("prey", "predators"),
        ),
    )
}
