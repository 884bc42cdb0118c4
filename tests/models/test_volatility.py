import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jdiff
from benchmarks.volatility import example
from jdiff import TimeVaryingVolatility
from jdiff.cli.main import main
from jdiff.densities import inverse_gamma
from jdiff.kernels.protocol import Phase
from jdiff.models.volatility import kernels
from jdiff.models.volatility.problem import BinnedProblem, gradient, log_density
from tests.oracles import assert_matches, assert_moved, assert_same_means, assert_same_posterior, rms

NOISE = np.random.default_rng(0).normal(size=162)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.cumsum(np.tile([1, 1, 3], 54)), "D")
DATA = jdiff.Observations(np.cumsum(NOISE * np.linspace(1, 3, 162)), DATES)


@pytest.fixture(scope="module")
def fit():
    return jdiff.fit(DATA, TimeVaryingVolatility(13))


@pytest.mark.parametrize(("alpha", "alpha_zeta"), [(0.4, 0.4), (40.0, 20.0), (500.0, 900.0)])
def test_the_prior_is_a_chain_of_f_ratios(x64, alpha, alpha_zeta):
    x = np.array([0.3, 0.1, 0.25])
    expected = np.sum(stats.f(2 * alpha_zeta, 2 * alpha).logpdf(np.exp(np.diff(x))) + np.diff(x))
    assert float(inverse_gamma.log_prior(x, alpha, alpha_zeta)) == pytest.approx(expected, abs=1e-6)


def forward_backward(data, bins):
    """The mean and sd of each bin's log variance, on grids over it and over log alpha."""
    terms = np.diff(data.values) ** 2 / np.diff(data.times)
    parts = np.split(terms, len(terms) // bins * np.arange(1, bins))
    x, step = np.linspace(-4, 4, 400, retstep=True)
    x += np.log(terms.mean())
    likelihood = np.array([np.exp(-(len(p) * (x - x.mean() - 1) + p.sum() * np.exp(-x)) / 2) for p in parts])
    total = np.zeros_like(likelihood)
    for log_alpha in np.arange(-2, 40, 0.25):
        alpha = np.exp(log_alpha)
        kernel = np.exp(-2 * alpha * np.log(np.cosh(step * np.arange(-2000, 2001) / 2)))
        move = (kernel / kernel.sum())[2000 + np.arange(400) - np.arange(400)[:, None]]
        forward, backward = [likelihood[0]], [np.ones(400)]
        for k in range(1, bins):
            forward.append(forward[-1] @ move * likelihood[k])
            backward.insert(0, move @ (backward[0] * likelihood[-k]))
        total += np.array(forward) * backward * np.exp(-0.3 * log_alpha - 0.3 / alpha)
    total /= total.sum(1, keepdims=True)
    return total @ x, np.sqrt(total @ x**2 - (total @ x) ** 2)


def test_uneven_steps_match_a_grid(fit):
    assert fit.diagnostics.converged
    assert_matches(np.log(fit.posterior["theta"]), *forward_backward(DATA, 13))


@pytest.mark.parametrize("bins", [13, 26])
def test_the_dow_jones_matches_a_grid_and_the_papers_pattern(data_folder, bins):
    data = jdiff.read(data_folder / "DWJ.csv", log=True)
    fit = jdiff.fit(data, TimeVaryingVolatility(bins), draws=2000)
    assert_matches(np.log(fit.posterior["theta"]), *forward_backward(data, bins))
    early, calm, peak, late = fit.curves(["1971-09-01", "1972-06-01", "1973-12-01", "1974-04-15"])[
        "volatility_mean"
    ]
    assert early > calm < peak > late and peak > 1.5 * calm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "log_ratio"),
    [
        (kernels.Collapsed(True), 0.0),
        (kernels.Gibbs(True, 2), 0.0),
        (kernels.Collapsed(False), 0.7),
        (kernels.Gibbs(False, 2), 0.7),
    ],
    ids=["collapsed", "gibbs", "collapsed, fixed apart", "gibbs, fixed apart"],
)
def test_geweke(x64, kernel, log_ratio):
    rng, count, counts = np.random.default_rng(0), 3000, np.array([2.0, 2.0, 2.0, 3.0])

    def from_prior():
        """Through `zeta`, as the paper defines it."""
        alpha = 12 / rng.gamma(3.0, size=count) if kernel.learn_alpha else np.full(count, 3.0)
        alpha_zeta, theta = alpha * np.exp(log_ratio), [2.5 / rng.gamma(2.5, size=count)]
        for _ in counts[1:]:
            zeta = alpha_zeta / theta[-1] / rng.gamma(alpha_zeta)
            theta.append(alpha / zeta / rng.gamma(alpha))
        return np.log(theta).T, np.log(alpha)

    @jax.jit
    @jax.vmap
    def update(key, x, log_alpha, squares):
        problem = BinnedProblem(
            counts, squares, 2.5, log_ratio, np.array([3.0, 12.0]), jnp.log(squares / counts)
        )
        tuning = kernel.init(key, problem, kernels.Start(x, log_alpha))[2]
        return kernel.step(key, problem, (x, log_alpha, tuning), Phase(1, 1))[0][:2]

    def observe(x):
        return np.exp(x) * rng.chisquare(counts, x.shape)

    def statistics(x, log_alpha, squares):
        learned = [log_alpha, log_alpha**2, log_alpha * np.diff(x)[:, 0] ** 2] if kernel.learn_alpha else []
        return np.column_stack([x, x**2, np.diff(x) ** 2, x * np.log(squares), *learned])

    state, direct = from_prior(), from_prior()
    start = state
    for number in range(20):
        squares = observe(state[0])
        state = jax.device_get(update(jax.random.split(jax.random.key(number), count), *state, squares))
    assert_moved(
        *(
            np.column_stack([x[:, :1], np.diff(x), *[log_alpha] * kernel.learn_alpha])
            for x, log_alpha in (start, state)
        )
    )
    assert_same_means(statistics(*state, squares), statistics(*direct, observe(direct[0])))


