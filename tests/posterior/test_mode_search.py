"""The search for a mode, and the test for a likelihood that is too rough to have one."""

from typing import NamedTuple

import numpy as np
import pytest

from jdiff.inference.filtered.local_mode import Mode
from jdiff.posterior import laplace
from jdiff.posterior.whitening import Affine


class Wide(NamedTuple):
    size: int

    def scales(self, hyper):
        return np.full(self.size, 100.0)

    def log_hyperprior(self, hyper):
        return 0.0


def test_a_parameter_without_curvature_does_not_hold_up_the_others():
    places = []

    def objective(x):
        """The second's Newton step is about 1,000 long, while it is far from its mode."""
        places.append(x)
        return -500 * (x[0] - 0.9) ** 2 - np.logaddexp(x[1] - 5, 5 - x[1]), np.array(
            [-1000 * (x[0] - 0.9), -np.tanh(x[1] - 5)]
        )

    found = laplace.hierarchical(objective, np.zeros(2), Wide(2), np.zeros(0), learn=False)
    assert found.constrain(np.zeros(2)).coefficients == pytest.approx([0.9, 5.0], abs=0.15)
    # The start and its Hessian take three gradients.
    assert places[3][0] == pytest.approx(0.9, abs=0.01)


def test_a_steep_likelihood_is_not_rough_but_a_jagged_or_failing_one_is():
    mode = Mode(Affine(np.zeros(20), np.eye(20)), np.zeros(20))
    assert not mode.is_rough(lambda x: -20 * np.exp(x).sum())
    assert mode.is_rough(lambda x: -x @ x / 2 + 2 * np.sin(1000 * x.sum()))
    assert mode.is_rough(lambda x: -np.inf if x @ x > 1 else 0.0)
