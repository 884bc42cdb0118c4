"""Reflecting ends: their densities against closed forms, finding them in data, and fits that have them."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid

import jdiff
from benchmarks import hard
from benchmarks.accuracy import score
from benchmarks.series import CASES, simulate
from jdiff.cli import arguments
from jdiff.data import extremes
from jdiff.densities.spline.warp import Warp
from jdiff.likelihoods.lattice import pointwise, summed
from jdiff.likelihoods.resolution import RESOLUTIONS
from jdiff.likelihoods.steps import Transitions
from jdiff.sde import reflected
from jdiff.sde.field import Field
from tests.oracles import ou_law, ou_series, rms

FLOOR = (0.0, np.inf)


def pushed(push):
    return lambda u: Field(1 + 0 * u, push + 0 * u, push**2 / 2 + 0 * u)


def pushed_density(start, end, dt, push):
    """Brownian motion with a constant drift, reflected at zero."""
    image = stats.norm(-start - push * dt, dt**0.5)
    mirrored = np.exp(2 * push * end) * (image.pdf(end) - 2 * push * image.sf(end))
    return stats.norm(start + push * dt, dt**0.5).pdf(end) + mirrored


def pulled(u):
    return Field(1 + 0 * u, -u, (u**2 - 1) / 2)


def pulled_density(start, end, dt):
    """An OU process about zero is reflected there by taking its absolute value."""
    return ou_law(start, dt).pdf(end) + ou_law(start, dt).pdf(-end)


@pytest.mark.parametrize("step", [1e-4, 3e-3, 0.05, 1.0])
@pytest.mark.parametrize("push", [-1.5, 0.8, None])
@pytest.mark.parametrize("side", [1, -1])
def test_both_engines_give_the_reflected_density(step, push, side):
    rng, dt = np.random.default_rng(0), np.full(400, step)
    start = np.append(2.5, rng.exponential(step**0.5, 399).clip(0, 2.5))
    end = abs(start + rng.normal(0, step**0.5, 400))
    exact = np.log(pulled_density(start, end, dt) if push is None else pushed_density(start, end, dt, push))
    field = pulled if push is None else pushed(side * push)
    steps, walls = Transitions(side * start, side * end, dt), FLOOR if side > 0 else (-np.inf, 0.0)
    resolution = RESOLUTIONS[1]._replace(widest=2.0, reach=3.5)

    each = summed.each_log_density(summed.layout_for(steps, field, resolution, walls), steps, [field])[:, 0]
    pooled = summed.build(steps, field, resolution, walls)
    assert rms(each - exact) < 3e-3
    assert summed.log_likelihood(pooled, field(pooled.grid.points)) == pytest.approx(each.sum(), abs=1e-3)

    ladder, timing = pointwise.build(field, *steps.extent, dt, resolution, walls=walls)
    tables = pointwise.tabulate(ladder, field(ladder.grid.points))
    (origin, _), (target, scale) = (pointwise.index_of(ladder.grid, u) for u in steps[:2])
    places = (pointwise.locate(tables, index) for index in (origin, target))
    assert rms(pointwise.logpdf(tables, timing, *places) + np.log(scale) - exact) < 0.01


@pytest.mark.parametrize("poles", [(-0.01, np.inf), (-np.inf, 1.01), (-0.01, 1.01)])
@pytest.mark.parametrize("scale", [0.0, 0.3])
def test_a_warp_with_roots_has_its_inverse_and_derivatives(poles, scale):
    warp, v, h = Warp(0.2, scale, 0.0, 1.0, *poles).spanning(0.0, 1.0), np.linspace(0.05, 0.95, 7), 1e-4
    stretch, bend = warp.derivatives(v)
    np.testing.assert_allclose(warp.inverse(warp(v)), v)
    np.testing.assert_allclose(stretch, (warp(v + h) - warp(v - h)) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(bend * stretch**2, (warp(v + h) - 2 * warp(v) + warp(v - h)) / h**2, atol=1e-3)


def walls_of(values):
    return extremes.floor(values[:-1], values[1:]), extremes.ceiling(values[:-1], values[1:])


def test_floors_and_ceilings_are_found_and_not_invented():
    for name, truth in (("Brownian motion reflected in [0, 1]", (0, 1)), ("CIR that reaches zero", FLOOR)):
        found = np.array([walls_of(hard.series(name, seed).values) for seed in range(20)])
        assert np.isclose(found, truth, atol=0.005).all(1).sum() >= 19
    free = [np.cumsum(np.random.default_rng(seed).normal(size=2000)) for seed in range(40)]
    free += [ou_series(np.full(2000, step), seed)[1] for step in (0.1, 5.0) for seed in range(20)]
    free += [np.round(path * 2) for path in free[40:60]]
    free += list(simulate(CASES["double well, step 0.5"], 20, parts=50)[1])
    assert np.isfinite([walls_of(path) for path in free]).sum() <= 1


@pytest.fixture(scope="module")
def boxed():
    return jdiff.fit(hard.series("Brownian motion reflected in [0, 1]", 0), jdiff.SplineDiffusion())


@pytest.mark.slow
def test_a_boxed_series_is_recognised_and_recovered(boxed):
    assert "a floor at 0 and a ceiling at 1" in boxed.diagnostics.notes[0]
    assert boxed.diagnostics.converged and not boxed.diagnostics.misfits + boxed.diagnostics.warnings
    assert rms(boxed.volatility().mean(("chain", "draw")).values - 1) < 0.04


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The data reach only")
def test_what_follows_from_a_fit_stays_between_its_walls(boxed):
    ahead = boxed.forecast([0.001, 50.0]).values
    assert ahead.min() >= 0 and ahead.max() <= 1 and ahead[..., 1].std() == pytest.approx(12**-0.5, rel=0.1)
    states = np.linspace(0, 1, 201)
    density = boxed.stationary_density([-0.1, *states, 1.1]).values
    assert not density[..., [0, -1]].any()
    np.testing.assert_allclose(trapezoid(density[..., 1:-1], states), 1, atol=1e-3)
    # Reflected at zero, Brownian motion takes a mean time of b^2 - a^2 from a to b.
    for start in (0.0, 0.5):
        times = boxed.passage_time(start, 0.9).values
        assert abs(times.mean() - (0.81 - start**2)) < 3 * times.std() < 0.8
    with pytest.raises(jdiff.DataError, match="outside the model's support"):
        boxed.passage_time(0.5, 1.5)


@pytest.mark.long
def test_a_fit_with_walls_has_approximate_paths(boxed):
    with pytest.warns(jdiff.JdiffWarning, match="not exact"):
        moves = boxed.paths(boxed.data.times[:200] + 1e-6, draws=3) - boxed.data.values[:200]
    assert float(moves.std()) == pytest.approx(1e-3, rel=0.15)


@pytest.mark.slow
def test_a_reflected_bridge_follows_the_folded_law(x64):
    # With the drift -x, reflection at zero gives the absolute value of an Ornstein-Uhlenbeck process.
    nodes, ones = np.linspace(0, 6, 1024), np.ones(4000)
    field = Field(np.ones(1024), -nodes, (nodes**2 - 1) / 2)
    inner = reflected.bridges(
        jax.random.key(0), nodes, field, (True, False), 0.3 * ones, 1.5 * ones, ones, 0.4 * ones[:, None]
    )

    def step(start, end, time):
        law = stats.norm(start * np.exp(-time), np.sqrt(-np.expm1(-2 * time) / 2))
        return law.pdf(end) + law.pdf(-end)

    weights = step(0.3, nodes, 0.4) * step(nodes, 1.5, 0.6)
    for values, exact in ((inner[:, 0], nodes), (inner[:, 0] ** 2, nodes**2)):
        assert abs(values.mean() - trapezoid(exact * weights) / trapezoid(weights)) < 4 * stats.sem(values)


@pytest.mark.long
def test_a_volatility_that_vanishes_at_the_floor(tmp_path):
    name, model = "CIR that reaches zero", jdiff.SplineDiffusion(support=FLOOR)
    fit = jdiff.fit(hard.series(name, 0), model)
    _, error, *coverage, converged = score(hard.CASES[name].case, fit)
    assert converged and error < 0.07 and min(coverage) > 0.7 and not fit.diagnostics.misfits
    states = np.array([0.01, 0.3, 1.0])
    found = fit.stationary_density(states).mean(("chain", "draw"))
    np.testing.assert_allclose(found, stats.gamma(0.5, scale=2).pdf(states), rtol=0.2)
    fit.save(tmp_path / "fit.nc")
    for given in (None, model):
        again = jdiff.load(tmp_path / "fit.nc", given)
        assert again.model == model and again.forecast([1.0]).equals(fit.forecast([1.0]))


def test_a_support_that_cannot_apply_is_refused():
    data = jdiff.Observations(np.where(np.arange(50) == 7, -1.0, np.arange(50.0) % 3))
    with pytest.raises(jdiff.DataError, match="outside it at row 7"):
        jdiff.fit(data, jdiff.SplineDiffusion(support=FLOOR))
    with pytest.raises(jdiff.ModelError, match="method='marginal'"):
        jdiff.fit(data, jdiff.SplineDiffusion(support=(-2, 3)), method="exact")
    with pytest.raises(jdiff.ModelError, match="low < high"):
        jdiff.SplineDiffusion(support=(1, 0))


@pytest.mark.parametrize(
    ("flags", "support"),
    [("-inf 1e3", [-np.inf, 1e3]), ("-1e-3 inf", [-1e-3, np.inf]), ("0 1 --log", [-np.inf, 0.0])],
)
def test_the_flag_takes_any_numbers_in_the_units_of_the_file(flags, support):
    parsed = arguments.parser().parse_args(["fit", "a.csv", "--support", *flags.split()])
    assert arguments.model_options(parsed) == {"support": support}
