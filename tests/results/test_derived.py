"""Results that a fit with terms derives from its draws, against closed forms and direct simulation."""

from dataclasses import replace

import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import lfilter

import jdiff
from jdiff.posterior.partition import RowPartition
from jdiff.results.vector import flow
from jdiff.terms import Covariate, Jumps, Memory, Seasonal

QUICK = {"method": "laplace", "chains": 1, "draws": 100}
OU = jdiff.catalog.ornstein_uhlenbeck
ONE = LogNormal(0.0, 1e-4)
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
RATE = 1.0


def reverting(v, p):
    return -RATE * p["speed"] * v


def ou_series(count=400, step=0.2, seed=0):
    kept = np.exp(-step)
    return lfilter([np.sqrt((1 - kept**2) / 2)], [1, -kept], np.random.default_rng(seed).normal(size=count))


def test_further_rows_divide_the_steps_and_keep_the_windows():
    whole = RowPartition.of(np.array([0.0, 1.0, 4.0]), 1.0, 2.0)
    stops = np.array([[2, 1, 2, 2, 0, 2], [0.9, 0.5, 0.75, 0.8, 0.0, 1.0]])
    cut = whole.cut(stops)
    np.testing.assert_allclose(np.cumsum(cut.dt)[cut.rows_at(stops)], [4.6, 0.5, 4.0, 4.2, 0.0, 5.0])
    np.testing.assert_allclose(np.cumsum(cut.dt)[cut.last], [0, 1, 5])
    np.testing.assert_allclose((np.cumsum(cut.dt) - cut.dt)[cut.opens], [0, 4])


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"terms": [Seasonal(50.0)]}, {"noise": "known"}], ids=["season", "noise"]
)
def test_paths_with_terms_are_the_bridges_of_a_linear_equation(settings):
    data = jdiff.Observations(ou_series(step=1.0), errors=1e-3 if "noise" in settings else None)
    fit = jdiff.fit(data, OU({"rate": 1.0, "mean": 0.0, "sigma": ONE}, **settings), **QUICK)
    paths = fit.paths(np.arange(0, 399.1, 0.5)[::-1], draws=40).values[:, ::-1]
    np.testing.assert_allclose(paths[:, ::2], np.tile(data.values, (40, 1)), atol=0.01)
    middles = paths[:, 1::2] - (data.values[1:] + data.values[:-1]) / (2 * np.cosh(0.5))
    assert np.mean(middles**2) == pytest.approx(np.tanh(0.5) / 2, rel=4 * np.sqrt(2 / middles.size))


@pytest.mark.slow
def test_passages_and_the_long_run_density_feel_a_hidden_force(optimised):
    h, count = 0.005, 4_000_000
    shocks = np.random.default_rng(0).normal(size=(2, count))
    force = lfilter([1.5 * np.sqrt(1 - np.exp(-2 * h / 3))], [1, -np.exp(-h / 3)], shocks[0])
    path = lfilter([1], [1, -np.exp(-h)], h * force + np.sqrt(h) * shocks[1])
    margin = 0.5826 * np.sqrt(h)
    places = np.flatnonzero((path < -1 + margin) | (path > 1.5 - margin))
    arrivals = places[np.flatnonzero(np.diff(np.sign(path[places]))) + 1]
    waits = h * np.diff(arrivals)[path[arrivals[:-1]] < 0]

    priors = {
        "rate": 1.0,
        "mean": 0.0,
        "sigma": ONE,
        "memory_time": 3.0,
        "memory_sd": 1.5,
        "memory_angle": 0.0,
    }
    fit = jdiff.fit(jdiff.Observations(path[:16000:40], dt=0.2), OU(priors, terms=[Memory()]), **QUICK)
    assert fit.passage_time(-1, 1.5).mean() == pytest.approx(
        waits.mean(), abs=4 * waits.std() / len(waits) ** 0.5
    )
    states, variance = np.array([-2.0, 0.0, 1.0]), 0.5 + 1.5**2 * 3 / 4
    exact = np.exp(-(states**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    np.testing.assert_allclose(fit.stationary_density(states).mean(("chain", "draw")), exact, 0.04)


@pytest.mark.slow
def test_forecasts_repeat_the_wild_steps_that_lasted():
    values = np.cumsum(
        np.random.default_rng(0).normal(size=1000) + 200 * np.isin(np.arange(1000), [200, 500, 800])
    )
    values[100] += 500
    fit = jdiff.fit(values, jdiff.SplineDiffusion(), **QUICK | {"draws": 1000})
    moves = fit.forecast([20.0], start=300.0).values.ravel() - 300
    share = 1 - (1 + 20 / 999) ** -3
    assert np.mean(moves > 100) == pytest.approx(share, abs=4 * np.sqrt(share / 1000)) and moves.min() > -100


@pytest.mark.slow
def test_a_function_follows_its_global_and_a_fit_knows_its_own_equation(monkeypatch, tmp_path):
    model = jdiff.ParametricDiffusion(reverting, lambda v, p: 1.0, {"speed": LogNormal(0.0, 3.0)})
    data = jdiff.Observations(ou_series(), dt=0.2)
    first = jdiff.fit(data, model, **QUICK)
    first.save(tmp_path / "fit.nc")
    drift = first.drift([1.0])
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "RATE", 4.0)
        second = jdiff.fit(data, model, **QUICK)
        assert first.posterior["speed"].median() / second.posterior["speed"].median() == pytest.approx(
            4, rel=0.02
        )
        with pytest.raises(jdiff.ModelError, match="drift is not the function that was fitted"):
            first.drift([1.0])
    assert jdiff.load(tmp_path / "fit.nc", model).drift([1.0]).equals(drift)
    with pytest.raises(jdiff.ModelError, match="volatility is not the function that was fitted"):
        jdiff.load(tmp_path / "fit.nc", replace(model, volatility=lambda v, p: 2.0))


def test_entropy_production_may_be_zero_if_the_current_is_within_its_own_uncertainty():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(200, 1, 1, 10, 2)) + rng.normal(size=(200, 2, 100, 10, 2))
    for speed in (0.0, 3.0):
        low, high = np.quantile([flow.entropy_rates(speed + own) for own in errors], [0.025, 0.975], (1, 2))
        assert np.mean((low <= 2 * speed**2) & (2 * speed**2 <= high)) > 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [jdiff.SplineDiffusion(terms=[Memory()]), OU(terms=[Memory()])], ids=["spline", "ou"]
)
def test_a_large_offset_leaves_the_bands_as_they_are(model):
    values = 0.05 * lfilter([1], [1, -0.6], ou_series(800))
    plain, moved = (
        jdiff.fit(jdiff.Observations(values + offset, dt=0.2), model, **QUICK)
        .drift([offset + 0.05])
        .values.std()
        for offset in (0.0, 1e9)
    )
    assert moved == pytest.approx(plain, rel=0.15)


