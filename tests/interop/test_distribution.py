"""`distributions.Diffusion` against closed forms, and under NumPyro's conventions."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jdiff
from jdiff.distributions import Diffusion, check_accuracy
from tests.oracles import assert_matches, cir_law, grid_moments, ou_law, ou_series

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::jdiff.JdiffWarning")]
COUNT = 400
CIR = np.array([3.0, 2.0, 1.5])
EVEN = 0.1 * np.arange(COUNT + 1)


def cir_series(times, p=CIR):
    rng, values = np.random.default_rng(0), [p[1]]
    for step in np.diff(times):
        values.append(cir_law(values[-1], step, *p).rvs(random_state=rng))
    return np.array(values)


def cir(p, times, start, **options):
    return Diffusion(
        lambda v: p[0] * (p[1] - v),
        lambda v: p[2] * jnp.sqrt(v),
        times,
        start,
        support=(0, np.inf),
        **options,
    )


def log_prob(p, values, times):
    return cir(p, times, values[0]).log_prob(values[1:])


def exact(p, values, times):
    read = ~np.isnan(values)
    return cir_law(values[read][:-1], np.diff(times[read]), *p).logpdf(values[read][1:]).sum()


def slope(function, x, directions):
    return [(function(x + 1e-6 * d) - function(x - 1e-6 * d)) / 2e-6 for d in directions]


on_any_times = jax.jit(jax.value_and_grad(log_prob, (0, 1, 2)))
on_even_times = jax.jit(jax.value_and_grad(lambda p, values: log_prob(p, values, EVEN)))


@pytest.mark.parametrize("step", [0.004, 0.1, 1.0, "uneven", "gaps"])
def test_the_density_and_its_gradient_in_parameters_values_and_times(step):
    rng = np.random.default_rng(1)
    steps = rng.exponential(0.3, COUNT + 1) + 0.01 if step in ("uneven", "gaps") else np.full(COUNT + 1, step)
    times = np.cumsum(steps)
    values = cir_series(times)
    if step == "gaps":
        values[[0, 7, 8, 9, 200, -1]] = np.nan
    p = CIR * [1.2, 0.95, 1.05]
    value, gradients = on_any_times(p, values, times)
    assert value == pytest.approx(exact(p, values, times), abs=0.02)
    some = np.eye(COUNT + 1)[[1, 6, 10, 100, 300]]
    np.testing.assert_allclose(
        gradients[0], slope(lambda x: exact(x, values, times), p, np.eye(3)), atol=0.05
    )
    np.testing.assert_allclose(
        some @ gradients[1], slope(lambda x: exact(p, x, times), values, some), atol=0.01, rtol=0.01
    )
    np.testing.assert_allclose(
        some @ gradients[2], slope(lambda x: exact(p, values, x), times, some), atol=0.03, rtol=0.01
    )


@pytest.mark.parametrize("missing", [[], [0, 5, 20, 21, 22, -1]])
@pytest.mark.parametrize("p", [CIR, np.array([1.0, 1.0, 1.0])], ids=["far from zero", "near zero"])
def test_even_times_with_gaps_that_are_known_only_at_run_time(p, missing):
    values = cir_series(EVEN, p)
    values[missing] = np.nan
    value, gradient = on_even_times(p, values)
    assert value == pytest.approx(exact(p, values, EVEN), abs=0.02)
    np.testing.assert_allclose(gradient, slope(lambda x: exact(x, values, EVEN), p, np.eye(3)), atol=0.05)


def test_no_parameters_gain_from_a_grid_that_fails_them():
    values = cir_series(EVEN)
    best = on_even_times(CIR, values)[0]
    for p in np.exp(np.random.default_rng(0).uniform(-3, 3, (100, 3))):
        value, gradient = on_even_times(p, values)
        assert value < best + 5 and np.isfinite(gradient).all(), p


def test_values_outside_the_support_and_series_without_a_step():
    values = cir_series(EVEN)
    assert on_even_times(CIR, np.where(np.arange(COUNT + 1) == 9, -1.0, values))[0] == -np.inf
    value, gradient = on_even_times(CIR, np.where(EVEN == 0, 1.0, np.nan))
    assert value == 0 and np.all(gradient == 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cir(CIR, EVEN, 1.0).log_prob(np.ones(COUNT + 1)), "Leave out the first"),
        (lambda: cir(CIR, EVEN[::-1], 1.0), "must increase"),
        (lambda: cir(CIR, EVEN, 1.0, nodes=2), "nodes must be"),
        (lambda: check_accuracy(lambda: numpyro.sample("x", dist.Normal()), {"x": np.ones(5)}), "no site"),
        (lambda: check_accuracy(lambda: None, {"x": 1.0}), "at least two"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jdiff.ModelError, match=message):
        make()


@pytest.mark.slow
def test_float32_gives_the_density_and_its_gradient():
    values = cir_series(EVEN)
    start, end = values[:50], values[1:51]

    def stepwise(p):
        law = cir(p, EVEN, 1.0)
        return jdiff.transition_logpdf(law.drift, law.volatility, start, end, 0.1, support=(0, np.inf)).sum()

    with jax.enable_x64(False):
        found = {COUNT: on_even_times(CIR, values), 50: jax.jit(jax.value_and_grad(stepwise))(CIR)}
    for count, (value, gradient) in found.items():
        data = values[: count + 1], EVEN[: count + 1]
        assert value.dtype == np.float32 and float(value) == pytest.approx(exact(CIR, *data), abs=0.02)
        np.testing.assert_allclose(
            gradient, slope(lambda x, data=data: exact(x, *data), CIR, np.eye(3)), atol=0.05
        )


@pytest.mark.long
def test_forward_mode_and_second_derivatives():
    values = cir_series(EVEN)

    def total(p):
        return log_prob(p, values, EVEN)

    forward, second = jax.jit(lambda p: (jax.jacfwd(total)(p), jax.jacrev(jax.grad(total))(p)))(CIR)
    np.testing.assert_allclose(forward, on_even_times(CIR, values)[1], atol=1e-6)
    shifted = [
        [exact(CIR + a + b, values, EVEN) - exact(CIR + a - b, values, EVEN) for b in 1e-3 * np.eye(3)]
        for a in 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    ]
    np.testing.assert_allclose(
        second, np.subtract(*np.split(np.array(shifted), 2)) / 4e-6, rtol=0.01, atol=0.1
    )


@pytest.mark.slow
def test_a_series_that_crosses_many_wells_gets_several_grids():
    def drift(v):
        return 1 + jnp.sin(2 * v)

    times = 0.25 * np.arange(COUNT + 1)
    values = jdiff.simulate(
        jdiff.ParametricDiffusion(lambda v, _: drift(v), lambda *_: 1.0, {}), {}, 0.0, times
    )[0]
    assert np.ptp(values) > 15 * np.pi
    found = jax.jit(Diffusion(drift, lambda v: 1.0, times, 0.0).log_prob)(values[1:])
    stepwise = jax.jit(lambda: jdiff.transition_logpdf(drift, lambda v: 1.0, values[:-1], values[1:], 0.25))()
    assert found == pytest.approx(float(stepwise.sum()), abs=0.1)


@pytest.mark.slow
def test_a_plate_with_a_mask_missing_readings_and_times_of_its_own():
    rng = np.random.default_rng(0)
    series = [ou_series(rng.uniform(0.2, 1.0, 40), seed, mean=100.0 * seed) for seed in range(4)]
    times, values = np.array(series).transpose(1, 0, 2)
    values[1, 30:] = values[3] = np.nan
    kept = np.array([True, True, False, False])

    def model():
        with numpyro.plate("series", 4), numpyro.handlers.mask(mask=kept):
            mean = numpyro.sample("mean", dist.Normal(0, 1).mask(False))
            numpyro.sample(
                "values", Diffusion(lambda v: mean - v, lambda v: 1.0, times, values[:, 0]), obs=values[:, 1:]
            )

    def true(mean):
        return np.nansum(
            ou_law(values[:2, :-1], np.diff(times[:2]), 1.0, mean[:2, None]).logpdf(values[:2, 1:])
        )

    mean = 100.0 * np.arange(4) + 0.1
    value, gradient = jax.jit(jax.value_and_grad(lambda m: log_density(model, (), {}, {"mean": m})[0]))(mean)
    assert value == pytest.approx(true(mean), abs=0.01)
    np.testing.assert_allclose(gradient, slope(true, mean, np.eye(4)), atol=0.01)


def with_unknown_sigma(values, p=CIR, nodes=64):
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, 1.0))
    numpyro.sample("values", cir((*p[:2], sigma), EVEN, values[0], nodes=nodes), obs=values[1:])


@pytest.mark.long
def test_nuts_finds_the_posterior_and_arviz_reads_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    values = cir_series(EVEN)
    values[50:53] = np.nan
    mcmc = MCMC(NUTS(with_unknown_sigma), num_warmup=100, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), values)
    sigma = np.linspace(1.1, 1.9, 200)
    log_posterior = np.array(
        [exact([*CIR[:2], s], values, EVEN) - np.log(s) ** 2 / 2 - np.log(s) for s in sigma]
    )
    assert_matches(mcmc.get_samples()["sigma"][None, :, None], *grid_moments(log_posterior, sigma))
    assert check_accuracy(with_unknown_sigma, mcmc.get_samples(), values) < 0.01
    found = arviz.from_numpyro(mcmc, log_likelihood=True)
    first = exact([*CIR[:2], float(found.posterior["sigma"][0, 0])], values, EVEN)
    assert float(found.log_likelihood["values"][0, 0]) == pytest.approx(first, abs=0.02)


@pytest.mark.long
def test_an_inaccurate_likelihood_warns_in_each_way():
    assert cir(CIR, EVEN, 2.0).log_prob(cir_series(EVEN)[1:]).shape == ()
    p = np.array([1.0, 1.0, 1.9])
    values = cir_series(EVEN, p)
    with pytest.warns(jdiff.JdiffWarning) as caught:
        log_prob(p, values, EVEN)
    assert any("finer grid" in str(warning.message) for warning in caught)
    # This is how NumPyro first meets a model, at parameters that can be far off.
    with pytest.warns(jdiff.JdiffWarning, match="nearer to an end"):
        jax.grad(log_prob)(np.array([0.3, 4.0, 0.5]), values, EVEN)
    with pytest.warns(jdiff.JdiffWarning, match="varies by"):
        check_accuracy(with_unknown_sigma, {"sigma": np.linspace(1.8, 2.0, 10)}, values, p)
