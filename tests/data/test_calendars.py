"""Calendars whose steps are not equally long."""

import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.dataset import read_data


def times(index):
    return read_data(pd.Series(1.0, index), None).first.time


def monthly(start, months):
    return pd.DatetimeIndex(
        [pd.Timestamp(start) + pd.DateOffset(months=months * i) for i in range(9)]
    )


def daily(start, zone, first=True):
    days = pd.date_range(start, periods=9)
    return days.tz_localize(zone, ambiguous=np.full(9, first), nonexistent="shift_forward")


@pytest.mark.parametrize(
    "index",
    [
        *(monthly(f"2022-10-{day}", 1) for day in (29, 30, 31)),
        monthly("2022-05-30", 3),
        monthly("2021-03-30", 12),
        monthly("2022-10-30 09:00", 1).tz_localize("Europe/Paris"),
        daily("2024-09-04", "America/Santiago"),
        daily("2024-10-30", "America/Havana"),
        daily("2024-03-27 02:30", "Europe/Paris"),
        pd.date_range("2024-10-26 22:00", periods=9, freq="h", tz="Europe/Paris"),
    ],
)
def test_the_future_follows_from_any_cut(index):
    for cut in range(3, 9):
        past = times(index[:cut])
        assert [*past, *continue_index(past, 9 - cut)] == list(index)


def test_a_step_of_months_recovers_from_february():
    index = pd.date_range("2023-11-30", periods=3, freq=pd.DateOffset(months=1))
    assert list(continue_index(times(index), 2).day) == [29, 30]


def test_either_of_two_midnights_is_the_day():
    index = daily("2024-10-30", "America/Havana", first=False)
    assert list(times(index)) == list(index)


@pytest.mark.parametrize(
    "index", [daily("2024-03-27", "Europe/Paris"), daily("2024-09-04", "America/Santiago")]
)
def test_daily_text_crosses_a_clock_change(index):
    text, days = index.astype(str), index.tz_localize(None).normalize()
    past = times(text[:7])
    assert [*past, *continue_index(past, 2)] == list(days)
    data = read_data(pd.Series(1.0, text[:3]), {"u": pd.Series(range(9), text)})
    assert list(data.covariates["u"].values) == [0, 1, 2]


def test_hourly_text_crosses_a_clock_change():
    for start in ("2024-03-30 22:00", "2024-10-26 22:00"):
        index = pd.date_range(start, periods=9, freq="h", tz="Europe/Paris")
        assert list(times(index.astype(str))) == list(index)


def test_weekdays_with_a_holiday_go_on_to_monday():
    days = pd.bdate_range("2024-01-08", periods=10)
    for holiday in range(1, 9):
        with pytest.warns(ssm.FitWarning, match="no row at 1 of its steps"):
            past = times(days.delete(holiday))
        assert [*past, *continue_index(past, 1)] == [*days, pd.Timestamp("2024-01-22")]
