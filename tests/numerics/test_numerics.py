import warnings

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

from jdiff.numerics import splines
from jdiff.numerics.convergence import ess_and_rhat
from jdiff.numerics.lagrange import stencil
from jdiff.posterior import accuracy

BREAKS = [-1.0, -0.2, 0.1, 0.1, 1.5, 3.0]
POINTS = np.linspace(-0.99, 2.99, 37)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_bases_match_scipy(degree):
    knots = splines.clamped(BREAKS, degree)
    size = len(knots) - degree - 1
    reference = BSpline(knots, np.eye(size), degree)
    for order in range(3):
        design = splines.b_splines(knots, degree).design(POINTS, order)
        np.testing.assert_allclose(design, reference(POINTS, order), atol=1e-10)
    areas = reference.integrate(-1, 3)
    np.testing.assert_allclose(
        splines.m_splines(knots, degree).design(POINTS), reference(POINTS) / areas, atol=1e-10
    )
    integral = reference.antiderivative()
    expected = (integral(POINTS) - integral(-1.0)) / areas
    np.testing.assert_allclose(splines.i_splines(knots, degree).design(POINTS), expected, atol=1e-10)


@pytest.mark.parametrize("make", [splines.b_splines, splines.i_splines])
def test_penalty_is_the_integrated_squared_derivative(make):
    basis = make(splines.clamped(BREAKS, 3), 3)
    weights = np.random.default_rng(0).normal(size=basis.size)
    expected = quad(lambda x: (basis.design([x], 2) @ weights)[0] ** 2, -1, 3, points=BREAKS)[0]
    assert weights @ basis.penalty(2) @ weights == pytest.approx(expected)


def test_splines_continue_linearly_and_agree_under_jit(x64):
    basis = splines.b_splines(splines.clamped(BREAKS, 4), 4)
    pieces = basis.combine(np.random.default_rng(0).normal(size=basis.size))
    x = np.array([0.3, 3.0, 4.0, 5.0])
    value, slope, bend = jax.jit(lambda x: splines.evaluate(basis.breaks, pieces, x, (0, 1, 2)))(x)
    np.testing.assert_allclose(value, splines.evaluate(basis.breaks, pieces, x, (0,))[0])
    np.testing.assert_allclose(np.diff(value[1:]), slope[1])
    assert not bend[2:].any()


def test_stencil_is_exact_for_quintics():
    nodes = np.sort(np.random.default_rng(0).uniform(-1, 3, 12))
    indices, weights = stencil(nodes, POINTS)
    np.testing.assert_allclose(np.sum(weights * nodes[indices] ** 5, axis=0), POINTS**5, atol=1e-7)


def test_ess_and_rhat_match_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    draws = np.random.default_rng(0).normal(size=(4, 301, 5))
    for t in range(1, 301):
        draws[:, t] += np.array([0.0, 0.6, 0.95, -0.4, 0.5]) * draws[:, t - 1]
    draws[0, :, 1] *= 2
    draws[..., 4] = draws[..., 4].round()
    ess, rhat = ess_and_rhat(draws)
    np.testing.assert_allclose(ess, [arviz.ess(draws[..., i]) for i in range(5)], rtol=0.02)
    np.testing.assert_allclose(rhat, [arviz.rhat(draws[..., i]) for i in range(5)], rtol=1e-6)


def test_one_rare_error_does_not_fail_the_accuracy_check_but_common_ones_do():
    rare, common = np.zeros((2, 4, 250))
    rare[0, 0], common[:, ::20] = 1.0, 1.0
    assert accuracy.spread(float, rare) < accuracy.TOLERANCE < accuracy.spread(float, common)
    assert accuracy.spread(float, 30 * rare) > accuracy.TOLERANCE
