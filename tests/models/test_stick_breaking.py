import jax
import numpy as np
import pytest
from scipy import stats

import jdiff
from benchmarks.stick_breaking import brownian, index_2008
from jdiff.inference.chains import Chains
from jdiff.kernels.protocol import Draw, Phase
from jdiff.models.stick_breaking import gibbs, mixture, transition
from jdiff.models.stick_breaking.blocked import Blocked, _seen
from jdiff.models.stick_breaking.model import _ladder
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior.sampler import Sampler
from tests.oracles import assert_matches, assert_moved, assert_same_means

A, B, C = 2.0, 3.0, 1.0


def chances_of(stick, decay):
    return ((stick.modes * decay) @ stick.modes.T).clip(0.0) * stick.roots / stick.roots[:, None]


def matrix(name, step, size=60):
    stick = transition.discretise(A, B, size)
    return stick, chances_of(stick, transition.decay(name, stick, A + B, C * step))


@pytest.mark.parametrize("step", [1e-6, 1e-3, 0.5])
def test_wright_fisher_satisfies_chapman_kolmogorov(step):
    short, long, both = (matrix("wright-fisher", t)[1] for t in (step, 2 * step, 3 * step))
    np.testing.assert_allclose(short @ long, both, atol=1e-9)
    np.testing.assert_allclose(both.sum(1), 1, atol=1e-9)


@pytest.mark.parametrize("step", [1e-6, 1e-3, 0.5])
@pytest.mark.parametrize("nodes", [40, 160])
def test_wright_fisher_has_the_generators_moments(step, nodes):
    """The mean is exact, and the variance is of second order in the nodes' spacing."""
    stick, chances = matrix("wright-fisher", step, nodes)
    x, total, time = stick.nodes, A + B, C * step / (A + B - 1)
    first, second, level = np.exp(-total * time), np.exp(-2 * (total + 1) * time), A / total
    mean = level + (x - level) * first
    square = x**2 * second + (A + 1) * (
        level * (1 - second) / (total + 1) + 2 * (x - level) * (first - second) / (total + 2)
    )
    np.testing.assert_allclose(chances @ x - x, mean - x, rtol=1e-4, atol=1e-13)
    inner = abs(x - 0.5) < 0.45
    variance = np.sum(chances * (x - mean[:, None]) ** 2, axis=1)
    np.testing.assert_allclose(variance[inner], (square - mean**2)[inner], rtol=200 / nodes**2)


@pytest.mark.parametrize("step", [0.05, 1.0])
def test_the_beta_binomial_chain_is_the_papers_series(step):
    stick, chances = matrix("beta-binomial", step, 120)
    start, m, k = 60, np.arange(500)[:, None], np.arange(500)
    counts = stats.nbinom.pmf(m, A + B, 1 - np.exp(-C * step)) * stats.binom.pmf(k, m, stick.nodes[start])
    for end in (40, 55, 60, 75):
        x = stick.nodes[end]
        ratio = np.sum(counts * stats.beta.pdf(x, A + k, B + abs(m - k))) / stats.beta.pdf(x, A, B)
        assert chances[start, end] / stick.roots[end] ** 2 == pytest.approx(ratio, rel=0.02)


def test_many_distinct_steps_are_interpolated():
    steps, stick = np.random.default_rng(0).exponential(size=200), transition.discretise(A, B, 40)
    ladder, shares = _ladder(steps)
    direct, rungs = (transition.decay("beta-binomial", stick, A + B, t) for t in (steps, ladder))
    assert len(ladder) < 60
    np.testing.assert_allclose(shares @ rungs, direct, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "times", "correlation"),
    [
        ("beta-binomial", [0, 1], 0.324),
        ("beta-binomial", [0, 0.5, 1], 0.311),
        ("wright-fisher", [0, 0.001, 0.5, 1], np.exp(-1.25)),
    ],
)
def test_simulated_sticks_are_stationary_with_the_known_memory(name, times, correlation):
    paths = (
        jdiff.StickBreakingMixture(name).simulate({"a": A, "b": B, "c": C}, times, paths=6000)["stick"].values
    )
    assert stats.kstest(paths[:, -1], stats.beta(A, B).cdf).pvalue > 1e-4
    assert np.corrcoef(paths[:, 0], paths[:, -1])[0, 1] == pytest.approx(correlation, abs=4 / 6000**0.5)


def test_a_short_simulated_step_has_the_generators_variance():
    model, step = jdiff.StickBreakingMixture("wright-fisher"), 1e-3
    start, end = model.simulate({"a": A, "b": B, "c": C}, [0, step], paths=4000)["stick"].values.T
    scores = (end - start) / np.sqrt(2 * C * step / (A + B - 1) * start * (1 - start))
    assert np.mean(scores**2) == pytest.approx(1, abs=4 * (2 / 4000) ** 0.5)


