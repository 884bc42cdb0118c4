from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpyro.distributions import Bernoulli, LogNormal, Normal, Uniform
from scipy import stats

import jdiff
from benchmarks.exact_methods import example
from jdiff import catalog
from jdiff.models.augmented import averaged
from jdiff.posterior import whitened
from tests.oracles import FineGrid, assert_matches, assert_same_posterior, cir_law, grid_moments, ou_series

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
PRIORS = {"rate": LogNormal(0.0, 1.0), "mean": Normal(0.0, 2.0), "sigma": LogNormal(0.0, 1.0)}
OU = catalog.ornstein_uhlenbeck(PRIORS)
OWN = jdiff.ParametricDiffusion(lambda v, p: p["rate"] * (p["mean"] - v), lambda v, p: p["sigma"], PRIORS)
TIMES, VALUES = ou_series(np.ones(300))
DATA = jdiff.Observations(VALUES, TIMES)


def draws_of(fit, names):
    return np.stack([fit.posterior[name] for name in names], axis=-1)


def grid_posterior(fit, priors, log_likelihood, size=21):
    """Moments on a grid that spans six of the fit's standard deviations either way, in the order of `priors`."""
    draws = draws_of(fit, priors)
    lines = [
        np.linspace(
            max(d.mean() - 6 * d.std(), d.min() / 3 if d.min() > 0 else -np.inf), d.mean() + 6 * d.std(), size
        )
        for d in draws.T
    ]
    axes = np.meshgrid(*lines, indexing="ij")
    log_prior = sum(
        np.asarray(prior.log_prob(axis)) for prior, axis in zip(priors.values(), axes, strict=True)
    )
    return grid_moments(log_prior + np.vectorize(log_likelihood)(*axes), *axes)


@pytest.fixture(scope="module")
def marginal():
    return jdiff.fit(DATA, OWN)


def ou_posterior(fit, times, values):
    steps = np.diff(times)

    def log_likelihood(rate, mean, sigma):
        variance = sigma**2 * -np.expm1(-2 * rate * steps) / (2 * rate)
        misses = values[1:] - mean - (values[:-1] - mean) * np.exp(-rate * steps)
        return -np.sum(misses**2 / variance + np.log(variance)) / 2

    return grid_posterior(fit, PRIORS, log_likelihood, 31)


@pytest.fixture(scope="module")
def truth(marginal):
    return ou_posterior(marginal, TIMES, VALUES)


def test_marginal_matches_the_closed_form(marginal, truth):
    assert marginal.diagnostics.converged and list(marginal.summary().index[:3]) == list(PRIORS)
    assert_matches(draws_of(marginal, PRIORS), *truth)


def test_laplace_is_close_to_the_closed_form(truth):
    with pytest.warns(jdiff.JdiffWarning, match="approximation"):
        draws = draws_of(jdiff.fit(DATA, OWN, method="laplace", draws=500), PRIORS)
    assert np.all(abs(draws.mean((0, 1)) - truth[0]) < 0.3 * truth[1])
    np.testing.assert_allclose(draws.std((0, 1)), truth[1], rtol=0.15)


@pytest.fixture(scope="module")
def exact():
    return jdiff.fit(DATA, OU, method="exact", draws=500)


@pytest.mark.slow
def test_exact_matches_the_closed_form(exact, truth):
    assert_matches(draws_of(exact, PRIORS), *truth)


@pytest.mark.slow
def test_exact_across_gaps_matches_the_closed_form_even_if_its_guide_is_wrong(monkeypatch):
    def tilted(density, problem, position):
        return whitened.log_density(density, problem, position) + 0.4 * position.sum()

    monkeypatch.setattr(averaged, "whitened", SimpleNamespace(log_density=tilted, record=whitened.record))
    times, values = ou_series(np.where(np.arange(200) % 20 == 10, 6.0, 0.1))
    fit = jdiff.fit(jdiff.Observations(values, times), OU, method="exact", draws=300)
    assert np.all(fit.sample_stats["sweeps"] == 1), "the sampler that keeps a path was used"
    assert_matches(draws_of(fit, PRIORS), *ou_posterior(fit, times, values))


