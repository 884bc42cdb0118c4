from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

import jdiff
from jdiff.likelihoods.lattice import euler, summed
from jdiff.likelihoods.resolution import RESOLUTIONS
from jdiff.likelihoods.steps import Transitions
from jdiff.sde.field import Field
from tests.oracles import cir_law, ou_law, ou_series, rms

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 200


def gbm_law(v0, dt, growth, _, sigma):
    return stats.lognorm(sigma * np.sqrt(dt), scale=v0 * np.exp((growth - sigma**2 / 2) * dt))


@partial(jax.jit, static_argnums=0)
def logpdf_and_gradient(kind, p, v0, v1, dt):
    def total(p):
        drift = (lambda v: p[0] * v) if kind == "gbm" else (lambda v: p[0] * (p[1] - v))
        volatility = {"ou": lambda v: p[2], "cir": lambda v: p[2] * jnp.sqrt(v), "gbm": lambda v: p[2] * v}[
            kind
        ]
        support = (-np.inf if kind == "ou" else 0.0, np.inf)
        each = jdiff.transition_logpdf(drift, volatility, v0, v1, dt, support=support)
        return each.mean(), each

    return jax.grad(total, has_aux=True)(p)[::-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "law", "p", "starts", "steps"),
    [
        ("ou", ou_law, [2.0, 5.0, 3.0], stats.norm(5, 1.5), [0.0005, 0.05, 0.5, 2.5, 10.0]),
        ("gbm", gbm_law, [0.1, 0.0, 0.4], stats.lognorm(2.0), [0.004, 1.0, 30.0]),
        ("cir", cir_law, [3.0, 2.0, 1.5], stats.gamma(16 / 3, scale=3 / 8), [0.004, 0.05, 0.25, 1.0]),
    ],
)
def test_density_and_gradient_match_closed_forms(kind, law, p, starts, steps):
    rng, p = np.random.default_rng(0), np.array(p)
    for dt in [*(np.full(COUNT, step) for step in steps), rng.choice(steps, COUNT)]:
        v0 = starts.rvs(COUNT, random_state=rng)
        v1 = law(v0, dt, *p).rvs(random_state=rng)
        logpdf, gradient = logpdf_and_gradient(kind, p, v0, v1, dt)
        assert rms(logpdf - law(v0, dt, *p).logpdf(v1)) < 1e-4
        differences = [
            law(v0, dt, *(p + h)).logpdf(v1) - law(v0, dt, *(p - h)).logpdf(v1) for h in 1e-5 * np.eye(3)
        ]
        np.testing.assert_allclose(gradient, np.mean(differences, axis=1) / 2e-5, atol=3e-4)


def test_vmap_and_gradients_in_the_data_even_far_from_the_mean():
    v0, v1, dt = np.array([[0.3, 15.0, -2.0, 0.0], [0.1, 0.5, 2.0, 0.0], [0.7, 20.0, 0.05, 1e-9]])
    one = partial(jdiff.transition_logpdf, lambda v: -v, lambda v: 1.0)
    logpdf, slope = jax.jit(jax.vmap(jax.value_and_grad(one, argnums=1)))(v0, v1, dt)
    law = ou_law(v0, dt)
    np.testing.assert_allclose(logpdf, law.logpdf(v1), atol=1e-3)
    np.testing.assert_allclose(slope, (law.mean() - v1) / law.var(), atol=1e-2)


def test_on_an_interval_the_density_has_mass_one_and_the_right_mean():
    v1 = np.linspace(-0.1, 1.1, 601)
    jacobi = partial(jdiff.transition_logpdf, lambda v: 2 * (0.4 - v), lambda v: 0.5 * jnp.sqrt(v * (1 - v)))
    logpdf = np.asarray(jax.jit(partial(jacobi, support=(0, 1)))(0.8, v1, np.array([[0.1], [2.0], [-1.0]])))
    assert np.all(logpdf[:2, (v1 <= 0) | (v1 >= 1)] == -np.inf)
    assert np.isnan(logpdf[2]).all()
    density = np.exp(logpdf[:2])
    np.testing.assert_allclose(simpson(density, x=v1), 1, atol=1e-4)
    np.testing.assert_allclose(simpson(density * v1, x=v1), 0.4 + 0.4 * np.exp([-0.2, -4]), atol=1e-4)


