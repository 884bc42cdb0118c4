"""Blocks that start from what came before them, against Kalman's filter on the whole series."""

from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

import jax
import numpy as np
import numpyro.distributions as laws
import pytest

import jdiff
from jdiff.likelihoods.filter.factor import Cumulants
from jdiff.likelihoods.filter.records import Belief
from jdiff.likelihoods.filter.starts import Starts
from jdiff.sde.system import Normal
from tests.vector_oracles import kalman, linear_series, with_memory

TIMES = 0.1 * np.arange(1200)


def system(rate, size):
    """Under a force that is too weak and too slow to be learned within an overlap."""
    return [part[:2, :2] for part in with_memory(rate, 1.0, 30.0, size, 0.0)]


@pytest.mark.slow
def test_a_slow_force_is_handed_from_block_to_block(x64):
    values = linear_series(*system(1.0, 1.0), TIMES)[:, 0]
    priors = {"rate": laws.LogNormal(0.0, 0.3), "memory_sd": laws.LogNormal(0.0, 0.2)}
    fixed = {"mean": 0.0, "sigma": 1.0, "memory_time": 30.0, "memory_angle": 0.0}
    model = jdiff.catalog.ornstein_uhlenbeck(priors | fixed, terms=[jdiff.terms.Memory()])
    with (
        patch("jdiff.inference.filtered.sampling._of_method", side_effect=InterruptedError) as stopped,
        suppress(InterruptedError),
    ):
        jdiff.fit(jdiff.Observations(values, TIMES), model, method="laplace")
    target, (peak,), reference, _ = stopped.call_args[0][0]
    assert target.forgets

    def true(coefficients):
        dynamics, process, log_prior = target.density.parts(target.arrays, coefficients)
        equation = system(float(dynamics.own.p["rate"]), float(process.forces[0].size))
        start = np.array([values[0], 0.0]), np.diag([0.0, 1.0])
        return log_prior + kalman(*equation, TIMES, values[:, None], [0], 0.0, *start).sum()

    probes = peak.probes[:4]
    expected = np.array([true(probe) for probe in probes])
    cold = replace(target, starts=None)
    np.testing.assert_allclose([reference.value(probe) for probe in probes], expected, atol=0.05, rtol=0)
    assert np.abs([target.objective(probe)[0] for probe in probes] - expected).max() < 0.15
    assert np.abs([cold.objective(probe)[0] for probe in probes] - expected).min() > 1


def test_what_rounding_leaves_of_an_exact_reading_is_not_handed_over(x64):
    """Merging the beliefs about outliers leaves a variance of 1e-28 beside a covariance that is not as small."""
    each = np.ones((1, 2))
    state = Normal(200.0 * each[:, None], 1e-28 * each[:, None, None])
    beliefs = Belief(state, Cumulants(0 * each, 0.5 * each, 0 * each), 1e-13 * each[:, None])
    fresh = jax.tree.map(lambda leaf: leaf[0], beliefs)
    found = Starts.handed_over(beliefs, np.zeros(2, int), fresh).belief(fresh)
    assert found.factor.variance[1] == pytest.approx(0.5)
