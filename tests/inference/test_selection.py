"""The choice of terms: the evidence against an exact one, the search on known series, and its report."""

import json
import shlex
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal
from scipy.signal import lfilter
from scipy.special import logsumexp

import jdiff
from benchmarks import latent_series
from benchmarks.selection import FLAGS, PAIRS
from jdiff import terms
from jdiff.cli import arguments, models
from jdiff.cli.main import main
from jdiff.inference import fitting
from jdiff.inference.filtered import mode_search, reference
from jdiff.inference.selection import features, screening, search, signs
from jdiff.inference.selection.features import Feature
from jdiff.inference.selection.trial import Trial
from jdiff.results import selection
from jdiff.runtime import watch
from jdiff.runtime.precision import float64
from jdiff.terms import lists

AUTO = jdiff.SplineDiffusion(terms="auto")
QUICK = {"method": "laplace", "chains": 1, "draws": 50}
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


def choice_for(data, model=AUTO):
    with float64():
        return search.choose(data, model, lambda given: jdiff.fit(data, given, **QUICK).residuals().values)


def promised(data):
    """The flags of each feature that the residuals of a regression point to, the most promising first."""
    (column,) = signs.Column.each(data, screening.residuals(data))
    gains = signs.gains([column], frozenset(), signs.standing_effects(data) + signs.spectral_seasons(column))
    return [features.flags([one]) for one in sorted(gains, key=gains.get, reverse=True) if gains[one] > 2.5]


def series(*kinds, count=2000):
    return latent_series.case(kinds, 0, count).data


@pytest.mark.parametrize("kind", sorted(FLAGS.keys() - {"rounding"}))
def test_residuals_point_to_what_a_series_has(kind):
    assert FLAGS[kind] in [flags.split()[0] for flags in promised(series(kind))[:2]]


def test_residuals_of_a_plain_diffusion_point_to_nothing():
    assert sum(bool(promised(latent_series.case((), seed, 1000).data)) for seed in range(10)) <= 1


def test_a_rhythm_keeps_its_own_period_and_three_years_show_their_season():
    rng = np.random.default_rng(0)
    hours = 2.0 * np.arange(1400)
    rhythm = lfilter([1], [1, -0.7], np.sin(2 * np.pi * hours / 24.2) + rng.normal(size=1400))
    dates = pd.date_range("2022-01-01", periods=1400, freq="2h")
    assert promised(jdiff.Observations(rhythm, dates, time_unit="hour"))[0] == "--seasonal 24.2"
    days = np.arange(1096)
    weather = 10 * np.sin(2 * np.pi * days / 365.25) + lfilter([2], [1, -0.7], rng.normal(size=1096))
    assert (
        promised(jdiff.Observations(weather, pd.date_range("2020-01-01", periods=1096)))[0]
        == "--seasonal 1year"
    )
    flag, period = promised(jdiff.Observations(weather))[0].split()
    assert flag == "--seasonal" and float(period) == pytest.approx(365, rel=0.03)


@pytest.mark.slow
def test_the_evidence_for_noise_is_that_of_a_grid():
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(size=400)) + 0.6 * rng.normal(size=400)
    plain = jdiff.ParametricDiffusion(
        lambda v, p: 0.0, lambda v, p: p["sigma"], {"sigma": LogNormal(0.0, 1.0)}
    )
    with float64():
        without, noisy = (
            Trial.of(replace(plain, noise=own), jdiff.Observations(values)) for own in (None, "estimate")
        )
    law = noisy.target.priors.laws["noise_sd"]
    z = np.linspace(-3, 3, 301)

    def evidence(sigma, noise, log_prior):
        mean, variance, total = values[0], noise**2, log_prior
        for value in values[1:]:
            spread = variance + sigma**2 + noise**2
            total = total - ((value - mean) ** 2 / spread + np.log(spread)) / 2
            mean, variance = value + noise**2 / spread * (mean - value), noise**2 * (1 - noise**2 / spread)
        return logsumexp(total)

    mass = -(z**2) / 2 - logsumexp(-(z**2) / 2)
    noises = np.exp(float(law.loc) + float(law.scale) * z)[:, None]
    exact = evidence(np.exp(z), noises, mass + mass[:, None]) - evidence(np.exp(z), 0.0, mass)
    assert exact > 5 and noisy.evidence - without.evidence == pytest.approx(exact, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kinds",
    [
        (),
        ("averaging",),
        *(pytest.param((kind,), marks=pytest.mark.long) for kind in FLAGS if kind != "averaging"),
        *(pytest.param(pair, marks=pytest.mark.long) for pair in PAIRS),
    ],
    ids=str,
)
def test_the_search_finds_what_a_series_has(kinds):
    found = set(choice_for(series(*kinds)).candidates[0].options.split()) & set(FLAGS.values())
    assert found == {FLAGS[kind] for kind in kinds}