@pytest.mark.slow
def test_imputation_needs_no_closed_forms_and_reports_its_bias(truth):
    fit = jdiff.fit(DATA, OWN, method="imputation", draws=500)
    assert_matches(draws_of(fit, PRIORS), *truth)
    assert "20 imputed points" in fit.diagnostics.notes[-1]


def test_euler_visibly_fails(truth):
    assert jdiff.fit(DATA, OWN, method="euler").posterior["sigma"].mean() < truth[0][2] - 4 * truth[1][2]


@pytest.mark.slow
def test_paths_between_observations_are_bridges_of_the_fitted_process(exact):
    paths = exact.paths([3.0, *(TIMES[:-1] + 0.5)], draws=20)
    assert paths.dims == ("draw", "time") and np.all(paths[:, 0] == VALUES[3])
    scores = []
    for path, index in zip(paths.values[:, 1:], np.linspace(0, 1999, 20).astype(int), strict=True):
        rate, mean, sigma = (exact.posterior[name].values.ravel()[index] for name in PRIORS)
        centre = mean + (VALUES[:-1] + VALUES[1:] - 2 * mean) / (2 * np.cosh(rate / 2))
        scores.append((path - centre) / (sigma * np.sqrt(np.tanh(rate / 2) / (2 * rate))))
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 1e-4
    with pytest.raises(jdiff.DataError, match="between the times"):
        exact.paths([-1.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": None}, "between the times"),
        ({"draws": -1}, "whole number"),
        ({"group": 0}, "one trajectory"),
    ],
)
def test_paths_refuse_what_they_cannot_use(exact, arguments, words):
    with pytest.raises(jdiff.DataError, match=words):
        exact.paths(**{"times": [1.5]} | arguments)


@pytest.mark.slow
def test_saved_fits_need_the_model_only_for_its_own_functions(marginal, exact, tmp_path):
    exact.save(tmp_path / "catalog.nc")
    loaded = jdiff.load(tmp_path / "catalog.nc")
    xr.testing.assert_identical(loaded.drift([0.5]), exact.drift([0.5]))
    assert loaded.model.settings() == OU.settings()
    with pytest.raises(jdiff.ModelError, match="was made with"):
        jdiff.load(tmp_path / "catalog.nc", catalog.cir())
    marginal.save(tmp_path / "own.nc")
    assert list(jdiff.load(tmp_path / "own.nc").summary().index) == list(PRIORS)
    with pytest.raises(jdiff.ModelError, match=r"load\(path, model\)"):
        jdiff.load(tmp_path / "own.nc").drift([0.5])
    xr.testing.assert_identical(jdiff.load(tmp_path / "own.nc", OWN).drift([0.5]), marginal.drift([0.5]))


@pytest.mark.parametrize(
    ("make", "method", "error", "message"),
    [
        (lambda: OWN, "exact", jdiff.ModelError, "Lamperti.*'marginal'"),
        (
            lambda: replace(OWN, lamperti=replace(OU.lamperti, potential=lambda x, p: -(x**2))),
            "exact",
            jdiff.ModelError,
            "potential.*'marginal'",
        ),
        (catalog.cir, None, jdiff.DataError, "strictly between 0 and inf.*rows"),
        (lambda: replace(OWN, priors={"rate": PRIORS["rate"]}), None, jdiff.ModelError, "'mean'"),
        (lambda: replace(OWN, drift=lambda v, p: np.sin(v)), None, jdiff.ModelError, "jax.numpy"),
        (lambda: replace(OWN, drift=lambda v, p: jnp.ones(2)), None, jdiff.ModelError, "one number"),
        (lambda: replace(OWN, priors={"rate": Bernoulli(0.5)}), None, jdiff.ModelError, "continuous"),
        (lambda: catalog.sine({"rate": Uniform()}), None, jdiff.ModelError, "phase, sigma"),
    ],
)
def test_what_cannot_work_says_why(make, method, error, message):
    with pytest.raises(error, match=message):
        jdiff.fit(DATA, make(), method=method)


