import jax
import numpy as np
import pytest

import jdiff
from benchmarks.series import CASES, simulate
from jdiff.densities.spline.bounds import unit_diffusion
from jdiff.kernels import bridges
from jdiff.likelihoods.steps import Transitions
from jdiff.models.augmented import pieces, skeleton
from jdiff.models.spline import mala
from jdiff.posterior.approximation import WhitenedProblem
from jdiff.posterior.whitening import Affine
from jdiff.sde.pieces import cut
from tests.oracles import assert_same_posterior


def well(count):
    times, paths = simulate(CASES["double well, step 0.1"], 1, count)
    return jdiff.Observations(paths[0], times)


@pytest.fixture(scope="module")
def small():
    data = well(100)
    return data, jdiff.SplineDiffusion()._target(Transitions(*data.transitions()), "marginal")[0]


def test_bounds_on_the_killing_rate_hold_and_are_tight(x64, small):
    target = small[1]

    @jax.jit
    def extremes(coefficients):
        diffusion = unit_diffusion(target.geometry.potential, coefficients)
        values = diffusion.killing(
            np.linspace(-1, 2, 100_001) * target.geometry.potential.span(coefficients.xi)
        )
        return values.min(), values.max(), *diffusion.bounds(0.0, 0.0)

    for coefficients in 0.05 * np.random.default_rng(0).normal(size=(10, target.size)):
        least, most, lower, upper = extremes(target.splines(coefficients))
        assert lower <= least and most <= upper and upper - lower < 1.01 * (most - least)


def test_the_joint_density_is_that_of_the_replayed_skeleton(x64, small):
    data, target = small
    base = WhitenedProblem(
        target.arrays(target.transition, None), Affine(np.zeros(target.size), np.eye(target.size))
    )
    design = target.geometry.design(target.geometry.warp(data.values))
    problem = pieces.PathProblem(base, tuple(design.basis[:2]), cut(data))
    # Without any drift there would be no points to replay.
    centre = -1.5 * np.eye(target.size)[1]

    @jax.jit
    def both(problem, position):
        maker, layout = pieces.view(target.density, problem, centre)[0], problem.pieces
        drawn, _ = bridges.redraw(
            jax.random.key(0), "bounded", maker, maker, layout, 0 * layout.length, 0, False
        )
        seen, value = pieces.view(target.density, problem, position)
        replayed, count = skeleton.centered_log_density("bounded", seen, maker, layout, drawn)
        points = bridges.write_out(layout, drawn, 80)[0]
        return (
            value + replayed,
            mala.joint_log_density(target.density, problem, points, position),
            count,
        )

    replayed, written, count = both(
        problem, centre + 0.01 * np.random.default_rng(0).normal(size=target.size)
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
