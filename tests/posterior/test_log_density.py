"""`model.log_density` by named parameters, and chains that start from those."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Gamma, LogNormal, Normal
from scipy import stats

import jdiff
from tests.oracles import cir_law, ou_series

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")]
TIMES, VALUES = ou_series(np.full(120, 0.3), mean=4.0)
DATA = jdiff.Observations(VALUES, TIMES)
PRIORS = {"rate": Gamma(2.0, 1.0), "mean": Normal(4.0, 3.0), "sigma": LogNormal(0.0, 1.0)}
MODELS = {
    "cir": (jdiff.catalog.cir(PRIORS | {"mean": LogNormal(1.0, 1.0)}), None),
    "volatility": (jdiff.TimeVaryingVolatility(4), None),
    "continuous": (jdiff.PeriodicDrift(period=8.0, level=3), "continuous"),
    "ring": (jdiff.PeriodicDrift(period=8.0, level=3), "marginal"),
    "spline": (jdiff.SplineDiffusion(), None),
    "published": (
        jdiff.SplineDiffusion(prior=jdiff.RoughnessPrior({1: 0.1, 3: 1.0}, {1: 1.0, 2: 1.0})),
        None,
    ),
    "noisy": (jdiff.catalog.ornstein_uhlenbeck(PRIORS, noise="estimate"), None),
    "jumps": (jdiff.catalog.mean_reverting_jumps({"rate": 1.0, "mean": 4.0, "sigma": 1.0}), None),
    "mixture": (jdiff.StickBreakingMixture(), None),
}
CASES = [
    name if name in ("volatility", "continuous") else pytest.param(name, marks=pytest.mark.long)
    for name in MODELS
]
# These follow from the others, or are fixed.
DERIVED = {
    "spline": ("theta", "xi"),
    "volatility": ("log_alpha",),
    "continuous": ("level",),
    "ring": ("level",),
}


@cache
def density_of(name):
    model, method = MODELS[name]
    return model.log_density(DATA, method)


@pytest.mark.parametrize("name", CASES)
def test_the_vectors_density_is_prior_times_likelihood_times_jacobian_also_in_float32(name):
    density = density_of(name)

    @jax.jit
    def parts(density, position):
        def free(position):
            return ravel_pytree(
                {k: v for k, v in density.constrain(position).items() if k not in DERIVED.get(name, ())}
            )[0]

        p = density.constrain(position)
        # The hidden states' gradient is written out for reverse mode.
        jacobian = jnp.linalg.slogdet(jax.jacrev(free)(position))[1]
        return density(position) - density.log_prior(p) - density.log_likelihood(
            p
        ) - jacobian, density.unconstrain(p)

    start = density.initial_position
    positions = start + 0.3 * np.random.default_rng(0).normal(size=(3, len(start)))
    constants, returned = zip(*(parts(density, position) for position in positions), strict=True)
    np.testing.assert_allclose(returned, positions, atol=1e-5)
    assert np.ptp(constants) < 1e-3

    both = jax.jit(lambda density, position: jax.value_and_grad(density)(position))
    value, gradient = jax.device_get(both(density, positions[0]))
    with jax.enable_x64(False):
        rough = jax.device_get(both(density, positions[0]))
    assert rough[0].dtype == np.float32 and rough[0] == pytest.approx(value, abs=0.05)
    np.testing.assert_allclose(rough[1], gradient, atol=0.05, rtol=0.01)


@pytest.mark.slow
def test_priors_and_likelihoods_are_the_closed_forms():
    p = {"rate": 1.2, "mean": 3.9, "sigma": 0.5}
    density = density_of("cir")
    assert jax.jit(density.log_likelihood)(p) == pytest.approx(
        cir_law(VALUES[:-1], 0.3, *p.values()).logpdf(VALUES[1:]).sum(), abs=0.02
    )
    assert density.log_prior(p) == pytest.approx(
        sum(float(law.log_prob(p[k])) for k, law in MODELS["cir"][0].priors.items())
    )

    p |= {"sigma": 1.0, "noise_sd": 0.2}
    # The first state has a flat prior, for which a wide normal stands in.
    decay = np.exp(-1.2 * TIMES)
    later = (np.exp(-1.2 * abs(TIMES[:, None] - TIMES)) - np.outer(decay, decay)) / 2.4
    covariance = later + 1e4 * np.outer(decay, decay) + 0.04 * np.eye(len(TIMES))
    true = stats.multivariate_normal(0 * TIMES + 3.9, covariance).logpdf(VALUES)
    true -= stats.norm(3.9, 100).logpdf(VALUES[0])
    assert jax.jit(density_of("noisy").log_likelihood)(p) == pytest.approx(true, abs=0.01)

    flat = {"level": 3, "theta": np.zeros(5), "scale2": 1.0, "sigma": 0.9}
    brownian = stats.norm(0, 0.9 * 0.3**0.5).logpdf(np.diff(VALUES)).sum()
    for name in ("continuous", "ring"):
        assert jax.jit(density_of(name).log_likelihood)(flat) == pytest.approx(brownian, abs=0.1)
    assert density_of("volatility").log_likelihood({"theta": np.full(4, 0.81)}) == pytest.approx(brownian)


@pytest.mark.long
def test_a_draw_of_a_spline_fit_has_that_fits_likelihood():
    data = jdiff.Observations(np.exp(2 * VALUES), TIMES)
    fit = jdiff.fit(data, chains=1, draws=25)
    draw = dict(fit.posterior.isel(chain=0, draw=0))
    density = fit.model.log_density(data)
    assert density.log_likelihood(draw) == pytest.approx(float(fit.log_likelihood()[0, 0].sum()), abs=0.2)
    np.testing.assert_allclose(
        density.constrain(density.unconstrain(draw))["theta"], draw["theta"], atol=1e-6
    )


def test_densities_of_like_data_share_a_compiled_function():
    traces = []

    @jax.jit
    def value(density):
        traces.append(None)
        return density(density.initial_position)

    values = [value(MODELS["volatility"][0].log_density(scale * VALUES)) for scale in (1, 2)]
    assert len(traces) == 1 and values[0] != values[1]
    with pytest.raises(jdiff.ModelError, match="lack 'alpha'"):
        density_of("volatility").log_prior({"theta": np.ones(4)})
    with jax.enable_x64(False), pytest.warns(jdiff.JdiffWarning, match="float32"):
        MODELS["volatility"][0].log_density(np.resize(VALUES, 30_000))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method", "variable"),
    [
        ("volatility", "gibbs", "theta"),
        ("cir", None, "rate"),
        ("cir", "imputation", "rate"),
        ("volatility", None, "theta"),
        ("continuous", "continuous", "sigma"),
        ("ring", "marginal", "sigma"),
        ("noisy", None, "rate"),
        ("mixture", None, "c"),
    ],
)
def test_a_chain_starts_at_the_position_that_it_is_given(name, method, variable):
    density, key = density_of(name), jax.random.key(0)
    algorithm = jdiff.sampling_algorithm(MODELS[name][0], DATA, method)
    position = jax.jit(density.constrain)(density.initial_position + 0.1)
    other = position | {variable: 1.5 * position[variable]}
    first, second = algorithm.init(position, key), algorithm.init(other, key)
    np.testing.assert_allclose(second.position[variable], other[variable])
    # The key is the same, so only the position can tell the two chains apart.
    assert not np.allclose(ravel_pytree(first.chain)[0], ravel_pytree(second.chain)[0])
    state, _ = jax.jit(algorithm.step)(key, second)
    assert all(np.isfinite(value).all() for value in state.position.values())
    np.testing.assert_allclose(
        algorithm.init(density.initial_position + 0.1, key).position[variable], position[variable]
    )
    with pytest.raises(jdiff.ModelError, match="vector of the shape"):
        algorithm.init(np.zeros(1))
    for bare_key in (key, jax.random.PRNGKey(0)):
        with pytest.raises(jdiff.ModelError, match=r"init\(None, rng_key\)"):
            algorithm.init(bare_key)
