import json
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jdiff
from benchmarks.accuracy import score
from benchmarks.series import CASES, simulate
from jdiff.cli.main import main
from jdiff.densities import spline_marginal
from jdiff.likelihoods.steps import Transitions
from jdiff.numerics import splines
from tests.oracles import assert_same_posterior, ou_series

WELL = CASES["double well, step 0.1"]
STATES = np.array([-1.0, -0.3, 0.4, 1.1])


@pytest.fixture(scope="module")
def well():
    times, paths = simulate(WELL, 1)
    return jdiff.Observations(paths[0], times)


@pytest.fixture(scope="module")
def fit(well):
    return jdiff.fit(well)


def test_the_double_well_is_recovered(fit):
    drift_error, volatility_error, *coverage, converged = score(WELL, fit)
    assert converged and fit.diagnostics.likelihood_error < 0.1
    assert drift_error < 0.55 and volatility_error < 0.08 and min(coverage) > 0.7


def test_units_and_origins_only_convert_the_answer(well, fit):
    scale, shift, speed = -2.5e6, 4e9, 1e-4
    other = jdiff.fit(jdiff.Observations(scale * well.values + shift, speed * well.times + 17), seed=1)
    states = scale * STATES + shift
    assert_same_posterior(other.drift(states) * speed / scale, fit.drift(STATES))
    assert_same_posterior(other.volatility(states) * np.sqrt(speed) / abs(scale), fit.volatility(STATES))


def test_no_transition_crosses_between_trajectories(well, fit):
    pieces = [well.values[1000:], well.values[:1001]]
    split = jdiff.Observations(np.concatenate(pieces), dt=0.1, groups=np.repeat(["a", "b"], 1001))
    assert_same_posterior(jdiff.fit(split, seed=1).volatility(STATES), fit.volatility(STATES))


@pytest.mark.slow
def test_long_steps_bias_euler_and_not_the_default():
    times, values = ou_series(np.ones(2000))
    data = jdiff.Observations(values, times)
    assert jdiff.fit(data).volatility(0.0).mean() == pytest.approx(1.0, abs=0.08)
    euler_limit = np.sqrt((1 - np.exp(-2)) / 2)
    assert jdiff.fit(data, method="euler").volatility(0.0).mean() == pytest.approx(euler_limit, abs=0.04)


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_reported_curves(x64):
    """Under a curved warp, against the general density of a drift and a volatility written out afresh."""
    times, paths = simulate(CASES["log-normal, in thousands"], 1, 300)
    v0, v1, dt = paths[0, :-1], paths[0, 1:], np.diff(times)
    target, *_ = jdiff.SplineDiffusion()._target(Transitions(v0, v1, dt), "marginal")
    shape, warp = target.geometry, target.geometry.warp
    assert warp.scale > 0
    coefficients = 0.3 * np.random.default_rng(0).normal(size=target.size) * np.tile(0.6 ** np.arange(22), 2)
    coefficients[24:] = 0.1 * 0.5 ** np.arange(20)
    theta, xi = curves = target.splines(coefficients)

    def spline(basis, weights, x):
        return splines.evaluate(basis.breaks, basis.combine(weights), jnp.atleast_1d(x), (0,))[0][0]

    def eta(v):
        w = (jnp.arcsinh((v - warp.centre) / warp.scale) - warp.offset) / warp.length
        return spline(shape.lamperti_basis, np.exp(xi), w) - spline(shape.lamperti_basis, np.exp(xi), 0.0)

    span, slope = eta(paths.max()), jax.grad(eta)
    alpha = jax.grad(lambda x: span * spline(shape.potential.basis, theta, x / span))

    def drift(v):
        return alpha(eta(v)) / slope(v) - jax.grad(slope)(v) / (2 * slope(v) ** 3)

    reported = shape.design(warp(v0)).drift(shape.potential, curves)
    np.testing.assert_allclose(reported, jax.jit(jax.vmap(drift))(v0), rtol=1e-7)
    general = jax.jit(partial(jdiff.transition_logpdf, drift, lambda v: 1 / slope(v)))(v0, v1, dt).sum()
    arrays = target.arrays(replace(target, level=4).transition, coefficients)
    ours = jax.jit(spline_marginal)(curves._asdict(), arrays)
    assert spline_marginal(curves._asdict(), arrays) == pytest.approx(float(ours), abs=1e-7)
    assert ours + np.log(warp.derivatives(v1)[0]).sum() == pytest.approx(float(general), abs=0.02)


def test_the_log_density_is_pure_and_close_to_a_standard_normals(x64, well):
    density = jdiff.SplineDiffusion().log_density(well)
    evaluate, mode = jax.jit(jax.value_and_grad(density)), density.initial_position
    value, gradient = evaluate(mode)
    assert np.linalg.norm(gradient) < 3
    # It is whitened, so it falls as a standard normal's does.
    step = np.random.default_rng(0).normal(0, 0.3, len(mode))
    fall = value - (evaluate(mode + step)[0] + evaluate(mode - step)[0]) / 2
    assert fall == pytest.approx(step @ step / 2, rel=0.3)


