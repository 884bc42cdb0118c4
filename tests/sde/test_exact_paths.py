import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jdiff
from jdiff import catalog
from jdiff.models.augmented import poisson
from jdiff.numerics import streams
from jdiff.sde import brownian, exact
from jdiff.sde.pieces import cut_intervals
from jdiff.sde.support import Support
from tests.oracles import FineGrid, assert_distributed, cir_law, ou_law

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 20_000


def brownian_sample(kind, start, end, length, axis):
    """The frames that survive, and their values at two times, revealed among Poisson points."""

    @jax.jit
    def draw(key):
        seed, ones = streams.seeds(key, COUNT), jnp.ones(COUNT)
        frame = brownian.draw_layer(kind, seed, start * ones, end * ones, length * ones, axis)
        stops = length * ones[:, None] * jnp.array([0.3, 0.8])
        return frame, brownian.walk(
            kind, seed, frame, 2 * ones, lambda c, at: (c, ones > 0), None, ones > 0, stops
        )

    frame, walked = jax.device_get(draw(jax.random.key(0)))
    return jax.tree.map(lambda a: a[walked.alive], frame), walked.values[walked.alive]


@pytest.mark.parametrize(
    ("kind", "axis"),
    [
        ("bounded", Support()),
        ("minimum", Support()),
        ("maximum", Support()),
        ("layered", Support()),
        ("layered", Support(-9.0)),
    ],
)
def test_every_kind_of_frame_holds_a_brownian_bridge(kind, axis):
    frame, values = brownian_sample(kind, 0.2, 1.2, 2.0, axis)
    assert len(values) / COUNT == pytest.approx(0.5 if kind == "layered" else 1, abs=2 / COUNT**0.5)
    assert np.all((frame.low[:, None] < values) & (values < frame.high[:, None]))
    assert stats.kstest(values[:, 0], stats.norm(0.5, (2 * 0.3 * 0.7) ** 0.5).cdf).pvalue > 1e-4
    assert stats.kstest(np.diff(values)[:, 0], stats.norm(0.5, (2 * 0.5 * 0.5) ** 0.5).cdf).pvalue > 1e-4


def test_the_minimum_and_its_time_follow_their_laws():
    frame, _ = brownian_sample("minimum", 0.2, 1.2, 2.0, Support())
    assert stats.kstest(frame.low, lambda m: np.exp(-(0.2 - m) * (1.2 - m))).pvalue > 1e-4
    when, depth = np.linspace(0, 2, 2001)[1:-1, None] ** 2 / 2, np.linspace(0, 2.2, 2000)[1:] ** 2
    joint = np.exp(brownian.extreme_logpdf(frame._replace(length=2.0, height=(depth, depth + 1), when=when)))
    assert_distributed(frame.when, when[:, 0], np.trapezoid(joint, depth))


def test_layers_follow_kolmogorovs_law():
    frame, _ = brownian_sample("layered", 0.0, 0.0, 3.0, Support())
    assert stats.kstest(frame.high / 3**0.5, stats.kstwobign.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("a", "b", "t"), [(0.3, 0.8, 0.2), (0.5, 0.5, 1.0), (1e-4, 0.9, 0.05), (0.6, 0.2, 2.0)]
)
def test_the_alternating_series_decides_at_the_true_probability(a, b, t):
    n = np.pi * np.arange(1, 200)
    inside = 2 * np.sum(np.sin(n * a) * np.sin(n * b) * np.exp(-(n**2) * t / 2))
    chance = inside / (stats.norm(a, t**0.5).pdf(b) - stats.norm(-a, t**0.5).pdf(b))
    u = chance * np.array([1 - 1e-8, 1 + 1e-8])
    assert brownian.stays_below(u, *np.outer([a, b, t, 1.0], [1, 1])).tolist() == [True, False]


def logistic_density(start, end, dt):
    grid = FineGrid(lambda u: (1 - 0.125) * u - np.exp(u) / 10, 0.5, -3, 5)
    return grid.density(np.log(start), np.log(end), dt) / end