def sine_likelihood(data):
    start, end, dt = data.transitions()

    def log_likelihood(phase, sigma):
        grid = FineGrid(
            lambda v: -np.cos(v - phase), sigma, data.values.min() - 1.5, data.values.max() + 1.5, 600
        )
        return np.log(grid.density(start, end, dt[0])).sum()

    return log_likelihood


def logistic_likelihood(data):
    start, end, dt = data.transitions()

    def log_likelihood(rate, capacity, sigma):
        limits = np.log([data.values.min() / 1.5, data.values.max() * 1.5])
        grid = FineGrid(
            lambda u: (rate - sigma**2 / 2) * u - rate * np.exp(u) / capacity, sigma, *limits, 800
        )
        return np.log(grid.density(np.log(start), np.log(end), dt[0])).sum()

    return log_likelihood


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("sine-0.5", sine_likelihood),
        ("sine-5", sine_likelihood),
        ("logistic", logistic_likelihood),
    ],
)
def test_the_slides_examples_match_an_independent_posterior(name, likelihood):
    model, data = example(name)
    priors = model._entry.default_priors(data)
    # The spread of a long-tailed parameter takes many draws to estimate.
    count = 2000 if name == "logistic" else None
    fits = [jdiff.fit(data, model, method=method, draws=count) for method in ("marginal", "exact")]
    moments = grid_posterior(fits[0], priors, likelihood(data), 9 if name == "logistic" else 13)
    for fit in fits:
        # The grid ends at about six standard deviations, and the capacity has a long thin tail beyond it.
        draws = draws_of(fit, priors)
        within = draws.clip(moments[0] - 6 * moments[1], moments[0] + 6 * moments[1])
        assert fit.diagnostics.converged and np.mean(within != draws) < 0.002
        assert_matches(within, *moments)


@pytest.mark.long
def test_cir_by_both_methods_matches_the_closed_form():
    times = 0.2 * np.arange(301)
    values = jdiff.simulate(catalog.cir(), {"rate": 3.0, "mean": 2.0, "sigma": 1.5}, 2.0, times)[0]
    data = jdiff.Observations(values, times)
    priors = catalog.cir()._entry.default_priors(data)
    fits = [jdiff.fit(data, catalog.cir(), method=method) for method in ("marginal", "exact")]
    moments = grid_posterior(
        fits[0], priors, lambda *p: cir_law(values[:-1], 0.2, *p).logpdf(values[1:]).sum(), 15
    )
    for fit in fits:
        assert_matches(draws_of(fit, priors), *moments)
    with pytest.raises(jdiff.ModelError, match=r"boundary.*'exact'"):
        jdiff.fit(data, catalog.cir(), method="exact-centered")


@pytest.mark.long
def test_interweaving_agrees_at_long_steps():
    model, data = example("sine-5")
    fits = (jdiff.fit(data, model, method=method, draws=800) for method in ("marginal", "exact-interweaved"))
    assert_same_posterior(*(draws_of(fit, ("phase", "sigma")) for fit in fits))


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "vague"), [(20.0, "rate and sigma"), (1e-4, "mean and rate"), (0.5, None)])
def test_a_parameter_that_the_data_do_not_show_is_named(dt, vague):
    rng, values = np.random.default_rng(1), [0.5]
    for _ in range(300):
        values.append(rng.normal(values[-1] * np.exp(-dt), np.sqrt(-np.expm1(-2 * dt))))
    fit = jdiff.fit(jdiff.Observations(values, dt=dt), catalog.ornstein_uhlenbeck(), draws=150)
    said = [warning.split(",")[0] for warning in fit.diagnostics.warnings if "rests on the prior" in warning]
    assert said == ([f"The data say little about {vague}"] if vague else [])
