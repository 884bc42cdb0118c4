"""What the default fit makes of awkward series, what it says about them, and that its work is bounded."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jdiff
from benchmarks import hard
from benchmarks.accuracy import score
from jdiff.cli.main import main
from jdiff.data import extremes
from jdiff.likelihoods.steps import Transitions
from jdiff.models.spline import defaults
from jdiff.posterior import laplace
from jdiff.results import misfits
from jdiff.results.prediction.diffusion import DiffusionPredictor
from jdiff.sde.walls import NO_WALLS
from tests.oracles import ou_series, rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
TIMES, CLEAN = ou_series(np.full(2000, 0.1))


def kinds(fit):
    return [message.split(":")[0] for message in fit.diagnostics.misfits]


@pytest.fixture(scope="module")
def clean():
    return jdiff.fit(jdiff.Observations(CLEAN, TIMES), jdiff.SplineDiffusion())


def judged(fit, values, model=None, **source):
    """The misfits of other values under the same curves, by kind."""
    other = replace(fit, data=fit.data._with(values=values, **source), model=model or fit.model)
    return {message.split(":")[0]: message for message in misfits.find(other)}


def test_a_diffusion_has_no_misfit(clean):
    assert clean.diagnostics.misfits == () and clean.diagnostics.notes == ()


def test_each_misfit_is_named_with_its_option(clean):
    rng = np.random.default_rng(1)
    noisy = CLEAN + 0.2 * rng.normal(size=2001)
    assert "--noise estimate" in judged(clean, noisy)["Memory"]
    assert "--noise" in judged(clean, noisy, jdiff.SplineDiffusion(support=(-9, 9)))["Memory"]
    smoothed = judged(clean, np.convolve(CLEAN, [0.5, 0.5], "same"))["Memory"]
    assert "Keep one row in" in smoothed and "--memory" in smoothed and "--averaging" in smoothed
    glitch = judged(clean, CLEAN + 2.2 * (np.arange(2001) == 700))["Jumps"]
    assert "rows 700, 701" in glitch and "--outliers" in glitch and "--jumps" not in glitch
    jump = judged(clean, CLEAN + 2.2 * 0.9 ** abs(np.arange(2001) - 700) * (np.arange(2001) >= 700))["Jumps"]
    assert "--jumps" in jump and "--outliers" not in jump
    spells = judged(clean, CLEAN * np.where(TIMES % 40 < 20, 0.5, 1.1))["Clustering"]
    assert "--stochastic-volatility" in spells and "--model volatility" in spells
    assert "--rounding" in judged(clean, np.round(CLEAN * 2) / 2)["Rounding"]


def test_a_fit_whose_residuals_fail_is_kept(clean, monkeypatch):
    monkeypatch.setattr(DiffusionPredictor, "residuals", lambda _: 1 / 0)
    assert list(judged(clean, CLEAN)) == ["Unchecked"]


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_fit_with_residuals_that_are_not_finite_is_kept_and_reported(clean, monkeypatch, tmp_path, fault):
    scores = np.append(np.sin(np.arange(1999.0)), fault)
    monkeypatch.setattr(DiffusionPredictor, "residuals", lambda _: scores)
    assert list(judged(clean, CLEAN)) == ["Unchecked"]
    replace(clean, _known_residuals=None).report(tmp_path / "report.html")
    assert "1,999" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_advice_to_take_logarithms_is_given_only_where_it_can_help(clean):
    def advice(values, name):
        data = clean.data._with(values=values, value=name)
        return misfits._shape(misfits.MisfitEvidence(np.ones(9), np.arange(9), data, clean.model))

    assert "--log" in advice(np.exp(CLEAN), "price")
    assert "--log" not in advice(np.exp(CLEAN), "log price") + advice(CLEAN, "price")


def test_a_faulty_value_is_named_and_does_no_harm(clean, tmp_path, capsys):
    values = np.where(np.arange(2001) == 1000, 987.6, CLEAN)
    pd.DataFrame({"time": TIMES, "value": values}).to_csv(tmp_path / "a.csv", index=False)
    assert main(["fit", str(tmp_path / "a.csv"), "--out", str(tmp_path), "--model", "spline"]) == 0
    (message,) = json.loads((tmp_path / "summary.json").read_text())["misfits"]
    page = (tmp_path / "report.html").read_text()
    assert "lines 1002, 1003" in message and message in capsys.readouterr().out
    assert page.index("lines 1002, 1003") < page.index("<h2>Curves")

    fit, states = jdiff.load(tmp_path / "fit.nc"), [-1.0, 0.0, 1.0]
    assert fit.diagnostics.misfits == (message,) and fit.curves()["state"].max() < 4
    np.testing.assert_allclose(fit.curves(states), clean.curves(states), atol=0.06)
    scores, terms = fit.residuals().values, fit.log_likelihood(8).values
    assert scores[999] > 1000 > -1000 > scores[1000] and rms(np.delete(scores, [999, 1000])) < 1.05
    assert np.isfinite(terms).all() and terms[..., 999].max() < -1e5


def test_only_wild_steps_are_set_aside():
    steps = np.full(2000, 0.1)
    assert not len(extremes.wild_steps(CLEAN[:-1], CLEAN[1:], steps))
    decades = np.exp(4 * CLEAN)
    assert not len(extremes.wild_steps(decades[:-1], decades[1:], steps))
    instant = np.where(np.arange(2000) == 5, 1e-12, steps)
    assert extremes.wild_steps(CLEAN[:-1], CLEAN[1:], instant).tolist() == [5]


def setup_of(values, step=1.0):
    return defaults.choose(
        Transitions(values[:-1], values[1:], np.full(len(values) - 1, step)), NO_WALLS, True, True
    )


def test_walks_are_told_from_confined_series():
    walks = np.cumsum(np.random.default_rng(0).normal(size=(30, 600)), axis=1)
    assert sum(int(setup_of(walk).constants["confined"]) for walk in walks) <= 1
    assert all(setup_of(ou_series(np.full(600, 0.1), seed)[1]).constants["confined"] for seed in range(10))


def test_detail_is_allowed_where_it_shows():
    assert setup_of(hard.series("dry friction, 20,000 steps", 1).values, 0.05).is_detailed
    assert not setup_of(ou_series(np.full(20_000, 0.02))[1], 0.02).is_detailed


@pytest.mark.long
def test_a_random_walk_is_given_no_well():
    walk = np.cumsum(np.random.default_rng(3).normal(size=2000))
    fit = jdiff.fit(jdiff.Observations(walk))
    bands = fit.curves(walk.min() + np.ptp(walk) * np.linspace(-1, 2, 31))
    assert (bands["drift_low"] < 0).all() and (bands["drift_high"] > 0).all()
    assert fit.diagnostics.converged and fit.equilibria().empty and not kinds(fit)
    assert (fit.forecast([2000.0]) - walk[-1]).std() > 0.9 * 2000**0.5
    with pytest.raises(jdiff.ModelError, match="no stationary density"):
        fit.stationary_density()


def test_a_search_that_cannot_start_names_a_cause_in_the_data(monkeypatch):
    def refuse(*_):
        raise laplace.NotFinite("not finite")

    monkeypatch.setattr(laplace, "_first_value", refuse)
    with pytest.raises(jdiff.DataError, match="--missing"):
        jdiff.fit(jdiff.Observations(CLEAN[:200]))


@pytest.mark.slow
def test_a_time_limit_leaves_results_and_a_checkpoint(tmp_path, capsys):
    pd.DataFrame({"time": TIMES, "value": CLEAN}).to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "--out", str(tmp_path)]
    assert main([*command, "--time-limit", "0.001"]) == 3
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["timed_out"] and not summary["converged"] and "--time-limit" in capsys.readouterr().err
    assert main(command) == 0 and not (tmp_path / "checkpoint.npz").exists()


@pytest.mark.long
@pytest.mark.parametrize("name", hard.CASES)
def test_hard_series(name):
    target = hard.CASES[name]
    fit = jdiff.fit(hard.series(name, 1), jdiff.SplineDiffusion())
    with np.errstate(divide="ignore"):
        _, error, coverage, _, converged = score(target.case, fit)
    assert converged and error < 0.07 and coverage > 0.8
