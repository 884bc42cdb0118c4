"""What is decided from the data before any fit: error bars, closed hours, held covariates and windows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy.signal import lfilter

import jdiff
from jdiff.data.conditions import Conditions, covariate
from jdiff.terms import Averaging

QUICK = {"method": "laplace", "chains": 1, "draws": 200}
OU = jdiff.catalog.ornstein_uhlenbeck
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


def assert_holds(fit, **truths):
    for name, truth in truths.items():
        draws = fit.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.4 * truth, name


@pytest.mark.parametrize(
    "make", [jdiff.SplineDiffusion, jdiff.TimeVaryingVolatility, OU, jdiff.VectorDiffusion]
)
def test_error_bars_are_used_unless_the_noise_is_none(make):
    values = np.arange(30.0)[:, None] * [1, 2] if make is jdiff.VectorDiffusion else np.arange(30.0)
    data = jdiff.Observations(values, errors=0.5)
    assert make().suited_to(data)[0].noise == "known"
    assert make().suited_to(jdiff.Observations(values))[0].noise is None
    assert make(noise="estimate").suited_to(data)[0].noise == "estimate"
    exact = make(noise="none")
    for same in (exact, replace(exact), type(exact).from_settings(exact.settings())):
        assert same.suited_to(data)[0].noise is None


@pytest.mark.slow
def test_a_fit_with_error_bars_has_the_true_volatility(tmp_path):
    times = np.arange(800) / 10
    path = jdiff.simulate(OU(), {"rate": 1, "mean": 0, "sigma": 1}, 0.0, times)[0]
    data = jdiff.Observations(path + 0.35 * np.random.default_rng(0).normal(size=800), times, errors=0.35)
    assert_holds(fit := jdiff.fit(data, OU(), **QUICK), sigma=1)
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc", OU()).model.noise == "known"


def five_minutes(days):
    opens = pd.bdate_range("2021-01-04", periods=days) + pd.Timedelta("9.5h")
    return pd.DatetimeIndex([day + pd.Timedelta(minutes=5 * k) for day in opens for k in range(79)])


@pytest.mark.parametrize(
    "dates", [pd.bdate_range("2020-01-01", periods=1000), five_minutes(40)], ids=["days", "minutes"]
)
def test_closed_hours_take_no_time_only_for_a_series_that_rests_in_them(dates):
    rng = np.random.default_rng(0)
    steps = np.diff(dates, prepend=dates[:1]) / (dates[1] - dates[0])
    price = np.cumsum(rng.normal(size=len(dates)))
    walk = np.cumsum(np.sqrt(steps) * rng.normal(size=len(dates)))
    quick = lfilter([1], [1, -0.3], rng.normal(size=int(steps.sum()) + 1))[np.cumsum(steps).astype(int)]
    assert (
        jdiff.Observations(price, dates).clock == jdiff.Observations(price, dates, calendar="business").clock
    )
    assert jdiff.Observations(price, dates, calendar="continuous").clock.calendar is None
    assert [jdiff.Observations(own, dates).clock.calendar for own in (walk, quick)] == [None, None]


def test_a_price_has_its_yearly_volatility():
    dates = pd.bdate_range("2000-01-03", periods=5000)
    price = np.cumsum(0.2 / np.sqrt(261) * np.random.default_rng(0).normal(size=5000))
    start, end, dt = jdiff.Observations(price, dates).transitions()
    assert np.mean((end - start) ** 2 / dt) ** 0.5 == pytest.approx(0.2, abs=3 * 0.2 / 100)


def test_a_switch_is_held_and_a_smooth_covariate_is_not(tmp_path):
    columns = {"heater": [0, 0, 0, 1, 1, np.nan, 0, 0], "wind": np.arange(8.0)}
    data = jdiff.Observations(np.arange(8.0), covariates=columns)
    assert data.source.held == ("heater",) and covariate(data, "heater")[5] == 1
    halfway = Conditions.of(data, columns).within(np.array([2]), np.array([0.5])).covariates
    assert (halfway["heater"], halfway["wind"]) == (0, 2.5)
    assert jdiff.Observations(np.arange(8.0), covariates=columns, held=[]).source.held == ()
    pd.DataFrame({"time": range(8), "x": data.values, **columns}).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    assert jdiff.read(path, covariates=list(columns), held="wind").source.held == ("wind",)
    with pytest.raises(jdiff.DataError, match="none called 'wind'"):
        jdiff.read(path, value="x", held=["wind"])


@pytest.mark.slow
@pytest.mark.parametrize("terms", [(), [jdiff.terms.Jumps()]])
def test_a_switch_is_held_in_a_simulation_too(terms):
    model = jdiff.ParametricDiffusion(
        lambda v, p: p["heater"], lambda v, p: p["sigma"], {"sigma": LogNormal(0.0, 1.0)}, terms=terms
    )
    p = {"sigma": 1e-6} | ({"jump_rate": 1e-9, "jump_mean": 0.0, "jump_sd": 1.0} if terms else {})
    for held, expected in ((None, [0, 0, 0, 1]), ([], [0, 0, 0.5, 1.5])):
        path = jdiff.simulate(model, p, 0.0, np.arange(4.0), covariates={"heater": [0, 0, 1, 1]}, held=held)
        assert path[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_held_switch_gives_the_true_rate(tmp_path):
    rng = np.random.default_rng(0)
    heater = np.cumsum(rng.random(600) < 0.15) % 2
    kept = np.exp(-0.7)
    pushes = 3 * (1 - kept) * heater + 0.3 * np.sqrt((1 - kept**2) / 1.4) * rng.normal(size=600)
    data = jdiff.Observations(lfilter([0, 1], [1, -kept], pushes), covariates={"heater": heater})
    priors = {"rate": LogNormal(0.0, 1.0), "gain": Normal(0.0, 5.0), "sigma": LogNormal(0.0, 1.0)}
    model = jdiff.ParametricDiffusion(
        lambda v, p: p["rate"] * (p["gain"] * p["heater"] - v), lambda v, p: p["sigma"], priors
    )
    assert_holds(fit := jdiff.fit(data, model, **QUICK), rate=0.7, gain=3, sigma=0.3)
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc", model).data.source.held == ("heater",)


def test_a_window_does_not_stretch_over_missing_rows():
    rng = np.random.default_rng(0)
    values = np.where(rng.random(240) < 0.3, np.nan, rng.normal(size=240))
    months = jdiff.Observations(values, pd.date_range("2000-01-01", periods=240, freq="MS"), time_unit="day")
    assert Averaging().length(months) == pytest.approx(31)
    assert Averaging().length(jdiff.Observations(values, dt=0.5)) == pytest.approx(0.5)
    assert Averaging().length(jdiff.Observations(values, np.cumsum(rng.uniform(1, 3, 240)))) == np.inf
