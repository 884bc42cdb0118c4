"""`terms="auto"`: the sketches against exact answers, the search on known series, and the whole way to a report."""

import json
import shlex
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import freqz

import jdiff
from benchmarks import latent_series
from benchmarks.selection import FLAGS
from jdiff import terms
from jdiff.cli import arguments, models
from jdiff.cli.main import main
from jdiff.inference.selection import features, search
from jdiff.inference.selection.arma import Autocorrelation
from jdiff.inference.selection.features import Feature
from jdiff.results import selection
from jdiff.runtime import watch
from tests.vector_oracles import step, with_memory

AUTO = jdiff.SplineDiffusion(terms="auto")
QUICK = {"method": "laplace", "chains": 1, "draws": 50}
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


def no_look(data, model):
    """The search then goes by the standardised steps, and nothing is compiled."""
    raise jdiff.ModelError("No fit.")


def choice_for(data, model=AUTO, method=""):
    return search.choose(data, model, method, no_look)


def series(*kinds, count=2000):
    return latent_series.case(kinds, 0, count).data


@pytest.mark.parametrize(("turn", "noise"), [(0.0, 0.0), (0.6, 0.0), (0.6, 0.8)])
def test_an_echo_whitens_the_steps_of_a_linear_system(turn, noise):
    time, sd = 3.0, 1.5
    gain, added = (part[:3, :3] for part in step(*with_memory(0.0, 1.0, time, sd, turn * time), 1.0))
    frequencies = np.linspace(0.05, np.pi, 30)
    turns = np.exp(1j * frequencies)
    responses = [np.linalg.inv(z * np.eye(3) - gain)[0] for z in turns]
    spectrum = (
        np.array([(row @ added @ row.conj()).real + noise**2 for row in responses]) * abs(1 - turns) ** 2
    )
    whitened = (
        spectrum * abs(freqz(*Autocorrelation(time, sd, turn, noise).filter(False, 1.0), frequencies)[1]) ** 2
    )
    assert np.ptp(spectrum) > spectrum.mean() and np.ptp(whitened) < 0.03 * whitened.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kinds", [(), *((kind,) for kind in FLAGS), ("season", "noise"), ("factor", "jumps")], ids=str
)
def test_the_search_finds_what_a_series_has(kinds):
    found = set(choice_for(series(*kinds)).candidates[0].options.split()) & set(FLAGS.values())
    assert found == {FLAGS[kind] for kind in kinds}


def test_a_season_is_found_with_its_period_and_a_users_own_terms_are_kept():
    model = jdiff.SplineDiffusion(terms=[terms.Jumps(), "auto"], noise="estimate")
    chosen = choice_for(series("season"), model).candidates[0].model
    assert chosen == replace(model, terms=[terms.Jumps(), terms.Seasonal(5.0)])
    walled = jdiff.SplineDiffusion(terms="auto", support=(-9, 9))
    assert choice_for(series("season"), walled).candidates[0].model == replace(
        walled, terms=[terms.Seasonal(5.0)]
    )


def test_noise_is_found_in_uneven_rows_but_not_in_weekends():
    rng = np.random.default_rng(0)
    dt = rng.exponential(size=500)
    noisy = np.cumsum(np.sqrt(dt) * rng.normal(size=500)) + 0.3 * rng.normal(size=500)
    assert choice_for(jdiff.Observations(noisy, np.cumsum(dt))).candidates[0].options == "--noise estimate"
    days = pd.bdate_range("2020-01-01", periods=1000)
    assert choice_for(jdiff.Observations(np.cumsum(rng.normal(size=1000)), days)).candidates[0].options == ""


def test_a_covariate_and_groups_are_taken_only_if_they_matter():
    rng = np.random.default_rng(0)
    wind, idle = np.cumsum(rng.normal(size=(2, 1200)), 1) / 10
    groups = np.arange(1200) // 300
    values = np.zeros(1200)
    for i in range(1, 1200):
        values[i] = 0.7 * values[i - 1] + np.sin(wind[i]) + (1 + groups[i] % 2) * rng.normal()
    data = jdiff.Observations(
        values, np.arange(1200) % 300, groups=groups, covariates={"wind": wind, "idle": idle}
    )
    assert choice_for(data).candidates[0].options == "--covariate wind --by-group --by-group-on volatility"


def test_jumps_in_proportion_to_the_values_call_for_a_log_scale():
    data = series("jumps")
    best = choice_for(jdiff.Observations(np.exp(data.values), data.times)).candidates[0]
    assert best.options == "--log --jumps"
    np.testing.assert_allclose(best.data.values, data.values, atol=1e-12)
    # A user's equation is in the user's units.
    own = choice_for(jdiff.Observations(np.exp(data.values)), jdiff.catalog.cir(terms="auto")).candidates[0]
    assert "--log" not in own.options


def test_the_choice_keeps_the_method():
    assert choice_for(series("factor")).candidates[0].method == "marginal"
    assert choice_for(series("factor"), method="marginal").candidates[0].method == "marginal"
    assert "--memory" in choice_for(series("memory"), method="variational").candidates[0].options


def test_what_would_take_too_long_is_named_and_passed_over(monkeypatch):
    monkeypatch.setattr(search, "_MOST_WORK", 6000)
    choice = choice_for(series("factor", "jumps"))
    assert choice.candidates[0].options == "--stochastic-volatility"
    assert "--jumps --stochastic-volatility would describe" in choice.notes[0]


