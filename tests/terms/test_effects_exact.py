"""Posteriors with effects, against those that can be worked out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy import stats
from scipy.special import softmax

import jdiff
from jdiff import terms
from jdiff.inference.samplers import sampler_for
from jdiff.likelihoods.bridge_rule.varying import Varying
from tests.oracles import assert_matches, grid_moments, linear_law, ou_series

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
RATE, SIGMA, MONTH = 6.0, 2.0, 1 / 12
DECAY = np.exp(-RATE * MONTH)
SD = SIGMA * np.sqrt((1 - DECAY**2) / (2 * RATE))
KNOWN = {"rate": RATE, "sigma": SIGMA, "mean": Normal(0.0, 3.0)}


def response(times, mean):
    """How far a `mean(t)` moves the end of each step."""
    return linear_law(
        0.0, times[:-1], times[1:], lambda t: RATE * mean(t), lambda t: RATE, lambda t: SIGMA, 41
    ).mean()


def monthly(count):
    times = MONTH * np.arange(count + 1)
    values = [0.0]
    for move in response(times, lambda t: 1 + 1.5 * np.sin(2 * np.pi * t)) + SD * np.random.default_rng(
        0
    ).normal(size=count):
        values.append(DECAY * values[-1] + move)
    return times, np.array(values)


def mixture_moments(design, surprises, scales, log_priors):
    """Of the weights of a normal linear model, whose prior `scales` `(case, weight)` have these `log_priors`."""
    gram, linear = design.T @ design / SD**2, design.T @ surprises / SD**2
    covariances = np.linalg.inv(gram + np.eye(len(gram)) / scales[:, None] ** 2)
    means = covariances @ linear
    shares = softmax(
        log_priors + means @ linear / 2 + np.linalg.slogdet(covariances)[1] / 2 - np.log(scales).sum(1)
    )
    mean = shares @ means
    return mean, np.sqrt(shares @ (np.diagonal(covariances, 0, 1, 2) + means**2) - mean**2), shares


def unit_of_effect(fit):
    with jax.enable_x64(True):
        return sampler_for(fit.model, fit.data, "laplace").problem.arrays.prior.units[0]


@pytest.fixture(scope="module")
def seasonal():
    times, values = monthly(240)
    model = jdiff.catalog.ornstein_uhlenbeck(KNOWN, terms=[terms.Seasonal(1.0, on=["mean"])])
    return jdiff.fit(jdiff.Observations(values, times), model, draws=500)


def test_a_monthly_seasonal_ou_matches_its_closed_form(seasonal):
    times, values = seasonal.data.times, seasonal.data.values
    order = np.repeat(np.arange(1, 6), 2)
    waves = [lambda t, k=k, i=i: np.cos(2 * np.pi * k * t - np.pi / 2 * (i % 2)) for i, k in enumerate(order)]
    centred = [lambda t, wave=wave: wave(t) - wave(times).mean() for wave in waves]
    design = np.column_stack([response(times, mean) for mean in (lambda t: 1 + 0 * t, *centred)])
    amplitude, decay = (a.ravel() for a in np.meshgrid(*[np.linspace(-4.5, 4.5, 61)] * 2))
    scales = (
        unit_of_effect(seasonal)
        * 0.1
        * np.exp(1.5 * amplitude[:, None])
        * order ** (-2 * np.exp(0.3 * decay[:, None]))
    )
    scales = np.insert(scales, 0, 3.0, axis=1)
    mean, sd, _ = mixture_moments(
        design, values[1:] - DECAY * values[:-1], scales, -(amplitude**2 + decay**2) / 2
    )
    posterior = seasonal.posterior
    draws = np.concatenate(
        [posterior["mean"].values[..., None], posterior["season_weights"].values[..., :4, 0]], -1
    )
    assert_matches(draws, mean[:5], sd[:5])
    assert seasonal.diagnostics.converged and "rate" not in posterior


def test_its_predictions_match_the_closed_form(seasonal):
    times, values = seasonal.data.times, seasonal.data.values
    phases = np.linspace(0, 1, 129)
    means = np.stack([seasonal.drift([0.0], at={"time": t}).values[..., 0] / RATE for t in phases], -1)

    def law(mean, v0, t0, t1):
        return linear_law(
            v0, t0, t1, lambda t: RATE * np.interp(t % 1, phases, mean), lambda t: RATE, lambda t: SIGMA
        )

    steps = values[:-1], times[:-1], times[1:]
    np.testing.assert_allclose(
        seasonal.log_likelihood(4)[1, 0], law(means[1, 0], *steps).logpdf(values[1:]), atol=0.02
    )
    typical = means.mean((0, 1))
    np.testing.assert_allclose(
        seasonal.residuals(), (values[1:] - law(typical, *steps).mean()) / SD, atol=5e-3
    )
    ahead = law(typical, 3.0, times[-1] + np.zeros(2), times[-1] + np.array([0.1, 0.8]))
    assert_matches(seasonal.forecast([0.1, 0.8], start=3.0), ahead.mean(), ahead.std())
    np.testing.assert_allclose(seasonal.resilience([0.3, 25.0]), RATE, rtol=1e-6)


@pytest.mark.slow
def test_many_groups_match_the_normal_hierarchy():
    rng = np.random.default_rng(0)
    levels = rng.normal(1.0, 0.3, 44)
    values = np.array(
        [ou_series(np.full(20, MONTH), seed, RATE, level, SIGMA)[1] for seed, level in enumerate(levels)]
    )
    data = jdiff.Observations(values.ravel(), dt=MONTH, groups=np.repeat([f"g{i}" for i in range(44)], 21))
    fit = jdiff.fit(data, jdiff.catalog.ornstein_uhlenbeck(KNOWN, terms=[terms.ByGroup()]), draws=500)
    design = (1 - DECAY) * np.insert(np.repeat(np.eye(44), 20, axis=0), 0, 1.0, axis=1)
    score = np.linspace(-5, 5, 201)
    spread = unit_of_effect(fit) * 0.1 * np.exp(1.5 * score)
    scales = np.insert(np.outer(spread, np.ones(44)), 0, 3.0, axis=1)
    mean, sd, shares = mixture_moments(
        design, (values[:, 1:] - DECAY * values[:, :-1]).ravel(), scales, -(score**2) / 2
    )
    assert_matches(fit.posterior["mean"], mean[0], sd[0])
    assert_matches(
        fit.posterior["mean_sd"], shares @ spread, np.sqrt(shares @ spread**2 - (shares @ spread) ** 2)
    )
    assert_matches(fit.posterior["mean_by_group"].sel(group=["g0", "g7"]), mean[0] + mean[[1, 8]])
    own = fit.posterior["mean_by_group"].sel(group="g7").values
    np.testing.assert_allclose(fit.drift([0.0], at={"group": "g7"})[..., 0], RATE * own)
    assert_matches(fit.forecast([2.0], group="g7") - own[..., None], 0.0, SIGMA / np.sqrt(2 * RATE))


def forced(noise=None):
    """With one parameter that has a shape, and a covariate that is the cosine."""
    return jdiff.ParametricDiffusion(
        lambda v, p, t: RATE * (1 + p["waves"][0] * jnp.sin(2 * jnp.pi * t) + p["waves"][1] * p["rain"] - v),
        lambda v, p: p["sigma"],
        {"waves": Normal(0.0, 2.0).expand([2]), "sigma": SIGMA if noise else LogNormal(0.0, 1.0)},
        noise=noise,
    )


def forced_design(times):
    rain = np.cos(2 * np.pi * times)
    means = lambda t: 1 + 0 * t, lambda t: np.sin(2 * np.pi * t), lambda t: np.interp(t, times, rain)
    return rain, [response(times, mean) for mean in means]


@pytest.mark.slow
@pytest.mark.parametrize("expands", [True, False])
def test_a_long_series_under_an_own_equation_matches_its_closed_form(expands, monkeypatch):
    """It is so long that a quadratic stands in for its steps, or else a sample of them."""
    # Refinement would replace a faulty stand-in, and hide it.
    monkeypatch.setattr(Varying, "refined", lambda *_: None)
    if not expands:
        monkeypatch.setattr(Varying, "is_expanded", False)
    times, values = monthly(7000)
    rain, (level, sine, cosine) = forced_design(times)
    fit = jdiff.fit(
        jdiff.Observations(values, times, covariates={"rain": rain}), forced(), chains=2, draws=400
    )
    columns = np.stack([values[1:] - DECAY * values[:-1] - level, -sine, -cosine])
    gram = columns @ columns.T

    def log_density(a, b, sigma):
        weights = np.stack(np.broadcast_arrays(1.0, a, b), -1)
        squares = np.sum(weights @ gram * weights, -1) / (SD * sigma / SIGMA) ** 2
        return -squares / 2 - 7001 * np.log(sigma) - np.log(sigma) ** 2 / 2 - (a**2 + b**2) / 8

    axes = np.meshgrid(*(centre + np.linspace(-0.18, 0.18, 41) for centre in (1.5, 0.0, SIGMA)))
    mean, sd = grid_moments(log_density(*axes), *axes)
    assert_matches(
        np.concatenate([fit.posterior["waves"], fit.posterior["sigma"].values[..., None]], -1), mean, sd
    )
    assert list(fit.summary().index[:3]) == ["waves[0]", "waves[1]", "sigma"]


@pytest.mark.long
def test_the_log_density_of_a_long_series_holds_far_from_the_mode(x64):
    times, values = monthly(4000)
    rain, (level, _, cosine) = forced_design(times)
    density = forced().log_density(jdiff.Observations(values, times, covariates={"rain": rain}))
    law = stats.norm(DECAY * values[:-1] + level + cosine, 2 * SD)
    found = density.log_likelihood({"waves": np.array([0.0, 1.0]), "sigma": 2 * SIGMA})
    assert found == pytest.approx(law.logpdf(values[1:]).sum(), abs=5.0)


@pytest.mark.slow
def test_under_noise_it_matches_a_kalman_filter():
    times, values = monthly(150)
    readings = values + 0.3 * np.random.default_rng(1).normal(size=151)
    rain, (level, sine, cosine) = forced_design(times)
    data = jdiff.Observations(readings, times, errors=0.3, covariates={"rain": rain})
    fit = jdiff.fit(data, forced("known"), chains=2, draws=400)

    def each_term(a, b):
        mean, variance = readings[0], 0.3**2
        for i, reading in enumerate(readings[1:]):
            mean, variance = (
                DECAY * mean + level[i] + a * sine[i] + b * cosine[i],
                DECAY**2 * variance + SD**2,
            )
            yield stats.norm.logpdf(reading, mean, np.sqrt(variance + 0.3**2))
            gain = variance / (variance + 0.3**2)
            mean, variance = mean + gain * (reading - mean), variance * (1 - gain)

    a, b = np.meshgrid(*(centre + np.linspace(-1.2, 1.2, 61) for centre in (1.5, 0.0)))
    assert_matches(fit.posterior["waves"], *grid_moments(sum(each_term(a, b)) - (a**2 + b**2) / 8, a, b))
    # Scores take the forcing at the middle of a substep. That moves a prediction by up to RATE dt^3 / 12 times
    # the forcing's slope, which is 0.03 sd here. The sampler corrects it, and the scores do not.
    np.testing.assert_allclose(
        fit.log_likelihood(2)[1, 0], list(each_term(*fit.posterior["waves"].values[1, 0])), atol=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [1500, pytest.param(100_000, marks=pytest.mark.long)])
def test_many_short_groups_do_not_bias_what_they_share(count):
    kept, rng = np.exp(-0.3), np.random.default_rng(0)
    means, paths = rng.normal(0, 0.7, count), [rng.normal(size=count)]
    for _ in range(5):
        paths.append(means + kept * (paths[-1] - means) + np.sqrt((1 - kept**2) / 2) * rng.normal(size=count))
    times, groups = np.tile(0.3 * np.arange(6), count), np.repeat(np.arange(count), 6)
    data = jdiff.Observations(np.transpose(paths).ravel(), times, groups=groups)
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.ByGroup(on=["mean"])])
    posterior = jdiff.fit(data, model, method="laplace", draws=100).posterior
    for name, truth in {"rate": 1.0, "sigma": 1.0, "mean_sd": 0.7}.items():
        assert abs(posterior[name].mean() - truth) < 3.5 * posterior[name].std(), name
