"""The density of each noisy reading given the earlier ones, which is what lets noisy fits be compared."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jdiff
from jdiff.posterior.draws import labelled
from jdiff.results.prediction.predictors import predictor_for
from tests.latent_oracles import fit_at
from tests.oracles import FineGrid, ou_series


def terms(model, data, draw, constants=None):
    posterior = labelled(
        {name: np.asarray(value)[None, None] for name, value in draw.items()},
        {"theta": ("bin",)},
    )
    return predictor_for(model, data, posterior, constants or xr.Dataset()).log_likelihood()[0, 0]


def by_conditioning(data, covariance, errors):
    """From the joint normal law of all readings, whose first state is all but flat. Repeats make one term."""
    total = covariance * (data.groups[:, None] == data.groups) + np.diag(errors**2)
    root = np.linalg.cholesky(total)
    each = stats.norm.logpdf(np.linalg.solve(root, data.values)) - np.log(np.diag(root))
    first = np.flatnonzero(np.append(True, np.diff(data.times) != 0))
    return np.add.reduceat(each, first)[data.times[first] > 0]


@pytest.mark.parametrize("size", [0.01, 0.3, 2.0])
def test_linear_models_match_the_joint_normal_law(size):
    rng = np.random.default_rng(0)
    steps = rng.choice([0.0, 0.002, 0.2, 1.5], 39, p=[0.1, 0.2, 0.5, 0.2])
    steps[0] = 0.2
    times = np.cumsum([0, *steps])
    first, second = (ou_series(steps + 1e-15, seed)[1] for seed in (0, 1))
    states, errors = np.append(first, second), size * rng.uniform(0.5, 1.5, 80)
    data = jdiff.Observations(
        states + errors * rng.normal(size=80), np.tile(times, 2), errors=errors, groups=np.repeat([0, 1], 40)
    )
    t, earlier = data.times, np.minimum.outer(data.times, data.times)

    theta = terms(
        jdiff.TimeVaryingVolatility(1, noise="known"),
        data,
        {"theta": [0.7]},
        xr.Dataset({"edges": ("edge", [0, t.max()])}),
    )
    np.testing.assert_allclose(theta, by_conditioning(data, 1e6 + 0.7 * earlier, errors), atol=1e-4)

    model = jdiff.catalog.ornstein_uhlenbeck(noise="known")
    found = fit_at(model, data, {"rate": 1.0, "mean": 0.0, "sigma": 1.0}).log_likelihood(1)[0, 0]
    covariance = np.exp(-np.add.outer(t, t)) * (1e6 + np.expm1(2 * earlier) / 2)
    np.testing.assert_allclose(found, by_conditioning(data, covariance, errors), atol=1e-4)


def test_a_double_well_matches_a_filter_on_a_fine_grid():
    p = {"rate": 2.0, "width": 1.0, "sigma": 1.0}
    path = jdiff.simulate(jdiff.catalog.double_well(), p, 1.0, 0.5 * np.arange(100))[0]
    data = jdiff.Observations(path + 0.4 * np.random.default_rng(0).normal(size=100), dt=0.5)
    nodes, width = np.linspace(-2.4, 2.4, 300, retstep=True)
    moves = (
        width
        * FineGrid(lambda v: v**2 - v**4 / 2, 1.0, -2.6, 2.6).density(
            nodes[:, None, None], nodes[:, None], 0.5
        )[..., 0]
    )
    law, true = np.ones(300), []
    for value in data.values:
        law = law * stats.norm(nodes, 0.4).pdf(value)
        true.append(np.log(law.sum()))
        law = law / law.sum() @ moves
    model = jdiff.catalog.double_well(noise="estimate")
    found = fit_at(model, data, p | {"noise_sd": 0.4}, cells=64, low=-2.4, high=2.4).log_likelihood(1)[0, 0]
    np.testing.assert_allclose(found, true[1:], atol=0.03)


@pytest.mark.long
def test_compare_prefers_the_noisy_model_of_noisy_data():
    times, states = ou_series(np.full(600, 0.1))
    data = jdiff.Observations(states + 0.4 * np.random.default_rng(1).normal(size=601), times)
    models = {
        "noisy": jdiff.catalog.ornstein_uhlenbeck(noise="estimate"),
        "plain": jdiff.catalog.ornstein_uhlenbeck(),
        "no drift": jdiff.TimeVaryingVolatility(noise="estimate"),
    }
    with pytest.warns(jdiff.JdiffWarning):
        table = jdiff.compare({name: jdiff.fit(data, model) for name, model in models.items()})
    assert table.index[0] == "noisy" and table["difference"]["plain"] < -2 * table["difference_se"]["plain"]
    assert 2 < table["parameters"]["noisy"] < 7
