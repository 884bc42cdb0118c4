"""The filter of rough series, its sampler and its simulations, against independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy import stats
from scipy.interpolate import RectBivariateSpline

import jdiff
from jdiff import catalog, terms
from jdiff.inference.filtered import attempt, training
from jdiff.inference.filtered.weights import Weights
from jdiff.inference.samplers import sampler_for
from jdiff.kernels.protocol import Draw
from jdiff.likelihoods.filter import observation
from jdiff.posterior.filtered import density
from jdiff.posterior.filtered.target import FilteredTarget
from tests.latent_oracles import fit_at, grid_filter, merton_logpdf, step_matrices
from tests.oracles import STANDARD_ERRORS, assert_matches, assert_same_posterior, rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
OU = {"rate": 1.0, "mean": 0.0, "sigma": 1.0}
JUMPS = {"jump_rate": 0.5, "jump_mean": 0.4, "jump_sd": 1.5}
FACTOR = {"factor_sd": 0.6, "factor_time": 2.0, "leverage": -0.6}
MERTON = {"growth": 0.1, "sigma": 0.2, "jump_mean": -0.05, "jump_sd": 0.1}


def simulated(model, p, count, dt=0.1, start=0.0, seed=0):
    times = np.append(0.0, np.cumsum(np.broadcast_to(dt, count)))
    return jdiff.Observations(jdiff.simulate(model, p, start, times, seed=seed)[0], times)


def merton_series(rate, count, dt=0.05):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate * dt, count)
    moves = rng.normal(0.08 * dt - 0.05 * counts, np.sqrt(0.04 * dt + 0.01 * counts))
    return jdiff.Observations(np.exp(np.append(0.0, np.cumsum(moves))), dt=dt)


def test_an_interval_has_its_mass_and_its_moments_under_the_normal_law(x64):
    low = np.array([-7.5, -3.0, -0.5, 0.0, 0.3, 0.3, 6.0])
    high = low + np.array([1.0, 2.0, 2.0, 1.0, 1e-5, 0.03, 0.5])
    exponent, (total, first, second, _) = observation.predictive_density(jnp.stack([low, high]), jnp.ones(7))
    # Gauss and Legendre's rule.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = low + (high - low) * (nodes[:, None] + 1) / 2
    mass = weights[:, None] * (high - low) / 2 * stats.norm.pdf(x)
    np.testing.assert_allclose(np.log(total) - exponent, np.log(mass.sum(0)), atol=1e-7)
    np.testing.assert_allclose(first / total, np.average(x, 0, mass), atol=1e-7)
    np.testing.assert_allclose(1 + second / total, np.average(x**2, 0, mass), atol=1e-7)
    exponent, (total, first, *_) = observation.predictive_density(jnp.array([[-41.0], [-40.0]]), jnp.ones(1))
    assert np.log(total) - exponent == pytest.approx(stats.norm.logcdf(-40), rel=0.003)
    assert first / total == pytest.approx(-40, rel=0.01)


@pytest.mark.parametrize(
    "each_step", [pytest.param(0.01, marks=pytest.mark.slow), pytest.param(0.3, marks=pytest.mark.slow), 3.0]
)
def test_jumps_match_mertons_closed_form(each_step):
    p = MERTON | {"jump_rate": each_step / 0.05}
    data = merton_series(p["jump_rate"], 600)
    found = fit_at(catalog.merton(), data, p, jumps=7).score(data)
    assert rms(found - merton_logpdf(*data.transitions(), **p)) < 1e-4


@pytest.mark.slow
def test_jumps_under_a_curved_drift_and_volatility_match_a_grid():
    drift, volatility = (lambda v: -v - 0.1 * v**3), (lambda v: 1 + 0.4 * v / (1 + v**2) ** 0.5)
    model = jdiff.ParametricDiffusion(
        lambda v, p: drift(v), lambda v, p: volatility(v), {}, terms=[terms.Jumps()]
    )
    data = simulated(model, JUMPS, 1500)
    grid = np.linspace(-9, 9, 721)
    table = np.log(step_matrices(grid, drift, volatility, 0.1, JUMPS)[0] / (grid[1] - grid[0]) + 1e-300)
    truth = RectBivariateSpline(grid, grid, table).ev(*data.transitions()[:2])
    errors = fit_at(model, data, JUMPS, substeps=2).score(data) - truth
    assert rms(errors) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dt", "others", "p"),
    [
        (0.1, [terms.Jumps(), terms.Outliers()], JUMPS | {"outlier_share": 0.05, "noise_sd": 0.15}),
        pytest.param(
            0.004,
            [],
            {},
            marks=pytest.mark.xfail(strict=True, reason="The RMS error is 0.035."),
        ),
    ],
    ids=["all at once", "long runs"],
)
def test_readings_match_a_filter_on_a_grid(dt, others, p):
    rng = np.random.default_rng(1)
    states = simulated(
        catalog.mean_reverting_jumps(), OU | JUMPS | {"jump_rate": p.get("jump_rate", 0.0)}, 500, dt
    )
    values = states.values + p.get("noise_sd", 0.0) * rng.normal(size=501)
    is_stray = (rng.random(501) < p.get("outlier_share", 0.0)) & (np.arange(501) > 5)
    values = np.round(np.where(is_stray, rng.standard_cauchy(501), values) * 2) / 2
    grid = (np.arange(-350, 350) + 0.5) / (40 if others else 120)
    truth, jumps, outliers = grid_filter(
        values, grid, step_matrices(grid, np.negative, np.ones_like, dt, p), p, 0.5
    )

    model = catalog.ornstein_uhlenbeck(
        terms=[terms.Rounding(0.5), *others], noise="estimate" if others else None
    )
    fit = fit_at(model, jdiff.Observations(values, dt=dt), OU | p, draws=100)
    errors = (fit.log_likelihood(1)[0, 0] - truth)[3:]
    assert rms(errors) < 0.03 and abs(errors.sum()) < 0.5
    if others:
        assert rms((fit.jumps() - jumps)[3:]) < 0.03 and rms((fit.outliers()[1:] - outliers)[3:]) < 0.03
        assert (jumps > 0.9).sum() > 3 and (outliers > 0.9).sum() > 3
    else:
        assert np.mean(np.diff(values) == 0) > 0.85
    scores = fit.residuals().values
    assert stats.kstest(scores, "norm").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "remedy",
    [
        pytest.param("regression", marks=pytest.mark.long),
        "weights",
        pytest.param("none", marks=pytest.mark.long),
    ],
)
def test_weights_bring_the_draws_of_a_wrong_likelihood_to_the_posterior(remedy, monkeypatch):
    """The sampler's filter counts every step 4% too long, and no tilt at the mode mends that."""
    data = merton_series(1.0, 400)
    priors = {"sigma": LogNormal(-1.5, 1.0), "jump_rate": LogNormal(0.0, 1.5)}
    honest = FilteredTarget.arrays.func

    def wrong(target):
        arrays = honest(target)
        steps = arrays.series.steps._replace(
            dt=arrays.series.steps.dt * (1.0 if target.is_thorough else 1.04)
        )
        return arrays._replace(series=arrays.series._replace(steps=steps))

    monkeypatch.setattr(FilteredTarget, "arrays", property(wrong))
    monkeypatch.setattr("jdiff.inference.filtered.reference._with_tilt", lambda *given: given[2])
    if remedy != "regression":
        monkeypatch.setattr(Weights, "with_remainder", lambda weights, _: weights.ready)
    if remedy == "none":
        monkeypatch.setattr(Weights, "resampled", lambda _, draws: draws)
    fit = jdiff.fit(data, catalog.merton(MERTON | priors), draws=1000)
    low, high = (0.0, 0.15) if remedy == "regression" else (0.3, 0.9)
    assert low < fit.diagnostics.likelihood_error < high

    log_sigma, log_rate = np.meshgrid(np.linspace(-2.1, -1.2, 61), np.linspace(-5, 3, 61), indexing="ij")
    p = MERTON | {"sigma": np.exp(log_sigma)[..., None], "jump_rate": np.exp(log_rate)[..., None]}
    logs = (
        merton_logpdf(*data.transitions(), **p).sum(-1)
        - (log_sigma + 1.5) ** 2 / 2
        - (log_rate / 1.5) ** 2 / 2
    )
    weights = np.exp(logs - logs.max())
    mean = np.array([np.average(axis, weights=weights) for axis in (log_sigma, log_rate)])
    sd = np.sqrt(
        [
            np.average((axis - m) ** 2, weights=weights)
            for axis, m in zip((log_sigma, log_rate), mean, strict=True)
        ]
    )
    draws = np.log(np.stack([fit.posterior["sigma"], fit.posterior["jump_rate"]], axis=-1))
    if remedy == "none":
        with pytest.raises(AssertionError):
            assert_matches(draws, mean, sd)
    else:
        assert_matches(draws, mean, sd)


