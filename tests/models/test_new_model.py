"""The model that docs/architecture.md adds gets everything that the built-in ones have."""

import json
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import jdiff
from tests.oracles import rms
from tests.project.test_docs import blocks

SOURCE = blocks("docs/architecture.md", "py")[1]


@dataclass(frozen=True)
class Ramp(jdiff.terms.Trend):
    kind: ClassVar[str] = "ramp"


def test_its_settings_keep_a_users_own_effect():
    namespace = {"__name__": __name__}
    exec(SOURCE, namespace)
    model = namespace["PolynomialDrift"](terms=(Ramp(), jdiff.terms.Jumps()))
    assert model.from_settings(json.loads(json.dumps(model.settings()))) == model


def test_it_is_short():
    assert len(SOURCE.splitlines()) < 100


@pytest.mark.slow
def test_it_is_fitted_saved_forecast_checked_and_reported(tmp_path):
    namespace = {"__name__": __name__}
    exec(SOURCE, namespace)
    model = namespace["PolynomialDrift"](degree=3)
    times = 0.5 * np.arange(1500)
    values = jdiff.simulate(
        jdiff.catalog.double_well(), {"rate": 1.0, "width": 1.0, "sigma": 0.8}, 1.0, times
    )[0]
    jdiff.fit(jdiff.Observations(values, times), model).save(tmp_path / "fit.nc")

    fit = jdiff.load(tmp_path / "fit.nc")
    assert fit.model == model and fit.diagnostics.converged and not fit.diagnostics.misfits
    states = np.linspace(-1.4, 1.4, 9)
    drift = fit.drift(states)
    assert np.all(abs(drift.mean(("chain", "draw")) - states + states**3) < 4 * drift.std(("chain", "draw")))
    assert rms(fit.residuals()) == pytest.approx(1, abs=0.05)
    assert rms(fit.forecast([50.0])) == pytest.approx(rms(values), rel=0.1)
    fit.report(tmp_path / "report.html")
    assert "PolynomialDrift" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_new_term_is_fitted_saved_scored_forecast_and_reported(tmp_path):
    namespace = {"__name__": __name__}
    exec(blocks("docs/architecture.md", "py")[0], namespace)
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[namespace["Wind"](0.5)])
    truth = {"rate": 0.4, "mean": 0.0, "sigma": 0.4}
    times = 0.2 * np.arange(600)
    same = jdiff.catalog.ornstein_uhlenbeck(terms=[jdiff.terms.Memory()])
    values = jdiff.simulate(same, truth | {"memory_time": 0.5, "memory_sd": 1.5}, 0.0, times)[0]
    data = jdiff.Observations(values, times)
    jdiff.fit(data, model).save(tmp_path / "fit.nc")

    fit = jdiff.load(tmp_path / "fit.nc")
    assert fit.model == model and fit.diagnostics.converged
    size = fit.posterior["wind_sd"]
    assert abs(size.mean() - 1.5) < 3 * size.std() < 0.6
    plain = jdiff.fit(data, jdiff.catalog.ornstein_uhlenbeck(), method="laplace")
    assert fit.score(data).mean() > plain.score(data).mean() + 0.05
    assert rms(fit.forecast([30.0])) == pytest.approx(rms(values), rel=0.25)
    fit.report(tmp_path / "report.html")
    assert "wind_sd" in (tmp_path / "report.html").read_text(encoding="utf-8")
