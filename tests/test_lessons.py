"""The quicker samplers of rough terms: a guide that learns, and the moment filter in place of the grid."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from jdiff.posterior.guided import Coordinates, GuidedHmc, GuidedProblem, Quadratic
from jdiff.posterior.lessons import Lessons

import jdiff
from benchmarks import rough_series
from jdiff import terms
from jdiff.inference.chains import Chains
from jdiff.kernels.hmc import HMCSettings
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior.approximation import WhitenedProblem
from jdiff.posterior.sampler import Review, Sampler
from jdiff.posterior.whitening import Affine

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")


@dataclass(frozen=True)
class Banana:
    """`x` is standard normal, and `y` is normal around `x^2 / 2` with an sd of a half."""

    def __call__(self, arrays, c):
        return self.prior_part(arrays, c) - 2 * (c[1] - c[0] ** 2 / 2) ** 2

    def prior_part(self, arrays, c):
        return -(c[0] ** 2) / 2

    def record(self, arrays, point):
        return {}


def test_a_mended_guide_mixes_better_and_keeps_the_posterior(x64, monkeypatch):
    monkeypatch.setattr("jdiff.posterior.lessons._MIXED", np.inf)
    true = WhitenedProblem((), Affine(np.zeros(2), np.eye(2)))
    poor = Quadratic(Coordinates.plain(np.zeros(2)), np.zeros(2), np.diag([0.0, 4.0]))
    settings = HMCSettings(0.95, 2.0, 48)
    approximation = SimpleNamespace(
        problem=true, target=SimpleNamespace(density=Banana()), value=lambda c: Banana()((), c)
    )
    lessons = Lessons(approximation, np.eye(2), 0, settings, lambda _: Review())
    start = np.zeros(2), 0.0, settings
    sampler = lessons.given_to(Sampler(GuidedHmc(Banana()), GuidedProblem(true, poor), lambda _: start, None))

    def run(count):
        chains = Chains(sampler, 4, 75, 0)
        chains.run(75 + count)
        return chains.draws(count)

    first = draws = run(250)
    for _ in range(3):
        sampler = sampler.review(draws).retry()
        draws = run(250)
    assert draws.stats["acceptance_rate"].mean() > first.stats["acceptance_rate"].mean() + 0.1
    x, y = np.moveaxis(run(4000).values["coefficients"], -1, 0)
    for values, mean in ((x, 0.0), (x**2, 1.0), (y, 0.5), ((y - x**2 / 2) ** 2, 0.25)):
        error = values.std() / ess_and_rhat(values[..., None])[0][0] ** 0.5
        assert abs(values.mean() - mean) < 4 * error < 0.3


@pytest.mark.slow
def test_a_noisy_readings_density_sums_to_one_however_wiggly_the_volatility():
    data = rough_series.case(("noise",), 0, 200).data
    model = jdiff.SplineDiffusion(terms=[terms.Memory()], noise="estimate")
    fit = jdiff.fit(data, model, method="laplace", chains=1, draws=1)
    xi = fit.posterior["xi"]
    wiggly = fit.posterior.assign(
        xi=xi + 1.5 + 0.6 * np.sin(0.9 * np.arange(xi.shape[-1])),
        noise_sd=0 * fit.posterior["noise_sd"] + 0.4,
    )
    ends = np.linspace(-3, 3, 121)
    values = np.column_stack([np.zeros((len(ends), 8)), ends])
    trials = jdiff.Observations(
        values.ravel(), np.tile(np.arange(9) / 10, len(ends)), groups=np.repeat(ends, 9)
    )
    densities = np.exp(replace(fit, posterior=wiggly).score(trials).values[7::8])
    assert densities.sum() * 0.05 == pytest.approx(1, abs=0.04)


@pytest.mark.slow
@pytest.mark.long
def test_the_method_moments_agrees_with_the_grid_filter():
    data = rough_series.case(("factor",), 0, 1000).data
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.StochasticVolatility()])
    quick, exact = (jdiff.fit(data, model, method=method) for method in ("moments", "marginal"))
    assert quick.diagnostics.converged and quick.diagnostics.likelihood_error > 0.01
    one, other = quick.summary(), exact.summary()
    errors = other["sd"] * np.hypot(one["ess"] ** -0.5, other["ess"] ** -0.5)
    assert (abs(one["mean"] - other["mean"]) < 0.2 * other["sd"] + 3 * errors).all()
