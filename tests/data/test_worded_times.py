"""Labels that hold a time among other words are names, unless they run newest first."""

import numpy as np
import pandas as pd
import pytest

from ssm_ppl.data.dataset import read_data

LABELS = [
    ["Week ending 01/08/2024", "Week ending 01/15/2024", "Week ending 01/22/2024"],
    ["w/e 22 Jan 2024", "w/e 29 Jan 2024", "w/e 5 Feb 2024"],
    ["2024 February (r)", "2024 March (p)", "2024 April (p)"],
    ["2021K4", "2022K1", "2022K2"],
    ["2022-I", "2022-II", "2022-III", "2022-IV"],
    ["FY22Q3", "FY22Q4", "FY23Q1"],
    ["2012 [YR2012]", "2013 [YR2013]", "2014 [YR2014]"],
    ["X2012", "X2013", "X2014"],
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: labels[0])
def test_they_are_never_fitted_backwards(labels):
    series = pd.Series(np.arange(len(labels)), labels)
    np.testing.assert_array_equal(read_data(series, None).first.values[:, 0], series)
    with pytest.raises(ValueError, match="Put them in time order"):
        read_data(series[::-1], None)


def test_names_that_end_in_years_stay_as_they_are():
    series = pd.Series([1.0, 2.0, 3.0], ["Rioja 2019", "Barolo 2016", "Margaux 2010"])
    assert read_data(series, None).first.time.equals(series.index)