def test_the_written_out_gradient_is_that_of_the_density(x64):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 9, 7).astype(float)
    problem = BinnedProblem(
        counts, rng.chisquare(counts), 2.5, 0.7, np.array([3.0, 12.0]), np.zeros(7)
    ).padded()
    x = rng.normal(size=len(problem.counts))
    np.testing.assert_allclose(
        gradient(problem, x, 1.3), jax.grad(log_density, 1)(problem, x, 1.3), rtol=1e-10
    )


def test_independent_bins_are_inverse_gamma():
    data = jdiff.Observations([0, 1, 3, 2, 2, 5, 4, 8], dt=2)
    theta = (
        jdiff.fit(data, TimeVaryingVolatility(2, "iig", alpha_1=0.1)).posterior["theta"].values.reshape(-1, 2)
    )
    for draws, count, squares in zip(theta.T, (3, 4), (6, 26), strict=True):
        assert stats.kstest(draws, stats.invgamma(0.1 + count / 2, scale=0.1 + squares / 4).cdf).pvalue > 1e-4


@pytest.mark.long
@pytest.mark.parametrize("name", ["blocks", "cir"])
def test_the_chain_narrows_the_bands_and_hardly_depends_on_the_bins(name):
    data, truth = example(name)
    # With 320 bins the last one takes the final 172 increments.
    times, truth = data.times[:3800], truth[:3800]
    tables = {
        (n, p): jdiff.fit(data, TimeVaryingVolatility(n, p)).curves(times)
        for n in (160, 320)
        for p in ("igmc", "iig")
    }
    width = {
        key: np.mean(table["volatility_high"] - table["volatility_low"]) for key, table in tables.items()
    }
    assert width[160, "igmc"] < 0.85 * width[160, "iig"] and width[320, "igmc"] < 0.7 * width[320, "iig"]
    assert width[320, "igmc"] / width[160, "igmc"] < 1.25 < width[320, "iig"] / width[160, "iig"]
    assert (
        np.median(abs(tables[160, "igmc"]["volatility_mean"] / tables[320, "igmc"]["volatility_mean"] - 1))
        < 0.06
    )
    assert rms(tables[160, "igmc"]["volatility_mean"] - truth) < 0.17 * rms(truth)