@pytest.fixture(scope="module")
def fit():
    """Two observations at each of some uneven times, whose level drops half way."""
    rng = np.random.default_rng(0)
    times = np.repeat(np.cumsum(rng.uniform(0.5, 1.5, 16)), 2)
    data = jdiff.Observations(100 + 10 * (np.arange(32) < 16) + rng.normal(size=32), times)
    with pytest.warns(jdiff.JdiffWarning):
        return jdiff.fit(data, jdiff.StickBreakingMixture("wright-fisher"), chains=2, warmup=100, draws=100)


@pytest.mark.slow
def test_the_density_integrates_to_one_and_has_the_mean(fit):
    known = np.unique(fit.data.times)
    times, values = [known[0] - 1, known[2], known[7:9].mean(), known[-1] + 30], np.linspace(-200, 410, 6001)
    density = fit.density(times, values)
    assert density.dims == ("chain", "draw", "time", "value")
    np.testing.assert_allclose(density.integrate("value"), 1, atol=1e-3)
    np.testing.assert_allclose((density * density["value"]).integrate("value"), fit.mean(times), atol=0.05)


@pytest.mark.slow
def test_the_mean_follows_the_data_and_is_continuous_between_them(fit):
    known = np.unique(fit.data.times)
    early, late, just_after = fit.mean([known[2], known[-3], known[-3] + 1e-4]).mean(("chain", "draw")).values
    assert early > late + 4 and just_after == pytest.approx(late, abs=0.05)


def test_bands_are_the_shortest_and_survive_saving(fit, tmp_path):
    table, draws = fit.curves(), fit.mean()
    equal_tails = np.diff(draws.quantile([0.025, 0.975], ("chain", "draw")), axis=0)[0]
    assert np.mean(table["mean_high"] - table["mean_low"]) < equal_tails.mean()
    fit.save(tmp_path / "fit.nc")
    assert jdiff.load(tmp_path / "fit.nc").mean([3.3, 40.0]).equals(fit.mean([3.3, 40.0]))
    assert fit.plot().axes[2].collections


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(jdiff.ModelError, match="blocked"):
        jdiff.fit(brownian(), jdiff.StickBreakingMixture("wright-fisher"), method="gibbs")
    with pytest.raises(jdiff.DataError, match="different values"):
        jdiff.fit(np.ones(9), jdiff.StickBreakingMixture())
    with pytest.raises(jdiff.ModelError, match="base must be"):
        jdiff.StickBreakingMixture(base=(0, 1, 1))


def test_replicas_trade_in_proportion_to_their_likelihoods(x64):
    """Geweke's test hardly notices a wrong trade, since a sweep follows it. So here the sweep does nothing."""

    class TradingOnly(Blocked):
        def sweep(self, key, problem, seen, replica, filtering, size):
            return replica, Draw({"a": replica.log_abc[0]}, {"acceptance_rate": 0.3})

    def likelihood(which, seen):
        abc, stick = np.exp(log_abc[which]), transition.discretise(*np.exp(log_abc[which, :2]), 12)
        chances, mass = (
            chances_of(stick, transition.decay("beta-binomial", stick, abc[:2].sum(), abc[2])),
            stick.roots**2,
        )
        for value, unknown, counts in zip(problem.values, problem.unknown, seen, strict=True):
            kernels = stats.norm.pdf(value, atoms.mean[which], atoms.precision[which] ** -0.5)
            density = (
                stats.geom.pmf([1, 2], stick.nodes[:, None]) @ kernels + (1 - stick.nodes) ** 2 * unknown
            )
            mass = (mass * density**counts) @ chances
        return mass.sum()

    problem, kernel = (
        jdiff.StickBreakingMixture()._problem(brownian()._select(slice(12)))[0],
        TradingOnly("beta-binomial", 12, 2),
    )
    log_abc = np.log([[2.0, 3.0, 0.5], [1.0, 1.0, 0.1]])
    atoms = mixture.Atoms(np.array([[-1.0, 1.0], [0.0, 0.3]]), np.array([[3.0, 3.0], [0.3, 0.3]]))
    everything, some = (np.asarray(_seen(problem, level)) for level in (0, 1))
    odds = likelihood(0, everything) * likelihood(1, some) / (likelihood(1, everything) * likelihood(0, some))
    chains = Chains(Sampler(kernel, problem, lambda _: (log_abc, atoms), None), 2, 0, 0)
    chains.run(2000)
    assert abs(np.log(odds)) > 0.3
    assert_matches(chains.draws(2000).values["a"][..., None] > 0, odds / (1 + odds))


PRIORS = {"a_prior": (12, 4), "b_prior": (6, 4), "c_prior": (3, 6)}
TIMES, ATOMS = np.array([0, 0.5, 0.5, 1, 2.5, 3, 3.2, 4]), 64


