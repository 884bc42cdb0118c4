"""Terms as a user meets them: their errors, their results, the command, and what a plain fit says is missing."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy import signal, stats

import jdiff
from benchmarks import tipping, varying
from benchmarks.terms import scores
from jdiff import terms
from jdiff.cli import output
from jdiff.cli.main import main
from jdiff.posterior.draws import labelled
from jdiff.results import misfits, patterns
from tests.examples import NAME, SINCE_FORMAT_3, answers
from tests.oracles import cir_law, linear_law, ou_series
from tests.results.test_saved_fits import Page

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
FOLDER = Path(__file__).parents[1] / "fixtures/format-3"
TIMES, VALUES = ou_series(np.full(99, 0.1))
DATA = jdiff.Observations(VALUES, TIMES, covariates={"rain": VALUES**2, "flat": 0 * VALUES})
OU = jdiff.catalog.ornstein_uhlenbeck


def spline(*given, **settings):
    return jdiff.SplineDiffusion(terms=given, **settings)


@pytest.fixture(scope="module")
def saved():
    """A spline with every term, in three groups."""
    return jdiff.load(FOLDER / "terms.nc")


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: spline(terms.Covariate("snow")), {}, "no covariate 'snow'.*'rain'"),
        (lambda: spline(terms.Covariate("flat")), {}, "in every row"),
        (lambda: spline(terms.Seasonal(0.15)), {}, "shorter than two steps"),
        (lambda: spline(terms.Seasonal(12.0)), {}, "longer than the data"),
        (lambda: spline(terms.Seasonal("1 year")), {}, "no unit"),
        (lambda: spline(terms.Seasonal(-1)), {}, "positive"),
        (lambda: spline(terms.ByGroup()), {}, "at least two groups"),
        (lambda: spline(terms.Trend(on="drfit")), {}, "no parameter 'drfit'"),
        (lambda: spline(terms.Trend(on=3)), {}, "on must be"),
        (lambda: spline("trend"), {}, "terms must be a list"),
        (lambda: spline(terms.Averaging(), support=(-9, 9)), {}, "reflecting end"),
        (lambda: spline(terms.Trend()), {"method": "exact"}, "'exact' cannot fit terms.*'marginal'"),
        (lambda: OU(terms=[terms.Trend()]), {"method": "euler"}, "'euler' cannot fit terms.*'marginal'"),
        (lambda: OU(terms=[terms.Trend(on=["speed"])]), {}, "'speed'.*rate, mean, sigma"),
        (lambda: OU({"sigma": 1.0}, terms=[terms.Trend(on=["sigma"])]), {}, "is fixed"),
        (lambda: OU({"sigma": 1.0, "rate": 1, "mean": 0}), {}, "nothing to infer"),
        (lambda: OU({"sigma": "1"}), {}, "or a number"),
    ],
)
def test_bad_settings_are_named(make, options, message):
    with pytest.raises(jdiff.JdiffError, match=message):
        jdiff.fit(DATA, make(), **options)


def test_covariates_and_group_labels_follow_their_rows(tmp_path):
    (tmp_path / "a.csv").write_text(
        "t,site,x,Rain\n2,b,1.0,7\n1,a,2.0,\n1,b,3.0,5\n2,a,,4\n3,a,5.0,3\n3,a,7.0,2\n"
    )
    data = jdiff.read(tmp_path / "a.csv", group="site", covariates="rain", duplicates="last", log=True)
    np.testing.assert_equal(data.covariates["rain"], [5, 7, np.nan, 2])
    np.testing.assert_allclose(np.exp(data.values), [3, 1, 2, 7])
    assert (
        data.source.group_names == ("b", "a") and "dropped along with their 'rain'" in data.source.warnings[0]
    )
    with pytest.raises(jdiff.DataError, match="no column 'snow'"):
        jdiff.read(tmp_path / "a.csv", group="site", covariates=["snow"])
    with pytest.raises(jdiff.DataError, match="covariate 'rain'"):
        jdiff.Observations([1.0, 2.0, 3.0], covariates={"rain": [1.0, 2.0]})


@pytest.mark.parametrize(("kind", "model"), SINCE_FORMAT_3.items())
def test_format_3_opens_whole(kind, model, tmp_path):
    fit = jdiff.load(FOLDER / f"{kind}.nc", model)
    then, now = json.loads((FOLDER / "answers.json").read_text())[kind], answers(fit)
    assert now.pop("means") == pytest.approx(then.pop("means"), rel=1e-9) and now == then
    fit.save(tmp_path / "fit.nc")
    again = jdiff.load(tmp_path / "fit.nc")
    assert again.posterior.identical(fit.posterior) and again.effects().equals(fit.effects())
    assert again.model.terms == model.terms and again.data.source == fit.data.source


def test_effects_add_up_and_average_to_zero(saved):
    states, data = [-0.5, 0.5], saved.data
    plain = saved.drift(states)
    named = {"time": "2020-02-01", "rain": 0.3, "group": NAME}
    parts = sum(saved.drift(states, at={name: value}) - plain for name, value in named.items())
    np.testing.assert_allclose(saved.drift(states, at=named) - plain, parts, atol=1e-9)
    for name, column in (("time", data.times), ("rain", data.covariates["rain"]), ("group", data.groups)):
        points, counts = np.unique(column, return_counts=True)
        curves = [saved._at({name: point}).functions["drift"](np.array(states)) for point in points]
        np.testing.assert_allclose(np.average(curves, 0, counts), plain, atol=1e-8)
    for at, message in (
        ({"snow": 1}, "no effect of 'snow'"),
        ({"group": "z"}, "no group 'z'"),
        ({"rain": [1, 2]}, "one"),
    ):
        with pytest.raises(jdiff.DataError, match=message):
            saved.volatility(states, at=at)


@pytest.mark.slow
def test_a_splines_likelihood_is_that_of_its_curves(saved):
    """Against Euler's scheme on a fine grid, for the drift and the volatility that a user is shown."""
    one = replace(saved, posterior=saved.posterior.isel(chain=[0], draw=[3]))
    data, states = saved.data, np.linspace(-3, 3, 1201)
    for row in (4, 130):
        mass, centre = np.ones(1), data.values[row : row + 1]
        for share in (np.arange(60) + 0.5) / 60:
            at = {
                name: np.interp(share, [0, 1], column[row : row + 2])
                for name, column in (
                    ("time", data.times),
                    ("rain", data.covariates["rain"]),
                    ("group", data.groups),
                )
            }
            drift, volatility = (curve(centre, at=at).values[0, 0] for curve in (one.drift, one.volatility))
            h = (data.times[row + 1] - data.times[row]) / 60
            z = (states[:, None] - centre - drift * h) / (volatility * h**0.5)
            density = np.exp(-(z**2) / 2) / (volatility * np.sqrt(2 * np.pi * h)) @ mass
            mass, centre = density * (states[1] - states[0]), states
        found = one.log_likelihood()[0, 0, int(data.linked[:row].sum())]
        assert found == pytest.approx(np.log(np.interp(data.values[row + 1], states, density)), abs=0.01)