def test_rescaling_the_data_rescales_the_answer(fit):
    other = jdiff.fit(
        jdiff.Observations(1e-7 * DATA.values, 1e3 * DATA.times), TimeVaryingVolatility(13), seed=1
    )
    assert_same_posterior(np.log(other.posterior["theta"] * 1e17), np.log(fit.posterior["theta"]))


def test_integrated_variance_over_any_window(fit):
    edges, theta = fit.constants["edges"].values, fit.posterior["theta"].values
    np.testing.assert_allclose(fit.integrated_variance(), theta @ np.diff(edges))
    np.testing.assert_allclose(
        fit.integrated_variance("2020-01-03", "2020-01-05"), theta[..., 0] * 2 / 365.25
    )
    with pytest.raises(jdiff.DataError, match="in that span"):
        fit.volatility(times="2019-01-01")
    with pytest.raises(jdiff.ModelError, match="no drift"):
        fit.drift([0.0])


def test_a_bin_that_never_moves_is_merged_or_refused():
    data = jdiff.Observations(np.cumsum(NOISE * ((np.arange(162) < 60) | (np.arange(162) > 85))))
    assert TimeVaryingVolatility()._bin(data)[1].all()
    with pytest.raises(jdiff.DataError, match=r"does not move.*rows 60.*fewer bins"):
        jdiff.fit(data, TimeVaryingVolatility(13))


def test_the_command_shows_dates_and_its_fit_comes_back(tmp_path):
    pd.DataFrame({"date": DATES, "price": np.exp(DATA.values / 50)}).to_csv(tmp_path / "in.csv", index=False)
    assert (
        main(
            [
                "fit",
                str(tmp_path / "in.csv"),
                "--model",
                "volatility",
                "--log",
                "--bins",
                "13",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "curves.csv")["time"][0].startswith("2020-01-")
    loaded = jdiff.load(tmp_path / "fit.nc")
    assert loaded.model == TimeVaryingVolatility(13)
    xr.testing.assert_allclose(
        loaded.to_arviz().posterior["volatility"][..., 0].variable,
        np.sqrt(loaded.posterior["theta"][..., 0]).variable,
    )


def test_trajectories_that_share_their_times_all_count():
    """Under independent bins, each variance is inverse gamma in the steps of all trajectories."""
    steps = np.random.default_rng(0).normal(size=(100, 10)) * np.linspace(1, 3, 10)
    values = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    data = jdiff.Observations(values.ravel(), np.tile(np.arange(11.0), 100), groups=np.arange(100).repeat(11))
    found = jdiff.fit(data, TimeVaryingVolatility(prior="iig"), draws=500)
    law = stats.invgamma(50, scale=np.sum(steps**2, axis=0) / 2)
    assert_matches(found.volatility(np.arange(10) + 0.5).values ** 2, law.mean(), law.std())


def test_curves_over_an_age_give_the_age(tmp_path):
    np.savetxt(tmp_path / "core.txt", np.c_[100 + np.arange(162), DATA.values])
    table = jdiff.fit(jdiff.read(tmp_path / "core.txt", age=True), TimeVaryingVolatility(13)).curves()
    assert table["age"].between(100, 261).all() and (table["time"] == -table["age"]).all()


def test_residuals_of_a_dated_series_carry_their_dates(fit):
    np.testing.assert_array_equal(fit.residuals()["date"], DATES[1:])