@pytest.mark.long
def test_a_vector_keeps_its_states_and_its_covariates_names_in_arviz():
    pair = np.column_stack([ou_series(), ou_series(seed=1)])
    data = jdiff.Observations(pair, dt=0.2, covariates={"rain": ou_series(seed=2), "m/s": ou_series(seed=3)})
    fit = jdiff.fit(data, jdiff.catalog.linear_system(terms=[Covariate("rain")]), **QUICK)
    found = fit.to_arviz()
    drift = found.posterior["drift"]
    np.testing.assert_allclose(drift, fit.drift(drift["point"].values))
    np.testing.assert_array_equal(found.observed_data["rain"], data.covariates["rain"])
    assert found.observed_data["covariate_1"].attrs["long_name"] == "m/s"
    assert fit.entropy_production().quantile(0.025) == 0


@pytest.mark.long
def test_the_current_of_a_vector_feels_its_forces_and_its_jumps():
    """For a linear system the mean velocity is `(C - C') S^-1 x / 2`, with `S = E[x x']`, `C = E[dx x'] / dt`."""
    matrix, sizes = np.array([[-1.0, 1.0], [-1.0, -1.0]]), np.array([2.0, 0.5])
    fixed = {"memory_time": 1.0, "jump_rate": 0.2}
    own = {"memory_sd": sizes, "jump_mean": np.zeros(2), "jump_sd": np.full(2, 1.5)}
    model = jdiff.ParametricDiffusion(
        lambda v, p: matrix @ v,
        lambda v, p: p["sigma"] * np.ones(2),
        {"sigma": ONE} | fixed,
        dimension=2,
        terms=[Memory(), Jumps()],
    )
    times = np.arange(8000) / 10
    path = jdiff.simulate(model, {"sigma": 1.0} | own, np.zeros(2), times)[0]
    fit = jdiff.fit(jdiff.Observations(path, times), model, **QUICK)
    whole = np.block([[matrix, np.diag(sizes)], [np.zeros((2, 2)), -np.eye(2)]])
    joint = solve_continuous_lyapunov(whole, -np.diag([1.45, 1.45, 2.0, 2.0]))
    rate = (whole @ joint)[:2, :2]
    places = np.array([[1.0, 0.0], [0.0, -1.0]])
    exact = places @ ((rate - rate.T) @ np.linalg.inv(joint[:2, :2])).T / 2
    np.testing.assert_allclose(fit.current(places).mean(("chain", "draw")), exact, atol=0.12)
    assert fit.entropy_production().quantile(0.025) > 0