@pytest.mark.long
@pytest.mark.parametrize("bits, count", [(23, 60), (3, 600)])
def test_a_density_that_rounding_makes_rough_is_noticed_before_any_chain_runs(monkeypatch, x64, bits, count):
    single = density._single

    def rounded(leaf):
        own = single(leaf)
        return jax.lax.reduce_precision(own, 8, bits) if own.dtype == np.float32 else own

    monkeypatch.setattr(density, "_single", rounded)
    monkeypatch.setattr(attempt, "_MANY_SLOTS", 0)
    monkeypatch.setattr(training, "MOST_COEFFICIENTS", 0)
    # The lengths differ, so that neither case takes the other's compiled program.
    model = catalog.merton(MERTON | {"sigma": LogNormal(-1.5, 1.0), "jump_rate": 1.0})
    kernel = sampler_for(model, merton_series(1.0, count), "marginal").kernel
    assert kernel.density.is_single == (bits == 23)


@pytest.mark.slow
@pytest.mark.parametrize("distance, is_blamed", [(2.0, True), (40.0, False)])
def test_single_precision_is_blamed_only_for_failures_at_likely_places(x64, distance, is_blamed):
    model = catalog.merton(MERTON | {"sigma": LogNormal(-1.5, 1.0), "jump_rate": 1.0})
    run = sampler_for(model, merton_series(1.0, 60), "marginal").successor.__self__
    failures = np.full((4, 50, 1), np.nan)
    failures[:, ::10] = -distance
    values = {"the mode": np.zeros((4, 50), int), "the failure": failures}
    assert run._overflows(Draw(values, {"lp": np.full((4, 50), run._value(0, np.zeros(1)))})) == is_blamed


