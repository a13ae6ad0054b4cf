"""Tables of several periods on one calendar, against the times at which the periods end."""

import numpy as np
import numpyro
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl.data.calendar import continue_index
from ssm_ppl.data.dataset import read_data
from ssm_ppl.data.periods import periods_ending_in, steps_until
from ssm_ppl.validation import FitWarning

NOWCAST = {"monthly": "M", "quarterly": "Q"}


def series(start, freq, count):
    return pd.Series(np.arange(float(count)), pd.period_range(start, periods=count, freq=freq))


def dated(start, freq, count):
    return pd.Series(np.arange(float(count)), pd.date_range(start, periods=count, freq=freq))


@pytest.mark.parametrize(
    ("fine", "coarse"),
    [
        (series("2020-01", "M", 26), series("2020-01", "6M", 4)),
        (series("2020-03", "M", 26), series("2020-02", "6M", 4)),
        (series("2020-01", "2M", 26), series("2019", "Y-JUN", 4)),
        (series("2020-01", "2M", 26), series("2020-01", "3M", 9)),
        (series("2020-01", "M", 26), series("2020-01", "Q-JAN", 7)),
        (series("2020Q2", "Q", 26), series("2020Q1", "2Q", 9)),
        (series("2020", "Q", 26), series("2019", "2Y", 3)),
        (series("2020-01-01 00:15", "15min", 26), series("2020", "h", 5)),
        (series("2020", "min", 400)[::15], series("2020", "h", 5)),
        (series("2020", "5min", 26), series("2020-01-01 00:05", "15min", 5)),
        (series("2020", "6h", 26), series("2020", "2D", 3)),
        (series("2020", "D", 26), series("2020", "W-WED", 3)),
        (series("2020", "D", 46), series("2020", "2W-FRI", 3)),
        *((series("2024", "W", count), series("2024", "M", 3)) for count in (17, 18)),
    ],
)
def test_a_coarser_value_keeps_its_label_and_the_next_follow(fine, coarse):
    panels = read_data({"fine": fine, "coarse": coarse}, None).observed
    calendar, own = panels["fine"].time, panels["coarse"]
    assert calendar.freq == fine.index.freq
    assert set(np.diff(calendar.asi8)) == set(np.diff(fine.index.asi8))
    assert pd.Series(panels["fine"].values[:, 0], calendar).dropna().equals(fine)

    labels, steps = periods_ending_in(calendar, calendar, own.period, own.phase)
    assert pd.Series(own.values[steps, 0], labels).dropna().equals(coarse)
    starts = calendar.append(continue_index(calendar, 1)).to_timestamp()
    assert list(steps) == [starts.searchsorted(x.end_time) - 1 for x in labels]
    for count in (1, 3):
        ahead = continue_index(calendar, steps_until(count, calendar, own.period, own.phase))
        following, steps = periods_ending_in(ahead, calendar, own.period, own.phase)
        assert list(following) == [labels[-1] + i + 1 for i in range(count)]
        assert steps[-1] == len(ahead) - 1


def test_overlapping_periods_are_refused():
    rolling = pd.Series(1.0, pd.PeriodIndex(["2020-01", "2020-02", "2020-03"], freq="3M"))
    with pytest.raises(ValueError, match=r"periods of y\['b'\] are 3M long, and overlap"):
        read_data({"a": series("2020", "M", 9), "b": rolling}, None)


def test_new_data_keeps_the_periods_of_the_training_data():
    y = {"a": series("2020", "M", 9), "b": series("2020", "Q-MAR", 3)}
    with pytest.raises(ValueError, match="periods of Q-DEC, but had periods of Q-MAR"):
        read_data(y | {"b": series("2020", "Q", 3)}, None, like=read_data(y, None))


