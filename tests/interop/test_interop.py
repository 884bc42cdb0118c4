from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats

import jdiff
from jdiff.distributions import Diffusion, InverseGammaChain, series_prior, spline_prior
from jdiff.likelihoods.steps import Transitions
from tests.examples import MODELS, series
from tests.oracles import assert_same_posterior, cir_law, ou_law, ou_series

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")]
TIMES, RATES = np.arange(31.0), np.exp(np.linspace(-0.3, 0.3, 10))
PANEL = np.array([ou_series(np.diff(TIMES), seed, rate)[1] for seed, rate in enumerate(RATES)])


def hierarchy(likelihood, observed=PANEL[:, 1:]):
    """Ten Ornstein-Uhlenbeck series with related rates."""
    sigma, centre = (
        numpyro.sample("sigma", dist.LogNormal(0, 0.5)),
        numpyro.sample("centre", dist.Normal(0, 0.5)),
    )
    with numpyro.plate("series", 10):
        rate = jnp.exp(centre + 0.2 * numpyro.sample("score", dist.Normal()))
        numpyro.sample("values", likelihood(rate, sigma), obs=observed)


def ours(rate, sigma):
    return Diffusion(lambda v: -rate * v, lambda v: sigma, TIMES, PANEL[:, 0], nodes=32)


def closed_form(rate, sigma):
    decay = jnp.exp(-rate[:, None])
    return dist.Normal(
        decay * PANEL[:, :-1], sigma * jnp.sqrt((1 - decay**2) / (2 * rate[:, None]))
    ).to_event(1)


def test_log_prob_and_its_gradient_in_a_plate_are_the_closed_form():
    at = {"sigma": 0.9, "centre": 0.1, "score": np.linspace(-1, 1, 10)}
    found, true = (
        jax.jit(jax.value_and_grad(lambda p, law=law: log_density(hierarchy, (law,), {}, p)[0]))(at)
        for law in (ours, closed_form)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.03), found, true)


@pytest.mark.slow
def test_samples_have_the_transition_law_and_shapes_follow_numpyro():
    law = Diffusion(
        lambda v: 3 * (2 - v), lambda v: 1.5 * v**0.5, [0, 0.3, 1], [1.0, 3.0], support=(0, np.inf)
    )
    draws = jax.jit(lambda law: law.sample(jax.random.key(0), (1500,)))(law)
    assert draws.shape == (1500, 2, 2) and law.support(draws).all()
    assert (
        stats.kstest(cir_law(np.array([1.0, 3.0]), 0.3).cdf(draws[..., 0]).ravel(), "uniform").pvalue > 1e-4
    )
    true = cir_law(np.array([1.0, 3.0]), 0.3).logpdf(draws[:3, :, 0]) + cir_law(draws[:3, :, 0], 0.7).logpdf(
        draws[:3, :, 1]
    )
    np.testing.assert_allclose(jax.jit(law.log_prob)(draws[:3]), true, atol=0.01)
    new = Predictive(hierarchy, num_samples=20)(jax.random.key(0), ours, None)
    rate = np.exp(new["centre"][:, None] + 0.2 * new["score"])
    scores = ou_law(PANEL[:, 0], 1.0, rate, 0.0, new["sigma"][:, None]).cdf(new["values"][..., 0])
    assert new["values"].shape == (20, 10, 30) and stats.kstest(scores.ravel(), "uniform").pvalue > 1e-4


def test_the_inverse_gamma_chain():
    law = InverseGammaChain(3, np.array([2.0, 5.0]), 3.0, 4.0)
    draws = np.asarray(law.sample(jax.random.key(0), (2000,)))
    first, ratio = stats.invgamma(4.0, scale=4.0), stats.f(6.0, np.array([[4.0], [10.0]]))
    ratios = draws[..., 1:] / draws[..., :-1]
    assert stats.kstest(np.append(first.cdf(draws[..., 0]), ratio.cdf(ratios)), "uniform").pvalue > 1e-4
    true = first.logpdf(draws[..., 0]) + np.sum(ratio.logpdf(ratios) - np.log(draws[..., :-1]), axis=-1)
    np.testing.assert_allclose(law.log_prob(draws), true, atol=1e-6)


def test_the_priors_give_the_curves_of_their_models():
    data, states = jdiff.Observations(PANEL[0], TIMES), np.linspace(-1, 1, 5)
    with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        (drift, volatility), periodic = (
            spline_prior("s", data),
            series_prior("p", 2, period=4.0, volatility=3.0),
        )
    value = {name: np.asarray(site["value"]) for name, site in sites.items()}
    target = jdiff.SplineDiffusion()._target(Transitions(*data.transitions()), "marginal")[0]
    spectrum = target.prior.spectrum
    splines = target.splines(
        spectrum.scales(spectrum.centre + spectrum.spread * value["s_hyper"]) * value["s_scores"]
    )
    design = target.geometry.design(target.geometry.warp(states))
    np.testing.assert_allclose(
        jax.jit(drift)(states), design.drift(target.geometry.potential, splines), atol=1e-9
    )
    np.testing.assert_allclose(jax.jit(volatility)(states), design.volatility(splines.xi))
    theta, angle = value["p_scale2"] ** 0.5 * value["p_scores"] / [1, 4, 9], np.pi * states / 2
    np.testing.assert_allclose(
        periodic(states), 9 / 4 * (theta[0] + 2**0.5 * theta[1:] @ [np.sin(angle), np.cos(angle)])
    )