def test_a_forecast_asks_for_a_covariates_future(saved, capsys):
    with pytest.raises(jdiff.DataError, match="future of the covariate 'rain'"):
        saved.forecast(["2d"])
    dry, wet = (
        saved.forecast(["9d", "3d"], group="b", covariates={"rain": rain}) for rain in (-2.0, [2.0, 2.0])
    )
    assert (wet - dry).mean(("chain", "draw")).min() > 0.2
    command = ["forecast", str(FOLDER / "terms.nc"), "--horizons", "2d", "4d", "--group", "b"]
    assert main(command) == 2 and "--covariate rain=" in capsys.readouterr().err
    assert main([*command, "--covariate", "rain=1,2", "--start", "0.5"]) == 0


def test_a_series_keeps_following_its_trend_far_beyond_the_data(saved):
    """The rain is held far outside its range, so the state comes to rest where the drift that is shown is zero."""
    weights = 0 * saved.posterior["covariate_weights"]
    weights[:, :, 0, 0] = 60.0
    still = {name: 0 * saved.posterior[name] for name in ("trend_weights", "season_weights")}
    fit = replace(saved, posterior=saved.posterior.assign(still | {"covariate_weights": weights}))
    states = np.linspace(0, 40, 2001)
    rest = states[abs(fit.drift(states, at={"rain": 8.0, "group": "c"}).values).argmin(-1)]
    ahead = fit.forecast(["60d"], covariates={"rain": 8.0}).values[..., 0]
    assert np.median(rest) > 4 and np.median(abs(ahead - rest)) < 0.5