def test_a_reversed_support_is_refused():
    density = partial(jdiff.transition_logpdf, lambda v: -v, lambda v: 1.0, 0.0, 0.1, 1.0)
    with pytest.raises(jdiff.ModelError, match="low < high"):
        density(support=(1, 0))


def ou_field(u, rate=1.0, sigma=1.0):
    return Field(0 * u + 1 / sigma, -rate * u / sigma, ((rate * u / sigma) ** 2 - rate) / 2)


@jax.jit
@jax.value_and_grad
def ou_likelihood(p, weights):
    return summed.log_likelihood(weights, ou_field(weights.grid.points, *p))


@pytest.mark.parametrize(
    "steps",
    [
        np.full(2000, 0.002),
        np.full(2000, 1.0),
        np.full(500, 10.0),
        np.tile([0.1, 0.1, 0.1, 0.1, 0.3], 400),
        np.random.default_rng(0).exponential(1.0, 2000),
    ],
    ids=["short", "long", "very long", "business days", "uneven"],
)
def test_lattice_gives_the_ou_likelihood_and_its_gradient(steps):
    _, values = ou_series(steps)
    weights = summed.build(Transitions(values[:-1], values[1:], steps), ou_field, RESOLUTIONS[2])

    def exact(p):
        return ou_law(values[:-1], steps, p[0], 0.0, p[1]).logpdf(values[1:]).sum()

    p = np.array([1.1, 0.95])
    value, gradient = ou_likelihood(p, weights)
    assert value == pytest.approx(exact(p), abs=0.02)
    np.testing.assert_allclose(
        gradient, [(exact(p + h) - exact(p - h)) / 2e-5 for h in 1e-5 * np.eye(2)], atol=0.1
    )


@pytest.mark.parametrize("step", [1e-4, 1.0])
def test_many_even_steps_are_pooled_and_keep_their_likelihood(step):
    _, values = ou_series(steps := np.full(100_000, step))
    whole, p = Transitions(values[:-1], values[1:], steps), np.array([1.1, 0.95])
    assert sum(len(part.dt) for part, _ in summed._pooled(whole, 88)) < 30_000
    found = ou_likelihood(p, summed.build(whole, ou_field, RESOLUTIONS[1]))[0]
    assert found == pytest.approx(
        ou_law(values[:-1], step, p[0], 0.0, p[1]).logpdf(values[1:]).sum(), abs=0.3
    )


@pytest.mark.parametrize("flaw", ["one start", "one change", "outlier"])
def test_steps_that_would_not_fill_the_table_are_not_pooled(flaw):
    start, change = np.random.default_rng(0).normal(size=(2, 30_000))
    change[0] = 1e3 if flaw == "outlier" else 0.0
    start, change = start * (flaw != "one start"), 0.1 if flaw == "one change" else change
    whole = Transitions(start, start + change, np.ones(30_000))
    assert [len(part.dt) for part, _ in summed._pooled(whole, 56)] == [30_000]


def test_an_unresolved_lattice_offers_no_likelihood_to_gain():
    steps = np.full(2000, 1.0)
    _, values = ou_series(steps)
    weights = summed.build(Transitions(values[:-1], values[1:], steps), ou_field, RESOLUTIONS[0])
    best = ou_likelihood(np.ones(2), weights)[0]
    for rate in (0.01, 10.0, 300.0, 1e4):
        for sigma in (0.1, 1.0, 30.0):
            assert ou_likelihood(np.array([rate, sigma]), weights)[0] < best


def test_euler_lattice_is_the_sum_of_gaussian_steps():
    steps = np.random.default_rng(0).exponential(0.1, 500)
    _, values = ou_series(steps)
    start, change = values[:-1], np.diff(values)
    weights = euler.build(Transitions(start, values[1:], steps), change, 100)
    expected = stats.norm(np.sin(start) * steps, np.exp(start / 3) * np.sqrt(steps)).logpdf(change).sum()
    assert euler.log_likelihood(weights, np.sin(weights.points), np.exp(weights.points / 3)) == pytest.approx(
        expected
    )
