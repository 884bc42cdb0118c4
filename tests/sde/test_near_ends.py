"""Diffusions that come near an end of their support, against closed forms on both sides of Feller's condition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jdiff
from jdiff import ParametricDiffusion, catalog
from jdiff.numerics.bessel import log_scaled_i

FALSE_ALARM = 1e-3


def cir_law(p, start, time):
    scale = p["sigma"] ** 2 * -np.expm1(-p["rate"] * time) / (4 * p["rate"])
    degrees = 4 * p["rate"] * p["mean"] / p["sigma"] ** 2
    return stats.ncx2(degrees, start * np.exp(-p["rate"] * time) / scale, scale=scale)


def cir(sigma):
    """Feller's condition holds up to sigma = 0.283."""
    return {"rate": 1.0, "mean": 0.04, "sigma": sigma}


@pytest.mark.parametrize("method", [None, "heun"])
@pytest.mark.parametrize("sigma", [0.1, 0.22, 0.25, 0.28, 0.5, 2.0])
def test_cir_paths_follow_the_noncentral_chi_square(sigma, method):
    paths = jdiff.simulate(catalog.cir(), cir(sigma), 0.04, [0, 0.3, 2.0], paths=4000, method=method)
    assert paths.min() > 0
    assert stats.kstest(paths[:, 2], cir_law(cir(sigma), 0.04, 2.0).cdf).pvalue > FALSE_ALARM
    assert (
        stats.kstest(cir_law(cir(sigma), paths[:, 1], 1.7).cdf(paths[:, 2]), "uniform").pvalue > FALSE_ALARM
    )


def test_paths_between_two_ends_that_they_reach_keep_their_beta_law():
    model = ParametricDiffusion(lambda v, p: 0.2 - 0.5 * v, lambda v, p: jnp.sqrt(v * (1 - v)), {}, (0, 1))
    law = stats.beta(0.4, 0.6)
    start = law.rvs(3000, np.random.default_rng(0)).clip(1e-12, 1 - 1e-12)
    end = jdiff.simulate(model, {}, start, [0, 1.5], paths=3000)[:, 1]
    assert end.min() > 0 and end.max() < 1 and stats.kstest(end, law.cdf).pvalue > FALSE_ALARM
    surprise = end - (0.4 + (start - 0.4) * np.exp(-0.75))
    assert abs(np.mean(surprise * start)) < 4 * stats.sem(surprise * start)


def test_a_population_with_no_immigration_dies_out_as_often_as_it_should():
    model = ParametricDiffusion(lambda v, p: 0 * v, lambda v, p: jnp.sqrt(v), {}, (0, np.inf))
    is_extinct = jdiff.simulate(model, {}, 1.0, [0, 1.0, 2.0], paths=4000) < 1e-100
    assert (is_extinct[:, 2] >= is_extinct[:, 1]).all()
    assert abs(is_extinct[:, 2].mean() - np.exp(-1)) < 4 * stats.sem(is_extinct[:, 2])


@pytest.mark.long
@pytest.mark.parametrize("power", [0.3, 0.7])
def test_other_powers_reach_their_stationary_law(power):
    p = cir(0.3 * 0.04 ** (0.5 - power)) | {"power": power}
    u = np.linspace(5, -30, 100_001)
    pull = 2 * (0.04 - np.exp(u)) * np.exp((1 - 2 * power) * u) / p["sigma"] ** 2
    log_density = (integrate.cumulative_trapezoid(pull, u, initial=0) + (1 - 2 * power) * u)[::-1]
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    end = jdiff.simulate(catalog.ckls(), p, 0.04, [0, 6.0], paths=20_000)[:, 1]
    assert stats.kstest(np.log(end), lambda x: np.interp(x, u[::-1], mass / mass[-1])).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_the_numpyro_distribution_samples_inside_the_support():
    def sample(sigma):
        process = jdiff.distributions.Diffusion(
            lambda v: 0.04 - v, lambda v: sigma * jnp.sqrt(v), [0, 2.0], 0.04, support=(0, np.inf)
        )
        return process.sample(jax.random.key(0), (4000,))[:, 0]

    sigmas = jnp.array([0.25, 0.5])
    for sigma, values in zip(sigmas.tolist(), np.array(jax.vmap(sample)(sigmas), float), strict=True):
        law = cir_law(cir(sigma), 0.04, 2.0)
        assert values.min() > 0 and abs(values.mean() - law.mean()) < 4 * stats.sem(values)
        assert abs(np.mean(values**2) - law.moment(2)) < 4 * stats.sem(values**2)


def test_the_bessel_function_matches_scipy():
    order, z = np.array([-0.99, -0.5, 0, 0.3, 5, 40])[:, None], np.logspace(-4, 8, 49)
    np.testing.assert_allclose(log_scaled_i(order, z), np.log(special.ive(order, z)), rtol=0, atol=3e-7)


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(0.25, marks=pytest.mark.long),
        pytest.param(0.6, marks=pytest.mark.slow),
        pytest.param(1.2, marks=pytest.mark.long),
    ],
)
def fitted(request):
    rng, values = np.random.default_rng(1), [0.04]
    for _ in range(999):
        values.append(cir_law(cir(request.param), values[-1], 0.1).rvs(random_state=rng))
    fit = jdiff.fit(jdiff.Observations(values, dt=0.1), catalog.cir())
    return fit, cir(request.param), {name: draws.values for name, draws in fit.posterior.items()}


def test_a_series_that_touches_zero_is_fitted_and_checked(fitted):
    fit, truth, draws = fitted
    assert fit.diagnostics.converged and not fit.diagnostics.misfits
    for name, value in truth.items():
        assert abs(np.log(draws[name] / value).mean()) < 4 * np.log(draws[name]).std()
    one, (start, end, _) = {name: values[0, 0] for name, values in draws.items()}, fit.data.transitions()
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], cir_law(one, start, 0.1).logpdf(end), atol=1e-5)


def test_forecasts_follow_each_draws_law(fitted):
    fit, _, draws = fitted
    future = fit.forecast([0.1, 2.0]).values
    assert future.min() > 0 and fit.predictive(4).values.min() > 0
    ranks = cir_law(draws, fit.data.values[-1], 2.0).cdf(future[..., 1])
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > FALSE_ALARM


def test_the_long_run_density_and_passage_times_match_the_gamma_law(fitted):
    fit, _, draws = fitted
    p = {name: values[0, 0] for name, values in draws.items()}
    law = stats.gamma(2 * p["rate"] * p["mean"] / p["sigma"] ** 2, scale=p["sigma"] ** 2 / (2 * p["rate"]))
    states = [1e-9, 1e-3, 0.04, 0.2]
    np.testing.assert_allclose(fit.stationary_density(states)[0, 0], law.pdf(states), rtol=5e-3)
    for start, end, behind in ((0.02, 0.08, law.cdf), (0.08, 0.005, law.sf)):
        exact = integrate.quad(lambda v, f=behind: 2 * f(v) / (p["sigma"] ** 2 * v * law.pdf(v)), start, end)[
            0
        ]
        times = fit.passage_time(start, end).values
        assert np.isfinite(times).all() and times[0, 0] == pytest.approx(abs(exact), rel=2e-3)
