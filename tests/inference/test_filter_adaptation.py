"""What the filter's sampler learns from earlier rounds: its coordinates, its step size and its tilt."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from jdiff.inference.filtered import attempt, preconditioning, reference
from jdiff.inference.filtered.local_mode import Mode
from jdiff.inference.filtered.marginals import Marginals
from jdiff.kernels import hmc
from jdiff.kernels.protocol import Draw
from jdiff.posterior.whitening import Affine

WEIGHTS, MEANS, SDS = np.array([0.3, 0.7]), np.array([-4.0, 0.0]), np.array([2.0, 0.7])
"""A plateau beside a peak."""


def plateau_marginals(rng):
    """From draws that are spread evenly, as no chain in equilibrium would be."""
    positions = rng.uniform(-8, 2, (400, 1))
    parts = WEIGHTS * stats.norm.pdf(positions, MEANS, SDS)
    slopes = (parts * (MEANS - positions) / SDS**2).sum(1) / parts.sum(1)
    return Marginals.fitted(positions, (slopes + 0.3 * rng.normal(size=400))[:, None])


def test_gradients_give_the_marginal_law_wherever_the_draws_have_lingered():
    normal = np.linspace(-2, 2, 9)[:, None]
    values = plateau_marginals(np.random.default_rng(0)).derivatives(normal)[0]
    # Rounding the corners costs most of this. The draws' own law would be off by 0.5.
    np.testing.assert_allclose(ndtr((values - MEANS) / SDS) @ WEIGHTS, ndtr(normal[:, 0]), atol=0.1)


def test_a_frames_density_integrates_to_the_posteriors_and_its_gradients_map_back(x64):
    frame = preconditioning.first([Mode(Affine(np.zeros(1), np.eye(1)), np.zeros(1))])[0]._replace(
        marginals=plateau_marginals(np.random.default_rng(0)), mean=np.array([0.3]), factor=np.array([[1.5]])
    )

    def log_density(position):
        point = frame.point(position)
        return jax.scipy.stats.norm.logpdf(point.coefficients[0], -1.0, 1.2) + point.log_weight + np.log(1.5)

    positions = np.linspace(-10, 10, 801)[:, None]
    logs, gradients = jax.vmap(jax.value_and_grad(log_density))(positions)
    assert np.trapezoid(np.exp(logs), positions[:, 0]) == pytest.approx(1, abs=1e-4)
    whitened, slopes = frame.whitened(positions, np.asarray(gradients))
    np.testing.assert_allclose(slopes, -(whitened + 1.0) / 1.2**2, atol=1e-8)
    np.testing.assert_allclose(list(map(frame.position, whitened)), positions, atol=1e-8)


def test_chains_with_different_steps_agree_on_one():
    sizes = np.array([0.1, 0.35, 0.6])
    assert hmc.pooled_step_size(sizes, 1 - 0.8 * sizes**2, 0.9) == pytest.approx((0.1 / 0.8) ** 0.5)
    assert hmc.pooled_step_size(np.full(3, 0.2), np.ones(3), 0.9) == pytest.approx(0.4)


def test_a_long_stay_counts_as_stuck_and_scattered_refusals_do_not():
    golden_sequence = np.random.default_rng(0).random((4, 400)) < 0.8
    stay = golden_sequence.copy()
    stay[2, 100:170] = False
    found = [attempt._has_stuck(Draw({}, {"acceptance_rate": 1.0 * own})) for own in (golden_sequence, stay)]
    assert found == [False, True]


def test_mixing_settles_a_tilt_that_would_swing_without_end():
    response, bias = np.array([[-1.1, 0.2], [0.0, 0.7]]), np.array([3.0, 1.0])
    tilts = [np.zeros(2)]
    for _ in range(3):
        tilts.append(bias + response @ tilts[-1])
    found = reference._mixed(list(pairwise(tilts)), np.diag([1.0, 5.0]))
    np.testing.assert_allclose(found, bias + response @ found)
