"""What terms add to a diffusion and to its readings. The filter, the simulator and the results see terms only so."""

from typing import NamedTuple

from jdiff.numerics.arrays import Array


class NormalJumps(NamedTuple):
    """At the times of a Poisson process. They add to the free coordinate of the model's support."""

    rate: Array
    mean: Array
    sd: Array


class VolatilityFactor(NamedTuple):
    """`exp(sd g)` multiplies every noise, where `dg = -g / time dt + sqrt(2 / time) dB` and `dB dW = leverage dt`."""

    sd: Array
    time: Array
    leverage: Array


class Force(NamedTuple):
    """A hidden linear process `dz = slope z dt + noise dB`. `size` times its first component adds to the drift.

    Its components are independent standard normals in the long run. Any volatility factor multiplies their noise.
    """

    size: Array
    """In the drift's units, at the median of the series."""
    slope: tuple[tuple[Array, ...], ...]
    noise: tuple[Array, ...]


class Contamination(NamedTuple):
    """Each reading is, with the probability `share`, a Cauchy draw of the half width `spread`."""

    share: Array
    spread: Array


class Process(NamedTuple):
    """Under one set of the terms' parameters, or with an axis of draws in each."""

    jumps: NormalJumps | None = None
    factor: VolatilityFactor | None = None
    forces: tuple[Force, ...] = ()
    noise_sd: Array = 1.0
    """A factor on the readings' errors, or one for each column."""
    outliers: Contamination | None = None
