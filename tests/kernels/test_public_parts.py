"""The public densities and kernels, each against an answer that owes nothing to the models."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp, softmax

import jdiff
from benchmarks import periodic_reference
from jdiff import densities, kernels
from jdiff.sde.pieces import Skeleton
from tests.oracles import FineGrid, assert_distributed, assert_matches, grid_moments, ou_law, ou_series

pytestmark = pytest.mark.usefixtures("x64")
SINE = jdiff.catalog.sine().lamperti
OU = jdiff.catalog.ornstein_uhlenbeck().lamperti.at({"rate": 1.0, "mean": 0.0, "sigma": 1.0})
WALK = jdiff.Observations(np.cumsum(np.random.default_rng(0).normal(size=13)), dt=2.0)


def run(kernel, position, steps, chains=4):
    """The positions and infos of some chains, `(chain, step, ...)`."""

    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position, info)

        return jax.lax.scan(step, kernel.init(position, key), jax.random.split(key, steps))[1]

    return jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))


def test_gibbs_refreshes_what_blackjax_caches():
    def given(other):
        return lambda p: blackjax.mala(lambda x: -((x - 0.8 * p[other]) ** 2) / (2 * 0.36), 0.3)

    draws, info = run(kernels.gibbs({"a": given("b"), "b": given("a")}), {"a": 0.0, "b": 0.0}, 5000)
    assert_matches(np.stack([draws["a"], draws["a"] ** 2, draws["a"] * draws["b"]], -1), [0, 1, 0.8])
    assert info["a"].acceptance_rate.shape == (4, 5000)


def test_reversible_jumps_visit_regressions_by_their_evidence():
    x, sizes = np.linspace(-1, 1, 12), np.array([1, 2, 4])
    design = np.vander(x, 4, increasing=True)
    y = 0.5 * x + np.random.default_rng(0).normal(size=12)

    def log_density(position):
        used = jnp.arange(4) < jnp.asarray(sizes)[position["level"] - 1]
        c = used * position["coefficients"]
        return norm.logpdf(y, design @ c).sum() + jnp.sum(norm.logpdf(c), where=used)

    def within(p):
        return blackjax.normal_random_walk(lambda c: log_density(p | {"coefficients": c}), 0.4)

    jump = kernels.reversible_jump(log_density, sizes, birth_scale=0.6)
    kernel = kernels.gibbs({"coefficients": within, ("level", "coefficients"): lambda _: jump})
    draws, _ = run(kernel, {"level": 1, "coefficients": np.zeros(4)}, 10_000)
    covariances = [np.eye(12) + design[:, :size] @ design[:, :size].T for size in sizes]
    chances = softmax([stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances])
    assert_matches(draws["level"][..., None] == [1, 2, 3], chances)
    assert np.all(draws["coefficients"][draws["level"] == 1][:, 1:] == 0)


def test_the_chains_densities_are_the_papers_model():
    data = densities.binned_data(WALK, 2)
    shapes = {"alpha": 3.0, "alpha_zeta": 5.0, "alpha_1": 2.0}

    def true(theta, zeta):
        laws = [(2.0, 2.0, theta[0]), (5.0, 5 / theta[0], zeta), (3.0, 3 / zeta, theta[1])]
        prior = sum(stats.invgamma(a, scale=b).logpdf(value) + np.log(value) for a, b, value in laws)
        return prior + stats.norm(0, np.sqrt(2 * np.repeat(theta, 6))).logpdf(np.diff(WALK.values)).sum()

    def with_zeta(theta, zeta):
        parameters = {"log_theta": np.log(theta), "log_zeta": jnp.log(zeta)[None], **shapes}
        return densities.inverse_gamma_chain_with_zeta(parameters, data)

    gaps = [
        with_zeta(theta, zeta) - true(theta, zeta) for theta, zeta in (([0.5, 2.0], 0.7), ([1.5, 0.3], 3.0))
    ]
    assert gaps[0] == pytest.approx(gaps[1])
    log_zeta, step = np.linspace(-8, 8, 400, retstep=True)
    summed = logsumexp(jax.vmap(with_zeta, (None, 0))([0.5, 2.0], np.exp(log_zeta))) + np.log(step)
    assert densities.inverse_gamma_chain({"log_theta": np.log([0.5, 2.0]), **shapes}, data) == pytest.approx(
        summed
    )


def test_the_sweep_matches_a_grid():
    data = densities.binned_data(WALK, 2)
    first, second = np.linspace(-5, 4, 300)[:, None], np.linspace(-5, 4, 300)
    log_density = (
        stats.invgamma(2.0, scale=2.0).logpdf(np.exp(first))
        + stats.f(10, 6).logpdf(np.exp(second - first))
        + second
    )
    for x, squares in zip((first, second), data.squares, strict=True):
        log_density = log_density - 3 * x - squares * np.exp(-x) / 2
    kernel = kernels.inverse_gamma_sweep(data, 3.0, 5.0, 2.0)
    draws, _ = run(kernel, {"log_theta": np.zeros(2), "log_zeta": np.zeros(1)}, 3000)
    assert_matches(draws["log_theta"], *grid_moments(log_density, first, second))


def test_the_series_posterior_is_that_of_a_regression():
    values = 3 * ou_series(np.full(60, 0.01))[1]
    data = densities.series_data(jdiff.Observations(values, dt=0.01), 3, period=2.0, volatility=3.0)
    p = {"level": 2, "scale2": 4.0, "beta": 1.0, "theta": np.array([0.3, -1.0, 0.5, 9.0, 9.0])}
    design = 0.01 * 9 / 2 * periodic_reference.fourier(values[:-1] / 2, 3)
    prior, change = np.diag(4.0 * np.arange(1.0, 4) ** -3), np.diff(values)
    evidence = stats.multivariate_normal(cov=0.09 * np.eye(60) + design @ prior @ design.T).logpdf(change)
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.09)
    mean = covariance @ design.T @ change / 0.09
    found = jax.jit(
        lambda p, data: [
            f(p, data)
            for f in (densities.series_evidence, densities.series_posterior, densities.series_moments)
        ]
    )(p, data)
    assert found[0] == pytest.approx(evidence - stats.norm(0, 0.3).logpdf(change).sum())
    assert found[1] == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(p["theta"][:3]))
    assert np.isnan(densities.series_evidence(p | {"level": 0}, data))
    np.testing.assert_allclose(found[2][0], np.pad(mean, (0, 2)))
    np.testing.assert_allclose(found[2][1], np.pad(covariance, (0, 2)), atol=1e-12)


def mean_over_reference(joint, dt, count=40_000, capacity=10):
    """The log of the mean of `exp(joint)` over Brownian bridges at Poisson times of unit rate, and its error."""
    rng = np.random.default_rng(0)
    present = np.arange(capacity)[:, None] < rng.poisson(dt, (count, 1, len(dt)))
    share = np.sort(np.where(present, rng.uniform(size=present.shape), 1.0), axis=1)
    steps = np.diff(share, axis=1, prepend=0.0, append=1.0)
    walk = np.cumsum(np.sqrt(steps * dt) * rng.normal(size=steps.shape), axis=1)
    offset = walk[:, :-1] - share * walk[:, -1:]
    each = jax.jit(jax.vmap(lambda *parts: joint(Skeleton(*parts, np.arange(len(dt)), None))))(
        present, share, offset
    )
    weights = np.exp(each - each.max())
    return float(np.log(weights.mean()) + each.max()), float(weights.std() / weights.mean() / count**0.5)


def test_the_joint_density_averages_to_the_likelihood():
    values, dt = np.array([0.5, 2.0, 1.2]), np.array([0.8, 0.5])
    data = densities.skeleton_data(jdiff.Observations(values, np.cumsum([0, *dt])), SINE)
    found, error = mean_over_reference(
        lambda s: densities.skeleton_joint({"phase": 1.0, "sigma": 0.9}, data.given(s)), dt
    )
    grid = FineGrid(lambda v: -np.cos(v - 1), 0.9, -6, 9)
    true = sum(np.log(grid.density(a, b, t)) for a, b, t in zip(values[:-1], values[1:], dt, strict=True))
    assert error < 0.01 and found == pytest.approx(true, abs=4 * error)


@pytest.mark.slow
def test_the_splines_marginal_is_a_closed_form_and_the_mean_of_their_joint():
    times, values = ou_series(np.full(300, 0.5))
    knots = {"potential_knots": np.linspace(-6, 6, 7), "lamperti_knots": np.linspace(-6, 6, 4), "anchor": 0.0}
    data = densities.spline_data(jdiff.Observations(values, times), **knots)
    basis, x = data.potential.basis, np.linspace(-6, 6, 50)
    # The parameters of an Ornstein-Uhlenbeck process with rate 0.3 and unit volatility.
    p = {"theta": np.linalg.lstsq(basis.design(x), -0.3 * x**2 / 2)[0], "xi": data.initial["xi"]}
    p["xi"] = p["xi"] - data.view(p).log_slope[0]
    true = ou_law(values[:-1], 0.5, 0.3).logpdf(values[1:])
    assert jax.jit(densities.spline_marginal)(p, data) == pytest.approx(true.sum(), abs=0.01)
    short = densities.spline_data(jdiff.Observations(values[:3], times[:3]), **knots)
    found, error = mean_over_reference(lambda s: densities.spline_joint(p, short.given(s)), short.dt)
    assert error < 0.02 and found == pytest.approx(true[:2].sum(), abs=4 * error)


def sine_bridge(time, total):
    """The density of a bridge of the sine diffusion from 0 to 2, on some nodes."""
    grid, nodes = FineGrid(lambda v: -np.cos(v), 1.0, -9, 11), np.linspace(-6, 8, 600)
    return nodes, grid.density(0.0, nodes, time) * grid.density(nodes, 2.0, total - time)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"capacity": 14}, {}], ids=["bounded", "layered"])
def test_exact_bridges_have_the_right_law(options):
    kernel = kernels.exact_bridge(
        SINE.at({"phase": 0.0, "sigma": 1.0}), [0.0, 2.0], [2.0], times=[0.7, 0, 2, 3], **options
    )
    draws, info = run(kernel, None, 1000)
    assert info.is_finished.all() and not info.has_overflowed.any()
    np.testing.assert_array_equal(draws.values[0, 0, 0, 1:], [0, 2, np.nan])
    assert_distributed(draws.values[..., 0].ravel(), *sine_bridge(0.7, 2.0))
    if options:
        # The skeleton and the reported values must lie on one path.
        skeleton = draws.skeleton
        gap = abs(2 * skeleton.share - 0.7)
        near = skeleton.present & (gap < 0.15)
        distance = (2 * skeleton.share + skeleton.offset - draws.values[..., :1])[near]
        assert np.max(abs(distance) / np.sqrt(gap[near])) < 4.5
        # Accepted points come at the rate max G - G, and max G is 5 / 8.
        rates = []
        for time in np.linspace(0.05, 1.95, 20):
            nodes, density = sine_bridge(time, 2.0)
            rates.append(np.average(5 / 8 - (np.sin(nodes) ** 2 + np.cos(nodes)) / 2, weights=density))
        assert_matches(info.points[..., None], 2 * np.mean(rates))


@pytest.mark.slow
def test_the_skeleton_update_keeps_the_bridges_law_and_reports_a_full_buffer():
    diffusion = SINE.at({"phase": 0.0, "sigma": 1.0})
    draws, info = run(kernels.skeleton_update(diffusion, [0.0, 2.0], [6.0], capacity=2, pieces=4), None, 3000)
    nodes, density = sine_bridge(3.0, 6.0)
    assert_matches(1 + draws.imputed[:, 50:, 1:2], *grid_moments(np.log(density), nodes))
    assert info.is_finished.all() and info.has_overflowed.any()
    assert np.all(info.has_overflowed == (draws.present.sum((2, 3)) < info.points))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.gibbs({}), "blocks must"),
        (lambda: (k := kernels.gibbs({"a": print})).step(jax.random.key(0), k.init({})), "no entry 'a'"),
        (lambda: kernels.reversible_jump(print, [2, 1]), "increasing"),
        (lambda: kernels.reversible_jump(print, [1]).init(None), "Give a position"),
        (lambda: kernels.exact_bridge(None, [0, 1], [1.0]), "Give times"),
        (lambda: kernels.exact_bridge(None, [0, 1], [1.0, 1.0], capacity=3), "shape"),
        (lambda: densities.inverse_gamma_chain({"alpha": 1.0}, None), "lack 'log_theta'"),
        (lambda: kernels.skeleton_update(OU, [0, 1], [1.0], capacity=3), "bounded above"),
        (lambda: densities.binned_data(WALK, 100), "fewer bins"),
        (lambda: densities.series_data(WALK, 3, basis="haar"), "basis must"),
        (
            lambda: densities.skeleton_joint(
                {"phase": 0.0, "sigma": 1.0}, densities.skeleton_data(WALK, SINE)
            ),
            "no skeleton",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jdiff.ModelError, match=message):
        make()