@pytest.mark.long
def test_by_default_monthly_means_give_the_true_volatility():
    path = jdiff.simulate(
        jdiff.catalog.ornstein_uhlenbeck(), {"rate": 0.5, "mean": 0, "sigma": 1}, 0.0, np.arange(36_000) / 30
    )
    means = path.reshape(-1, 30).mean(1)
    means[np.random.default_rng(0).random(1200) < 0.05] = np.nan
    fit = jdiff.fit(jdiff.Observations(means))
    draws = fit.volatility([0.0])
    assert fit.diagnostics.converged and abs(draws.mean() - 1) < 3 * draws.std() < 0.15


@pytest.mark.long
def test_by_default_a_positive_series_keeps_its_units():
    data = series("jumps")
    values = 50 * np.exp(data.values)
    fit = jdiff.fit(jdiff.Observations(values, data.times), **QUICK)
    assert fit.model.terms and np.array_equal(fit.data.values, values)
    assert fit.forecast([0.01]).median().item() == pytest.approx(values[-1], rel=0.1)


@pytest.mark.long
def test_a_season_is_found_with_its_period_and_a_users_own_terms_are_kept():
    model = jdiff.SplineDiffusion(terms=[terms.Jumps(), "auto"], noise="estimate")
    chosen = choice_for(series("season"), model).candidates[0].model
    assert chosen == replace(model, terms=[terms.Jumps(), terms.Seasonal(5.0)])
    walled = jdiff.SplineDiffusion(terms="auto", support=(-9, 9))
    assert choice_for(series("season"), walled).candidates[0].model == replace(
        walled, terms=[terms.Seasonal(5.0)]
    )


def test_uneven_rows_point_to_noise_but_weekends_do_not():
    rng = np.random.default_rng(0)
    dt = rng.exponential(size=500)
    noisy = np.cumsum(np.sqrt(dt) * rng.normal(size=500)) + 0.3 * rng.normal(size=500)
    assert promised(jdiff.Observations(noisy, np.cumsum(dt)))[0] == "--noise estimate"
    days = pd.bdate_range("2020-01-01", periods=1000)
    assert not promised(jdiff.Observations(np.cumsum(rng.normal(size=1000)), days))


@pytest.mark.long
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


@pytest.mark.long
def test_a_season_is_found_behind_a_memory_that_imitates_it():
    """On this series the hyperparameters swing to and fro, unless they are damped."""
    found = choice_for(latent_series.case(("memory", "season"), 2, 2000).data).candidates[0].options
    assert {"--seasonal", "--memory"} <= set(found.split())


def test_a_rough_candidate_is_passed_over_and_the_best_of_the_simpler_ones_follow():
    found = search._Search(series(count=100), jdiff.SplineDiffusion())
    jumps, factor, memory = (frozenset([one]) for one in (features.JUMPS, features.FACTOR, features.MEMORY))
    whole = jumps | factor | memory
    scores = {jumps: 10, factor: 20, memory: 5, jumps | memory: 30, jumps | factor: 90, whole: 50}
    found.trials = {one: Trial(None, None, score, score == 90) for one, score in scores.items()}
    assert found._try(list(scores), jumps) == whole
    assert found.ever_simpler(whole) == [whole, jumps | memory, jumps, frozenset()]


def test_a_model_that_cannot_be_sampled_gives_way_to_a_simpler_one(monkeypatch, tmp_path):
    data, best, simpler = series(count=100), *(jdiff.TimeVaryingVolatility(bins=bins) for bins in (4, 2))
    candidates = [search.Candidate(best, "--best"), search.Candidate(simpler, "")]
    rows = [selection.SelectionRow("--best", 0.0)]
    monkeypatch.setattr(search, "choose", lambda *_: search.Choice(candidates, rows))

    def sampler_for(model, data, *_):
        main = model.set_up(data, model.methods[0])
        return replace(main, successor=lambda _: main, pilot_draws=25, is_irregular=lambda _: True)

    monkeypatch.setattr(fitting, "sampler_for", sampler_for)
    fits = [jdiff.fit(data, chains=1, draws=25, checkpoint=tmp_path / "chains") for _ in range(2)]
    assert fits[0].model == simpler and fits[0].posterior.equals(fits[1].posterior)
    assert fits[0].selection["chosen"].tolist() == [False, True] and selection.in_words(fits[0].selection)
    assert "--best could not be fitted" in " ".join(fits[0].diagnostics.notes)


