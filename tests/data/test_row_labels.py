"""Times in other spellings and types are read or refused; names stay names."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ssm_ppl as ssm
from ssm_ppl.data.dataset import read_data

DAYS = pd.date_range("2024-01-09", periods=6)
MONTHS = pd.date_range("2023-10-01", periods=6, freq="MS")
WEEKS = pd.date_range("2020-12-14", periods=6, freq="W-MON")
HOURS = pd.date_range("2024-01-13 09:30", periods=6, freq="h")
QUARTERS = pd.period_range("2023Q3", periods=6, freq="Q")
CLOCK = HOURS - HOURS.normalize()


def read(labels):
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    return read_data(pd.Series(np.arange(len(index)), index), None).first


SPELLINGS = [
    *((DAYS, x) for x in ("%Y/%m/%d", "%d %b %Y", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d%m%Y")),
    *((DAYS, x) for x in ("%a, %B %dth, %Y", "%d%b%Y", " %Y-%m-%d ", "%Y年%m月%d日", "%Y_%m_%d")),
    *((MONTHS, x) for x in ("%YM%m", "%Y%m", "%b %Y", "%B %Y", "%m/%Y", "%Y-%m", "%Y %b")),
    *((WEEKS, x) for x in ("%G-W%V", "%GW%V", "%G-W%V-%u", "Week %V %G")),
    *((HOURS, x) for x in ("%m/%d/%Y %I:%M %p", "%Y%m%dT%H%M", "%Y%m%d%H%M", "%Y%m%d %H:%M:%S")),
    *((HOURS.tz_localize("UTC"), x) for x in ("%Y-%m-%dT%H:%M:%SZ", "%d %b %Y %H:%M GMT")),
    (HOURS.tz_localize("-03:30"), "%Y-%m-%d %H:%M%z"),
    *((QUARTERS, x) for x in ("Q%q %Y", "%Y-Q%q", "%Y Q%q", "%qQ%Y")),
]


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        *((times.strftime(layout), times) for times, layout in SPELLINGS),
        (HOURS.strftime("%H:%M"), CLOCK),
        (HOURS.strftime("%I:%M %p"), CLOCK),
        (HOURS.time, CLOCK),
        (["22:00", "23:00", "00:00"], pd.to_timedelta([22, 23, 24], unit="h")),
        (CLOCK.astype(str), CLOCK),
        (["5 mins", "10 mins", "15 mins"], pd.to_timedelta([5, 10, 15], unit="min")),
        (pd.Index(CLOCK.to_pytimedelta(), object), CLOCK),
        (QUARTERS.astype(object), QUARTERS),
        (pd.CategoricalIndex(QUARTERS), QUARTERS),
        (pd.CategoricalIndex(DAYS.astype(str)), DAYS),
        (DAYS.astype(str).astype("string"), DAYS),
        (DAYS.date, DAYS),
        ([str(day).encode() for day in DAYS], DAYS),
        ([DAYS[0], "2024-01-10", DAYS[2].date()], DAYS[:3]),
        (["8", "9", "10"], [8, 9, 10]),
        (["0.5", "1", "1.5"], [0.5, 1, 1.5]),
        ([Decimal("0.5"), Decimal("1.0"), Decimal("1.5")], [0.5, 1, 1.5]),
        (pd.Index([0.5, 1, 1.5], object), [0.5, 1, 1.5]),
        *((pd.Index([8, 9, 10], x, name="t"), [8, 9, 10]) for x in (object, "Int64", "category")),
    ],
)
def test_times_are_read_in_either_order(labels, times):
    for order in (1, -1):
        panel = read(labels[::order])
        assert list(panel.time) == list(times)
        assert list(panel.values[:, 0]) == list(range(len(times)))[::order]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "may be 01 October 2023 or 10 January 2023"),
        *((DAYS.strftime(x), "dates as text") for x in ("%d/%m/%y", "%d-%b-%y", "%b %d", "%m-%d")),
        *((MONTHS.strftime(x), "dates as text") for x in ("%b-%y", "%Y.%m")),
        (["mai 2024", "avril 2024", "mars 2024"], "dates as text"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "2024-02-30"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "01/15/2024"),
        (["11:00", "12:00", "1:00", "2:00", "3:00", "2:30"], "dates as text"),
        (["2023-3", "2023-4", "2024-1"], "dates as text"),
        (["10", "9", "1.5"], "not evenly spaced"),
        (["week 1", "week 10", "week 2"], "'week 2' is not the next"),
        (["run_2024-01-09", "run_2024-01-08"], "not the next"),
    ],
)
def test_uncertain_times_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        read(labels)


@pytest.mark.parametrize(
    "labels",
    [
        ["Nov", "Dec", "Jan"],
        ["Thursday", "Friday", "Monday"],
        ["Q3", "Q4", "Q1"],
        ["Fall 2023", "Spring 2024", "Fall 2024"],
        ["1980s", "1990s"],
        ["W09", "W10"],
        [(2023, 4), (2024, 1)],
        ["Day 9", "Day 10", "Day 11"],
        ["2023H2", "2024H1", "2024H2"],
        ["2010/11", "2011/12", "2012/13"],
        pd.interval_range(0, 3),
    ],
)
def test_times_with_no_date_must_be_in_order(labels):
    assert list(read(labels).time) == list(labels)
    with pytest.raises(ValueError, match="not the next"):
        read(labels[::-1])


@pytest.mark.parametrize(
    "labels",
    [
        ["subject 2", "subject 1", "subject 10"],
        ["Marseille 2", "Lyon 1", "Marseille 1"],
        ["a2", "a1", "b1"],
        ["M2003", "M2001", "M2002"],
        ["003", "001", "002"],
        ["55321", "10234", "70112"],
        ["101", "102", "103", "201", "202", "203"],
        ["101", "102", "103", "103a"],
        ["Smith 2019", "Jones 2004", "May"],
        ["1_2", "1_1", "2_1"],
        [("b", 1), ("a", 2)],
        [True, False],
    ],
)
def test_names_stay_as_they_are(labels):
    panel = read(labels)
    assert list(panel.time) == labels
    assert list(panel.values[:, 0]) == list(range(len(labels)))


@pytest.mark.parametrize("labels", [["001", "002", "003"], ["Jan", "Feb", "Mar"]])
def test_covariates_match_names_in_any_order(labels):
    series = pd.Series([1.0, 2, 3], labels)
    assert list(read_data(series, {"u": series[::-1]}).covariates["u"].values) == [1, 2, 3]


def test_numbers_that_may_be_names_or_times_bring_a_warning():
    with pytest.warns(ssm.FitWarning, match="count as names"):
        assert list(read(["17", "3", "120"]).time) == ["17", "3", "120"]


@pytest.mark.parametrize(
    "times",
    [
        *(times.strftime(layout) for times, layout in SPELLINGS),
        DAYS,
        QUARTERS,
        [2021, 2022],
        ["1", "2", "3"],
        ["Jan", "Feb", "Mar"],
    ],
)
def test_a_total_among_times_is_named(times):
    with pytest.raises(ValueError, match=f"row {len(times)} is labelled 'Total'"):
        read([*times, "Total"])


def test_text_dates_find_the_time_axis():
    text = list(DAYS.strftime("%Y/%m/%d")[::-1])
    array = xr.DataArray(np.arange(12).reshape(2, 6), {"series": ["a", "b"], "day": text})
    assert list(read_data(array, None).first.values[:, 0]) == [5, 4, 3, 2, 1, 0]
    with pytest.raises(ValueError, match=r"must be time, or \(trial, time\)"):
        read_data(array.T.to_series(), None)
