"""`Fit.score`, for every kind of fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.special import logsumexp

import jdiff
from jdiff.data.alignment import aligned
from tests.examples import NAME
from tests.oracles import rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = [
    "2/spline",
    "2/parametric",
    "2/periodic",
    "2/reflected",
    "2/volatility",
    "2/noisy-volatility",
    "4/merton",
]
KINDS = [
    *QUICK,
    *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("2/noisy-parametric", "3/terms", "4/rough")),
]


def load(kind):
    return jdiff.load(FIXTURES / f"format-{kind}.nc")


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    return load(request.param)


def with_values(data, rows, values):
    changed = data.values.copy()
    changed[rows] = values
    return data._with(values=changed)


@pytest.mark.slow
def test_the_density_of_the_next_value_has_the_integral_one(fit):
    head = fit.data._select(slice(5))
    step = np.median(abs(np.diff(fit.data.values)))
    nexts = head.values[-2] + step * np.sinh(np.linspace(-9, 9, 361))
    low = max(fit._curves.walls[0], fit._curves.support.low)
    if np.isfinite(low):
        nexts = np.linspace(low + 1e-3, head.values[-2] + 60 * step, 601)
    if not fit._curves.has_outliers:
        nexts = nexts[abs(nexts - head.values[-2]) < 60 * step]
    values = np.column_stack([np.tile(head.values[:-1], (len(nexts), 1)), nexts])
    if fit._curves.has_term("group"):
        # Each group stands for one trajectory, so the candidates take turns.
        scores = [fit.score(with_values(head, -1, value))[-1] for value in nexts[::2]]
        nexts = nexts[::2]
    else:
        many = head._select(
            np.tile(np.arange(5), len(nexts)), values=values.ravel(), groups=np.repeat(nexts, 5)
        )
        scores = fit.score(many).values[3::4]
    assert simpson(np.exp(scores), x=nexts) == pytest.approx(1.0, abs=0.004)


def test_a_later_value_leaves_earlier_scores_as_they_were(fit):
    scores = fit.score(fit.data).values
    changed = fit.score(with_values(fit.data, 50, 30.0)).values
    np.testing.assert_allclose(changed[:49], scores[:49], atol=1e-9)
    assert changed[49] < scores[49] - 3


def test_scores_of_the_fitted_series_are_its_mean_likelihood(fit):
    terms = np.concatenate(fit.log_likelihood().values)
    errors = fit.score(fit.data).values - (logsumexp(terms, 0) - np.log(len(terms)))
    # Steps that the fit set aside have only a rough likelihood.
    assert rms(np.delete(errors, list(fit._curves.set_aside))) < 0.02


def test_the_volatility_is_followed_beyond_its_bins():
    fit = load("2/volatility")
    steps = np.diff(fit.data.values).std() * 3 * np.random.default_rng(0).normal(size=1200)
    later = pd.Series(np.cumsum(steps), pd.date_range("2020-10-07", periods=1200))
    # The fitted volatility itself would score about 2.9 less.
    ideal = -np.log(steps.std() * np.sqrt(2 * np.pi * np.e))
    scores = fit.score(later)
    assert scores[-300:].mean() == pytest.approx(ideal, abs=0.15)
    assert scores["date"][0] == np.datetime64("2020-10-08")


def test_both_series_share_one_clock():
    days = pd.bdate_range("2020-01-01", periods=300).delete([20, 220])
    values = np.arange(298.0)
    for calendar in (None, "business"):
        whole, fitted = (jdiff.Observations(values[:n], days[:n], calendar=calendar) for n in (298, 150))
        later = jdiff.Observations(values[150:], days[150:], calendar=calendar, time_unit="day")
        steps = whole.times * fitted.times[1] / whole.times[1]
        np.testing.assert_allclose(aligned(later, fitted, False).times, steps[150:], rtol=1e-9)
        np.testing.assert_allclose(aligned(whole, fitted, False).times, steps, rtol=1e-9)


def test_groups_are_matched_by_their_labels():
    fitted = load("3/terms").data
    new = jdiff.Observations([1.0, 2.0, 3.0, 4.0], [0, 1, 0, 1], groups=["c", "c", NAME, NAME])
    moved = aligned(new, fitted, True)
    assert moved.groups.tolist() == [0, 0, 2, 2] and moved.values.tolist() == [3, 4, 1, 2]
    with pytest.raises(jdiff.DataError, match="no group 'z'"):
        aligned(jdiff.Observations([1.0, 2.0], groups=["z", "z"]), fitted, True)


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        ("2/stick-breaking", [0.0, 1.0], "both sides"),
        ("2/spline", [1.0], "nothing to score"),
        ("2/spline", jdiff.Observations([1.0, 2.0], [3.0, 3.0]), "Repeated times"),
        ("3/terms", [0.0, 1.0], "differs by group"),
    ],
)
def test_what_cannot_be_scored_is_refused(kind, data, message):
    with pytest.raises(jdiff.JdiffError, match=message):
        load(kind).score(data)
