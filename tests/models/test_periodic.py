import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import jdiff
from benchmarks import periodic_reference as reference
from jdiff import PeriodicDrift
from jdiff.kernels.protocol import Phase
from jdiff.likelihoods import ring
from jdiff.likelihoods.steps import CircleSteps
from jdiff.models.periodic import gibbs
from jdiff.models.periodic.paths import ImputedBridges
from jdiff.numerics.series import Fourier, Schauder
from tests.oracles import (
    FineGrid,
    assert_matches,
    assert_moved,
    assert_same_means,
    assert_same_posterior,
    rms,
)

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
POINTS = np.linspace(0.05, 0.95, 10)


@pytest.fixture(scope="module")
def path():
    return reference.simulate(reference.main_drift, 0.001, 200_000)


@pytest.fixture(scope="module")
def continuous(path):
    return jdiff.fit(jdiff.Observations(path, dt=0.001), PeriodicDrift(volatility=1.0), draws=1000)


@pytest.mark.parametrize(
    ("series", "plain"), [(Fourier(4), reference.fourier), (Schauder(5), reference.schauder)]
)
def test_bases_and_their_integrals(series, plain):
    y = np.linspace(0, 2.3, 20_001)
    np.testing.assert_allclose(series(y), plain(y, int(series.sizes[-1])), atol=1e-12)
    np.testing.assert_allclose(
        series.integral(y), cumulative_trapezoid(series(y), y, axis=0, initial=0), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("basis", "move"), [("fourier", "direct"), ("schauder", "direct"), ("schauder", "jump")]
)
def test_the_main_example_matches_the_exact_posterior(path, continuous, basis, move):
    model = PeriodicDrift(basis, volatility=1.0, level_move=move)
    fit = (
        continuous
        if basis == "fourier"
        else jdiff.fit(continuous.data, model, method="continuous", draws=1500)
    )
    levels, log_scale, drift = reference.exact_posterior(path, 0.001, basis, POINTS)
    likely = np.flatnonzero((levels > 0.02) & (levels < 0.98))
    assert_matches(fit.posterior["level"].values[..., None] == likely + 1, levels[likely])
    assert_matches(np.log(fit.posterior["scale2"]), log_scale)
    assert_matches(fit.drift(POINTS), drift)
    raw_error = rms(fit.drift(POINTS).std(("chain", "draw"))) / np.sqrt(fit.posterior["level"].size)
    assert rms(fit.curves(POINTS)["drift_mean"] - drift) < 2 * raw_error


@pytest.mark.slow
def test_a_smooth_drift_keeps_the_papers_smoothness(continuous):
    assert "beta" not in continuous.posterior


@pytest.mark.slow
def test_auto_says_what_it_chose(continuous):
    assert "Chose 'continuous'" in continuous.diagnostics.notes[0]


@pytest.mark.slow
def test_a_bias_of_over_one_sd_brings_more_points_or_a_warning(path, monkeypatch):
    """The pilot sees no bias, and the draws show one of 6 sd over the number of parts in a step."""
    asked = []

    def bias(model, curve, steps, variance, parts):
        asked.append(parts)
        return 0.0 if parts == 1 else 6 / parts

    monkeypatch.setattr(PeriodicDrift, "_bias", bias)
    data, model = (
        jdiff.Observations(path[:3000:3], dt=0.003),
        PeriodicDrift(volatility=1.0, max_level=2, beta=1.5),
    )
    with warnings.catch_warnings(action="ignore"):
        grown, kept = (
            jdiff.fit(data, own, method="imputation", chains=1, draws=25).diagnostics
            for own in (model, replace(model, imputed_points=3))
        )
    assert asked == [1, 4, 13, 1, 4] and "With 12 imputed points" in " ".join(grown.notes)
    assert "about 1.5 posterior sd" in " ".join(kept.warnings) and "bias" not in " ".join(grown.warnings)


