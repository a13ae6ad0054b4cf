"""A mistyped label is refused before its grid is made."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl.data.dataset import read_data


def periods(start, freq, count=200):
    return pd.Series(1.0, pd.period_range(start, periods=count, freq=freq))


def mistyped(freq, count=200, year="2204"):
    return pd.concat([periods("2024", freq, count - 1), periods(year, freq, 1)])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        *((mistyped(x), "the one at 2204") for x in ("min", "15min", "h", "D", "M", "Q")),
        *((mistyped(x).to_timestamp(), "the one at 2204") for x in ("s", "min", "D", "M")),
        (mistyped("D", 7000), "the one at 2204"),
        (mistyped("D", year="1824"), "the one at 1824"),
        (mistyped("D").to_timestamp().tz_localize("Europe/Paris"), "the one at 2204"),
        (pd.Series(1.0, [*range(1871, 1970), 19700]), "the one at 19700 "),
        (pd.Series(1.0, [*range(99), 10**15]), f"the one at {10**15} "),
        (pd.Series(1.0, [*np.arange(99) / 4, 1e9]), "the one at 1000000000.0 "),
        (pd.Series(1.0, pd.to_timedelta([*range(99), 10**6], "s")), "the one at 11 days"),
        ({"a": periods("2024", "min"), "b": periods("2204", "min")}, "joined.*the one at 2204"),
        ({"a": periods("2024", "D"), "b": periods("2204", "D")}, "joined.*the one at 2204"),
        ({"a": periods("2024", "min"), "b": mistyped("h")}, r"y\['b'\].*the one at 2204"),
        ({"a": periods("2024", "min"), "b": periods("2204", "h")}, "'b' from 2204"),
        ({"a": periods("2024", "s"), "b": periods("2000", "Y", 25)}, "resample the finest"),
    ],
)
def test_a_far_row_is_named(y, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_data(y, None)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_long_break_between_two_stretches_is_only_missing_data():
    with pytest.warns(ssm.FitWarning, match="no row at 3452 of its steps"):
        read_data(pd.concat([periods("2010", "D"), periods("2020", "D")]).iloc[:-1], None)
    with pytest.warns(ssm.FitWarning, match="'b' from 2050Q1.*between them count as missing"):
        read_data({"a": periods("2024", "M"), "b": periods("2050", "Q")}, None)
