"""Reflecting ends together with noise and terms."""

import jax
import numpy as np
import pytest

import jdiff
from jdiff import terms
from jdiff.interop.latent import _Dynamics
from jdiff.likelihoods.filter.blocks import Blocks
from jdiff.likelihoods.filter.records import FilterResolution
from jdiff.likelihoods.filter.series import RowReadings, RowSteps, Series
from jdiff.posterior.curves import Curves
from jdiff.results import generator
from jdiff.sde.support import Support
from jdiff.sde.system import Extent, Structure
from jdiff.terms import lists
from tests.latent_oracles import grid_filter, step_matrices
from tests.likelihoods.test_walls import pulled_density, pushed_density
from tests.oracles import rms

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")

DT = 0.05
JUMPS = {"jump_rate": 1.0, "jump_mean": 0.0, "jump_sd": 1.0}


def filtered(values, drift, p, sides=(-1,), step=None):
    """The log-density of each reading, for unit volatility and a wall at zero."""
    count = len(values)
    ones = np.ones((1, count))
    edges = values[None, None] + (0.0 if step is None else step * np.reshape([-0.5, 0.5], (2, 1, 1)))
    blocks = Blocks.of(np.ones(count, bool), count)
    series = Series.of(
        Structure(walls=sides),
        FilterResolution(2, 0, jumps=2),
        Extent(np.zeros(1), np.ones(1), walls=np.zeros(len(sides))),
        None,
        RowSteps(np.arange(count) > 0, DT * ones[0], np.zeros((2, count))),
        RowReadings(edges, edges, ones, ones > 0, ones if "noise_sd" in p else None),
        blocks,
    )
    process = lists.process([terms.Jumps()] * ("jump_rate" in p), p)
    dynamics = _Dynamics(lambda v, t: drift(v), lambda v, t: 1.0, Support())
    return np.ravel(jax.jit(lambda own: own.log_densities(dynamics, process))(series))[blocks.slots()]


def reflected(count, p=None, seed=0):
    """An Ornstein-Uhlenbeck process about zero is reflected there by taking its absolute value."""
    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.Jumps()] * bool(p))
    own = {"rate": 1.0, "mean": 0.0, "sigma": 1.0, **(p or {})}
    return abs(jdiff.simulate(model, own, 1.0, DT * np.arange(count), seed=seed)[0])


@pytest.mark.parametrize("side", [-1, 1])
def test_exact_readings_have_the_reflected_density(x64, side):
    values = reflected(300)
    exact = np.log(pulled_density(values[:-1], values[1:], DT))
    assert rms(filtered(-side * values, lambda v: -v, {}, (side,)) - exact) < 1e-6


def test_a_drift_into_the_wall_leaves_an_error_of_its_size_over_a_step(x64):
    values = reflected(300)
    exact = np.log(pushed_density(values[:-1], values[1:], DT, -1.0))
    free = rms(filtered(values, lambda v: -1.0, {}, ()) - exact)
    assert rms(filtered(values, lambda v: -1.0, {}) - exact) < min(DT**0.5 / 3, free / 4)


@pytest.mark.parametrize("noise", [0.03, pytest.param(0.25, marks=pytest.mark.slow)])
def test_noise_rounding_and_jumps_at_a_wall_match_a_grid(x64, noise):
    p, step = JUMPS | {"noise_sd": noise}, 0.1
    values = reflected(300, JUMPS) + noise * np.random.default_rng(0).normal(size=300)
    values = step * np.round(values / step)
    grid = np.linspace(-6, 6, 600)
    exact = grid_filter(values, abs(grid), step_matrices(grid, lambda v: -v, np.ones_like, DT, p), p, step)[0]
    assert rms(filtered(values, lambda v: -v, p, step=step) - exact) < 0.04
    assert rms(filtered(values, lambda v: -v, p, (), step) - exact) > 0.1


@pytest.mark.long
@pytest.mark.parametrize("lowest", [0.0, 0.4])
def test_the_long_run_with_jumps_is_that_of_the_folded_process(lowest):
    def curves(low, **more):
        functions = {"drift": lambda v: -v[None, None], "volatility": lambda v: np.ones((1, 1, len(v)))}
        draws = {name: np.full((1, 1), value) for name, value in JUMPS.items()}
        own = {"terms": (terms.Jumps(),), "term_draws": draws}
        return Curves("state", lambda count: np.linspace(low, 3, count), functions, **own, **more)

    walled, places = curves(lowest, walls=(0.0, np.inf)), np.array([0.05, 0.5, 2.0])
    expected = 2 * generator.stationary_density(curves(-3), places)
    np.testing.assert_allclose(generator.stationary_density(walled, places), expected, rtol=0.02)

    model = jdiff.catalog.ornstein_uhlenbeck(terms=[terms.Jumps()])
    times = 0.01 * np.arange(2500)
    paths = jdiff.simulate(model, {"rate": 1.0, "mean": 0.0, "sigma": 1.0} | JUMPS, 0.5, times, paths=1000)
    # Between its readings a path goes further by about 0.58 of a step's standard deviation.
    arrivals = times[np.argmax(abs(paths) > 1.5 - 0.058, 1)]
    assert generator.passage_time(walled, 0.5, 1.5) == pytest.approx(
        arrivals.mean(), abs=4 * arrivals.std() / 1000**0.5
    )


@pytest.mark.long
@pytest.mark.parametrize("more", [{"noise": "estimate"}, {"terms": [terms.Trend()]}])
def test_a_fit_has_the_volatility_up_to_the_wall_and_stays_inside(tmp_path, more):
    values = reflected(2000) + 0.1 * ("noise" in more) * np.random.default_rng(0).normal(size=2000)
    fit = jdiff.fit(jdiff.Observations(values, dt=DT), jdiff.SplineDiffusion(support=(0, np.inf), **more))
    assert fit.diagnostics.converged
    draws = fit.volatility([0.02, 0.3, 1.0])
    assert np.all(abs(draws.mean(("chain", "draw")) - 1) < 3 * draws.std(("chain", "draw")))
    assert np.std(fit.residuals()) == pytest.approx(1, abs=0.06)
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc").forecast([0.1, 2.0], start=0.05).min() > -1e-6
