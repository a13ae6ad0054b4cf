"""Tables that hold several series one under another."""

import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl.data.collection import split_series
from ssm_ppl.data.dataset import read_data

DAYS = pd.date_range("2024-01-01", periods=12)
LONG = pd.DataFrame(
    {"date": DAYS.repeat(3), "store": [1, 2, 3] * 12, "sales": np.cos(np.arange(36.0))}
)


@pytest.mark.parametrize("fit", [ssm.fit, ssm.fit_each])
@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sort_values(["store", "date"]),
        LONG.astype({"date": str, "store": str}),
        LONG.assign(store=list("abc") * 12).drop([4, 9]),
        LONG.set_index("date"),
        LONG.assign(date=LONG["date"].dt.day + 2000),
    ],
)
def test_repeated_dates_are_refused_with_the_way_to_spread_them(fit, table):
    remedy = r"pivot\(index='date', columns='store', values='sales'\)"
    with pytest.raises(ValueError, match=f"dates of .* repeat.*{remedy}"):
        fit(ssm.zoo.local_level(), table)


@pytest.mark.parametrize("fit", [ssm.fit, ssm.fit_each])
def test_repeated_dates_with_nothing_to_tell_them_apart(fit):
    with pytest.raises(ValueError, match=r"more than one row at 2024-01-01.*dates repeat.*pivot"):
        fit(ssm.zoo.local_level(), LONG.drop(columns="store"))


def test_uneven_times_may_repeat_but_not_by_series():
    repeats = LONG.assign(store=np.random.default_rng(0).poisson(3, 36))
    assert read_data(repeats, None, timed=True).first.values.shape == (36, 2)
    with pytest.raises(ValueError, match="one for each 'store'"):
        read_data(LONG, None, timed=True)


def test_a_column_of_dates_is_no_series():
    found = split_series(LONG.pivot(index="date", columns="store", values="sales").reset_index())
    assert list(found) == [1, 2, 3]
    assert list(found[2].index) == list(DAYS)
