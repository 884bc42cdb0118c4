"""What is read off a fit, against closed forms. Posteriors are set by hand, so that the truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import jdiff
from benchmarks.noise import noisy_well
from jdiff.posterior.draws import labelled
from jdiff.results.adequacy import examine
from tests.oracles import FineGrid, assert_distributed, cir_law, ou_law, ou_series, rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


def certain(model, data, draws=2, **parameters):
    """A fit whose every draw has these parameters."""
    arrays = {
        name: np.broadcast_to(value, (2, draws, *np.shape(value))) for name, value in parameters.items()
    }
    posterior, empty = labelled(arrays, {"theta": ("basis",)}), labelled({"lp": np.zeros((2, draws))})
    checks = jdiff.Diagnostics(True, 400.0, 1.0, 0, None, (), ())
    parts = {"posterior": posterior, "sample_stats": empty, "constants": empty, "diagnostics": checks}
    return jdiff.Fit(data=data, model=model, method="marginal", seed=0, warmup=0, **parts)


def known(name, draws=2):
    """With uneven steps, from very short to several relaxation times."""
    steps, rng = np.exp(np.random.default_rng(0).uniform(-7, 0.7, 400)), np.random.default_rng(1)
    law, values = {"ou": ou_law, "cir": cir_law}[name], [1.5]
    for dt in steps:
        values.append(law(values[-1], dt).rvs(random_state=rng))
    data = jdiff.Observations(values, np.cumsum([0, *steps]))
    if name == "ou":
        return certain(jdiff.catalog.ornstein_uhlenbeck(), data, draws, rate=1.0, mean=0.0, sigma=1.0), law
    return certain(jdiff.catalog.cir(), data, draws, rate=3.0, mean=2.0, sigma=1.5), law


@pytest.mark.parametrize("name", ["ou", "cir"])
def test_residuals_and_log_likelihood_are_the_closed_forms(name):
    fit, law = known(name)
    start, end, dt = fit.data.transitions()
    assert rms(fit.residuals() - stats.norm.ppf(law(start, dt).cdf(end))) < 0.003
    assert rms(fit.log_likelihood()[0, 0] - law(start, dt).logpdf(end)) < 0.003


@pytest.mark.parametrize("name", ["ou", "cir"])
def test_forecasts_and_replicates_have_the_transition_law(name):
    fit, law = known(name, 2000)
    draws, last = fit.forecast([2.0, 0.0, 0.2]), fit.data.values[-1]
    assert draws.dims == ("chain", "draw", "horizon")
    np.testing.assert_allclose(draws.sel(horizon=0), last)
    far, near = (draws.sel(horizon=h).values.ravel() for h in (2.0, 0.2))
    series = fit.predictive(10).values.reshape(10, -1)
    steps = law(series[:, :-1], np.diff(fit.data.times)).cdf(series[:, 1:]).ravel()
    for uniform in (law(last, 0.2).cdf(near), law(near, 1.8).cdf(far), steps):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def test_stationary_density_potential_and_passage_time_match_quadrature():
    fit, states, law = known("cir")[0], np.array([0.5, 1.0, 2.0, 4.0]), stats.gamma(16 / 3, scale=3 / 8)
    np.testing.assert_allclose(fit.stationary_density(states)[0, 0], law.pdf(states), rtol=1e-3)
    np.testing.assert_allclose(
        np.diff(fit.potential(states)[0, 0]), np.diff(1.5 * (states - 2) ** 2), rtol=1e-4
    )
    for start, end, mass in ((1.0, 3.5, law.cdf), (3.5, 1.0, law.sf)):
        time = integrate.quad(lambda v, mass=mass: 2 * mass(v) / (2.25 * v * law.pdf(v)), 1.0, 3.5)[0]
        assert fit.passage_time(start, end)[0, 0] == pytest.approx(time, rel=1e-3)


def test_a_process_that_wanders_has_no_stationary_density():
    model, data = jdiff.ParametricDiffusion(lambda v, p: p["m"], lambda v, p: 1.0, {}), known("ou")[0].data
    fit = certain(model, data, m=2.0)
    with pytest.raises(jdiff.ModelError, match="no stationary density"):
        fit.stationary_density()
    assert (
        fit.passage_time(0, 3)[0, 0] == pytest.approx(1.5, rel=1e-3)
        and np.isinf(fit.passage_time(3, 0)).all()
    )


@pytest.mark.slow
def test_on_a_circle():
    """The drift is `0.5 + 2 sqrt(2) sin(2 pi x)`, which carries a current."""
    model, truth = (
        jdiff.PeriodicDrift(volatility=1.0, wrapped=True, level=2),
        {"level": 2, "theta": [0.5, 2.0, 0.0]},
    )
    fit = certain(model, jdiff.Observations(np.full(3000, 0.2), dt=0.1), 2000, **truth)
    x = np.linspace(0, 1, 401)
    density, drift = fit.stationary_density(x)[0, 0].values, fit.drift(x)[0, 0].values
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)
    assert np.ptp((drift * density - np.gradient(density, x) / 2)[1:-1]) < 0.01
    grid = FineGrid(lambda u: 0.5 * u - 2**0.5 * np.cos(2 * np.pi * u) / np.pi, 1.0, -2.5, 3.5)
    assert_distributed(
        fit.forecast([0.1]).values.ravel() % 1, x, sum(grid.density(0.2, x + k, 0.1) for k in (-1, 0, 1))
    )

    fit = certain(model, jdiff.Observations(fit.predictive(1).values[0, 0], dt=0.1), **truth)
    start, end, _ = fit.data.transitions()
    assert (
        rms(fit.log_likelihood()[0, 0] - np.log(sum(grid.density(start, end + k, 0.1) for k in (-1, 0, 1))))
        < 0.02
    )
    assert not any(finding.failed for finding in examine(fit.residuals().values))
    flat = certain(model, fit.data, level=2, theta=[0.0, 0.0, 0.0])
    assert flat.passage_time(0.5, 0.2)[0, 0] == pytest.approx(0.3 * 0.7, rel=1e-3)


@pytest.fixture(scope="module")
def well():
    data = noisy_well(0)[0]
    return {
        "spline": jdiff.fit(data, draws=250),
        "ou": jdiff.fit(data, jdiff.catalog.ornstein_uhlenbeck(), draws=250),
    }


@pytest.mark.slow
def test_residuals_pass_the_right_model_and_flag_the_wrong_one(well):
    right, wrong = (sum(f.failed for f in examine(fit.residuals().values)) for fit in well.values())
    assert right == 0 and wrong > 0 and len(well["ou"].plot_residuals().axes) == 2


def test_the_double_well_has_two_stable_states(well):
    table = well["spline"].equilibria()
    assert list(table["stable"]) == [True, False, True] and table["probability"].min() > 0.8
    assert np.all((table["low"] < [-1, 0, 1]) & (table["high"] > [-1, 0, 1]))


def test_a_spline_warns_of_a_passage_beyond_its_data(well):
    with pytest.warns(jdiff.JdiffWarning, match="rests on the prior"):
        well["spline"].passage_time(1.0, 3.0)


def test_a_simultaneous_band_holds_whole_curves(well):
    draws, shares = well["spline"].drift().values, []
    for simultaneous in (False, True):
        band = well["spline"].curves(level=0.9, simultaneous=simultaneous)
        shares.append(
            np.all((band["drift_low"].values <= draws) & (draws <= band["drift_high"].values), -1).mean()
        )
    assert shares[0] < 0.7 and shares[1] == pytest.approx(0.9, abs=0.005)


def test_the_first_look_is_close_and_says_that_it_is_approximate(well):
    with pytest.warns(jdiff.JdiffWarning, match="Laplace"):
        quick = jdiff.fit(well["spline"].data, method="laplace")
    assert quick.diagnostics.approximate and not quick.diagnostics.converged and "approximate" in repr(quick)
    rough, full = (fit.volatility([-1.0, 0.0, 1.0]) for fit in (quick, well["spline"]))
    assert np.all(
        abs(rough.mean(("chain", "draw")) - full.mean(("chain", "draw"))) < full.std(("chain", "draw"))
    )


@pytest.mark.long
def test_compare_prefers_the_spline_only_where_it_is_needed(well):
    table = jdiff.compare(well)
    assert (
        list(table.index) == ["spline", "ou"]
        and table["difference"]["ou"] < -4 * table["difference_se"]["ou"]
    )
    data = jdiff.Observations(*ou_series(np.full(2000, 0.1))[::-1])
    fits = {name: jdiff.fit(data, fit.model, draws=250) for name, fit in well.items()}
    table = jdiff.compare(fits)
    assert table["difference"]["ou"] >= -2 * table["difference_se"]["ou"]
    assert table["parameters"]["ou"] == pytest.approx(3, abs=0.6)
    with pytest.raises(jdiff.DataError, match="different data"):
        jdiff.compare({"well": well["ou"], "other": fits["ou"]})


@pytest.mark.long
@pytest.mark.parametrize("horizon", [1, 10])
def test_forecast_intervals_cover_new_data(well, horizon):
    """From 40 starts on a path that the fit has not seen, with 200 futures of each from the true equation."""
    fit, rng, hits = well["spline"], np.random.default_rng(0), []
    fit = replace(fit, posterior=fit.posterior.isel(draw=slice(60)))
    for start in noisy_well(1)[0].values[:2000:50]:
        ending = jdiff.Observations(np.append(fit.data.values[:-1], start), fit.data.times)
        low, high = (
            replace(fit, data=ending).forecast([0.1 * horizon], len(hits)).quantile([0.05, 0.95]).values
        )
        v = np.full(200, start)
        for dw in rng.normal(0, 0.001**0.5, (100 * horizon, 200)):
            v += (v - v**3) * 0.001 + dw / (1 + v**2)
        hits.append(np.mean((low < v) & (v < high)))
    assert 0.85 <= np.mean(hits) <= 0.95
