"""The rank test itself, and a few short cases of the study that `make study` runs whole."""

import numpy as np
import pytest

from benchmarks.calibration import ranks, study

pytestmark = pytest.mark.filterwarnings("ignore::jdiff.JdiffWarning")
QUICK = {"volatility": 100, "parametric": 30, "spline": 20, "Jumps": 20}
LEVEL = 0.01 / len(QUICK)


def share_of_alarms(shift, width, runs=400):
    """When truths are standard normal, and the draws have this mean and sd."""
    rng = np.random.default_rng(0)
    draws = rng.normal(shift, width, (runs, 100, ranks.DRAWS))
    return np.mean([ranks.p_value(row) < 0.05 for row in np.sum(draws < rng.normal(size=(runs, 100, 1)), -1)])


def test_the_rank_test_has_its_stated_rate_of_false_alarms():
    assert abs(share_of_alarms(0.0, 1.0) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 400)


@pytest.mark.parametrize(("shift", "width"), [(0.5, 1.0), (0.0, 0.65), (0.0, 1.5)])
def test_the_rank_test_sees_a_bias_and_a_wrong_width(shift, width):
    assert share_of_alarms(shift, width, 50) > 0.8


def test_ties_leave_ranks_uniform():
    rng = np.random.default_rng(0)
    found = [ranks.rank(rng.integers(3), rng.integers(3, size=200), rng) for _ in range(500)]
    assert ranks.p_value(np.array(found)) > 0.01


def test_the_ranks_of_every_case_are_kept():
    not_run = {"spline, noise", "vector field"}
    assert {name: len(table) for name, table in study.kept().items()} == {
        name: case.count for name, case in study.CASES.items() if name not in not_run
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_truths_rank_uniformly(name, x64):
    assert ranks.family_p_value(study.run(name, QUICK[name])) > LEVEL
