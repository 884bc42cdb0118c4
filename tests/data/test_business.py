"""On a business calendar, closed days and nights take no time."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure

import jdiff
from jdiff import Observations
from jdiff.cli.main import main
from jdiff.results import plots

WALK = np.cumsum(np.random.default_rng(0).normal(size=2000))
WEEKDAYS = pd.bdate_range("2021-01-04", periods=2000)


def bars(days, *hours, step="30min"):
    return pd.DatetimeIndex(
        [
            time
            for day in days
            for start, end in hours
            for time in pd.date_range(f"{day:%F} {start}", f"{day:%F} {end}", freq=step)
        ]
    )


def business(dates, **options):
    return Observations(WALK[: len(dates)], dates, calendar="business", **options)


@pytest.mark.parametrize(
    "dates",
    [
        WEEKDAYS[:300],
        WEEKDAYS[:300].delete([10, 50, 51, 99]),
        WEEKDAYS[:4] + pd.Timedelta(days=1),
        WEEKDAYS[:300] + pd.Timedelta(hours=16),
        WEEKDAYS[:300].tz_localize("Asia/Tokyo"),
        pd.bdate_range("2021-01-03", periods=300, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        WEEKDAYS[:300].insert(5, "2021-01-09"),
    ],
    ids=["plain", "holidays", "four days", "closes", "zoned", "other weekend", "one Saturday"],
)
def test_open_days_are_one_day_apart_and_keep_their_dates(dates):
    data = business(dates, time_unit="day")
    np.testing.assert_allclose(data.times, np.arange(len(dates)), atol=1e-9)
    np.testing.assert_array_equal(
        data.clock.display(data.times), dates.tz_convert(None) if dates.tz else dates
    )
    np.testing.assert_allclose(data.clock.locate(dates), data.times, atol=1e-9)


@pytest.mark.parametrize(
    "dates",
    [
        bars(WEEKDAYS[:40].delete(7), ("09:30", "16:00")),
        bars(WEEKDAYS[:2], ("09:30", "16:00")),
        bars(WEEKDAYS[:40], ("09:00", "11:30"), ("13:00", "15:00")),
        bars(WEEKDAYS[30:70], ("09:30", "16:00")).tz_localize("America/New_York"),
        bars(WEEKDAYS[:40], ("10:00", "16:00")).tz_localize("Australia/Sydney"),
        bars(WEEKDAYS[:20], ("00:00", "23:30")) - pd.Timedelta(hours=2),
    ],
    ids=["holiday", "two days", "lunch", "summer time", "over midnight in UTC", "round the clock"],
)
def test_a_night_counts_as_one_step(dates):
    data = business(dates, time_unit="minute")
    np.testing.assert_allclose(np.diff(data.times), 30)
    np.testing.assert_array_equal(
        data.clock.display(data.times), dates.tz_convert(None) if dates.tz else dates
    )


def test_missing_values_and_long_outages_still_take_time():
    values = np.where(np.arange(300) == 7, np.nan, WALK[:300])
    kept = np.r_[0:100, 120:300]
    data = Observations(values[kept], WEEKDAYS[kept], calendar="business", time_unit="day")
    np.testing.assert_allclose(data.times, kept[kept != 7], atol=1e-9)
    np.testing.assert_allclose(np.diff(business(WEEKDAYS[:300:5], time_unit="day").times), 5)


def test_the_week_goes_on_beyond_the_data():
    daily = business(WEEKDAYS[:300], time_unit="day")
    np.testing.assert_array_equal(daily.clock.display(np.arange(295.0, 330)), WEEKDAYS[295:330])
    assert daily.clock.format(-1) == "2021-01-01"
    assert daily.clock.ahead(299.0, ["2 days", "3 days", "1 week", "2022-03-01"], "horizons").tolist() == [
        0,
        1,
        5,
        2,
    ]
    dates = bars(WEEKDAYS[:30], ("09:30", "16:00"))
    intraday = business(dates[:275], time_unit="hour")
    np.testing.assert_array_equal(intraday.clock.display(np.arange(len(dates)) / 2), dates)


def test_the_volatility_is_that_of_trading_time_and_the_calendar_is_saved(tmp_path):
    model = jdiff.TimeVaryingVolatility(bins=1)
    plain = jdiff.fit(Observations(WALK, WEEKDAYS, calendar="continuous"), model)
    jdiff.fit(Observations(WALK, WEEKDAYS), model).save(tmp_path / "fit.nc")
    fit = jdiff.load(tmp_path / "fit.nc")
    truth = np.diff(WALK).std() * np.sqrt(365.25 * 5 / 7)
    assert float(fit.volatility().mean()) == pytest.approx(truth, rel=0.01) and not fit.diagnostics.warnings
    assert float(plain.volatility().mean()) > 1.07 * truth
    assert fit.forecast(fit.data.times[1])["date"].values[0] == WEEKDAYS[-1] + pd.offsets.BDay()


def test_a_plot_gives_nights_no_width():
    dates = bars(WEEKDAYS[:10], ("09:30", "16:00"))
    axes = Figure().subplots()
    plots.time_axis(axes, business(dates), "")
    places = axes.transData.transform(np.column_stack([date2num(dates), np.zeros(len(dates))]))[:, 0]
    np.testing.assert_allclose(np.diff(places), np.diff(places).mean(), rtol=1e-6)


def test_it_is_not_urged_on_a_process_that_moves_at_weekends():
    days = pd.date_range("2021-01-04", periods=2000)
    assert not jdiff.SplineDiffusion().data_warnings(
        Observations(WALK[days.day_of_week < 5], days[days.day_of_week < 5])
    )


@pytest.mark.parametrize(
    "dates", [WEEKDAYS, bars(WEEKDAYS[:5], ("09:30", "16:00"))], ids=["weekends", "nights"]
)
def test_the_command_finds_it_unless_told_otherwise(dates, tmp_path, capsys):
    pd.Series(WALK[: len(dates)], dates).to_csv(tmp_path / "x", header=False)
    assert main(["inspect", str(tmp_path / "x")]) == 0
    shown = capsys.readouterr().out
    assert "5 days a week" in shown and "spacing: even" in shown and "--calendar continuous" in shown
    assert main(["inspect", str(tmp_path / "x"), "--calendar", "continuous"]) == 0
    assert "spacing: uneven" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("times", "calendar", "message"),
    [
        (np.arange(50), "business", "needs dates"),
        (pd.date_range("2021", periods=50), "business", "nothing is closed"),
        (WEEKDAYS[:50], "NYSE", "Choose 'business'"),
    ],
)
def test_refusals(times, calendar, message):
    with pytest.raises(jdiff.DataError, match=message):
        Observations(WALK[:50], times, calendar=calendar)
