"""The density of a step whose equation varies, against closed forms and a fine grid."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jdiff
from jdiff.likelihoods.bridge_rule import coreset, quadrature
from jdiff.likelihoods.bridge_rule.quadrature import RULES, Motion
from jdiff.likelihoods.bridge_rule.varying import Varying
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics.roots import Arrow, ArrowMatrix, DenseRoot, root_with_identity
from jdiff.posterior import laplace
from jdiff.sde.field import Field
from jdiff.sde.support import Support
from tests.oracles import FineGrid, cir_law, linear_law, ou_law, ou_series, rms

pytestmark = pytest.mark.usefixtures("x64")


def push(t):
    return 1.5 * jnp.sin(t)


def rate(t):
    return 1 + 0.5 * jnp.cos(t)


def noise(t):
    return jnp.exp(0.3 * jnp.cos(t))


def seasonal_steps(dt, count=200):
    """Of dV = (push - rate V) dt + noise dW, with their start times and their true log-densities."""
    rng = np.random.default_rng(0)
    times, start = rng.uniform(0, 7, count), rng.normal(size=count)
    law = linear_law(start, times, times + dt, push, rate, noise)
    end = law.rvs(random_state=rng)
    return Transitions(start, end, dt + 0 * start), times, law.logpdf(end)


class Seasons:
    """That equation as `Dynamics`, whose setting is the time."""

    def place(self, u):
        return u, jnp.ones_like(u)

    def motion(self, times):
        t = times[:, None]
        return Motion(lambda v: push(t) - rate(t) * v, lambda v: noise(t))


def seasonal_error(rule, dt):
    steps, times, truth = seasonal_steps(dt)
    motion = Seasons().motion(times + dt * rule.fractions[:, None])
    return rms(jax.jit(lambda steps: quadrature.log_densities(rule, motion, *steps))(steps) - truth)


def test_what_changes_within_a_step_is_integrated_over_it():
    errors = [seasonal_error(rule, 0.5) for rule in RULES[:4]]
    assert max(errors) < 2e-3 and errors[3] < errors[2] / 4 < errors[1] / 16
    steps, times, truth = seasonal_steps(0.5)
    frozen = Seasons().motion(times + 0 * RULES[2].fractions[:, None])
    assert rms(quadrature.log_densities(RULES[2], frozen, *steps) - truth) > 0.1


def test_a_nonlinear_drift_matches_a_fine_grid():
    rng = np.random.default_rng(1)
    start = rng.uniform(-1.3, 1.3, 300)
    end = start + 0.25 * (start - start**3) + 0.3 * rng.normal(size=300)
    truth = np.log(FineGrid(lambda v: v**2 / 2 - v**4 / 4, 0.7, -3, 3, 3000).density(start, end, 0.25))
    motion = Motion(lambda v: v - v**3, lambda v: 0.7)
    errors = [
        rms(quadrature.log_densities(rule, motion, start, end, np.full(300, 0.25)) - truth)
        for rule in RULES[:3]
    ]
    assert errors[0] < 1e-2 and errors[2] < 5e-4


def test_a_volatility_that_depends_on_the_state_matches_the_square_root_process():
    start = np.linspace(1.0, 3.5, 200)
    law = cir_law(start, 0.15)
    end = law.rvs(random_state=0)
    motion = Motion.in_free_coordinate(
        lambda v: 3 * (2 - v), lambda v: 1.5 * jnp.sqrt(v), Support(0.0), np.log([0.3, 6.0])
    )
    found = jax.jit(lambda *steps: quadrature.log_densities(RULES[2], motion, *steps))(
        np.log(start), np.log(end), np.full(200, 0.15)
    )
    assert rms(found - np.log(end) - law.logpdf(end)) < 5e-4


def test_a_volatility_whose_shape_changes_with_time():
    """V = exp(c(t) X) for a Brownian motion X, seen on the real line."""
    times = np.linspace(0, 6, 100)
    start = np.exp(0.3 * np.cos(5 * times))

    def c(t):
        return 0.4 + 0.1 * jnp.sin(t)

    def volatility(v, t):
        return c(t) * jnp.sqrt(1 + v**2)

    def drift(v, t):
        return 0.1 * jnp.cos(t) * jnp.arcsinh(v) / c(t) * jnp.sqrt(1 + v**2) + c(t) ** 2 * v / 2

    # The state is sinh(c(t) X).
    x = np.arcsinh(start) / c(times) + 0.7 * np.random.default_rng(0).normal(size=100)
    end = np.sinh(c(times + 0.5) * x)
    truth = stats.norm.logpdf(x, np.arcsinh(start) / c(times), 0.5**0.5) - np.log(
        volatility(end, times + 0.5)
    )
    t = (times + 0.5 * RULES[2].fractions[:, None])[:, None]
    motion = Motion(lambda v: drift(v, t), lambda v: volatility(v, t))
    assert rms(quadrature.log_densities(RULES[2], motion, start, end, np.full(100, 0.5)) - truth) < 2e-4


def test_gaps_take_finer_rules_and_the_longest_forget_their_start():
    dt = np.concatenate([np.full(190, 0.2), np.full(8, 4.0), [30.0, 400.0]])
    steps, times, truth = seasonal_steps(dt)
    density = Varying(steps, lambda step, shares: times[step] + shares * dt[step], 1.5, 1.0, level=1)
    batches = density.prepare(lambda u: Field(1 + 0 * u, 0 * u, 0 * u))
    found = batches.in_order(jax.jit(lambda b: b.map(lambda batch: batch.log_densities(Seasons())))(batches))
    assert (
        len(batches.parts) == 3 and abs(found - truth)[:190].max() < 1e-3 and abs(found - truth).max() < 0.3
    )
    assert density.cost(lambda u: Field(1 + 0 * u, 0 * u, 0 * u)) > replace(density, level=0).cost(
        lambda u: Field(1 + 0 * u, 0 * u, 0 * u)
    )


def test_stand_ins_sum_to_the_whole():
    values = ou_series(np.full(20_000, 0.1))[1]
    steps = Transitions(values[:-1], values[1:], np.full(20_000, 0.1))

    def total(some):
        start, end, dt = some.steps
        return some.weights @ ou_law(start, dt, rate=2.0, sigma=1.2).logpdf(end)

    whole = total(coreset.Coreset.all_of(steps))
    pooled = coreset.pooled(steps, np.arange(20_000) // 4990, (8, 4))
    assert len(pooled.like) == 5 * 32 and total(pooled) == pytest.approx(whole, abs=1e-6)
    sample = coreset.sampled(steps, np.zeros((0, 20_000)), 2000)
    assert len(sample.like) == pytest.approx(2000, abs=3) and sample.weights.sum() == pytest.approx(
        20_000, rel=0.04
    )
    assert values[:-1].argmax() in sample.like


def test_groups_that_no_table_suits_come_to_all_their_steps_at_the_first_rule():
    values = ou_series(np.full(8000, 0.1))[1]
    pools = np.arange(8000) // 1000
    steps = Transitions(values[:-1], values[1:], np.full(8000, 0.1))
    density = Varying(steps, None, features=pools[None], pools=pools)
    levels = []
    while len(density._coreset().like) < 8000:
        levels.append(density.level)
        density = density.refined(None, [])
    assert levels == [0, 1, 2, 0] and density.level == 0


def test_an_arrow_has_the_root_and_the_curvature_of_the_dense_matrix():
    rng = np.random.default_rng(0)
    arrow = Arrow.of(2 + np.arange(12).reshape(6, 2), 17)
    within, across, rest = rng.normal(size=(6, 2, 2)), rng.normal(size=(6, 2, 5)), rng.normal(size=(5, 5))
    shaped = ArrowMatrix(
        arrow, within + within.swapaxes(1, 2) + 11 * np.eye(2), across, rest + rest.T + 11 * np.eye(5)
    )
    matrix = np.eye(17)
    matrix[arrow.blocks[..., None], arrow.blocks[:, None]] += shaped.within
    matrix[arrow.blocks[..., None], arrow.rest] = matrix[arrow.rest, arrow.blocks[..., None]] = across
    matrix[arrow.rest[:, None], arrow.rest] += shaped.rest
    root, vector = root_with_identity(shaped), rng.normal(size=17)
    np.testing.assert_allclose(root.solve(root.solve(vector), True), np.linalg.solve(matrix, vector))
    np.testing.assert_allclose(root.solve(root.transposed_times(vector), True), vector)
    np.testing.assert_allclose(root.variances(), np.diag(np.linalg.inv(matrix)))
    assert root.log_determinant() == pytest.approx(DenseRoot.of(matrix).log_determinant())
    found = laplace.curvature(lambda x: (0.0, -matrix @ x), vector, -matrix @ vector, arrow)
    np.testing.assert_allclose([found @ axis for axis in np.eye(17)], matrix, atol=1e-6)


@pytest.mark.long
def test_the_numpyro_distribution_takes_the_time():
    times = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.5, 41))
    gains = jnp.array([1.0, 0.0])
    process = jdiff.distributions.Diffusion(
        lambda v, t: gains * push(t) - rate(t) * v, lambda v, t: noise(t), times, 0.5
    )
    paths = np.array(process.sample(jax.random.key(0), (400,)))
    for i, gain in enumerate(gains):
        law = linear_law(0.5, times[:1], times[5:6], lambda t, gain=gain: gain * push(t), rate, noise)
        assert stats.kstest(paths[:, i, 4], law.cdf).pvalue > 1e-3
    values = paths[0]
    values[0, 7] = np.nan
    seen = np.append(True, ~np.isnan(values[0]))
    v, t = np.append(0.5, values[0])[seen], times[seen]
    truth = linear_law(v[:-1], t[:-1], t[1:], push, rate, noise).logpdf(v[1:]).sum()
    assert process.log_prob(values)[0] == pytest.approx(truth, abs=0.01)
    with pytest.warns(jdiff.JdiffWarning, match="Raise nodes"):
        jdiff.distributions.Diffusion(lambda v, t: push(t) - 20 * v, lambda v: 1.0, times, 0.5).log_prob(
            values[1]
        )


def test_simulate_reads_the_time_the_covariates_and_fixed_parameters():
    model = jdiff.ParametricDiffusion(
        lambda v, p, t: p["rain"] - rate(t) * v,
        lambda v, p, t: p["scale"][1] * noise(t),
        {"scale": [5.0, 1.0]},
    )
    times, rain = np.array([1.0, 2.0, 2.5]), np.array([0.0, 4.0, -2.0])
    paths = jdiff.simulate(model, {}, 1.0, times, paths=4000, covariates={"rain": rain})
    law = linear_law(1.0, times[:1], times[2:], lambda t: np.interp(t, times, rain), rate, noise)
    assert stats.kstest(paths[:, 2], law.cdf).pvalue > 1e-3
    with pytest.raises(jdiff.ModelError, match=r"'rain'.*covariates"):
        jdiff.simulate(model, {}, 1.0, times)
    with pytest.raises(jdiff.ModelError, match="does not vary"):
        jdiff.simulate(model, {}, 1.0, times, covariates={"rain": rain}, method="exact")


def test_released_kinds_of_function_still_work():
    """A third parameter with a default is not the time, and a compiled function takes the parameters."""
    compiled = jdiff.ParametricDiffusion(jax.jit(lambda v, p: -p["rate"] * v), lambda v, p: 1.0, {})
    compiled.check_parameters({"rate": 1.0})
    model = jdiff.ParametricDiffusion(lambda v, p, pull=2.0: -pull * v, lambda v, p: 1.0, {})
    assert not model.equation.takes_time and model.equation.drift(1.0, {}) == -2.0