@pytest.mark.parametrize("chain_method", ["vectorized", "sequential"])
@pytest.mark.slow
def test_a_kernel_runs_under_numpyro(chain_method):
    model, data = jdiff.TimeVaryingVolatility(4), series("volatility")
    options = {"num_warmup": 300, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
    mcmc = MCMC(jdiff.NumPyroKernel(model, data), chain_method=chain_method, **options)
    mcmc.run(jax.random.key(0))
    assert_same_posterior(
        mcmc.get_samples(group_by_chain=True)["theta"], jdiff.fit(data, model).posterior["theta"]
    )
    import arviz

    assert arviz.from_numpyro(mcmc).posterior["theta"].shape == (2, 1000, 4)


@pytest.mark.long
@pytest.mark.parametrize("name", list(MODELS)[:5])
def test_each_models_density_and_kernel_run_in_blackjax(name):
    """NUTS on the plain log-density and the model's own kernel must agree."""
    import blackjax
    from blackjax.util import run_inference_algorithm

    model, data, key = MODELS[name], series(name), jax.random.key(0)
    model = replace(model, **{"periodic": {"level": 4}, "volatility": {"alpha": 20.0}}.get(name, {}))
    method = "continuous" if name == "periodic" else None
    algorithm, density = jdiff.sampling_algorithm(model, data, method), model.log_density(data, method)
    variable = {"periodic": "sigma", "volatility": "theta"}.get(name)
    states = run_inference_algorithm(
        key, algorithm, 4300 if variable else 330, initial_position=density.initial_position
    )[1][0]
    value, gradient = jax.jit(jax.value_and_grad(density))(density.initial_position)
    assert np.isfinite(value + gradient.sum()) and set(density.constrain(density.initial_position)) <= set(
        states.position
    )
    # The others' densities are the very targets of their kernels, but for the mixture's, which NUTS cannot explore.
    if variable:
        (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density).run(
            key, density.initial_position, 300
        )
        positions = run_inference_algorithm(key, blackjax.nuts(density, **tuned), 4000, initial_state=state)[
            1
        ][0].position
        assert_same_posterior(
            jax.vmap(density.constrain)(positions)[variable][None], states.position[variable][None, 300:]
        )
    else:
        assert all(np.isfinite(draws).all() and np.ptp(draws[300:]) > 0 for draws in states.position.values())


def posterior(model, draws):
    mcmc = MCMC(
        NUTS(model, dense_mass=[("centre", "sigma")]), num_warmup=120, num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    found = mcmc.get_samples()
    return np.column_stack([found["sigma"], found["centre"], found["score"]])[None]


@pytest.mark.long
def test_a_hierarchy_matches_the_closed_form_where_euler_does_not():
    def euler():
        sigma, centre = (
            numpyro.sample("sigma", dist.LogNormal(0, 0.5)),
            numpyro.sample("centre", dist.Normal(0, 0.5)),
        )
        rate = jnp.exp(centre + 0.2 * numpyro.sample("score", dist.Normal().expand([10]).to_event()))
        law = dist.EulerMaruyama(TIMES, lambda v, _: (-rate * v, sigma), dist.Normal(PANEL[:, 0]).to_event())
        numpyro.sample("values", law, obs=PANEL.T)

    true = posterior(lambda: hierarchy(closed_form), 4000)
    assert_same_posterior(posterior(lambda: hierarchy(ours), 300), true)
    assert posterior(euler, 300)[..., 0].mean() < true[..., 0].mean() - 3 * true[..., 0].std()


@pytest.mark.long
def test_svi_with_optax_finds_the_volatility():
    def model():
        sigma = numpyro.sample("sigma", dist.LogNormal(1.0, 1.0))
        numpyro.sample(
            "values", Diffusion(lambda v: -v, lambda v: sigma, times, 0.0, nodes=32), obs=values[1:]
        )

    times, values = ou_series(np.ones(200))
    guide = autoguide.AutoNormal(model)
    result = SVI(model, guide, optax.adam(0.03), Trace_ELBO()).run(jax.random.key(0), 400, progress_bar=False)
    true = np.std((values[1:] - values[:-1] / np.e) / ou_law(0.0, 1.0).std())
    assert guide.median(result.params)["sigma"] == pytest.approx(true, rel=0.06)
