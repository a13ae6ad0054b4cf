"""Labels come back from a file as they were."""

import json
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil.relativedelta import FR
from pandas import offsets

import ssm_ppl as ssm
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.results.encoding import decode, encode, plain_labels

HOLIDAYS = ["2024-01-01", "2024-01-09", "2024-01-13", "2024-07-31", "2024-08-01"]
AUTUMN = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Paris")


def stored(value):
    arrays = []
    node = json.loads(json.dumps(encode(value, arrays)))
    assert all(array.dtype.kind in "biuf" for array in arrays)
    return decode(node, [array.ravel() for array in arrays])


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "dateutil/Europe/London", "+05:30"])
@pytest.mark.parametrize(
    "step",
    [
        offsets.BusinessHour(start="09:00", end="16:00"),
        offsets.BusinessHour(2, start=["09:00", "13:00"], end=["12:00", "16:00"]),
        offsets.CustomBusinessHour(start="10:00", end="13:00", holidays=HOLIDAYS),
        offsets.CustomBusinessMonthEnd(holidays=HOLIDAYS),
        offsets.CustomBusinessMonthBegin(holidays=HOLIDAYS),
        offsets.CustomBusinessDay(weekmask="Sun Mon Tue", holidays=HOLIDAYS),
        offsets.CustomBusinessDay(calendar=np.busdaycalendar("1111001", HOLIDAYS)),
        offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="last"),
        offsets.SemiMonthEnd(day_of_month=10),
        offsets.Easter(),
        offsets.Minute(90),
        pd.DateOffset(months=1, days=2),
        pd.DateOffset(months=1, day=1, weekday=FR(3)),
    ],
)
def test_calendars(step, zone):
    index = pd.date_range("2024-01-08 10:00", periods=20, freq=step, tz=zone)
    past = stored(index[:4])
    assert past.equals(index[:4])
    assert past.dtype == index.dtype
    assert list(continue_index(past, 16)) == list(index[4:])


MIXED = [None, pd.NA, pd.NaT, True, 2, "2", 1.5, b"x", Decimal("1.10"), 1j, frozenset([1])]
MIXED += [date(2024, 1, 1), datetime(2024, 1, 2), time(9, 30), timedelta(1), AUTUMN[3]]
MIXED += [
    pd.Period("2024Q1"),
    pd.Interval(0, 1),
    ("a", (1, date(2024, 1, 1))),
    np.datetime64("2020"),
]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(MIXED, object, name=("a", 1)),
        pd.Index([date(2024, 1, 1), date(2024, 1, 2)]),
        pd.Index([1, 2], object),
        pd.Index([True, False]),
        pd.Index([1, None], "Int64"),
        pd.Index(["a", None], "string"),
        pd.Index(["a", None]),
        pd.RangeIndex(3, 9, 2),
        pd.CategoricalIndex(["b", "a"], ["c", "b", "a"], ordered=True),
        pd.CategoricalIndex(pd.cut([1, 5], 2)),
        pd.interval_range(pd.Timestamp("2024"), periods=2, closed="left"),
        pd.MultiIndex.from_product([["a"], AUTUMN], names=["site", None]),
    ],
)
def test_labels(index):
    again = stored(index)
    pd.testing.assert_index_equal(again, index, exact=True)
    assert [type(x) for x in again] == [type(x) for x in index]
    assert len(set(plain_labels(index))) == len(index)


def test_a_calendar_in_format_1():
    ticks = {"array": 0, "shape": [2], "dtype": "int64"}
    freq = {"n": 1, "weekmask": "Mon Tue Wed Thu Fri", "holidays": ["2024-01-04"]}
    node = {"index": {"ticks": ticks, "dtype": "M8[s]", "zone": None, "freq": freq}, "name": None}
    index = decode(node, [np.array([1704153600, 1704240000])])
    assert continue_index(index, 1)[0] == pd.Timestamp("2024-01-05")


@pytest.mark.parametrize(
    "index",
    [AUTUMN, pd.date_range("2024-01-08 09:00", periods=6, freq=offsets.BusinessHour(end="16:00"))],
)
def test_a_saved_fit(index, tmp_path):
    model = ssm.zoo.local_level(priors={"state_noise_var": 1.0, "obs_noise_var": 1.0})
    fit = ssm.fit(model, pd.DataFrame({date(2024, 1, 1): np.arange(6.0)}, index))
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", model).forecast(3).identical(fit.forecast(3))
    with xr.open_dataset(tmp_path / "fit.nc", group="observed_data", engine="h5netcdf") as group:
        assert group.get_index("time").is_unique
