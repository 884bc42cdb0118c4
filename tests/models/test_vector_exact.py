"""The moment filter, its simulator and its samplers, against independent answers."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as laws
from scipy.stats import norm

import jdiff
from benchmarks import systems
from jdiff import densities, terms
from jdiff.inference.filtered import bias
from jdiff.numerics import polynomials
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.results.vector import flow
from tests.latent_oracles import fit_at
from tests.vector_oracles import kalman, linear_series, step, with_memory

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")

MATRIX = np.array([[-0.3, 1.0, 0.0], [-2.0, -0.5, 0.7], [0.4, 0.0, -6.0]])
ROOT = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 2.0]])
TIMES = np.cumsum(np.random.default_rng(0).choice([0.02, 0.3, 0.3, 1.7], 120))


@pytest.mark.parametrize(
    ("observed", "noise"), [([0, 1, 2], 0.0), ([0], 0.0), ([2, 0], np.array([0.3, 0.05]))]
)
def test_a_linear_system_has_kalmans_likelihood(x64, observed, noise):
    values = linear_series(MATRIX, ROOT @ ROOT.T, TIMES)[:, observed]
    values[5:60:7, 1:] = np.nan
    data = densities.vector_data(
        jdiff.Observations(values, TIMES), lambda v, p: p["matrix"] @ v, lambda v, p: ROOT,
        dimension=3, observed=observed, noise=np.any(noise), panels=1,
    )  # fmt: skip
    mean, variance = np.zeros(3), np.ones(3)
    mean[observed], variance[observed] = values[0], noise**2
    expected = kalman(MATRIX, ROOT @ ROOT.T, TIMES, values, observed, noise, mean, np.diag(variance))
    found = jax.jit(densities.vector_steps)({"matrix": MATRIX, "noise_sd": noise}, data)
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 0.2])
def test_memory_averaging_and_noise_have_kalmans_likelihood(window):
    times = np.cumsum(np.random.default_rng(1).choice([0.25, 0.3, 1.4], 150))
    matrix, covariance = with_memory(1.0, 0.5, 0.8, 1.5, 2.0)
    values = linear_series(matrix, covariance, times)[:, 0]
    fixed = {"mean": 0.0, "sigma": 0.5, "memory_time": 0.8, "memory_sd": 1.5, "memory_angle": 2.0}
    model = jdiff.catalog.ornstein_uhlenbeck(
        fixed, noise="known", terms=[terms.Memory(), terms.Averaging(window)]
    )
    fit = jdiff.fit(jdiff.Observations(values, times, errors=0.1), model, method="laplace", chains=1, draws=4)
    matrix[0, 0] = -fit.posterior["rate"][0, 0]
    expected = kalman(
        matrix, covariance, times, values[:, None], [3], 0.1, np.zeros(4), np.eye(4), window or "all"
    )
    # The two start from different laws, which they forget.
    np.testing.assert_allclose(fit.log_likelihood()[0, 0, 40:], expected[40:], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_an_even_force_adds_alike_at_every_state():
    """The filter takes its steps in the logarithm here, where the same force is not constant."""
    times = 0.02 * np.arange(400)
    matrix, covariance = (part[:2, :2] for part in with_memory(1.0, 0.1, 0.5, 3.0, 0.0))
    away = linear_series(matrix, covariance, times)[:, :1]
    expected = kalman(matrix, covariance, times, away, [0], 0.0, np.zeros(2), np.diag([0.0, 1.0]))
    model = jdiff.ParametricDiffusion(
        lambda v, p: 6 - v, lambda v, p: 0.1, {}, support=(0, np.inf), terms=[terms.Memory()]
    )
    data = jdiff.Observations(6 + away[:, 0], times)

    def error(evenness):
        p = {"memory_time": 0.5, "memory_sd": 3.0, "memory_evenness": evenness}
        return np.sqrt(np.mean((fit_at(model, data, p).score(data).values - expected) ** 2))

    assert error(1.0) < 0.02 and error(0.0) > 0.1
    p = {"memory_time": 0.5, "memory_sd": 1.0, "memory_evenness": 1.0}
    starts = np.repeat([2.0, 6.0, 20.0], 2000)
    ends = jdiff.simulate(model, p, starts, [0.0, 0.3], paths=len(starts))[:, 1].reshape(3, -1)
    gain, added = step(*(part[:2, :2] for part in with_memory(1.0, 0.1, 0.5, 1.0, 0.0)), 0.3)
    np.testing.assert_allclose(ends.var(1), gain[0, 1] ** 2 + added[0, 0], rtol=3.5 * (2 / 2000) ** 0.5)


def test_simulation_has_the_moments_of_a_linear_system():
    model = jdiff.ParametricDiffusion(lambda v, p: MATRIX @ v, lambda v, p: ROOT, {}, dimension=3)
    ends = jdiff.simulate(model, {}, [1.0, 0.0, -1.0], [0.0, 0.8], paths=4000)[:, 1]
    gain, covariance = step(MATRIX, ROOT @ ROOT.T, 0.8)
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (ends - gain @ [1.0, 0.0, -1.0]).T)
    assert abs(scores.mean(1)).max() < 3.5 / 4000**0.5
    assert abs(np.cov(scores) - np.eye(3)).max() < 3.5 * (2 / 4000) ** 0.5


def test_simulated_means_under_a_memory_have_their_variance():
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.Memory(), terms.Averaging()])
    p = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "memory_time": 0.8, "memory_sd": 1.5, "memory_angle": 2.0}
    means = jdiff.simulate(model, p, 0.0, [0.0, 1.5], paths=4000)[:, 1]
    gain, added = step(*with_memory(1.0, 0.5, 0.8, 1.5, 2.0), 1.5)
    variance = (gain @ np.diag([0, 1, 1, 0]) @ gain.T + added)[3, 3] / 1.5**2
    assert means.var() == pytest.approx(variance, rel=3.5 * (2 / 4000) ** 0.5)


@pytest.mark.slow
def test_the_distribution_has_the_density_and_the_samples_of_a_linear_system(x64):
    def law(scale):
        return jdiff.distributions.VectorDiffusion(
            lambda v: scale * MATRIX @ v,
            lambda v: ROOT,
            TIMES[:20],
            jnp.ones(3),
            observed=[1],
            noise_sd=0.2,
            panels=1,
        )

    draws = np.asarray(law(1.0).sample(jax.random.key(0), (1000,)))
    gain, covariance = step(MATRIX, ROOT @ ROOT.T, TIMES[1] - TIMES[0])
    scores = (draws[:, 0, 0] - gain[1].sum()) / np.sqrt(covariance[1, 1] + 0.2**2)
    assert abs(scores.mean()) < 3.5 / 1000**0.5 and abs(scores.var() - 1) < 3.5 * (2 / 1000) ** 0.5

    def expected(scale):
        values = np.vstack([[np.nan], draws[0]])
        return kalman(
            scale * MATRIX, ROOT @ ROOT.T, TIMES[:20], values, [1], 0.2, np.ones(3), np.zeros((3, 3))
        ).sum()

    value, slope = jax.jit(jax.value_and_grad(lambda scale: law(scale).log_prob(draws[0])))(1.0)
    assert value == pytest.approx(expected(1.0), abs=1e-5)
    assert slope == pytest.approx((expected(1.0001) - expected(0.9999)) / 2e-4, abs=1e-3)


def test_the_current_is_what_a_potential_does_not_explain():
    states = np.random.default_rng(0).normal(size=(4000, 2)) / 2**0.5

    def covariance(x):
        return np.eye(2) * (1 + 0.3 * np.tanh(x[:, :1, None]))[None, None]

    def drift(x):
        """It keeps the states' normal law under that covariance, and turns it."""
        level = -x * (1 + 0.3 * np.tanh(x[:, :1])) + [0.15, 0.0] / np.cosh(x[:, :1]) ** 2
        return (level + np.reshape([0.0, 1.5], (1, 2, 1, 1)) * x[:, ::-1] * [-1, 1]).reshape(1, 2, *x.shape)

    def both(x):
        return np.repeat(covariance(x), 2, axis=1)

    velocity, scaled = flow.velocities(drift, both, states, np.array([[0.5, 0.0]]))
    rates = np.hstack([flow.entropy_rates(scaled[:, [draw]]) for draw in range(2)])
    truth = np.mean(2 * 1.5**2 * np.sum(states**2, 1) / (1 + 0.3 * np.tanh(states[:, 0])))
    assert rates[0, 0] < 1e-6 and rates[0, 1] == pytest.approx(truth, rel=0.03)
    np.testing.assert_allclose(velocity[0, :, 0], [[0.0, 0.0], [0.0, 0.75]], atol=0.12)


