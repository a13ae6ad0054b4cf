"""Tables as `pd.read_csv` leaves them."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl.data.dataset import read_data

TEXT = "date,a,b\n2024-01-13,1.5,4\n2024-01-14,,5\n2024-01-15,3.5,6\n"
VALUES = [[1.5, 4], [np.nan, 5], [3.5, 6]]


def table(text, **options):
    return pd.read_csv(StringIO(text), **options)


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace("2024-01-", "2024 Jan "),
        TEXT.replace("date", ""),
        TEXT + ",,\n , ,\n",
        TEXT.replace("\n", ",\n"),
        table(TEXT).to_csv(),
        table(table(TEXT).to_csv()).to_csv(),
        table(TEXT)[::-1].to_csv(index=False),
    ],
)
def test_a_file_is_read_as_it_is(text, index_col):
    panel = read_data(table(text, index_col=index_col), None).first
    np.testing.assert_array_equal(panel.values, VALUES)
    assert list(panel.columns) == ["a", "b"]
    assert list(panel.time) == list(pd.date_range("2024-01-13", periods=3))


def test_a_column_of_digits_may_be_dates():
    panel = read_data(table("day,a\n20240301,3\n20240229,2\n20240228,1\n,\n"), None).first
    assert list(panel.time.day) == [28, 29, 1]
    assert panel.values.tolist() == [[1], [2], [3]]
    shuffled = table("a,Date\n2,202401\n3,202402\n1,202312\n")
    assert read_data(shuffled, None).first.values.tolist() == [[1], [2], [3]]
    assert read_data(shuffled.set_axis(["a", "b"], axis=1), None).first.values.shape == (3, 2)


def test_decimal_commas_do_not_hide_a_wrong_separator():
    with pytest.raises(ValueError, match="sep=';'"):
        read_data(table("a;b\n1,5;2,5\n3,5;4,5\n"), None)


def test_covariates_trials_and_new_data_have_their_dates_too():
    frame = table(TEXT)
    data = read_data([frame, frame[::-1]], {"u": frame[["date", "b"]][::-1]})
    np.testing.assert_array_equal(data.first.values, [VALUES, VALUES])
    np.testing.assert_array_equal(data.covariates["u"].values, [[4], [5], [6]])
    new = read_data([frame[["b", "a", "date"]]], {"u": frame.set_index("date")["b"]}, like=data)
    np.testing.assert_array_equal(new.first.values, [VALUES])


def test_only_what_has_no_label_is_dropped():
    assert read_data(table("a,b,c\n1,2,\n,,\n3,4,\n,,\n"), None).first.values.shape == (4, 3)
    assert read_data(table(table("a\n1\n2\n").to_csv()), None).first.values.shape == (2, 1)
    years = read_data(table("year,a\n2001,1\n2002,\n,\n", index_col=0), None).first.time
    pd.testing.assert_index_equal(years, pd.Index([2001, 2002], name="year"))
    trials = table("id,t,a\nx,1,1\nx,2,2\n,,\ny,1,3\ny,2,4\n,,\n", index_col=[0, 1])
    np.testing.assert_array_equal(read_data(trials, None).first.values[..., 0], [[1, 2], [3, 4]])


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((TEXT.replace(",", mark), "sep=") for mark in ";\t| "),
        (TEXT.replace(",", ";").replace(".", ","), "sep="),
        (TEXT + "Total,5,15\n", "row 3 is labelled 'Total'"),
        ("year,a\n2001,1\n2002,2\nTotal,3\n", "'Total'"),
        (TEXT + ",5,15\n", "row 3"),
        (TEXT.partition("\n")[2], "header=None"),
    ],
)
def test_a_misread_file_is_refused(text, message, index_col):
    with pytest.raises(ValueError, match=message):
        read_data(table(text, index_col=index_col), None)


def test_years_fitted_as_data_bring_a_warning():
    with pytest.warns(ssm.FitWarning, match=r"set_index\('Year'\)"):
        read_data(table("Year,a\n2001,1\n2002,5\n2003,2\n"), None)