def test_forecasts_with_effects_stay_sound_near_an_end(saved):
    times = np.arange(50.0)
    data = jdiff.Observations(1 + 0.99 * np.sin(times), times)
    model = jdiff.ParametricDiffusion(
        lambda v, p, t: p["mean"] - v, lambda v, p: 1.3 * v**0.5, {"mean": Normal()}, (0, np.inf)
    )
    posterior = labelled({"mean": np.ones((2, 500))})
    fit = replace(
        saved, data=data, model=model, posterior=posterior, constants=saved.constants[["effect_centre"]]
    )
    ahead = fit.forecast([2.0], start=1.0).values.ravel()
    assert stats.kstest(ahead, cir_law(1.0, 2.0, 1.0, 1.0, 1.3).cdf).pvalue > 1e-3 and ahead.max() < 15


@pytest.mark.slow
def test_the_outputs_show_each_effect_and_keep_labels_as_text(saved, tmp_path):
    output.write(saved, tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    titles = [value for key, value in page.attributes if key == "alt"]
    assert {"Season of 30d: drift shift", "Group: volatility factor", "Potential by trend"} <= set(titles)
    assert "Is it losing stability?" in page.text and "script" not in page.tags
    assert output.as_text("=1+1") == "'=1+1" and NAME in set(pd.read_csv(tmp_path / "effects.csv")["at"])
    output.write(jdiff.load(FOLDER.with_name("format-2") / "volatility.nc"), tmp_path)
    assert not (tmp_path / "effects.csv").exists()


def test_resilience_and_tipping_of_a_known_fold(saved):
    """dV = (1 - t / fold - V^2) dt rests at the root of 1 - t / fold, with twice that as its resilience."""
    model = jdiff.ParametricDiffusion(
        lambda v, p, t: 1 - t / p["fold"] - v**2, lambda v, p: 0.1, {"fold": Normal()}
    )
    data = jdiff.Observations(np.sqrt(1 - TIMES / 12) + 0.05 * VALUES, TIMES)
    folds = np.array([[12.0, 30.0, -5.0, 9.0]])
    constants = saved.constants[["effect_centre"]]
    fit = replace(saved, data=data, model=model, posterior=labelled({"fold": folds}), constants=constants)
    expected = 2 * np.sqrt(np.maximum(1 - np.array([0.0, 9.9]) / folds[..., None], 0))
    np.testing.assert_allclose(fit.resilience([0.0, 9.9]), expected, atol=2e-3)
    np.testing.assert_allclose(fit.tipping_time(), [[12.0, 30.0, np.inf, 9.9]], rtol=0.02)
    with pytest.raises(jdiff.ModelError, match="--trend"):
        jdiff.load(FOLDER / "noisy-terms.nc").tipping_time()


def missing(effect, groups=None, seed=0, memory=0.0):
    """The terms that are asked for, given residuals with that `effect` of a normal score, its time and its group."""
    times = 0.1 * np.arange(1200)
    data = jdiff.Observations(ou_series(np.full(1199, 0.1), seed + 100)[1], times, groups=groups)
    ends = np.flatnonzero(data.linked) + 1
    noise = signal.lfilter(
        [(1 - memory**2) ** 0.5], [1, -memory], np.random.default_rng(seed).normal(size=1200)
    )
    residuals = effect(noise, data.times, data.groups)[ends]
    return misfits._missing_terms(misfits.MisfitEvidence(residuals, ends, data, jdiff.SplineDiffusion()))


def test_misfits_name_the_flag():
    groups = np.arange(1200) // 200
    for effect, flag in (
        (lambda z, t, g: z + 0.4 * np.sin(2 * np.pi * t / 7), "(--seasonal 7)"),
        (
            lambda z, t, g: z * np.exp(0.4 * np.sin(2 * np.pi * t / 7)),
            "(--seasonal 7 --seasonal-on volatility)",
        ),
        (lambda z, t, g: z + (t - 60) / 120, "(--trend)"),
        (lambda z, t, g: z * np.exp((t - 60) / 150), "(--trend --trend-on volatility)"),
    ):
        (message,) = missing(effect)
        assert flag in message
    assert "(--by-group)" in missing(lambda z, t, g: z + 0.3 * (-1) ** g, groups)[-1]
    for seed in range(20):
        assert missing(lambda z, t, g: z, groups, seed, memory=0.6 * (seed % 2)) == []
    assert patterns.period(patterns.Scores(*np.zeros((3, 500)), None), "drift") is None


def test_a_trend_that_is_in_the_model_is_not_taken_for_noise():
    data = jdiff.Observations(ou_series(np.full(1999, 0.5))[1] + np.linspace(0, 4, 2000), dt=0.5)
    assert "look noisy" in spline().data_warnings(data)[0]
    assert not spline(terms.Trend()).data_warnings(data)


def test_the_command_takes_each_flag(tmp_path, monkeypatch, capsys):
    pd.DataFrame({"t": TIMES, "x": VALUES, "rain": TIMES % 1, "site": TIMES // 5}).to_csv(
        tmp_path / "a.csv", index=False
    )
    command = [
        "fit",
        str(tmp_path / "a.csv"),
        "--group",
        "site",
        "--covariate",
        "rain",
        "--out",
        str(tmp_path),
    ]
    flags = [
        "--seasonal",
        "2",
        "--seasonal",
        "--seasonal-on",
        "both",
        "--trend",
        "--by-group-on",
        "rate,mean",
    ]
    assert main([*command, *flags, "--model", "volatility"]) == 2
    assert "--seasonal does not apply" in capsys.readouterr().err

    def seen(data, model, **_):
        seasons = terms.Seasonal(2.0, "both"), terms.Seasonal("1 year", "both")
        assert model.terms == (
            *seasons,
            terms.Trend(),
            terms.Covariate("rain"),
            terms.ByGroup(["rate", "mean"]),
        )
        raise jdiff.DataError(f"covariates: {list(data.covariates)}")

    monkeypatch.setattr(jdiff, "fit", seen, raising=False)
    assert (
        main([*command, *flags, "--model", "ornstein_uhlenbeck"]) == 2
        and "['rain']" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_a_fixed_parameter_needs_no_terms():
    model = OU({"rate": 1.0, "sigma": 1.0, "mean": Normal(0.0, 1.0)})
    with jax.enable_x64(True):
        found = model.log_density(DATA).log_likelihood({"mean": 0.3})
    law = linear_law(VALUES[:-1], TIMES[:-1], TIMES[1:], lambda t: 0.3, lambda t: 1.0, lambda t: 1.0)
    assert found == pytest.approx(law.logpdf(VALUES[1:]).sum(), abs=0.01)


@pytest.mark.long
def test_a_spline_recovers_a_trend_and_sees_a_fold_coming():
    data, fold = tipping.series(2, True)
    fit = jdiff.fit(data, spline(terms.Trend()), chains=2, draws=200)
    fell, low, high = tipping.answers(fit)
    assert fell > 0.95 and low < fold < high and fit.diagnostics.misfits == ()
    assert fit.resilience([0.0, 400.0]).mean(("chain", "draw")).values == pytest.approx([2.0, 0.9], abs=0.35)


@pytest.mark.long
def test_a_long_series_does_not_lead_the_spline_into_the_errors_of_its_grid():
    """The volatility has a season of 20% that the model lacks, which rough curves would imitate."""
    data = varying.case("season", 0, count=20_000).data
    fit = jdiff.fit(data, spline(terms.Seasonal(varying.PERIOD)), time_limit=240)
    states = np.linspace(-1.4, 1.4, 15)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(
        fit.volatility(states).mean(("chain", "draw")), varying.noise(states), rtol=0.1
    )


@pytest.mark.long
def test_a_spline_finishes_on_long_groups():
    case = varying.case("groups", 0, count=8000)
    fit = jdiff.fit(case.data, spline(case.term), time_limit=240)
    *shares, error = scores(fit, case)
    assert fit.diagnostics.converged and min(shares) > 0.85 and error < 0.05


@pytest.mark.slow
def test_the_log_density_of_a_model_with_terms(x64):
    model = OU({"rate": LogNormal(0.0, 1.0)}, terms=[terms.Seasonal(2.0, "both"), terms.ByGroup()])
    density = model.log_density(jdiff.Observations(VALUES, TIMES, groups=np.arange(100) // 25))
    position = 0.5 * np.random.default_rng(0).normal(size=len(density.initial_position))

    def named(position):
        """The density of the variables, with the Jacobian from the position to those that are free."""

        def free(z):
            p = density.constrain(z)
            names = ("rate", "mean", "sigma", "season_weights", "group_weights", "effect_scales")
            return jax.numpy.concatenate([p[name].ravel() for name in names])

        p = density.constrain(position)
        jacobian = jax.numpy.linalg.slogdet(jax.jacfwd(free)(position))[1]
        return density.log_prior(p) + density.log_likelihood(p) + jacobian - density(
            position
        ), density.unconstrain(p)

    (first, back), (second, _) = map(jax.jit(named), (position, 0 * position))
    assert float(first) == pytest.approx(float(second), abs=1e-6) and np.allclose(back, position)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["season", "covariate", "groups"])
def test_a_spline_recovers_each_effect(kind):
    case = varying.case(kind, 0)
    *shares, error = scores(jdiff.fit(case.data, spline(case.term), chains=2, draws=250), case)
    assert min(shares) > 0.7 and error < 0.07