def _assert_matches(draws, grid, weights):
    """The mean and the standard deviation, each to four Monte Carlo standard errors."""
    mean = np.sum(weights * grid)
    sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
    error = 4 / ess_and_rhat(draws[..., None])[0][0] ** 0.5
    assert abs(draws.mean() - mean) < error * sd and abs(draws.std() / sd - 1) < error


@pytest.mark.slow
def test_the_sampler_along_a_ridge_matches_a_grid():
    """The rate and the memory's time can change places, so this posterior is bent."""
    times = 0.25 * np.arange(400)
    matrix, covariance = (part[:2, :2] for part in with_memory(1.0, 0.2, 0.5, 1.0, 0.0))
    values = linear_series(matrix, covariance, times)[:, 0]
    priors = {"rate": laws.LogNormal(0.0, 1.0), "memory_time": laws.LogNormal(0.0, 1.0)}
    fixed = {"mean": 0.0, "sigma": 0.2, "memory_sd": 1.0, "memory_angle": 1e-9}
    fit = jdiff.fit(
        jdiff.Observations(values, times),
        jdiff.catalog.ornstein_uhlenbeck(priors | fixed, terms=[terms.Memory()]),
        draws=1000,
    )

    def log_likelihood(rate, time):
        """A scalar filter for the force, since the state is read exactly."""
        gain, added = step(*(part[:2, :2] for part in with_memory(rate, 0.2, time, 1.0, 0.0)), 0.25)
        force, doubt, total = 0.0, 1.0, 0.0
        for start, end in pairwise(values):
            joint = np.outer(gain[:, 1], gain[:, 1]) * doubt + added
            miss = end - gain[0, 0] * start - gain[0, 1] * force
            total -= (miss**2 / joint[0, 0] + np.log(joint[0, 0])) / 2
            force = gain[1, 1] * force + joint[0, 1] / joint[0, 0] * miss
            doubt = joint[1, 1] - joint[0, 1] ** 2 / joint[0, 0]
        return total

    rates, memories = np.meshgrid(np.linspace(-1.2, 1.2, 41), np.linspace(-1.5, 0.3, 41))
    logs = (
        np.vectorize(log_likelihood)(np.exp(rates), np.exp(memories))
        + norm.logpdf(rates)
        + norm.logpdf(memories)
    )
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    _assert_matches(np.log(fit.posterior["rate"].values), rates, weights)
    _assert_matches(np.log(fit.posterior["memory_time"].values), memories, weights)


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_measured_bias_is_that_of_the_normal_law(monkeypatch):
    """On long steps of a limit cycle, the estimate is right with the correction and wrong without it."""
    paths = systems.SYSTEMS["limit cycle"]._replace(count=1000, step=0.7).paths(20)
    data = jdiff.Observations(paths.reshape(-1, 2), dt=0.7, groups=np.repeat(np.arange(20), 1001))
    model = jdiff.ParametricDiffusion(
        lambda v, p: (p["growth"] - p["limit"] * v @ v) * v + 2 * jnp.stack([-v[1], v[0]]),
        lambda v, p: p["sigma"] * jnp.ones(2),
        dict.fromkeys(("growth", "limit", "sigma"), laws.LogNormal(0.0, 0.5)),
        dimension=2,
    )

    def worst_miss():
        draws = jdiff.fit(data, model, method="laplace").posterior
        return max(
            abs(draws[name].mean() - truth) / draws[name].std()
            for name, truth in (("growth", 1), ("limit", 1), ("sigma", 0.5))
        )

    assert worst_miss() < 3
    monkeypatch.setattr(bias, "measured", lambda target, centre, *_: bias.Bias(0 * centre))
    assert worst_miss() > 4


@pytest.mark.parametrize(("variables", "degree"), [(2, 4), (3, 1), (2, 0)])
def test_polynomials_and_their_gradients(x64, variables, degree):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, variables))
    table = polynomials.powers(points, degree)
    weights = rng.normal(size=(2, table.shape[1]))
    np.testing.assert_allclose(polynomials.horner(weights, points.T), weights @ table.T)
    of_weights, of_points = jax.jit(jax.grad(lambda *given: polynomials.horner(*given).sum(), (0, 1)))(
        weights, points.T
    )
    np.testing.assert_allclose(of_weights, [table.sum(0)] * 2)
    np.testing.assert_allclose(
        of_points, [polynomials.powers(points, degree, i) @ weights.sum(0) for i in range(variables)]
    )
