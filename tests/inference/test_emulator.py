"""The emulator of the filter's likelihood, and the posterior that its weighted draws give."""

import numpy as np
import pytest
from numpyro.distributions import LogNormal

import jdiff
from jdiff.inference.filtered import training
from jdiff.inference.filtered.emulator import Emulator, Examples

SIZE, COUNT = 12, 6
DESIGN = np.random.default_rng(0).normal(size=(20, SIZE)) / 3


def variances(places):
    """The log-likelihood of log variances that six readings each have shown, which is far from a quadratic."""
    logs = places @ DESIGN.T
    gradients = -COUNT / 2 * (1 - np.exp(-logs)) @ DESIGN
    return Examples(places, -COUNT / 2 * (logs + np.exp(-logs)).sum(1), gradients)


@pytest.fixture(scope="module")
def emulator():
    information = COUNT / 2 * DESIGN.T @ DESIGN
    places = np.random.default_rng(1).multivariate_normal(np.zeros(SIZE), np.linalg.inv(information), 900)
    examples = variances(places[:600])
    examples.values[0], examples.gradients[1] = -np.inf, 1e200
    return Emulator.fitted(examples, information), variances(places[600:]), information


def test_it_predicts_new_values_far_better_than_the_quadratic_at_the_mode(emulator):
    found, new, information = emulator
    quadratic = -np.sum(new.coefficients @ information * new.coefficients, 1) / 2
    assert np.std(new.values - found(new.coefficients)) < 0.15 * np.std(new.values - quadratic)


def test_it_falls_away_beyond_its_examples_and_has_the_gradient_that_it_states(emulator):
    found, new, _ = emulator
    assert found(30 * new.coefficients).max() < new.values.min() - 100
    for place in (new.coefficients[0], 6 * new.coefficients[1]):
        steps = 1e-6 * np.eye(SIZE)
        np.testing.assert_allclose(
            found.gradient(place), (found(place + steps) - found(place - steps)) / 2e-6, 1e-4
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
def test_the_weights_make_up_for_an_emulator_that_is_wrong(monkeypatch):
    """Brownian motion under noise, against a grid. The emulator is taught a slope of half a standard deviation."""
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(size=300)) + 0.5 * rng.normal(size=300)
    model = jdiff.ParametricDiffusion(
        lambda v, p: 0.0, lambda v, p: p["sigma"], {"sigma": LogNormal(0.0, 1.0)}
    )
    logs = np.linspace(-0.6, 0.6, 601)
    mean, variance, total = values[0], 0.25, -(logs**2) / 2
    for value in values[1:]:
        spread = variance + np.exp(2 * logs) + 0.25
        total -= ((value - mean) ** 2 / spread + np.log(spread)) / 2
        mean, variance = value + 0.25 / spread * (mean - value), 0.25 * (1 - 0.25 / spread)
    weights = np.exp(total - total.max())
    centre = np.average(logs, weights=weights)
    sd = np.average((logs - centre) ** 2, weights=weights) ** 0.5

    fitted = Emulator.fitted

    def tilted(examples, information):
        slope = 0.45 * np.sqrt(information[0])
        wrong = Examples(examples[0], examples.values + examples[0] @ slope, examples.gradients + slope)
        return fitted(wrong, information)

    monkeypatch.setattr(training.Emulator, "fitted", tilted)
    fit = jdiff.fit(jdiff.Observations(values, errors=0.5), model, draws=500)
    draws = np.log(fit.posterior["sigma"].values)
    assert "Importance weights" in " ".join(fit.diagnostics.notes)
    assert abs(draws.mean() - centre) < 4 * sd / np.sqrt(fit.diagnostics.min_ess) < 0.2 * sd
    assert draws.std() == pytest.approx(sd, rel=0.12)
