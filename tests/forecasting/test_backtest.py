"""A back-test is a loop of fits and forecasts, which nothing after an origin reaches."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.analysis.accuracy import crps
from tests.program.walk import emit, walk_data
from tests.table.checks import assert_figure

MAP = {"method": "map", "progress": False}
QUARTERS = pd.period_range("2000Q1", periods=30, freq="Q")
Y, X = (pd.Series(walk_data(30, seed)[:, 0], QUARTERS, name="sales") for seed in (0, 1))
MODEL = ssm.zoo.structural(c.level(), c.regression())
ORIGINS = ["2004Q4", "2006Q3"]


def run(y=Y, x=X, origins=ORIGINS, **options):
    return ssm.backtest(
        MODEL, y, origins=origins, horizon=3, covariates={"inputs": x}, **MAP | options
    )


@pytest.fixture(scope="module")
def result():
    return run()


def test_it_is_the_loop_that_one_would_write(result):
    errors, scaled = [], []
    for origin in ORIGINS:
        past, found = Y[:origin], result.forecasts.sel(origin=origin, channel="sales")
        ahead = ssm.fit(MODEL, past, covariates={"inputs": X}, **MAP).forecast(
            3, covariates={"inputs": X}
        )
        actual = Y[len(past) :][:3]
        for name in ("mean", "sd"):
            np.testing.assert_allclose(found[name], ahead[name][:, 0], rtol=1e-4)
        assert list(found["time"].to_numpy()) == list(actual.index)
        np.testing.assert_array_equal(found["actual"], actual)
        errors.append(actual.to_numpy() - ahead["mean"].to_numpy()[:, 0])
        scaled.append(np.abs(errors[-1]) / past.diff(4).abs().mean())
    row, found = result.summary(0.5).loc["sales"], result.forecasts
    expected = np.sqrt(np.mean(np.square(errors))), np.abs(errors).mean(), np.mean(scaled)
    np.testing.assert_allclose(row[["rmse", "mae", "mase"]], expected, rtol=1e-4)
    ranks = (found["draws"] < found["actual"]).mean("draw")
    np.testing.assert_allclose(
        ranks, norm.cdf(found["actual"], found["mean"], found["sd"]), atol=0.05
    )
    assert row["coverage"] == (abs(ranks - 0.5) < 0.25).mean()
    assert "2 origins" in repr(result)
    assert_figure(ssm.plots.backtest(result))
    assert_figure(ssm.plots.backtest(result, step=2))


def test_crps_is_that_of_a_normal():
    draws, actual = np.random.default_rng(0).normal(size=(200_000, 3)), np.array([0.0, 1.0, -3.0])
    expected = actual * (2 * norm.cdf(actual) - 1) + 2 * norm.pdf(actual) - np.pi**-0.5
    np.testing.assert_allclose(crps(draws, actual), expected, atol=0.005)


@pytest.mark.parametrize(
    "options", [{}, {"refit": False}, pytest.param({"method": "nuts"}, marks=pytest.mark.slow)]
)
def test_nothing_after_an_origin_reaches_it(options):
    y, x = Y.copy(), X.copy()
    y[20:], y.iloc[24], x[23:] = 5 + 2 * Y[20:], np.nan, 2 * X[23:]
    before, after = (run(*data, **options).forecasts for data in ((Y, X), (y, x)))
    for name in ("mean", "sd", "draws", "naive_error"):
        assert before[name].isel(origin=0).equals(after[name].isel(origin=0))
        assert not before[name].isel(origin=1).equals(after[name].isel(origin=1))


def test_without_refits_the_parameters_are_those_of_the_first_origin():
    first = ssm.fit(MODEL, Y[:"2004Q4"], covariates={"inputs": X}, **MAP)
    expected = first.forecast(3, y=Y[:"2006Q3"], covariates={"inputs": X})
    found = run(refit=False).forecasts.isel(origin=1)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=1e-4)


def test_a_number_of_origins_ends_where_the_horizon_still_fits():
    assert list(run(origins=2).forecasts.indexes["origin"]) == list(QUARTERS[-5:-3])


def test_an_origin_that_fails_loses_no_other():
    with pytest.warns(ssm.FitWarning, match="1 origins failed.*no observations"):
        found = run(Y.mask(QUARTERS < "2000Q3"), origins=["2000Q2", "2006Q3"])
    assert list(found.failures) == [QUARTERS[1]]
    assert list(found.forecasts.indexes["origin"]) == [QUARTERS[-4]]


@pytest.mark.parametrize(
    ("origins", "words"),
    [
        (2004, r"counts origins.*origins=\[2004\]"),
        (["1999Q1"], "must be the label of a step"),
        (["2007Q2"], "must be the label of a step"),
        (["2007Q1"], r"beyond the data, where the covariates \['inputs'\]"),
        (["2004Q4", "2004Q4"], "distinct steps"),
    ],
)
def test_origins_that_cannot_serve_are_refused(origins, words):
    with pytest.raises(ValueError, match=words):
        run(origins=origins)


def test_units_that_change_with_the_origin_are_warned_of():
    def rescaled(y):
        emit(y / ssm.priors.from_data("spread", lambda: np.nanstd(y)), 1.0, 1.0)

    with pytest.warns(ssm.FitWarning, match="differently at each origin"):
        ssm.backtest(rescaled, Y, origins=ORIGINS, horizon=2, **MAP)
