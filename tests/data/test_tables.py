"""Data as people hold it."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import ssm_ppl as ssm
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.dataset import read_data
from ssm_ppl.methods.dispatch import METHODS
from ssm_ppl.results.encoding import decode, encode

CLEAN = np.array([[1.0, 4], [np.nan, 5], [3, 6], [2, 7]])
MONTHS = pd.period_range("2020-01", periods=4, freq="M")
FRAME = pd.DataFrame(CLEAN, MONTHS, ["a", "b"])
DATED = FRAME.to_timestamp()


@pytest.mark.parametrize(
    "data",
    [
        FRAME.astype("Int64"),
        FRAME.astype("Float64"),
        FRAME.astype("Int64").astype(object),
        FRAME.assign(b=["4", "5.0", " 6", "7"]),
        FRAME.iloc[[2, 0, 3, 1]],
        DATED,
        DATED.set_axis(DATED.index.strftime("%Y-%m-%d")),
        DATED.reset_index(),
        DATED.to_xarray(),
        xr.DataArray(CLEAN.T, {"series": ["a", "b"], "month": DATED.index}),
    ],
)
def test_labelled_forms(data):
    block = read_data(data, None).first
    np.testing.assert_array_equal(block.values, CLEAN)
    assert list(block.columns) == ["a", "b"]
    assert list(block.time.month) == [1, 2, 3, 4]


def test_plain_forms_and_trials():
    for data in (CLEAN.tolist(), np.ma.masked_equal(np.nan_to_num(CLEAN, nan=-1).astype(int), -1)):
        np.testing.assert_array_equal(read_data(data, None).first.values, CLEAN)
    np.testing.assert_array_equal(read_data(FRAME["b"], None).first.values, CLEAN[:, 1:])
    padded = np.stack([CLEAN, np.vstack([CLEAN[:2], np.full((2, 2), np.nan)])])
    for data in (
        [CLEAN, CLEAN[:2]],
        [FRAME, FRAME[["b", "a"]][:2]],
        pd.concat({"x": FRAME, "y": FRAME[:2]}),
    ):
        np.testing.assert_array_equal(read_data(data, None).first.values, padded)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020", periods=30, freq="Q"),
        *(
            pd.date_range("2020-01-31", periods=30, freq=x)
            for x in ("ME", "MS", "QS", "YE", "W", "B", "D", "15min")
        ),
        pd.date_range("2020-03-20", periods=30, freq="D", tz="Europe/Paris"),
        pd.Index(np.arange(1900, 2050, 5)),
    ],
)
def test_absent_rows_become_gaps_and_the_future_follows_on(index):
    series = pd.Series(np.arange(27.0), index[:27]).drop(index[[7, 8]])
    with pytest.warns(ssm.FitWarning, match="no row at 2 of its steps"):
        block = read_data(series, None).first
    assert list(np.flatnonzero(np.isnan(block.values))) == [7, 8]
    assert list(continue_index(block.time, 3)) == list(index[27:])


@pytest.mark.parametrize(
    ("data", "covariates", "message"),
    [
        (FRAME.assign(b=["1,5"] * 4), None, "column 'b' of y holds '1,5'.*decimal"),
        (FRAME.assign(when=DATED.index), None, "column 'when' of y holds dates"),
        (FRAME.iloc[[0, 1, 1, 2]], None, "more than one row at 2020-02"),
        (
            FRAME.set_axis(
                pd.to_datetime(["2020-01-01", "2020-01-09", "2020-02-20", "2020-05-02"])
            ),
            None,
            "not evenly spaced",
        ),
        (FRAME.set_axis(["1/2/2020", "1/3/2020", "1/4/2020", "1/5/2020"]), None, "dates as text"),
        (FRAME.replace(6, np.inf), None, r"inf at \(2, 1\), row 2020-03, column 'b'"),
        (FRAME.set_axis(["Jan-20", "Feb-20", "May-20", "Mar-20"]), None, "dates as text"),
        (FRAME.set_axis([202011, 202012, 202101, 202102]), None, "dates as integers"),
        (FRAME.set_axis([3, 2, 1, 0]), None, "left over from sorting"),
        (FRAME[::-1], {"u": np.arange(4)}, "had to be sorted"),
        ({"a": FRAME, "b": DATED[1:]}, None, "times of different kinds"),
        (CLEAN + 1j, None, "real numbers"),
        (np.zeros((0, 2)), None, "must have shape"),
        (CLEAN, {"u": np.ones((3, 1))}, r"'u' must begin with the data's axes \(4,\).*\(3, 1\)"),
        (CLEAN, {"u": CLEAN[:, :1]}, r"'u' holds NaN at \(1, 0\)"),
        (FRAME, {"u": FRAME["b"][1:]}, "'u' has no row at 2020-01"),
        (FRAME.rename(str), {"u": FRAME["b"]}, "the same kind of index"),
    ],
)
def test_what_is_not_certain_is_refused(data, covariates, message):
    with pytest.raises(ValueError, match=message):
        read_data(data, covariates)


def test_covariates_match_by_index_and_new_data_by_name():
    longer = pd.DataFrame(
        {"p": range(6), "q": range(6, 12)}, pd.period_range("2019-12", periods=6, freq="M")
    )
    training = read_data(FRAME, {"u": longer[::-1]})
    np.testing.assert_array_equal(training.covariates["u"].values, longer[1:5])
    new = read_data(FRAME[["b", "a"]], {"u": longer[["q", "p"]]}, like=training)
    np.testing.assert_equal(new.arguments, training.arguments)
    with pytest.raises(ValueError, match=r"lacks \['b'\] and adds \['c'\]"):
        read_data(FRAME.rename(columns={"b": "c"}), {"u": longer}, like=training)


def test_trials_dates_and_channels_of_covariates_follow_their_labels():
    panel = pd.concat({"y": FRAME, "x": FRAME[2:]})
    shared, own = FRAME["b"], panel["b"].sort_index()
    blocks = read_data(
        panel, {"shared": shared, "own": own, "exposure": panel[["b", "a"]]}
    ).covariates
    for name in ("shared", "own"):
        np.testing.assert_array_equal(
            blocks[name].values[..., 0], [[4, 5, 6, 7], [6, 7, np.nan, np.nan]]
        )
    np.testing.assert_array_equal(blocks["exposure"].values[0], CLEAN)


def test_parts_of_the_data_share_one_calendar():
    late = DATED[1:].set_axis(DATED.index[1:].as_unit("s"))
    blocks = read_data({"early": DATED[:3], "late": late}, None).observed
    np.testing.assert_array_equal(
        [x.values[:, 1] for x in blocks.values()], [[4, 5, 6, np.nan], [np.nan, 5, 6, 7]]
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range(
            "2020-12-18", periods=9, freq=pd.offsets.CustomBusinessDay(holidays=["2020-12-25"])
        ),
        pd.date_range("2020-01-01", periods=9, freq="SMS"),
        pd.date_range("2020-03-25", periods=9, tz="dateutil/Europe/London"),
        pd.date_range("2020-03-25 00:00+02:00", periods=9, freq="h"),
        pd.period_range("2020", periods=9, freq="W"),
    ],
)
def test_a_stored_calendar_goes_on_as_it_would_have(index):
    arrays = []
    stored = decode(json.loads(json.dumps(encode(index[:5], arrays))), arrays)
    assert list(continue_index(stored, 4)) == list(index[5:])


def test_only_data_with_no_observation_at_all_is_refused():
    empty = FRAME * np.nan
    for y in (FRAME.assign(a=np.nan), [FRAME, empty], {"a": empty, "b": FRAME}):
        read_data(y, None).require_observations()
    for y in (empty, [empty, empty], {"a": empty, "b": empty}):
        with pytest.raises(ValueError, match="has no observations"):
            read_data(y, None).require_observations()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fit", [ssm.fit, ssm.fit_each])
def test_no_method_fits_a_series_that_is_all_missing(fit, method):
    with pytest.raises(ValueError, match="has no observations"):
        fit(ssm.zoo.local_level(), FRAME[["a"]] * np.nan, method=method, progress=False)


LOADINGS = np.cos(np.arange(24.0)).reshape(4, 2, 3) + 0 * CLEAN[..., None]


def test_loadings_may_be_missing_where_their_cell_is():
    read_data(CLEAN, {"x": LOADINGS})
    read_data([CLEAN, CLEAN], {"x": LOADINGS})
    read_data([CLEAN, CLEAN[::-1]], {"x": np.stack([LOADINGS, LOADINGS[::-1]])})
    read_data({"other": np.ones((4, 2)), "own": CLEAN}, {"x": LOADINGS})
    for y in (CLEAN[:, ::-1], [CLEAN, CLEAN[::-1]]):
        with pytest.raises(ValueError, match=r"'x' holds NaN at \(1, 0, 0\)"):
            read_data(y, {"x": LOADINGS})


@pytest.mark.slow
def test_missing_loadings_give_the_fit_of_zeros():
    def model(y, x):
        walk = ssm.LinearDynamics(np.eye(3), noise_var=1.0, initial_cov=np.eye(3), num_steps=len(y))
        z, noise = numpyro.sample("z", walk), numpyro.sample("noise", dist.LogNormal())
        numpyro.sample("y", ssm.GaussianEmission(z, ssm.per_step(x), noise_var=noise), obs=y)

    gappy, filled = (
        ssm.fit(model, CLEAN, covariates={"x": x}, method="map", num_starts=1, progress=False)
        for x in (LOADINGS, np.nan_to_num(LOADINGS))
    )
    np.testing.assert_allclose(gappy.objective[-1], filled.objective[-1])
    np.testing.assert_allclose(gappy.states()["mean"], filled.states()["mean"])