def test_a_search_without_time_or_data_says_so():
    with watch.watching(1e-9, str, print):
        assert choice_for(series("jumps")).notes == (selection.CUT_SHORT,)
    assert choice_for(series("jumps", count=30)).notes == (selection.TOO_SHORT,)
    twins = jdiff.Observations(series(count=99).values, np.append(np.arange(99), 98 + 1e-12))
    assert "row 99 differs" in choice_for(twins).notes[0]


def test_the_flags_of_a_choice_make_its_model():
    chosen = {
        features.JUMPS,
        features.ROUNDING,
        Feature("season", "drift", "1year"),
        Feature("season", "volatility", 3.5),
        Feature("covariate", "volatility", "wind 'speed'"),
        Feature("averaging", "", 0.25),
        Feature("noise", "", "known"),
    }
    parsed = arguments.parser().parse_args(["fit", "a.csv", *shlex.split(features.flags(chosen))])
    assert set(models.terms_of(parsed)) == set(features.terms_of(chosen)) and parsed.noise == "known"


def test_the_repeating_command_keeps_the_users_flags():
    kept = "--value 'x y' --value z --start=-5 --no-dayfirst --support -1.0 inf --rounding --seed 3"
    parse = arguments.parser().parse_args
    command = arguments.repeated(
        parse(["fit", "a.csv", "--auto", "--out", "x", *shlex.split(kept)]), "my file.csv"
    )
    assert parse(shlex.split(command)[1:]) == parse(["fit", "my file.csv", *shlex.split(kept)])


def test_auto_is_refused_where_no_choice_can_be_made(tmp_path, capsys):
    data = series(count=50)
    ou = jdiff.catalog.ornstein_uhlenbeck(terms="auto")
    for call in (
        lambda: AUTO.log_density(data),
        lambda: jdiff.sampling_algorithm(AUTO, data),
        lambda: jdiff.simulate(ou, {"rate": 1, "mean": 0, "sigma": 1}, 0.0, [0, 1]),
    ):
        with pytest.raises(jdiff.ModelError, match=r"use fit\.model"):
            call()
    with pytest.raises(jdiff.ModelError, match="Leave out the method"):
        jdiff.fit(data, AUTO, method="exact")
    with pytest.raises(jdiff.ModelError, match="or 'auto'"):
        jdiff.SplineDiffusion(terms="automatic")
    with pytest.raises(jdiff.ModelError, match="has no method 'moments'"):
        jdiff.fit(data, method="moments")
    assert main(["fit", str(tmp_path / "a.csv"), "--auto", "--model", "periodic"]) == 2
    assert "--auto does not apply" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "limit"), [("", None), ("--auto", 600), ("--auto --time-limit 2h", "2h")])
def test_only_the_search_has_a_time_limit_unasked(flags, limit):
    parsed = arguments.parser().parse_args(["fit", "a.csv", *flags.split()])
    assert arguments.fit_options(parsed).get("time_limit") == limit


@pytest.mark.slow
def test_the_command_shows_saves_and_repeats_its_choice(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = series("season")
    pd.DataFrame({"time": data.times, "x": data.values}).to_csv("a <b>.csv", index=False)
    flags = "--model ornstein_uhlenbeck --method laplace --chains 1 --draws 50"
    assert main(["fit", "a <b>.csv", *flags.split(), "--auto", "--out", "auto"]) == 0
    fit = jdiff.load("auto")
    command = f"jdiff fit 'a <b>.csv' {flags} --seasonal 5"
    assert fit.model.terms == (terms.Seasonal(5.0),) and fit.selection.attrs["command"] == command
    assert fit.selection["options"][fit.selection["chosen"]].tolist() == ["--seasonal 5"]
    assert command in capsys.readouterr().out
    assert "a &lt;b&gt;.csv&#39; --model" in (tmp_path / "auto/report.html").read_text(encoding="utf-8")
    summary = json.loads((tmp_path / "auto/summary.json").read_text())
    assert len(summary["selection"]["candidates"]) == len(fit.selection) > 5

    assert main([*shlex.split(command)[1:], "--out", "again"]) == 0
    again = jdiff.load("again")
    assert again.selection is None and again.posterior.equals(fit.posterior)

    model = jdiff.catalog.ornstein_uhlenbeck(terms="auto")
    with ThreadPoolExecutor(1) as pool:
        fits = jdiff.fit_many({"season": data, "plain": series()}, model, executor=pool, **QUICK)
    assert [one.model.terms for one in fits.values()] == [fit.model.terms, ()]
    pd.testing.assert_frame_equal(fits["season"].selection, fit.selection, rtol=1e-3)
    plain = jdiff.fit(data, replace(model, terms=()), **QUICK)
    assert "(--auto)" in plain.diagnostics.misfits[-1]


@pytest.mark.slow
@pytest.mark.long
def test_a_vector_gains_a_season_and_a_floor_is_kept():
    pair = np.column_stack([series("season").values, latent_series.case((), 1, 2000).data.values])
    fit = jdiff.fit(jdiff.Observations(pair, dt=0.1), jdiff.VectorDiffusion(terms="auto"), **QUICK)
    assert fit.model.terms == (terms.Seasonal(5.0),)
    reflected = abs(
        jdiff.simulate(
            jdiff.catalog.ornstein_uhlenbeck(), {"rate": 1, "mean": 0, "sigma": 1}, 1.0, np.arange(2000) / 10
        )[0]
    )
    fit = jdiff.fit(jdiff.Observations(reflected, dt=0.1), AUTO, **QUICK)
    assert fit.model.terms == () and fit.model.support == pytest.approx((0, np.inf), abs=0.01)
