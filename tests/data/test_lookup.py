"""A label of time means what it means in the user's own table."""

import warnings
from datetime import date

import numpy as np
import pandas as pd
import pytest

from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.dataset import read_data
from ssm_ppl.data.lookup import rows_at
from ssm_ppl.data.uneven import as_numbers, read_times
from ssm_ppl.data.vintages import read_vintages
from ssm_ppl.validation import FitWarning

NOWCAST = {"monthly": "M", "quarterly": "Q"}


def dates(start, freq, count=40, **options):
    """As a file gives them, with no frequency."""
    return pd.DatetimeIndex(pd.date_range(start, periods=count, freq=freq, **options), freq=None)


def periods(start, freq, count=40):
    return pd.period_range(start, periods=count, freq=freq)


def read(index):
    return read_data(pd.Series(1.0, index), None).first.time


@pytest.mark.parametrize(
    ("index", "labels", "first", "last"),
    [
        (
            dates("2005", "QS"),
            ["2008Q1", "Q1 2008", "2008-q1", "08Q1", "2008-01", "Jan 2008", pd.Period("2008Q1")],
            "2008-01-01",
            None,
        ),
        (pd.date_range("2005", periods=40, freq="QS"), ["2008Q1"], "2008-01-01", None),
        (dates("2005", "QS"), ["2008", pd.Period("2008")], "2008-01-01", "2008-10-01"),
        (dates("2005", "QS-FEB"), ["2008Q1"], "2008-02-01", None),
        (dates("2005", "QE"), ["2008Q1", "2008-03", date(2008, 3, 31)], "2008-03-31", None),
        (dates("2005", "QE-JAN"), ["2008Q1"], "2008-01-31", None),
        (dates("2005", "BQS"), ["2008Q2"], "2008-04-01", None),
        (dates("1990", "YS"), ["2008Q1", "2008"], "2008-01-01", None),
        (dates("1990", "YE-JUN"), ["2008Q2", "2008"], "2008-06-30", None),
        (dates("2007", "MS"), ["2008Q1"], "2008-01-01", "2008-03-01"),
        (dates("2007", "ME"), ["200803", "2008M03", "3/2008", "20080331"], "2008-03-31", None),
        (dates("2007", "MS"), ["02/01/2008", np.datetime64("2008-02-01")], "2008-02-01", None),
        (dates("2007-11", "W"), ["2008Q1"], "2008-01-06", "2008-03-30"),
        (dates("2007-11", "W-FRI"), ["2008-W02", "week 2 2008"], "2008-01-11", None),
        (dates("2008", "D"), ["2008-W02", "2008-01-07/2008-01-13"], "2008-01-07", "2008-01-13"),
        (dates("2008", "D"), ["13.01.2008", "13 Jan 2008", "2008-W02-7"], "2008-01-13", None),
        (dates("2005", "QS", tz="Asia/Tokyo"), ["2008Q1"], "2008-01-01 00:00+09:00", None),
        (
            dates("2008", "h", tz="Asia/Tokyo"),
            ["2008-01-01 09:00", "2008-01-01T00:00Z", pd.Timestamp("2008-01-01 09:00")],
            "2008-01-01 09:00+09:00",
            None,
        ),
        (dates("2008", "h"), [date(2008, 1, 1), "20080101"], "2008-01-01", "2008-01-01 23:00"),
        (
            dates("2024-03-20", "D", tz="Europe/Paris").astype(str),
            ["2024-04-02 00:00:00+02:00"],
            "2024-04-02",
            None,
        ),
        (periods("2020", "Q-MAR"), ["2023Q3", "Q3 2023", "2022-11"], "2023Q3", None),
        (periods("2020", "Q-MAR"), [pd.Period("2023Q3")], "2024Q2", None),
        (periods("2000", "Y-JUN"), ["2023", "2023Q1", date(2022, 7, 1)], "2023", None),
        (periods("2008", "W-WED"), ["2008-01-10/2008-01-16", "2008-01-10"], "2008-01-16", None),
        (periods("2000-02", "6M"), ["2008-02", "2008-07"], "2008-02", None),
        (periods("2008", "15min"), ["2008-01-01 01:20"], "2008-01-01 01:15", None),
        (pd.Index(["2007", "2008", "2009"]), ["2008", 2008], 2008, None),
        (pd.Index(["09:00", "09:30", "10:00"]), ["09:30"], pd.Timedelta("9.5h"), None),
    ],
)
def test_the_rows_of_a_label(index, labels, first, last):
    own = read(index)
    expected = pd.Index([first, last or first]) if own.dtype.kind in "im" else None
    if expected is None:
        make = pd.Timestamp if own.dtype.kind == "M" else lambda x: pd.Period(x, own.freq)
        expected = [make(first), make(last or first)]
    for label in labels:
        assert list(own[rows_at(own, label, "start")[[0, -1]]]) == list(expected), label


