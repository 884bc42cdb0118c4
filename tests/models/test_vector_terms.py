"""Jumps, the factor, rounding, memory and averaging in several dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy.linalg import expm

import jdiff
from jdiff import terms
from jdiff.densities.vector import simulated
from jdiff.sde.equation import Equation
from tests.latent_oracles import particle_filter, vector_fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")

OWN = {"matrix": np.array([[-1.0, 2.0], [-1.0, -0.5]]), "sigma": np.array([1.0, 0.6])}
STEP = 0.3
TIMES = 0.1 * np.arange(121)
PARTS = {
    "noise": (None, {"noise_sd": np.array([0.2, 0.1])}),
    "jumps": (
        terms.Jumps(),
        {"jump_rate": 0.6, "jump_mean": np.array([0.4, -0.3]), "jump_sd": np.array([1.5, 0.8])},
    ),
    "factor": (terms.StochasticVolatility(), {"factor_sd": 0.5, "factor_time": 2.0}),
    "rounding": (terms.Rounding(STEP), {}),
    "memory": (terms.Memory(), {"memory_time": 0.5, "memory_sd": np.array([2.0, 1.0])}),
    "averaging": (terms.Averaging(), {}),
}


def settings(names):
    model = jdiff.ParametricDiffusion(
        lambda v, p: p["matrix"] @ v,
        lambda v, p: p["sigma"],
        {name: Normal(np.zeros(value.shape)) for name, value in OWN.items()},
        dimension=2,
        terms=[PARTS[name][0] for name in names if name != "noise"],
        noise="estimate" if "noise" in names else None,
    )
    return model, OWN | {key: value for name in names for key, value in PARTS[name][1].items()}


def error(names, changes=None):
    """The RMS error of a row's log-density, which includes the particles' own."""
    rng = np.random.default_rng(0)
    model, p = settings(names)
    values = jdiff.simulate(*settings([n for n in names if n not in ("noise", "rounding")]), [0, 0], TIMES)[0]
    values += p.get("noise_sd", 0) * rng.normal(size=values.shape)
    step = STEP if "rounding" in names else None
    data = jdiff.Observations(step * np.round(values / step) if step else values, TIMES)
    true = particle_filter(data, p, rng, "averaging" in names, step, 3000)
    found = vector_fit_at(model, data, p | (changes or {})).score(data).values
    # The two start from different laws of what is hidden.
    return np.sqrt(np.mean((found - true)[5:] ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "jumps factor",
        pytest.param("memory averaging", marks=pytest.mark.long),
        pytest.param("jumps rounding", marks=pytest.mark.long),
        pytest.param("factor noise", marks=pytest.mark.long),
        pytest.param("factor memory", marks=pytest.mark.long),
        pytest.param("noise jumps factor rounding memory", marks=pytest.mark.long),
    ],
)
def test_terms_on_a_vector_match_a_particle_filter(names):
    assert error(names.split()) < (0.06 if len(names.split()) == 2 else 0.1)


@pytest.mark.slow
def test_the_comparison_sees_jump_sizes_of_the_wrong_column():
    assert error(["jumps", "factor"], {"jump_sd": np.array([0.8, 1.5])}) > 0.1


def test_noise_that_depends_on_the_state_is_simulated_to_second_order():
    """Under `dx = A x dW1 + B x dW2`, the second moments follow a linear equation. The two do not commute."""
    pair = np.array([[[0.0, 1.0], [0.0, 0.0]], [[0.0, 0.0], [1.0, 0.0]]])
    equation = Equation(lambda v, p: 0 * v, lambda v, p: (pair @ v).T, dimension=2)
    starts = jnp.tile(jnp.array([[1.0], [0.0]]), 100_000)
    ends = np.asarray(simulated(jax.random.key(0), equation, starts, jnp.array([0.0, 1.0]), 2))[0]
    expected = (expm(sum(np.kron(one, one) for one in pair)) @ [1.0, 0, 0, 0])[[0, 3]]
    assert np.all(abs((ends**2).mean(1) - expected) < 0.03 + 3.5 * (ends**2).std(1) / 100_000**0.5)


@pytest.mark.parametrize(
    ("more", "message"),
    [({"jump_sd": np.ones(3)}, "one for each column"), ({"leverage": 0.5}, "leverage is zero")],
)
def test_a_simulation_refuses_what_a_vector_cannot_have(more, message):
    model, p = settings(["jumps", "factor"])
    with pytest.raises(jdiff.ModelError, match=message):
        jdiff.simulate(model, p | more, [0, 0], TIMES)


def test_columns_that_are_rounded_differently_are_refused():
    values = np.round(np.random.default_rng(0).normal(size=(200, 2)).cumsum(0)) * [1, 0.3]
    with pytest.raises(jdiff.DataError, match="rounded differently"):
        jdiff.fit(values, jdiff.VectorDiffusion([terms.Rounding()]))


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_a_vector_with_terms_is_fitted_shown_and_saved(tmp_path):
    model, p = settings(["jumps", "factor", "memory"])
    times = 0.1 * np.arange(1500)
    data = jdiff.Observations(jdiff.simulate(model, p, [0, 0], times)[0], times)
    fit = jdiff.fit(data, jdiff.catalog.linear_system(dimension=2, terms=model.terms), method="laplace")
    for name in p.keys() - OWN.keys():
        draws = fit.posterior[name]
        assert np.all(abs(draws.mean(("chain", "draw")) - p[name]) < 3.5 * draws.std(("chain", "draw"))), name
    assert float(fit.jumps().sum()) == pytest.approx(p["jump_rate"] * times[-1], rel=0.35)
    assert fit.forecast([1.0]).shape[2:] == (1, 2) and fit.predictive(4).shape[2:] == (1500, 2)
    assert np.std(fit.residuals()) == pytest.approx(1, abs=0.06)
    assert np.isfinite(fit.current()).all()
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(jdiff.load(tmp_path / "fit.nc").volatility_factor(), fit.volatility_factor())
