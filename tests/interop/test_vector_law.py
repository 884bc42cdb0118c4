"""`distributions.VectorDiffusion` where its normal law fails, and on large times."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import jdiff
from jdiff.distributions import VectorDiffusion, check_accuracy


def test_samples_do_not_depend_on_where_time_starts():
    near, far = (
        VectorDiffusion(
            lambda v: -v, lambda v: jnp.ones(2), first + np.arange(4.0), np.zeros(2), substeps=2
        ).sample(jax.random.key(0))
        for first in (0.0, 1.7e9)
    )
    assert near.dtype == np.float32 and np.array_equal(near, far)


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [pytest.param(True, marks=pytest.mark.long), False])
def test_the_check_finds_the_bias_that_no_panels_remove(is_linear, x64, optimised):
    def law(sigma):
        def drift(v):
            return -v if is_linear else 3 * (v - v**3)

        return VectorDiffusion(
            drift, lambda v: sigma * jnp.ones(2), np.arange(300.0) / 2, np.ones(2), panels=16
        )

    def model(values):
        numpyro.sample("values", law(numpyro.sample("sigma", numpyro.distributions.LogNormal())), obs=values)

    draws = {"sigma": 1 + 0.03 * np.random.default_rng(0).normal(size=50)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        error = check_accuracy(model, draws, np.asarray(law(1.0).sample(jax.random.key(1))))
    messages = [str(one.message) for one in caught if one.category is jdiff.JdiffWarning]
    assert error < 0.1 and not messages if is_linear else error > 1 and "is biased" in messages[0]