@pytest.mark.parametrize(
    "label", ["2008-02", "2030", "soon", "", "2008Q5", "2008-13-45", 3, None, pd.NaT, ["2008"]]
)
def test_a_label_of_no_row(label):
    assert not len(rows_at(read(dates("2005", "QS")), label, "start"))


def test_a_label_with_two_meanings():
    with pytest.warns(FitWarning, match="start='01/02/2008', the day and the month could swap"):
        assert rows_at(dates("2008", "D"), "01/02/2008", "start").tolist() == [1]
    with pytest.raises(ValueError, match="covers parts of two of the data's periods"):
        rows_at(periods("2008", "W-WED"), "2008-W03", "start")


@pytest.mark.parametrize(
    "index",
    [
        dates("2005", "QS"),
        pd.date_range("2005", periods=40, freq="QS"),
        dates("2005", "QE-JAN"),
        dates("1975", "YS"),
        dates("2005", "W", 520),
    ],
)
def test_pandas_finds_calendar_quarters_among_the_labels_of_results(index):
    past = read(index)
    warnings.filterwarnings("ignore", "Parsing '20..Q1' as a quarterly string")
    for labels, year in ((past, 2008), (continue_index(past, 120), 2016)):
        found = pd.Series(0, labels).loc[f"{year}Q1"].index
        assert (found[0].year, found[0].month) == (year, 1)


def step_of(time, y, site, declared=None):
    training = read_data(y, None, periods=declared)
    _, new, step = read_vintages(training, None, y, None, time, site)
    return str(new.first.time[step])[:10]


def test_news_reads_time_in_the_table_of_its_channel():
    months = pd.Series(1.0, periods("2021-01", "M", 30))
    fiscal = {"m": months, "q": pd.Series(1.0, periods("2021-01", "Q-MAR", 9))}
    for time in ("2023Q3", "Q3 2023", "2022-10", pd.Period("2023Q3", "Q-MAR"), date(2022, 11, 5)):
        assert step_of(time, fiscal, "q") == "2022-12"
    assert step_of("2025Q1", fiscal, "q") == "2024-06"
    assert step_of("2023Q3", fiscal, "m") == "2023-09"
    assert step_of("2008Q1", pd.Series(1.0, dates("2005", "QS", 12)), "y") == "2008-01-01"

    dated = {"monthly": months.to_timestamp(), "quarterly": pd.Series(1.0, dates("2021", "QS", 9))}
    for time in ("2023Q3", "2023-07", "2023-07-01"):
        assert step_of(time, dated, "quarterly") == "2023-07-01"
        assert step_of(time, dated, "quarterly", NOWCAST) == "2023-09"


def test_news_refuses_what_it_cannot_place():
    days = pd.Series(1.0, dates("2008", "D", 10))
    with pytest.raises(ValueError, match="up to 100 steps later"):
        step_of("2008", days, "y")
    training = read_data(days.to_period("D"), None)
    with pytest.raises(ValueError, match="times of different kinds"):
        read_vintages(training, None, pd.Series(1.0, periods("2008", "M")), None, "2008-02", "y")


@pytest.mark.parametrize(
    ("index", "label"),
    [
        (dates("2007", "QS"), "2008Q1"),
        (dates("2007", "QE"), "2008Q1"),
        (dates("2007-09", "ME"), "2008-01"),
        (dates("2007-09", "ME"), "2008-01-31"),
        (dates("2007", "QS", tz="Asia/Tokyo"), "2008Q1"),
        (periods("2007Q1", "Q-MAR"), "2008Q1"),
    ],
)
def test_wanted_times_fall_on_the_rows_that_they_name(index, label):
    assert as_numbers(read_times([label], index)) == as_numbers(index)[4]


def test_wanted_times_cannot_have_a_zone_that_the_data_lacks():
    with pytest.raises(ValueError, match="the data's dates have none"):
        read_times(["2008-01-01 10:00+09:00"], dates("2008", "h"))