MONTHS, QUARTERS = series("2020", "M", 48), series("2020", "Q", 16)


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        *(
            ("quarterly", x, "must have a row for each quarter")
            for x in (
                series("2020", "Y", 4),
                series("2020", "6M", 8),
                series("2020", "2Q", 8),
                series("2020", "W", 99),
                QUARTERS[3::4],
                MONTHS[11::12],
                dated("2020", "YS", 4),
                dated("2020", "YE", 4),
                dated("2020", "6MS", 8),
            )
        ),
        ("quarterly", MONTHS, "month 1 of the year, which ends no quarter"),
        ("quarterly", dated("2020", "MS", 48), "month 1 of the year, which ends no quarter"),
        *(
            ("monthly", x, "must have a row for each month")
            for x in (QUARTERS, series("2020", "2M", 24), MONTHS[::2], dated("2020", "W", 99))
        ),
    ],
)
def test_a_table_must_have_the_period_that_its_key_says(key, table, message):
    y = {"monthly": MONTHS, "quarterly": QUARTERS}
    on_months = QUARTERS.set_axis(MONTHS.index[2::3]).reindex(MONTHS.index)
    trained = [
        read_data(y | {"quarterly": x}, None, periods=NOWCAST) for x in (QUARTERS, on_months)
    ]
    for options in ({"periods": NOWCAST}, *({"like": x} for x in trained)):
        with pytest.raises(ValueError, match=rf"y\['{key}'\].*{message}"):
            read_data(y | {key: table}, None, **options)


@pytest.mark.parametrize(
    "table",
    [
        series("2020", "3M", 16),
        MONTHS[2::3],
        *(dated("2020", x, 16) for x in ("QS", "QE", "QS-MAR")),
    ],
)
def test_quarters_in_other_forms(table):
    found = read_data({"monthly": MONTHS, "quarterly": table}, None, periods=NOWCAST)
    np.testing.assert_array_equal(found.observed["quarterly"].values[2::3, 0], table)


def test_a_nowcast_refuses_years_even_within_another_model():
    model, y = ssm.zoo.nowcast(1), {"monthly": MONTHS, "quarterly": series("2020", "Y", 4)}
    with pytest.raises(ValueError, match=r"each quarter.*its step is Y-DEC"):
        ssm.fit(model, y, method="em")
    with pytest.raises(ValueError, match=r'y\["quarterly"\] has periods of Y-DEC'):
        ssm.fit(lambda y: model(y), y, method="em")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fine", "coarse"),
    [
        (series("2020-03", "M", 23), series("2020-02", "6M", 4)),
        (series("2020", "15min", 20), series("2020", "h", 5)),
        (series("2020", "M", 24), series("2020", "Q-MAR", 8)),
    ],
)
def test_results_agree_on_the_labels_of_a_coarser_site(fine, coarse, tmp_path):
    def model(y):
        walk = ssm.LinearDynamics(
            np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y["fine"])
        )
        z = numpyro.sample("z", walk)
        for name, noise in (("fine", 1e6), ("coarse", 1e-8)):
            numpyro.sample(name, ssm.GaussianEmission(z, np.eye(1), noise_var=noise), obs=y[name])

    y = {"fine": fine, "coarse": coarse.rename("total")}
    ssm.fit(model, y, progress=False).save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", model)
    found = fit.predict(site="coarse")["mean"][:, 0].to_pandas()
    assert found.index.equals(coarse.index)
    np.testing.assert_allclose(found, coarse, atol=1e-4)
    assert list(fit.forecast(1, site="coarse").get_index("time")) == [coarse.index[-1] + 1]
    table = fit.news(y, channel="total", time=str(coarse.index[2]))
    np.testing.assert_allclose(table.attrs["after"], 2, atol=1e-4)


@pytest.mark.parametrize(("step", "verb"), [("QE-JAN", "end"), ("QS-FEB", "begin")])
def test_dates_that_may_be_of_fiscal_quarters(step, verb):
    y = {"monthly": MONTHS, "quarterly": dated("2020", step, 16)}
    with pytest.warns(FitWarning, match=f"may {verb} fiscal quarters.*Q-JAN"):
        assert read_data(y, None, periods=NOWCAST).observed["quarterly"].period == "Q-DEC"
