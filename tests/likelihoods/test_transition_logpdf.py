"""The transition density finds the steps that carry its error, and what is left of that error is made up for."""

import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdiff
from jdiff.likelihoods.lattice.pooled import Part, Pooled
from jdiff.likelihoods.protocol import shortfall
from jdiff.likelihoods.steps import Transitions
from jdiff.posterior import accuracy
from jdiff.sde.field import Field
from tests.oracles import cir_law, ou_law

pytestmark = pytest.mark.usefixtures("x64")


def ou_field(rate, sigma, u):
    return Field(0 * u + 1 / sigma, -rate * u / sigma, ((rate * u / sigma) ** 2 - rate) / 2)


def errors_of(density, steps, pilot, parameters):
    """Against the closed form."""
    prepared = density.prepare(pilot)
    return np.array(
        [
            prepared.log_likelihood(SimpleNamespace(field=partial(ou_field, rate, sigma, prepared.points)))
            - ou_law(steps.start, steps.dt, rate, 0.0, sigma).logpdf(steps.end).sum()
            for rate, sigma in parameters
        ]
    )


def test_a_few_long_gaps_get_a_grid_of_their_own():
    # During a gap the path roams far beyond the little that the short steps cover.
    rng = np.random.default_rng(0)
    start, dt = rng.uniform(-0.3, 0.3, 2000), np.where(np.arange(2000) < 40, 3.0, 1e-5)
    end = np.where(dt > 1, rng.uniform(-0.3, 0.3, 2000), start + rng.normal(0, dt**0.5))
    steps, pilot = Transitions(start, end, dt), partial(ou_field, 1.0, 1.0)
    offsets = rng.normal(0, [0.3, 0.02], (12, 2))
    parameters = np.exp(np.vstack([offsets, -offsets]))
    probes = [partial(ou_field, *row) for row in parameters]
    density = Pooled((Part(steps),))

    spread = density.step_errors(density.parts[0], pilot, probes).std(1)
    assert spread[:40].min() > 100 * spread[40:].max()
    assert errors_of(density, steps, pilot, parameters).std() > 2
    for _ in range(3):
        density = density.refined(pilot, probes)
    short, long = sorted(density.parts, key=lambda part: part.steps.dt.max())
    assert (short.level, short.widening) == (0, 1) and (long.steps.dt > 1).sum() == 40 == len(long.steps.dt)
    assert errors_of(density, steps, pilot, parameters).std() < 0.1


def test_only_the_curved_part_of_an_error_calls_for_refinement():
    half = np.random.default_rng(0).normal(size=12)
    z = np.append(half, -half)
    assert shortfall(z) < 1 < min(shortfall(z**2), shortfall(10 * z))


def test_an_error_is_judged_by_how_far_it_moves_the_curves():
    draws = np.random.default_rng(0).normal(size=(1000, 2))

    def verdict(error):
        spread, shift = accuracy.spread_and_shift(error, lambda draw: draw[:1], draws)
        return accuracy.review(spread, "", None, shift).trusted

    assert verdict(lambda draw: 0.35 * draw[1]) and verdict(lambda draw: 0.05 * draw[0])
    assert not verdict(lambda draw: 0.35 * draw[0]) and not verdict(lambda draw: 2 * draw[1])


CIR = (lambda v: 3 * (2 - v), lambda v: 1.5 * jnp.sqrt(v))


@pytest.mark.long
def test_transition_logpdf_refines_the_steps_that_are_in_error():
    v0, v1 = np.array([2.0, 0.05, 6.0, 1.0]), np.array([2.2, 5.0, 0.1, -1.0])
    exact = cir_law(v0, 0.4).logpdf(v1)
    call = partial(jdiff.transition_logpdf, *CIR, support=(0, np.inf), nodes=20, return_error=True)
    unrefined, reported = jax.jit(call)(v0, v1, 0.4)
    miss = abs(unrefined - exact)[:3]
    assert miss.max() > 0.02 and 1 / 3 < reported.max() / miss.max() < 3 and reported[3] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        refined, _ = call(v0, v1, 0.4)
    np.testing.assert_allclose(refined, exact, atol=3e-3)


@pytest.mark.slow
def test_transition_logpdf_warns_of_what_it_cannot_resolve():
    with pytest.warns(jdiff.JdiffWarning, match="from 0 to 0.3 in a time of 5"):
        jdiff.transition_logpdf(lambda v: -30 * jnp.sin(40 * v), lambda v: 1.0, 0.0, 0.3, 5.0, nodes=20)
