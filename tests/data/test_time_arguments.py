"""Numbers, durations and dates mean the same in every argument, and on every clock."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jdiff
from jdiff import Observations, catalog
from jdiff.cli.main import main
from jdiff.inference.fitting import Options
from jdiff.io.coerce import as_observations

WALK = np.cumsum(np.random.default_rng(0).normal(size=200))
DAYS = pd.date_range("2020-01-01", periods=200)
TWO_DAYS = [
    np.timedelta64(48, "h"),
    np.array([48], "timedelta64[h]"),
    datetime.timedelta(days=2),
    pd.Timedelta("2D"),
    pd.to_timedelta(["48h"]),
    pd.offsets.Hour(48),
    "48h",
    "2 days",
    "1d 24h",
    "48:00:00",
]
OU = {"rate": 30.0, "mean": 0.0, "sigma": 20.0}


@pytest.fixture(scope="module")
def fit():
    return jdiff.fit(
        pd.Series(WALK, DAYS), catalog.ornstein_uhlenbeck(), method="laplace", chains=1, draws=25
    )


@pytest.mark.parametrize(
    "horizon",
    [*TWO_DAYS, "2020-07-20", datetime.date(2020, 7, 20), np.datetime64("2020-07-20"), str(2 / 365.25)],
)
def test_a_horizon_is_the_same_however_it_is_given(fit, horizon):
    forecast = fit.forecast(horizon)
    np.testing.assert_allclose(forecast, fit.forecast(2 / 365.25), rtol=1e-9)
    assert forecast["date"].values[0] == np.datetime64("2020-07-20")


def test_kinds_can_be_mixed_and_long_units_are_known(fit):
    horizons = [0.5, "6 months", np.timedelta64(6, "M"), np.timedelta64(1, "Y"), "2020-07-18"]
    assert fit.forecast(horizons)["horizon"].values.tolist() == [0.5, 0.5, 0.5, 1, 0]


@pytest.mark.parametrize(
    ("horizon", "message"),
    [
        ("3m", "minutes or months"),
        ("soon", "cannot be 'soon'"),
        (True, "cannot be True"),
        (pd.DateOffset(months=1), "6 months"),
        ("2020-01-01", "last observation, at 2020-07-18"),
        (np.array([1, "NaT"], "timedelta64[h]"), "finite"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), "masked"),
    ],
)
def test_what_is_no_horizon_is_refused(fit, horizon, message):
    with pytest.raises(jdiff.DataError, match=message):
        fit.forecast(horizon)


def test_a_duration_is_no_state_and_needs_a_unit(fit):
    with pytest.raises(jdiff.DataError, match="states"):
        fit.drift(np.array([1], "timedelta64[D]"))
    with pytest.raises(jdiff.DataError, match="time_unit"):
        Observations(WALK).clock.locate("48h")
    with pytest.warns(jdiff.JdiffWarning, match="read as 2020-01-02"):
        fit.data.clock.locate("01/02/2020")


@pytest.mark.parametrize("duration", TWO_DAYS)
def test_steps_times_and_limits_take_durations(duration, tmp_path):
    assert Observations(WALK, dt=duration).times[1] == 2 / 365.25
    assert Observations(WALK, dt=duration, time_unit="hour").times[1] == 48
    assert Observations(WALK, DAYS, time_unit="day").clock.locate(duration) == 2
    assert Options("marginal", 1, None, None, 0, duration).time_limit == 2 * 86400
    np.savetxt(tmp_path / "x", WALK)
    assert jdiff.read(tmp_path / "x", dt=duration, time_unit="day").times[1] == 2


def test_the_times_of_data_may_be_durations_in_any_spelling():
    for times in (["0h", "24h", "2 days"], [0, datetime.timedelta(days=1), "48:00:00"]):
        assert Observations(WALK[:3], times, time_unit="day").times.tolist() == [0, 1, 2]
    for times in ([1, "24h", "48h"], ["01/02/2020", "01/03/2020", "01/04/2020"]):
        with pytest.raises(jdiff.DataError, match="one of those kinds"):
            Observations(WALK[:3], times)


def test_a_window_takes_durations_and_dates(tmp_path):
    pd.Series(WALK, DAYS).to_csv(tmp_path / "dated", header=False)
    assert len(jdiff.read(tmp_path / "dated", start="48h", end=datetime.date(2020, 1, 10))) == 8
    assert len(jdiff.read(tmp_path / "dated", start=2020, end=pd.Period("2020-02"))) == 60
    pd.DataFrame({"time (s)": np.arange(200), "x": WALK}).to_csv(tmp_path / "timed", index=False)
    assert jdiff.read(tmp_path / "timed", start="1min", end="70").times[[0, -1]].tolist() == [60, 70]


@pytest.mark.slow
def test_simulators_and_densities_take_durations_and_dates(x64):
    model, years = catalog.ornstein_uhlenbeck(), np.arange(3) / 365.25
    expected = jdiff.simulate(model, OU, 0.0, years)
    for times in (
        DAYS[:3],
        DAYS[:3] - DAYS[0],
        ["0h", "24h", "2 days"],
        ["2020-01-01", "2020-01-02", "2020-01-03"],
    ):
        np.testing.assert_allclose(jdiff.simulate(model, OU, 0.0, times), expected)
    np.testing.assert_allclose(
        jdiff.simulate(model, OU, 0.0, DAYS[:3], time_unit="day"), jdiff.simulate(model, OU, 0.0, [0, 1, 2])
    )
    sticks = jdiff.StickBreakingMixture().simulate({"a": 1, "b": 1, "c": 1}, DAYS[:3])
    np.testing.assert_allclose(sticks["time"], years)
    functions = (lambda v: -v, lambda v: 1.0)
    np.testing.assert_allclose(jdiff.distributions.Diffusion(*functions, DAYS[:3], 0.0).times, years)
    with pytest.raises(jdiff.DataError, match="time_unit"):
        jdiff.transition_logpdf(*functions, 0.0, 0.5, np.timedelta64(12, "h"))
    found = jdiff.transition_logpdf(*functions, 0.0, 0.5, np.timedelta64(12, "h"), time_unit="day")
    variance = (1 - np.exp(-1)) / 2
    assert found == pytest.approx(-0.125 / variance - np.log(2 * np.pi * variance) / 2, abs=1e-3)


def test_the_command_takes_durations_and_dates(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit.nc")
    assert main(["forecast", str(tmp_path), "--horizons", "48h", "2020-08-01", "1"]) == 0
    shown = capsys.readouterr().out
    assert all(date in shown for date in ("2020-07-20", "2020-08-01", "2021-07-18"))
    np.savetxt(tmp_path / "x", WALK)
    assert main(["inspect", str(tmp_path / "x"), "--dt", "15min"]) == 0
    assert "even, 900" in capsys.readouterr().out


@pytest.mark.parametrize(("first", "unit"), [(1700, "ns"), (1700, "s"), (1100, "Y")])
def test_centuries_of_dates_keep_their_order(first, unit, tmp_path):
    years = np.arange(first, 2021)
    dates = (years - 1970).astype("datetime64[Y]").astype(f"datetime64[{unit}]")
    (tmp_path / "iso").write_text("".join(f"{year}-01-01,{year}\n" for year in years))
    (tmp_path / "parts").write_text("year,month,x\n" + "".join(f"{year},1,{year}\n" for year in years))
    for data in (
        Observations(years, dates),
        Observations(years, [datetime.date(year, 1, 1) for year in years]),
        as_observations(pd.Series(years, pd.period_range(str(first), "2020", freq="Y"))),
        jdiff.read(tmp_path / "iso", start="1000-01-01", end="2500"),
        jdiff.read(tmp_path / "parts"),
    ):
        assert data.values.tolist() == years.tolist() and data.clock.format(data.times[-1]) == "2020-01-01"
        np.testing.assert_allclose(data.times, years - first, atol=0.03)
        assert data.clock.locate(np.datetime64("2020-01-01", "ns")) == data.times[-1]


@pytest.mark.parametrize(
    "form", ["2020-03-01 {}:00 GMT+0100", "2020-03-01 {}:00 UTC+1", "Sun Mar 01 2020 {}:00:00 GMT+0100 (CET)"]
)
def test_a_named_offset_is_ahead_of_utc(form, tmp_path):
    (tmp_path / "x").write_text("".join(f"{form.format(hour)},{hour}.5\n" for hour in (12, 13, 14)))
    clock = jdiff.read(tmp_path / "x").clock
    assert clock.format(0) == "2020-03-01T11:00" and clock.locate(form.format(13)) == 3600


@pytest.mark.parametrize("separator", [" ", ","])
def test_the_end_of_summer_time_repeats_no_hour(separator, tmp_path):
    stamps = ["00:30 EDT", "01:30 EDT", "01:30 EST", "02:30 EST"]
    rows = [f"2021-11-07 {stamp.replace(' ', separator)},{i}.5\n" for i, stamp in enumerate(stamps)]
    (tmp_path / "x").write_text("".join(rows))
    assert jdiff.read(tmp_path / "x", time_unit="hour").times.tolist() == [0, 1, 2, 3]


def test_containers_bring_their_times_names_and_masks():
    array = xr.DataArray(WALK, {"time": DAYS}, name="flow")
    encoded = array.assign_coords(time=("time", np.arange(200), {"units": "days since 2020-01-01"}))
    for data in (
        *map(as_observations, (array, array.expand_dims(lat=[3.0]), array.to_dataset(), encoded)),
        Observations(array),
        Observations(array.to_series()),
        Observations(array, array["time"]),
    ):
        assert (data.source.value, data.clock.format(data.times[-1])) == ("flow", "2020-07-18")
    hourly = as_observations(xr.DataArray(WALK, {"t": ("t", np.arange(200) / 2, {"units": "hours"})}))
    assert (hourly.times[1], hourly.time_unit) == (0.5, "hour")
    filled = array.where(array.time != DAYS[1], -9.0).assign_attrs(_FillValue=-9.0)
    masked_dates = np.ma.array(DAYS.to_numpy(), mask=np.arange(200) == 1)
    for data in (as_observations(filled), Observations(WALK, masked_dates)):
        assert len(data) == 199 and data.clock.format(data.times[1]) == "2020-01-03"


def test_trajectories_come_from_a_second_level():
    cube = xr.DataArray(WALK.reshape(2, 100), {"cell": ["a", "b"], "time": DAYS[:100]})
    for form in (cube.stack(row=("cell", "time")), cube.to_series()):
        data = as_observations(form)
        assert data.linked.sum() == 198 and data.values.tolist() == WALK.tolist()
    monthly = pd.Series(
        WALK[:24], pd.MultiIndex.from_product([[2001, 2002], range(1, 13)], names=["year", "month"])
    )
    with pytest.raises(jdiff.DataError, match="in parts"):
        as_observations(monthly)
    assert as_observations(monthly.reset_index()).linked.all()
    assert as_observations(xr.DataArray(WALK, {"lat": ("row", WALK)}, "row")).times[-1] == 199
    with pytest.raises(jdiff.DataError, match="stack"):
        as_observations(cube)


def test_an_index_that_may_not_be_the_time_is_not_used_in_silence():
    series = pd.Series(WALK)
    with pytest.raises(jdiff.DataError, match="out of order"):
        as_observations(series[::-1])
    with pytest.raises(jdiff.DataError, match="Align"):
        Observations(series, series.sort_values())
    assert "times=series.index" in Observations(series[::2]).source.warnings[0]
    assert "look like dates" in Observations(WALK, DAYS.strftime("%Y%m%d").astype(int)).source.warnings[0]