def joint_draw(rng, name, problem):
    """The whole model in NumPy."""
    a, b, c = abc = rng.gamma(problem.priors[0], 1 / problem.priors[1])
    sticks, counts = [rng.beta(a, b)], []
    for age in c * problem.steps:
        d = rng.negative_binomial(a + b, 1 - np.exp(-age))
        counts.append((d, k := rng.binomial(d, sticks[-1])))
        sticks.append(rng.beta(a + k, b + d - k))
    if name == "wright-fisher":
        model = jdiff.StickBreakingMixture(name)
        sticks = model.simulate({"a": a, "b": b, "c": c}, np.unique(TIMES), seed=rng)["stick"].values[0]
    sticks, precision = np.array(sticks), rng.gamma(problem.base.shape, 1 / problem.base.rate, 20 * ATOMS)
    mean, labels = (
        rng.normal(0, np.sqrt(problem.base.spread / precision)),
        rng.geometric(sticks[problem.time_index]) - 1,
    )
    labels = np.where(labels < len(mean), labels, len(mean) - 1 - np.arange(len(labels)))
    values = rng.normal(mean[labels], precision[labels] ** -0.5)
    atoms, logs = mixture.Atoms(mean[:ATOMS], precision[:ATOMS]), np.log([sticks, 1 - sticks])
    return gibbs.State(
        np.log(abc), logs, *np.array(counts, float).T, labels.clip(0, ATOMS - 1), atoms
    ), values


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("name", "method"),
    [("beta-binomial", "gibbs"), ("beta-binomial", "blocked"), ("wright-fisher", "blocked")],
)
def test_geweke(x64, name, method):
    """From a joint draw, a sampler must leave the joint law of parameters and data as it is."""
    problem = jdiff.StickBreakingMixture(name, **PRIORS)._problem(jdiff.Observations(np.arange(8.0), TIMES))[
        0
    ]
    rng, kernel = np.random.default_rng(0), gibbs.Gibbs() if method == "gibbs" else Blocked(name, 24, 3)

    def draws():
        return jax.tree.map(
            lambda *rows: np.stack(rows), *(joint_draw(rng, name, problem) for _ in range(2000))
        )

    def run(inputs):
        key, state, values, unknown = inputs
        own = jax.device_put(problem)._replace(values=values, unknown=unknown)
        chain = kernel.init(
            key, own, jax.tree.map(lambda a: a[None].repeat(3, 0), (state.log_abc, state.atoms))
        )
        chain = (state, chain[1]) if method == "gibbs" else chain

        def step(chain, i):
            return kernel.step(jax.random.fold_in(key, i), own, chain, Phase(i, 0))

        return jax.tree.map(lambda a: a[-1], jax.lax.scan(step, chain, np.arange(12))[1].values)

    def statistics(log_abc, stick, mean, precision, values):
        near = np.exp(-precision[:, :3, None] * (values[:, None] - mean[:, :3, None]) ** 2 / 2).mean(2)
        roughness = np.sqrt(np.sum(np.diff(stick) ** 2, axis=1))
        centred = log_abc - np.log(np.divide(*problem.priors))
        pairs = [
            stick.mean(1) * near[:, 0],
            roughness * centred[:, 2],
            (stick.mean(1) - 0.65) * centred[:, 0],
        ]
        return np.column_stack(
            [centred, centred**2, stick, roughness, near, np.log(precision[:, :2]), *pairs]
        )

    (start, values), (direct, other) = draws(), draws()
    inputs = (
        jax.random.split(jax.random.key(0), len(values)),
        start,
        values,
        problem.base.predictive().pdf(values),
    )
    end = jax.device_get(jax.jit(lambda inputs: jax.lax.map(run, inputs))(inputs))
    # The paper's sampler moves c slowly, since it holds the latent counts still.
    assert_moved(start.log_abc, end["log_abc"], [0.5, 0.5, 0.85 if method == "gibbs" else 0.5])
    assert_same_means(
        statistics(**end, values=values),
        statistics(direct.log_abc, np.exp(direct.logs[:, 0]), *direct.atoms, other),
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
@pytest.mark.parametrize(
    "example",
    [pytest.param("brownian", marks=pytest.mark.slow), pytest.param("index", marks=pytest.mark.long)],
)
def test_chains_from_the_prior_agree_on_the_papers_examples(example, request):
    data = brownian() if example == "brownian" else index_2008(request.getfixturevalue("data_folder"))
    fit = jdiff.fit(data, jdiff.StickBreakingMixture(), draws=600)
    ess, rhat = ess_and_rhat(fit.mean(data.times).values)
    assert ess.min() >= 200 and rhat.max() <= 1.05 and fit.diagnostics.likelihood_error <= 0.1
    if example == "index":
        summer, winter = fit.mean(["2008-08-15", "2008-11-20"]).mean(("chain", "draw")).values
        assert summer > 1180 and winter < 920


@pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
def test_groups_with_interleaved_times_are_pooled_in_order_of_time():
    times = np.arange(30.0)
    values, model = 5.0 * (times > 14) + np.sin(times), jdiff.StickBreakingMixture()
    with jax.enable_x64(True):
        plain, grouped = (
            model.log_density(jdiff.Observations(values, times, groups=groups))
            for groups in (None, times % 2)
        )
        assert grouped(plain.initial_position) == pytest.approx(float(plain(plain.initial_position)))
