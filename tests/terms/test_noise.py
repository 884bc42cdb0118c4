"""Measurement noise, against a Kalman filter written here."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy import stats

import jdiff
from benchmarks.accuracy import score
from benchmarks.noise import noisy_well
from benchmarks.series import CASES
from benchmarks.volatility import example
from jdiff.likelihoods.lattice import pointwise
from jdiff.likelihoods.resolution import RESOLUTIONS
from jdiff.posterior.noise import PRIOR_SPREAD, merge
from jdiff.sde.field import Field
from jdiff.sde.support import Support
from tests.oracles import assert_matches, grid_moments, ou_law, ou_series, rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


def kalman(data, rate, mean, variance, noise):
    """The log-likelihood under a flat prior on the first state, and the mean of the last."""
    errors = np.ones(len(data)) if data.errors is None else data.errors
    level, spread, total = data.values[0] - mean, (noise * errors[0]) ** 2, 0.0
    for i, dt in enumerate(np.diff(data.times)):
        decay, seen = np.exp(-rate * dt), (noise * errors[i + 1]) ** 2
        level, spread = decay * level, decay**2 * spread - variance(i) * np.expm1(-2 * rate * dt) / (2 * rate)
        surprise, both = data.values[i + 1] - mean - level, spread + seen
        total = total - (surprise**2 / both + np.log(both)) / 2
        level, spread = level + spread / both * surprise, spread * seen / both
    return total, mean + level


def axes_around(fit, names, size):
    """A product grid that reaches six standard deviations, in the logarithm of all but the mean."""
    draws = np.stack([fit.posterior[n] if n == "mean" else np.log(fit.posterior[n]) for n in names], axis=-1)
    lines = draws.mean((0, 1)) + np.linspace(-6, 6, size)[:, None] * draws.std((0, 1))
    return draws, np.meshgrid(*lines.T, indexing="ij", sparse=True)


def noise_prior(data, log_noise):
    return -(((log_noise - np.log(merge(data, "estimate")[0].unit)) / PRIOR_SPREAD) ** 2) / 2


@pytest.mark.parametrize("steps", [np.full(50, 0.7), np.geomspace(1e-3, 3, 50)], ids=["even", "uneven"])
def test_single_transitions_have_the_ou_density_and_its_gradient(x64, steps):
    def field(u):
        return Field(1 + 0 * u, -u, (u**2 - 1) / 2)

    values = ou_series(steps)[1]
    ladder, timing = pointwise.build(
        field, values.min(), values.max(), steps, RESOLUTIONS[2]._replace(widest=3.0)
    )
    index, scale = pointwise.index_of(ladder.grid, values)

    def logpdf(points, index):
        tables = pointwise.tabulate(ladder, field(points))
        return pointwise.logpdf(
            tables, timing, *(pointwise.locate(tables, i) for i in (index[:-1], index[1:]))
        )

    found = logpdf(ladder.grid.points, index)
    assert rms(found + np.log(scale[1:]) - ou_law(values[:-1], steps).logpdf(values[1:])) < 3e-4
    nudges = [1e-6 * np.random.default_rng(0).normal(size=len(a)) for a in (ladder.grid.points, index)]
    gradients = jax.jit(jax.grad(lambda *at: logpdf(*at).sum(), (0, 1)))(ladder.grid.points, index)
    moved = logpdf(ladder.grid.points + nudges[0], index + nudges[1])
    assert sum(map(np.dot, gradients, nudges)) == pytest.approx(np.sum(moved - found), rel=1e-3)


@pytest.fixture(scope="module")
def noisy_ou():
    """Uneven steps, and every tenth time is observed twice."""
    rng = np.random.default_rng(1)
    times, states = ou_series(rng.choice([0.1, 0.3], 300), mean=2.0)
    rows = np.sort(np.append(np.arange(301), np.arange(5, 301, 10)))
    data = jdiff.Observations(states[rows] + 0.3 * rng.normal(size=len(rows)), times[rows])
    priors = {"rate": LogNormal(0.0, 0.5), "mean": Normal(2.0, 1.0), "sigma": LogNormal(0.0, 0.5)}
    return jdiff.fit(data, jdiff.catalog.ornstein_uhlenbeck(priors, noise="estimate"), draws=400), states[
        rows
    ]


@pytest.mark.slow
def test_estimated_noise_matches_a_kalman_filter(noisy_ou):
    fit = noisy_ou[0]
    draws, (rate, mean, sigma, noise) = axes_around(fit, ("rate", "mean", "sigma", "noise_sd"), 17)
    total, last = kalman(fit.data, np.exp(rate), mean, lambda _: np.exp(2 * sigma), np.exp(noise))
    total = total - 2 * rate**2 - (mean - 2) ** 2 / 2 - 2 * sigma**2 + noise_prior(fit.data, noise)
    assert_matches(draws, *grid_moments(total, rate, mean, sigma, noise))
    assert_matches(fit.denoised(10**6)[..., -1:], grid_moments(total, last)[0])


@pytest.mark.slow
def test_the_denoised_path_covers_the_truth_and_is_drawn_and_saved(noisy_ou, tmp_path):
    fit, states = noisy_ou
    low, high = fit.denoised().quantile([0.05, 0.95], ("chain", "draw")).values
    assert 0.83 < np.mean((low < states) & (states < high)) < 0.97
    assert "denoised" in [line.get_label() for line in fit.plot().axes[0].lines]
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-3 and len(fit.residuals()) == 330
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc").denoised().equals(fit.denoised())
    terms = fit.log_likelihood(draws=8)
    assert terms.sizes["transition"] == 300
    assert terms.sum("transition").mean() == pytest.approx(float(fit.score(fit.data).sum()), abs=8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collapsed", "gibbs"])
def test_noisy_bins_match_a_kalman_filter(method):
    rng, scales = np.random.default_rng(2), np.repeat([1.0, 2.0], 100)
    data = jdiff.Observations(np.cumsum(np.append(0, scales * rng.normal(size=200))) + rng.normal(size=201))
    fit = jdiff.fit(
        data, jdiff.TimeVaryingVolatility(2, alpha=3.0, noise="estimate"), method=method, draws=1500
    )
    fit.posterior.update({name: fit.posterior["theta"][..., i] for i, name in enumerate(("early", "late"))})
    draws, (*logs, noise) = axes_around(fit, ("early", "late", "noise_sd"), 41)
    total = kalman(data, 1e-9, 0.0, lambda i: np.exp(logs[i // 100]), np.exp(noise))[0] + noise_prior(
        data, noise
    )
    total = total + stats.f(6, 6).logpdf(np.exp(logs[1] - logs[0])) + logs[1] - logs[0]
    assert_matches(draws, *grid_moments(total, *logs, noise))


@pytest.mark.parametrize(
    ("model", "method", "errors", "message"),
    [
        (jdiff.SplineDiffusion(noise="estimate"), "exact", None, "method='marginal'"),
        (jdiff.catalog.cir(noise="estimate"), "euler", None, "method='marginal'"),
        (jdiff.SplineDiffusion(noise="known"), None, None, "--error"),
        (jdiff.TimeVaryingVolatility(noise="known"), None, np.arange(40.0), "zero or missing at row 0"),
    ],
)
def test_what_cannot_work_names_what_does(model, method, errors, message):
    with pytest.raises(jdiff.JdiffError, match=message):
        jdiff.fit(jdiff.Observations(2 + np.sin(np.arange(40)), errors=errors), model, method=method)


def test_times_that_differ_only_by_rounding_count_as_one():
    values, times = np.random.default_rng(0).normal(size=60), np.append(np.arange(59.0), 58 + 1e-13)
    state_space = jdiff.SplineDiffusion(noise="estimate").state_space
    assert len(state_space.guessed(jdiff.Observations(values, times), Support(), 20).states) == 59


@pytest.mark.parametrize("settings", [{"smoothing": "holdout"}, {"anchor": 0.0}])
def test_smoothing_is_never_chosen_on_held_out_noise(settings):
    with pytest.raises(jdiff.ModelError, match="held-out"):
        jdiff.SplineDiffusion(noise="estimate", **settings)


@pytest.mark.long
def test_ou_with_the_quasars_error_bars_matches_a_kalman_filter(data_folder):
    data = jdiff.read(data_folder / "c5100.txt", error=2)
    priors = {"rate": LogNormal(-5.0, 1.0), "mean": Normal(10.0, 3.0), "sigma": LogNormal(-1.0, 1.0)}
    fit = jdiff.fit(data, jdiff.catalog.ornstein_uhlenbeck(priors, noise="known"), draws=200)
    draws, (rate, mean, sigma) = axes_around(fit, ("rate", "mean", "sigma"), 25)
    total = kalman(data, np.exp(rate), mean, lambda _: np.exp(2 * sigma), 1.0)[0]
    total = total - ((rate + 5) ** 2 + (mean - 10) ** 2 / 9 + (sigma + 1) ** 2) / 2
    assert_matches(draws, *grid_moments(total, rate, mean, sigma))


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_the_noisy_double_well_is_recovered(seed):
    fit = jdiff.fit(noisy_well(seed)[1], jdiff.SplineDiffusion(noise="estimate"))
    _, volatility_error, *coverage, converged = score(CASES["double well, step 0.1"], fit)
    assert converged and volatility_error <= 0.12 and min(coverage) > 0.7
    assert fit.posterior["noise_sd"].mean() == pytest.approx(0.1, rel=0.15)


@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
def test_the_hidden_path_does_not_share_its_normals_with_data_from_seed_zero():
    rng = np.random.default_rng(0)
    values = np.append(0.0, np.cumsum(rng.normal(size=999))) + rng.normal(size=1000)
    fit = jdiff.fit(values, jdiff.TimeVaryingVolatility(2, noise="estimate"), chains=1, draws=25)
    assert fit.residuals().std() == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_blocks_are_recovered_through_noise():
    clean, sigmas = example("blocks")
    data = jdiff.Observations(
        clean.values + 0.1 * np.random.default_rng(1).normal(size=len(clean)), clean.times
    )
    fit = jdiff.fit(data, jdiff.TimeVaryingVolatility(noise="estimate"), draws=500)
    table = fit.curves(clean.times[:-1])
    noise = fit.posterior["noise_sd"].values
    assert abs(noise.mean() - 0.1) < 3 * noise.std() < 0.03
    assert np.median(abs(table["volatility_mean"] / sigmas - 1)) < 0.15
    assert np.mean((table["volatility_low"] < sigmas) & (sigmas < table["volatility_high"])) > 0.75
