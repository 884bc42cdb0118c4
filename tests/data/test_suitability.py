import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jdiff
from benchmarks.noise import noisy_well
from benchmarks.series import CASES, simulate
from tests.oracles import ou_series

MODELS = (jdiff.SplineDiffusion(), jdiff.TimeVaryingVolatility(), jdiff.PeriodicDrift(wrapped=True))
CLEAN = ou_series(np.full(1500, 0.05))[1]


@pytest.mark.parametrize("name", CASES)
def test_true_diffusions_raise_no_doubt(name):
    times, paths = simulate(CASES[name], 1)
    assert MODELS[0].data_warnings(jdiff.Observations(paths[0], times)) == ()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (CLEAN + 3 * (np.arange(1501) == 700), "jumps .* rows 700, 701"),
        (np.round(CLEAN * 2) / 2, "rounded to 0.5"),
        (np.maximum(CLEAN, -0.6), "pile up at the lowest, -0.6"),
        (ou_series(np.full(1500, 8.0))[1], "steps are too long"),
    ],
)
def test_unsuitable_data_are_named(values, words):
    with pytest.warns(jdiff.JdiffWarning) as caught:
        jdiff.fit(values, jdiff.catalog.ornstein_uhlenbeck(), method="laplace", draws=10)
    assert any(re.search(words, str(warning.message)) for warning in caught)


def test_noise_is_noticed_unless_it_is_modelled():
    noisy = noisy_well(0)[1]
    assert "noise='estimate'" in MODELS[0].data_warnings(noisy)[0]
    assert jdiff.SplineDiffusion(noise="estimate").data_warnings(noisy) == ()


def test_a_wrong_period_or_wrapping_is_noticed_before_sampling():
    degrees = jdiff.Observations(60 * CLEAN % 360)
    assert "--period" in jdiff.PeriodicDrift(wrapped=True).data_warnings(degrees)[0]
    assert "--wrapped" in jdiff.PeriodicDrift(period=360).data_warnings(degrees)[0]
    assert jdiff.PeriodicDrift(period=360, wrapped=True).data_warnings(degrees) == ()


def test_unread_error_bars_are_noticed(tmp_path):
    np.savetxt(tmp_path / "curve.txt", np.c_[np.arange(1501), CLEAN, np.full(1501, 0.01)])
    assert "--error 2" in MODELS[0].data_warnings(jdiff.read(tmp_path / "curve.txt"))[0]
    assert not MODELS[0].data_warnings(jdiff.read(tmp_path / "curve.txt", error=2))


@pytest.mark.filterwarnings("error")
@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(0, 3)), min_size=25, max_size=90))
def test_any_series_can_be_examined(rows):
    values, steps = np.array(rows, float).T
    for model in MODELS:
        assert all(
            isinstance(doubt, str)
            for doubt in model.data_warnings(jdiff.Observations(values, np.cumsum(steps)))
        )