CASES = {
    "ornstein_uhlenbeck": (
        {"rate": 1.0, "mean": 0.0, "sigma": 1.0},
        "layered",
        2.0,
        -0.5,
        np.linspace(-5, 6, 2000),
        lambda a, b, t: ou_law(a, t).pdf(b),
    ),
    "cir": (
        {"rate": 3.0, "mean": 2.0, "sigma": 1.5},
        "layered",
        0.8,
        2.5,
        np.linspace(0.01, 12, 2000),
        lambda a, b, t: cir_law(a, t).pdf(b),
    ),
    "sine": (
        {"phase": 1.0, "sigma": 0.7},
        "bounded",
        1.2,
        2.5,
        np.linspace(-4.5, 6.5, 2000),
        FineGrid(lambda v: -np.cos(v - 1), 0.7, -5, 7).density,
    ),
    "logistic_growth": (
        {"rate": 1.0, "capacity": 10.0, "sigma": 0.5},
        "maximum",
        4.0,
        12.0,
        np.linspace(0.3, 50, 2000),
        logistic_density,
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", CASES)
def test_exact_paths_and_bridges_have_the_right_laws(name):
    p, kind, start, end, nodes, density = CASES[name]
    model, times = getattr(catalog, name)(), [0.0, 0.4, 1.0]
    assert model.equation.exact_algorithm(p, np.array([start, end]), "") == kind
    paths = jdiff.simulate(model, p, start, times, paths=8000, method="exact")
    assert np.all(paths[:, 0] == start)
    for values, time in zip(paths.T[1:], times[1:], strict=True):
        assert_distributed(values, nodes, density(start, nodes, time))
    bridges = jdiff.simulate_bridge(model, p, start, end, times, paths=8000)
    assert_distributed(bridges[:, 1], nodes, density(start, nodes, 0.4) * density(nodes, end, 0.6))


@pytest.mark.parametrize(
    ("name", "p"),
    [
        ("double_well", {"rate": 1.5, "width": 2.0, "sigma": 0.8}),
        ("geometric_brownian", {"growth": 0.3, "sigma": 0.8}),
        *((name, case[0]) for name, case in CASES.items()),
    ],
)
def test_catalog_bounds_hold_and_are_tight(name, p):
    model = getattr(catalog, name)()
    model.equation.exact_algorithm(p, np.linspace(0.1, 5, 64), "")
    diffusion = model.lamperti.at(p)
    killing = jax.jit(diffusion.killing)(np.linspace(0.5, 10, 20_001))
    np.testing.assert_allclose(
        jax.jit(diffusion.bounds)(0.5, 10.0), [killing.min(), killing.max()], atol=1e-4
    )


def test_without_closed_forms_a_fine_scheme_is_used():
    p = {"rate": 3.0, "mean": 2.0, "sigma": 1.5, "power": 0.5}
    paths = jdiff.simulate(catalog.ckls(), p, 0.8, [0, 0.5, 1.0], paths=8000)
    assert stats.kstest(paths[:, 1], cir_law(0.8, 0.5).cdf).pvalue > 1e-4
    assert stats.kstest(cir_law(paths[:, 1], 0.5).cdf(paths[:, 2]), "uniform").pvalue > 1e-4


def test_rejection_reports_a_task_that_it_cannot_finish():
    def accepts(seed, task):
        return streams.uniform(seed, 0, 0) < jnp.array([0.9, 1e-3, 0.0])[task]

    seeds, done = exact.first_accepted(jax.random.key(0), accepts, jnp.zeros(3, bool), 64)
    assert done.tolist() == accepts(seeds, jnp.arange(3)).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("model", "p", "message"),
    [
        (catalog.ckls(), {"rate": 1, "mean": 1, "sigma": 1, "power": 1}, "Lamperti.*heun"),
        (catalog.cir(), {"rate": 1, "mean": 0.6, "sigma": 1}, "bounded below.*heun"),
        (catalog.cir(), {"rate": 1, "mean": 1}, "sigma"),
    ],
)
def test_exact_simulation_says_why_it_does_not_apply(model, p, message):
    with pytest.raises(jdiff.ModelError, match=message):
        jdiff.simulate(model, p, 1.0, [0, 1], method="exact")


def test_grouping_pieces_changes_no_weight():
    count, rng = 1201, np.random.default_rng(0)
    pieces = cut_intervals(rng.uniform(0.1, 0.5, count), np.ones(count, bool), 1, rng.uniform(1, 9, count))
    diffusion = exact.UnitDiffusion(jnp.cos, jnp.sin, None)
    arguments = streams.seeds(jax.random.key(0), count), *rng.normal(size=(2, count)), pieces
    plain = jax.jit(poisson.poisson_weights, static_argnums=0)(diffusion, *arguments)
    grouped = jax.jit(poisson.grouped_poisson_weights, static_argnums=0)(diffusion, *arguments)
    np.testing.assert_allclose(grouped, plain, atol=1e-12)
    assert np.array_equal(brownian.count_points(arguments[0], pieces.points, 10), np.minimum(plain[2], 10))