@pytest.mark.long
def test_thinning_biases_continuous_and_not_the_default(path, continuous):
    data, model = jdiff.Observations(path[::50], dt=0.05), PeriodicDrift(volatility=1.0)
    with pytest.warns(jdiff.JdiffWarning, match="too long to pass for continuous"):
        naive = jdiff.fit(data, model, method="continuous", draws=200)
    default = jdiff.fit(data, model, draws=200)
    assert default.diagnostics.likelihood_error < 0.1
    full = continuous.curves(POINTS)["drift_mean"]
    errors = [rms(fit.curves(POINTS)["drift_mean"] - full) for fit in (default, naive)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("turns", [1, 3])
def test_the_ring_gives_the_transition_density(x64, turns):
    series, theta = Fourier(3), np.array([1.0, 2.0, 0.5, -1.5, 1.0])
    values = reference.simulate(lambda x: 2 * jnp.sin(2 * jnp.pi * x), 0.05, 200)
    start, change = values[:-1] % 1, np.diff(values)
    grid = FineGrid(lambda y: 0.8 * series.integral(y) @ theta, 0.8**0.5, -1.6, 2.6, 6000)
    ends = (start + change)[:, None] + (np.arange(-2, 3) if turns == 1 else 0)
    inside = (abs(ends - start[:, None]) < 1.3) * grid.density(start[:, None], ends.clip(-1.5, 2.5), 0.05)
    rings = ring.build(series, CircleSteps(start, change, np.full(200, 0.05)), 32, turns, 1.0)
    assert float(jax.jit(ring.log_likelihood)(rings, theta, 0.8)) == pytest.approx(
        np.log(inside.sum(1)).sum(), abs=0.05
    )


@pytest.mark.parametrize("move", ["direct", "jump"])
@pytest.mark.slow
def test_imputation_passes_gewekes_test(x64, move):
    """Wrapped, at uneven times, with unknown volatility and, where the moves allow it, unknown beta."""
    model = PeriodicDrift(
        "schauder",
        beta=(0.3, 1.0) if move == "direct" else 0.5,
        max_level=4,
        scale_prior=(4.0, 30.0),
        level_move=move,
    )
    prior, series, dt, parts, count = model._prior(), model._series, np.array([0.05, 0.2, 0.1, 0.15]), 4, 4000
    table, kernel = series(np.arange(8) / 8), gibbs.Gibbs(parts - 1, True, False, move == "jump")
    rng = np.random.default_rng(0)

    def from_prior():
        weights = np.exp(prior.log_levels)
        level = 1 + rng.choice(4, count, p=weights / weights.sum())
        hyper = np.column_stack(
            [np.log(30 / rng.gamma(4.0, size=count)), rng.uniform(*prior.beta_range, count)]
        )
        theta = (
            prior.scales(hyper) * rng.normal(size=(count, 8)) * (np.arange(8) < prior.sizes[level - 1, None])
        )
        return gibbs.State(level, theta, hyper, rng.normal(0, 0.4, count))

    def observe(state):
        variance, y = np.exp(state.log_variance), [np.full(count, 0.3)]
        for h in np.repeat(dt / parts, parts):
            y.append(
                y[-1]
                + variance * h * np.sum(series(y[-1]) * state.theta, 1)
                + np.sqrt(variance * h) * rng.normal(size=count)
            )
        fine = np.array(y).T[:, np.arange(parts + 1)[:, None] + parts * np.arange(4)]
        change = fine[:, -1] - fine[:, 0]
        offsets = fine - fine[:, :1] - np.linspace(0, 1, parts + 1)[:, None] * change[:, None]
        bridges = ImputedBridges(offsets / np.sqrt(variance[:, None, None] * dt), np.round(change))
        return CircleSteps(fine[:, 0] % 1, change - np.round(change), np.tile(dt, (count, 1))), bridges

    @jax.jit
    def update(inputs):
        def one(inputs):
            key, state, steps = inputs
            problem = jax.device_put(gibbs.SeriesProblem(prior, gibbs.VariancePrior(0.0, 0.4), table, steps))
            tuning = kernel.init(key, problem, state).tuning
            return kernel.step(key, problem, state._replace(tuning=tuning), Phase(1, 1))[0]._replace(
                tuning=None
            )

        return jax.lax.map(one, inputs)

    def statistics(state, steps):
        moved = abs(steps.change).sum(1)
        scalars = [
            state.level,
            *state.hyper.T[prior.free > 0],
            state.log_variance,
            state.log_variance * moved,
            state.theta[:, 0] * steps.change[:, 0],
        ]
        return np.column_stack(
            [*scalars, state.log_variance**2, abs(state.theta), abs(state.bridges.windings)]
        )

    state, direct = from_prior(), from_prior()
    start = state
    for number in range(25):
        steps, bridges = observe(state)
        keys = jax.random.split(jax.random.key(number), count)
        state = jax.device_get(update((keys, state._replace(bridges=bridges), steps)))
    assert_moved(
        *(np.column_stack([s.level, s.hyper[:, 0], s.log_variance, s.theta[:, 0]]) for s in (start, state))
    )
    direct_steps, bridges = observe(direct)
    assert_same_means(statistics(state, steps), statistics(direct._replace(bridges=bridges), direct_steps))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*highest level")
def test_marginal_agrees_with_imputation():
    """That sampler passes Geweke's test, and shares neither the likelihood nor the Hamiltonian move."""
    values = reference.simulate(lambda y: 1 + 2 * jnp.sin(2 * jnp.pi * y), 0.05, 300, sigma=0.8)
    data = jdiff.Observations(values, dt=0.05)
    fits = (
        jdiff.fit(data, PeriodicDrift(max_level=3), method="marginal", draws=600),
        jdiff.fit(data, PeriodicDrift(max_level=3, imputed_points=30), method="imputation", draws=600),
    )
    assert_same_posterior(*(fit.drift(POINTS) for fit in fits))
    assert_same_posterior(*(fit.posterior["sigma"] for fit in fits))


@pytest.mark.long
def test_wrapped_degrees_give_drift_and_volatility_by_both_methods():
    def drift(y):
        return 1 + 2 * np.sin(2 * np.pi * y)

    turns = reference.simulate(lambda y: 1 + 2 * jnp.sin(2 * jnp.pi * y), 0.05, 1500, sigma=0.8)
    data, model = (
        jdiff.Observations(360 * (turns % 1), dt=0.05),
        PeriodicDrift(period=360, wrapped=True, beta=None, max_level=25),
    )
    integrated = jdiff.fit(data, model)
    imputed = jdiff.fit(
        data, PeriodicDrift(period=360, wrapped=True, beta=None, max_level=25, imputed_points=40), draws=250
    )
    assert (
        "Chose 'marginal'" in integrated.diagnostics.notes[0]
        and "Chose 'imputation'" in imputed.diagnostics.notes[0]
    )
    assert_same_posterior(integrated.drift(360 * POINTS), imputed.drift(360 * POINTS))
    assert_same_posterior(integrated.posterior["sigma"], imputed.posterior["sigma"])
    assert integrated.posterior["sigma"].mean() == pytest.approx(0.8 * 360, rel=0.08)
    assert rms(integrated.curves(360 * POINTS)["drift_mean"] / 360 - drift(POINTS)) < 0.5


@pytest.mark.long
def test_imputation_agrees_with_the_papers_algorithm_in_numpy(path):
    values = path[::50][:301]
    _, thetas = reference.paper_chain(values, 0.05, 4, 1500)
    model = PeriodicDrift(volatility=1.0, imputed_points=4)
    fit = jdiff.fit(jdiff.Observations(values, dt=0.05), model, draws=250)
    assert_same_posterior(fit.drift(POINTS), (thetas @ reference.fourier(POINTS, 119).T)[None, 200:])


@pytest.mark.long
def test_a_corner_makes_the_default_learn_its_smoothness_but_a_given_one_is_kept():
    data = jdiff.Observations(reference.simulate(reference.DRIFTS["b2"], 0.1, 2000, 0), dt=0.1)
    default = jdiff.fit(data, PeriodicDrift(volatility=1.0), chains=2, draws=200)
    assert default.posterior["beta"].mean() < 1.2 and "beta was learned" in " ".join(
        default.diagnostics.notes
    )
    given = jdiff.fit(data, PeriodicDrift(volatility=1.0, beta=1.5), chains=2, draws=200)
    assert "beta" not in given.posterior


def test_level_and_scale_can_be_fixed_and_a_low_ceiling_warns(continuous):
    fit = jdiff.fit(
        continuous.data, PeriodicDrift(volatility=1.0, level=2, scale2=0.25), method="continuous", draws=50
    )
    assert np.all(fit.posterior["level"] == 2) and np.allclose(fit.posterior["scale2"], 0.25)
    with pytest.warns(jdiff.JdiffWarning, match="highest level allowed, 2"):
        jdiff.fit(continuous.data, PeriodicDrift(volatility=1.0, max_level=2), method="continuous", draws=50)


def test_saving_and_plotting(continuous, tmp_path):
    continuous.save(tmp_path / "fit.nc")
    loaded = jdiff.load(tmp_path / "fit.nc")
    assert loaded.model == continuous.model
    xr.testing.assert_identical(loaded.drift(POINTS), continuous.drift(POINTS))
    titles = {axes.get_title("left") for axes in loaded.plot().axes}
    assert {"Drift", "Potential", "Posterior of level", "Where the data lie"} < titles


@pytest.mark.parametrize(
    "settings", [{"basis": "haar"}, {"period": 0}, {"beta": "smooth"}, {"level": 0}, {"volatility": -1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(jdiff.ModelError, match=next(iter(settings))):
        PeriodicDrift(**settings)