PAPER = {"lamperti_knots": np.linspace(-2, 2, 15), "potential_knots": np.linspace(-4, 4, 15), "anchor": 0.0}


def test_the_papers_prior_is_its_formula(well):
    prior = jdiff.RoughnessPrior({3: 0.1, 1: 2.0}, {2: 0.3}, potential_shrinkage=5.0)
    target, *_ = jdiff.SplineDiffusion(**PAPER, prior=prior)._target(
        Transitions(*well.transitions()), "marginal"
    )
    coefficients = np.random.default_rng(0).normal(size=target.size)
    theta, xi = target.splines(coefficients)

    def roughness(basis, weights, order, end):
        x = np.linspace(-end, end, 100_001)
        return np.trapezoid((basis.design(x, order) @ weights) ** 2, x)

    potential, lamperti = target.geometry.potential.basis, target.geometry.lamperti_basis
    penalty = 0.1 * roughness(potential, theta, 3, 4) + 2 * roughness(potential, theta, 1, 4)
    penalty += 0.3 * roughness(lamperti, np.exp(xi), 2, 2) + 5 * (theta[0] ** 2 + theta[-1] ** 2)
    assert target.prior.log_prior(None, coefficients, None) == pytest.approx(xi.sum() - penalty / 2, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [{**PAPER, "prior": jdiff.RoughnessPrior()}, PAPER, {"smoothing": "holdout"}],
    ids=["16", "knots", "holdout"],
)
def test_the_papers_set_up_and_held_out_smoothing(well, settings, tmp_path):
    model = jdiff.SplineDiffusion(**settings)
    fit = jdiff.fit(well, model)
    _, volatility_error, *coverage, converged = score(WELL, fit)
    assert converged and volatility_error < 0.1 and min(coverage) > 0.7
    assert bool(fit.diagnostics.notes) == ("prior" not in settings)
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc").model == model


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lamperti_degree": 2}, "from 3 to 7"),
        ({"potential_knots": [1, 0]}, "increasing"),
        ({"lamperti_knots": [0, 1]}, "Widen the knots"),
        ({"smoothing": "lots"}, "holdout"),
        ({"prior": jdiff.RoughnessPrior({9: 1.0})}, "is zero"),
    ],
)
def test_bad_settings_are_named(well, settings, message):
    with pytest.raises(jdiff.ModelError, match=message):
        jdiff.fit(well, jdiff.SplineDiffusion(**settings))


def test_results_are_labelled_arrays_and_tables(fit):
    volatility = fit.volatility(STATES)
    assert volatility.dims == ("chain", "draw", "state") and isinstance(volatility.data, np.ndarray)
    summary = fit.summary()
    median = np.median(fit.data.values)
    assert summary.loc[f"drift({median:.4g})", "mean"] == pytest.approx(fit.drift(median).mean())
    band = fit.curves(STATES, level=0.5)
    assert stats.percentileofscore(
        volatility[..., 0].values.ravel(), band["volatility_high"][0]
    ) == pytest.approx(75, abs=0.2)
    assert fit.to_arviz().posterior["drift"].dims == ("chain", "draw", "state")
    with pytest.raises(jdiff.DataError, match="finite"):
        fit.drift([np.nan])


def test_the_plot_names_its_units(fit):
    figure = fit.plot()
    assert isinstance(figure, matplotlib.figure.Figure)
    assert {"drift (value / time unit)", "volatility (value / √time unit)"} < {
        a.get_ylabel() for a in figure.axes
    }


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jdiff.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.drift(STATES), fit.drift(STATES))
    xr.testing.assert_identical(loaded.sample_stats, fit.sample_stats)
    assert (loaded.diagnostics, loaded.model) == (fit.diagnostics, fit.model)
    np.testing.assert_array_equal(loaded.data.times, fit.data.times)


def test_damaged_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for broken in (whole[:middle], whole[:middle] + bytes(5000) + whole[middle + 5000 :], b"text"):
        path.write_bytes(broken)
        with pytest.raises(jdiff.DataError, match="damaged"):
            jdiff.load(path)
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(jdiff.DataError, match="Upgrade"):
        jdiff.load(path)


def test_the_command_writes_its_files_and_keeps_earlier_ones(well, tmp_path, capsys):
    pd.DataFrame({"t": well.times, "$x^$": well.values}).to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", str(tmp_path / "in.csv"), "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["converged"] is True
    curves = pd.read_csv(tmp_path / "out/curves.csv")
    assert list(curves)[:4] == ["state", "drift_mean", "drift_low", "drift_high"]
    pd.testing.assert_frame_equal(curves, jdiff.load(tmp_path / "out/fit.nc").curves())
    assert (tmp_path / "out/fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--draws", "20"]) == 3
    assert "not converged" in capsys.readouterr().err


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert score(WELL, jdiff.load("jdiff-demo/fit.nc"))[1] < 0.1