@pytest.mark.long
def test_draws_start_again_on_a_finer_filter_if_the_first_is_in_error(monkeypatch):
    measure = Weights.spread
    errors = iter([2.0])
    monkeypatch.setattr(Weights, "spread", lambda *parts: measure(*parts) + next(errors, 0.0))
    data = merton_series(1.0, 150)
    model = catalog.merton(MERTON | {"sigma": LogNormal(-1.5, 1.0), "jump_rate": LogNormal(0.0, 1.5)})
    again, direct = (jdiff.fit(data, model, draws=500) for _ in range(2))
    assert again.constants["filter_jumps"] > direct.constants["filter_jumps"]
    assert_same_posterior(
        *(
            np.log(fit.posterior[["sigma", "jump_rate"]].to_dataarray().transpose(..., "variable"))
            for fit in (again, direct)
        )
    )


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) < STANDARD_ERRORS * samples.std() / samples.size**0.5


def test_simulated_jumps_and_forecasts_have_the_right_moments():
    model = catalog.mean_reverting_jumps()
    mean = 2 * np.exp(-1.5) + 0.5 * 0.4 * -np.expm1(-1.5)
    variance = (1 + 0.5 * (0.4**2 + 1.5**2)) * -np.expm1(-3) / 2
    fit = fit_at(model, simulated(model, OU | JUMPS, 100), OU | JUMPS, 4000, (-3, 3))
    for ends in (
        jdiff.simulate(model, OU | JUMPS, 2.0, [0, 1.5], paths=4000)[:, 1],
        fit.forecast(1.5, start=2.0).values,
    ):
        assert_mean(ends, mean)
        assert_mean((ends - mean) ** 2, variance)


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("term", "own"), [(terms.Jumps(), JUMPS), (terms.StochasticVolatility(), FACTOR)], ids=["jumps", "factor"]
)
def test_the_long_run_law_and_passage_times_match_simulations(term, own):
    model = catalog.ornstein_uhlenbeck(terms=[term])
    p = OU | own | ({"factor_sd": 0.4} if "factor_sd" in own else {})
    fit = fit_at(model, simulated(model, p, 100), p, span=(-3, 3))
    states = np.linspace(-9, 9, 901)
    density = fit.stationary_density(states).values[0, 0] * 0.02
    mean = density @ states
    variance = (1 + 0.5 * (0.4**2 + 1.5**2) if "jump_rate" in p else np.exp(2 * 0.4**2)) / 2
    assert mean == pytest.approx(0.2 * ("jump_rate" in p), abs=0.01)
    assert density @ (states - mean) ** 2 == pytest.approx(variance, rel=0.03)

    # Looking only every so often misses some crossings, as if the level were 0.58 step sd further away.
    paths = jdiff.simulate(model, p, 0.0, np.arange(6000) / 200, paths=3000)
    for level in (0.8, -0.8):
        has_crossed = np.sign(level) * paths > abs(level) - 0.583 / 200**0.5
        times = np.where(has_crossed.any(1), has_crossed.argmax(1) / 200, 33.0)
        assert_mean(times, fit.passage_time(0.0, level).item())


