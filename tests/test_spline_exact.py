import jax
import numpy as np
import pytest

import jdiff
from benchmarks.series import CASES, simulate
from jdiff.densities.spline.bounds import unit_diffusion
from jdiff.models.spline import mala
from jdiff.posterior.approximation import Problem
from jdiff.posterior.augmented import pieces, skeleton
from jdiff.posterior.whitening import Affine
from jdiff.transitions.steps import Transitions
from tests.oracles import assert_same_posterior


def well(count):
    times, paths = simulate(CASES["double well, step 0.1"], 1, count)
    return jdiff.Observations(paths[0], times)


@pytest.fixture(scope="module")
def small():
    data = well(100)
    return data, jdiff.SplineDiffusion()._family(Transitions(*data.transitions()), "marginal")[0]


def test_bounds_on_the_killing_rate_hold_and_are_tight(x64, small):
    family = small[1]

    @jax.jit
    def extremes(coefficients):
        diffusion = unit_diffusion(family.geometry.potential, coefficients)
        values = diffusion.killing(
            np.linspace(-1, 2, 100_001) * family.geometry.potential.span(coefficients.xi)
        )
        return values.min(), values.max(), *diffusion.bounds(0.0, 0.0)

    for coefficients in 0.05 * np.random.default_rng(0).normal(size=(10, family.size)):
        least, most, lower, upper = extremes(family.splines(coefficients))
        assert lower <= least and most <= upper and upper - lower < 1.01 * (most - least)


def test_the_joint_density_is_that_of_the_replayed_skeleton(x64, small):
    data, family = small
    base = Problem(family.arrays(family.transition, None), Affine(np.zeros(family.size), np.eye(family.size)))
    design = family.geometry.design(family.geometry.warp(data.values))
    problem = pieces.Problem(base, tuple(design.basis[:2]), pieces.cut(data))
    # Without any drift there would be no points to replay.
    centre = -1.5 * np.eye(family.size)[1]

    @jax.jit
    def both(problem, position):
        maker, cut = pieces.view(family.density, problem, centre)[0], problem.pieces
        drawn, _ = skeleton.redraw(jax.random.key(0), "bounded", maker, maker, cut, 0 * cut.length, 0, False)
        seen, value = pieces.view(family.density, problem, position)
        replayed, count = skeleton.centered_log_density("bounded", seen, maker, cut, drawn)
        points = mala.write_out(cut, drawn, 80)
        return (
            value + replayed,
            mala.joint_log_density(family.density, problem, drawn.offsets, points, position),
            count,
        )

    replayed, written, count = both(
        problem, centre + 0.01 * np.random.default_rng(0).normal(size=family.size)
    )
    assert count > 100 and float(written) == pytest.approx(float(replayed))


@pytest.mark.slow
def test_exact_agrees_with_marginal_and_gives_paths():
    data, states = well(2000), np.linspace(-1.3, 1.3, 7)
    fast, exact = jdiff.fit(data), jdiff.fit(data, method="exact")
    assert exact.diagnostics.converged
    assert_same_posterior(fast.drift(states), exact.drift(states))
    assert_same_posterior(fast.volatility(states), exact.volatility(states))
    # Just after an observation a path has moved by the volatility there times the root of the time.
    moves = exact.paths(data.times[:-1] + 1e-4, draws=5) - data.values[:-1]
    volatility = exact.volatility(data.values[:-1]).mean(("chain", "draw")).values
    assert np.std(moves / volatility / 1e-2) == pytest.approx(1, abs=0.05)
