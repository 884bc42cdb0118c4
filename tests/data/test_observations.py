import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jdiff
from jdiff import Observations
from jdiff.data.checks import require_transitions
from jdiff.io.coerce import as_observations

WALK = np.cumsum(np.random.default_rng(0).normal(size=50))


def test_rows_are_sorted_within_groups_and_gaps_stay():
    data = Observations([3, 1, np.nan, 2, 9, 8], [3, 0, 1, 2, 1, 0], groups=list("aaaabb"), errors=0.5)
    assert data.values.tolist() == [1, 2, 3, 8, 9]
    assert [a.tolist() for a in data.transitions()] == [[1, 2, 8], [2, 3, 9], [2, 1, 1]]
    assert data.errors.dtype == data.groups.dtype == np.float64
    assert Observations([1, None, 2], dt=0.5).times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("step", "given", "unit", "expected"),
    [
        ("1D", None, "year", 1 / 365.25),
        ("1h", None, "second", 3600),
        ("1ns", None, "second", 1e-9),
        ("12h", "day", "day", 0.5),
    ],
)
def test_dates_become_the_stated_unit(step, given, unit, expected):
    data = Observations(WALK, pd.date_range("2020-03-01", periods=50, freq=step, tz="UTC"), time_unit=given)
    assert data.time_unit == unit
    np.testing.assert_allclose(np.diff(data.times), expected)


def test_tables_series_and_lists_are_accepted():
    import polars

    dates = pd.date_range("2020-01-01", periods=50)
    series = pd.Series(WALK, dates, name="rate")
    frame = series.rename_axis("date").reset_index()
    for form in (series, frame, frame.set_index("date"), polars.from_pandas(frame)):
        data = as_observations(form)
        assert (data.source.value, data.clock.format(data.times[-1])) == ("rate", "2020-02-19")
        np.testing.assert_array_equal(data.values, WALK)
    for form in (list(WALK), WALK, polars.Series(WALK)):
        np.testing.assert_array_equal(as_observations(form).values, WALK)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Observations(WALK[:5]), "Too few.*rows 0, 1, 2, 3, 4.*longer"),
        (lambda: Observations(np.ones(50)), "constant.*rows 0.*column"),
        (lambda: Observations(WALK, np.r_[0:10, 9:49]), "Repeated times at rows 9, 10.*duplicates"),
        (lambda: Observations(np.r_[WALK, np.inf]), "infinite at row 50.*missing"),
        (lambda: Observations(WALK, [1, 2]), "50 values but 2 times"),
        (lambda: Observations(WALK, WALK, dt=1), "Both"),
        (lambda: Observations(WALK, dt=0), "positive"),
        (lambda: Observations(WALK.reshape(5, 10)), "shape"),
        (lambda: Observations(["1", "x"]), "'x'.*row 1"),
        (lambda: Observations([np.nan]), "no observations"),
        (lambda: Observations(WALK, errors=-1), "negative"),
        (lambda: Observations(WALK, time_unit="eon"), "year, day"),
    ],
)
def test_bad_data_name_the_rows_and_the_remedy(make, message):
    with pytest.raises(jdiff.DataError, match=message):
        jdiff.fit(make())


@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9) | st.sampled_from([np.nan, np.inf]), st.integers(0, 60), st.booleans())
    )
)
def test_whatever_passes_the_checks_has_finite_forward_steps(rows):
    values, times, groups = np.reshape(rows, (-1, 3)).T
    try:
        data = Observations(values, times, groups=groups)
        require_transitions(data, 2)
    except jdiff.DataError:
        return
    start, end, dt = data.transitions()
    assert len(dt) >= 2 and np.all(dt > 0) and np.isfinite(start + end).all()
    np.testing.assert_array_equal(values[data.rows], data.values)
