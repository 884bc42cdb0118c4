"""Everything that works from a saved fit, for every model, on the fits of each released format."""

import json
import re
import warnings
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jdiff
from jdiff.cli import output
from jdiff.cli.main import main
from jdiff.results import adequacy
from tests.examples import MODELS, NAME, SINCE_FORMAT_2, answers

FOLDER = Path(__file__).parents[1] / "fixtures/format-1"
pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fit(name):
    return jdiff.load(FOLDER / f"{name}.nc")


def test_format_1_opens_whole(name, fit):
    then, now = json.loads((FOLDER / "answers.json").read_text())[name], answers(fit)
    assert now.pop("means") == pytest.approx(then.pop("means"), rel=1e-9)
    assert now == then and fit.model.settings() == MODELS[name].settings()


def test_format_1_gains_the_misfits_that_it_did_not_hold(monkeypatch):
    monkeypatch.setattr(adequacy, "ALARM", 1.1)
    assert len(jdiff.load(FOLDER / "spline.nc").diagnostics.misfits) == 4


@pytest.mark.parametrize(("kind", "model"), (MODELS | SINCE_FORMAT_2).items())
def test_format_2_opens_whole(kind, model):
    folder = FOLDER.with_name("format-2")
    fit = jdiff.load(folder / f"{kind}.nc")
    then, now = json.loads((folder / "answers.json").read_text())[kind], answers(fit)
    assert now.pop("means") == pytest.approx(then.pop("means"), rel=1e-9)
    assert now == then and fit.model.settings() == model.settings()
    if kind == "reflected":
        assert "rows 100, 101" in fit.diagnostics.misfits[0] and fit.forecast([50.0]).min() >= 0
        assert abs(fit.residuals()[99]) > 1000


@pytest.mark.parametrize("kind", ["memory", "noisy-parametric", "rough"])
def test_format_6_opens_whole(kind):
    folder = FOLDER.with_name("format-6")
    fit = jdiff.load(folder / f"{kind}.nc")
    then, now = json.loads((folder / "answers.json").read_text())[kind], answers(fit)
    assert now.pop("means") == pytest.approx(then.pop("means"), rel=1e-9)
    assert now == then


def test_saving_again_changes_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = jdiff.load(tmp_path / "fit.nc")
    assert all(
        getattr(again, part).identical(getattr(fit, part))
        for part in ("posterior", "sample_stats", "constants")
    )
    assert again.diagnostics == fit.diagnostics and again.curves().equals(fit.curves())
    assert (again.data.source, again.data.clock) == (fit.data.source, fit.data.clock)


def test_residuals_replicates_and_forecasts(fit):
    scores, step = fit.residuals(), fit.data.times[1]
    assert scores.shape == (len(fit.data) - 1,) and abs(scores.mean()) < 0.4 and 0.7 < scores.std() < 1.3
    new = fit.predictive(6)
    assert new.sizes["observation"] == len(fit.data)
    if fit.model.name != "stick-breaking":
        assert new.diff("observation").std() == pytest.approx(np.diff(fit.data.values).std(), rel=0.2)
    ahead = fit.forecast([step, 10 * step])
    assert ahead.shape == (2, fit.posterior.sizes["draw"], 2) and ahead.equals(
        fit.forecast([step, 10 * step])
    )
    assert 0.1 < ahead[..., 0].std() < 1.5


def test_arviz(name, fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        found = fit.to_arviz()
        shown = [variable for variable, draws in found.posterior.items() if draws.ndim == 2][:2]
        assert len(arviz.summary(found, var_names=shown)) == len(shown) and shown[0] in arviz.rhat(found)
        pyplot.switch_backend("agg")
        arviz.plot_trace(found, var_names=shown)
        pyplot.close("all")
        assert "observation" in found.observed_data.dims and "draw" in found.sample_stats.dims
        assert hasattr(found, "log_likelihood")
        if not name.startswith("noisy"):
            loo = arviz.loo(found)
            elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
            assert elpd == pytest.approx(jdiff.compare({name: fit})["elpd"][name], abs=1.5)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_outputs_need_no_network_and_keep_names_as_text(fit, tmp_path):
    output.write(fit, tmp_path)
    page, brief = Page((tmp_path / "report.html").read_text(encoding="utf-8")), Page(fit._repr_html_())
    assert not (page.tags | brief.tags) & {"script", "link", "iframe", "object", "embed", "a"}
    assert not re.search(r"url\(|@import", page.text)
    sources = [value for key, value in page.attributes if key in ("src", "href", "srcset")]
    assert len(sources) >= 4 and all(source.startswith("data:image/png;base64,") for source in sources)
    assert NAME in page.text and NAME in brief.text
    assert page.text.index("Not converged") < page.text.index("Curves") < page.text.index("Checks")
    assert not re.search(r"script|=", (tmp_path / "curves.csv").read_text())
    assert NAME in str(json.loads((tmp_path / "summary.json").read_text()))


def test_the_commands_for_saved_fits(tmp_path, capsys):
    first, second = (str(FOLDER / f"{name}.nc") for name in ("parametric", "volatility"))
    page, table = str(tmp_path / "page.html"), str(tmp_path / "ahead.csv")
    assert main(["report", first, "--out", page]) == 0 and main(["report", first, "--out", page]) == 2
    assert main(["forecast", first, "--horizons", "0.01", "0.1", "--out", table]) == 0
    ahead = pd.read_csv(table)
    assert ahead["time"][0].startswith("2020-10-09") and (ahead["low"] < ahead["high"]).all()
    assert main(["compare", first, second]) == 0 and "difference_se" in capsys.readouterr().out
    assert main(["compare", first, str(FOLDER / "stick-breaking.nc")]) == 2
    assert "different data" in capsys.readouterr().err