@pytest.mark.slow
def test_a_likelihood_that_is_far_too_inaccurate_is_not_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr(reference, "_excess", lambda _: 100.0)
    monkeypatch.setattr(reference, "refined", lambda *_: None)
    fit = jdiff.fit(series("jumps", count=200), jdiff.catalog.ornstein_uhlenbeck(terms=[terms.Jumps()]))
    said = " ".join(fit.diagnostics.warnings)
    assert not fit.diagnostics.converged and "could not be computed accurately" in said and "Laplace" in said


def test_a_filter_that_loses_the_state_is_not_blamed_on_the_data(monkeypatch):
    def lose(*_):
        raise reference.LostState(reference.LOSES_STATE)

    monkeypatch.setattr(mode_search, "found", lose)
    with pytest.raises(jdiff.ModelError, match="loses track"):
        jdiff.fit(series(count=100), jdiff.SplineDiffusion(terms=[terms.Jumps()]))


def test_a_search_without_time_or_data_says_so():
    with watch.watching(1e-9, str, print):
        assert choice_for(series("factor")).notes == (selection.CUT_SHORT,)
    assert choice_for(series("jumps", count=30)).notes == (selection.TOO_SHORT,)


def test_the_flags_of_a_choice_make_its_model():
    chosen = {
        features.JUMPS,
        features.ROUNDING,
        Feature("season", "drift", "1year"),
        Feature("season", "volatility", 3.5),
        Feature("covariate", "volatility", "wind 'speed'"),
        features.AVERAGING,
        features.NOISE,
        Feature("support", "", (-0.5, np.inf)),
    }
    parsed = arguments.parser().parse_args(["fit", "a.csv", *shlex.split(features.flags(chosen))])
    assert set(models.terms_of(parsed)) == set(features.terms_of(chosen))
    assert (parsed.noise, parsed.support) == ("estimate", [-0.5, np.inf])


def test_the_repeating_command_keeps_the_users_flags():
    kept = "--value 'x y' --value z --start=-5 --no-dayfirst --support -1.0 inf --rounding --seed 3"
    parse = arguments.parser().parse_args
    command = arguments.repeated(
        parse(["fit", "a.csv", "--auto", "--out", "x", *shlex.split(kept)]), "my file.csv", "vector"
    )
    assert parse(shlex.split(command)[1:]) == parse(
        ["fit", "my file.csv", "--model", "vector", *shlex.split(kept)]
    )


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


@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        *((flags, 600) for flags in ("", "--log --error e", "--noise none", "--jumps --auto")),
        *((flags, None) for flags in ("--model spline", "--jumps", "--noise known", "--method exact")),
        ("--time-limit 2h", "2h"),
    ],
)
def test_the_command_searches_unless_a_model_is_named_and_only_then_has_a_time_limit(flags, limit):
    parsed = arguments.parser().parse_args(["fit", "a.csv", *flags.split()])
    assert (lists.Auto() in models.terms_of(parsed)) == (limit is not None)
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
    assert len(summary["selection"]["candidates"]) == len(fit.selection) > 1

    assert main([*shlex.split(command)[1:], "--out", "again"]) == 0
    again = jdiff.load("again")
    assert again.selection is None and again.posterior.equals(fit.posterior)

    model = jdiff.catalog.ornstein_uhlenbeck(terms="auto")
    with ThreadPoolExecutor(1) as pool:
        fits = jdiff.fit_many({"season": data, "plain": series()}, model, executor=pool, **QUICK)
    assert [one.model.terms for one in fits.values()] == [fit.model.terms, ()]
    pd.testing.assert_frame_equal(fits["season"].selection, fit.selection, rtol=1e-3)
    assert jdiff.load("auto", model).model.terms == fit.model.terms
    with pytest.warns(jdiff.JdiffWarning, match="does not describe the data.*Season"):
        plain = jdiff.fit(data, replace(model, terms=()), **QUICK)
    assert "MISFITS: Season" in repr(plain) and "Season" not in repr(fit)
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
    assert fit.model.terms == () and fit._curves.walls == pytest.approx((0, np.inf), abs=0.01)
