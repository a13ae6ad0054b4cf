"""A season needs two cycles of each series."""

import numpy as np
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c

Y = np.random.default_rng(0).normal(size=(24, 2))
ENDS_EARLY = np.where(np.arange(24)[:, None] < [24, 20], Y, np.nan)
HAS_GAPS = np.where(np.arange(24)[:, None] % 23 % 4 == 1, np.nan, Y)


def fit(season, y):
    return ssm.fit(ssm.zoo.structural(season, noise_sd=1.0), y, method="map", progress=False)


@pytest.mark.parametrize(
    ("season", "y", "message"),
    [
        (c.seasonal(365.25, 1, 0, name="year"), Y[:, 0], '"year".* 365.25 .* the data spans 24'),
        (c.seasonal(12, 1, 0), ENDS_EARLY, "shortest series of the data spans 20.* take 24"),
        (c.arima((0, 0, 0), (0, 1, 0, 13), sd=1.0), Y[:, 0], '"arima".* 13 steps'),
    ],
)
def test_a_season_longer_than_the_data_can_show(season, y, message):
    with pytest.raises(ssm.FitWarning, match=message):
        fit(season, y)


def test_two_cycles_are_enough_even_with_gaps():
    assert not fit(c.seasonal(12, 1, 0), HAS_GAPS).problems