@pytest.mark.slow
def test_the_distribution_has_mertons_density_its_gradient_and_its_moments(x64):
    data = merton_series(6.0, 200)
    values = np.where(np.arange(201) == 50, np.nan, data.values)
    kept = jdiff.Observations(values, data.times)

    def law(rate):
        own = {"jump_rate": rate, "jump_mean": -0.05, "jump_sd": 0.1}
        return jdiff.distributions.Diffusion(
            lambda v: 0.1 * v,
            lambda v: 0.2 * v,
            data.times,
            1.0,
            support=(0, np.inf),
            substeps=4,
            terms=[terms.Jumps()],
            parameters=own,
        )

    def truth(rate):
        return merton_logpdf(*kept.transitions(), **MERTON, jump_rate=rate).sum()

    value, slope = jax.jit(jax.value_and_grad(lambda rate, v: law(rate).log_prob(v)))(6.0, values[1:])
    assert value == pytest.approx(truth(6.0), abs=1e-4)
    assert slope == pytest.approx((truth(6.001) - truth(5.999)) / 0.002, abs=1e-4)
    assert_mean(np.diff(np.log(law(6.0).sample(jax.random.key(0), (100,)))), (0.08 - 6 * 0.05) * 0.05)


@pytest.mark.long
def test_the_distribution_agrees_with_a_fit_on_every_term_at_once(x64):
    given = [terms.Jumps(), terms.StochasticVolatility(), terms.Outliers(), terms.Rounding(0.25)]
    own = JUMPS | FACTOR | {"outlier_share": 0.03, "noise_sd": 0.1}

    def law(start):
        cauchy = {"outlier_centre": 0.0, "outlier_spread": 1.0}
        return jdiff.distributions.Diffusion(
            lambda v: -v,
            lambda v: 1.0,
            np.arange(201) / 10,
            start,
            substeps=8,
            terms=given,
            parameters=own | cauchy,
        )

    values = np.append(0.0, law(0.0).sample(jax.random.key(1)))
    assert (values % 0.25 == 0).all()
    data = jdiff.Observations(values, dt=0.1)
    fit = fit_at(catalog.ornstein_uhlenbeck(terms=given, noise="estimate"), data, OU | own)
    assert jax.jit(law(0.0).log_prob)(values[1:]) == pytest.approx(float(fit.score(data).sum()), abs=0.2)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.001
