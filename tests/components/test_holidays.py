"""Events find their steps from the data's dates, and act as indicator regressors would."""

import pickle

import holidays
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.components import events
from ssm_ppl.components.calendars import listed_events, public_holidays
from ssm_ppl.data.dataset import read_data
from ssm_ppl.data.dates import with_future_dates
from ssm_ppl.data.spans import day_spans

slow, structural = pytest.mark.slow, ssm.zoo.structural
DAYS = pd.date_range("2021-01-01", periods=70)
EVENTS = {
    "sale": ["2020-12-31", "2021-01-20", "2021-02-10", "2021-03-05"],
    "match": ["2021-01-21", "2021-02-01", "2021-03-08"],
}
EFFECTS = np.array([[1.0, 3.0, -1.0], [0.5, -2.0, 0.25]])
MAP = {"method": "map", "num_starts": 1, "progress": False}


def indicators(index, listed=EVENTS, offsets=(-1, 0, 1)):
    days = index.tz_localize(None).normalize()
    return pd.DataFrame(
        {
            f"{name} {x}": days.isin(pd.to_datetime(dates) + pd.Timedelta(days=x))
            for name, dates in listed.items()
            for x in offsets
        },
        index,
        dtype=float,
    )


RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.normal(size=70)}, DAYS)
WHOLE = indicators(DAYS) @ EFFECTS.ravel() + 5 + RNG.normal(size=70) / 10
Y = WHOLE[:60].mask(DAYS[:60] == "2021-01-10")
WINDOWS = c.holidays(EVENTS, 1, 1)
KNOWN = structural(c.level(0.1), c.holidays(EVENTS, 1, 1, EFFECTS), noise_sd=0.1)


def best(model, y=Y, **covariates):
    return ssm.fit(model, y, covariates=covariates, **MAP)


def steps_with(day, index):
    counts = listed_events({"it": day}).counts(day_spans(index))
    return index[counts[:, 0, 0] > 0].astype(str).tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.holidays("Atlantis"), 'no calendar "Atlantis".*list_supported_countries'),
        (lambda: c.holidays("DE-XX"), 'no calendar "DE-XX"'),
        (lambda: c.holidays(["2021-01-01"]), "dict of names and dates"),
        (lambda: c.holidays({}), "dict of names and dates"),
        (lambda: c.holidays(X), "groupby"),
        (lambda: c.holidays({DAYS[0]: "sale"}), "keys of events must be names"),
        (lambda: c.holidays({"sale": []}), "'sale' has no dates"),
        (lambda: c.holidays({"sale": ["01/02/2021"]}), "'sale' holds '01/02/2021'"),
        (lambda: c.holidays({"sale": [pd.NaT]}), "no single day"),
        (lambda: c.holidays({"sale": pd.Period("2021-01")}), "no single day"),
        (lambda: c.holidays(EVENTS, before=-1), "before must be"),
        (lambda: c.holidays(EVENTS, after=10**9), "window of"),
        (lambda: best(KNOWN, Y.to_numpy()), "y has none.*index holds dates"),
        (lambda: best(KNOWN, Y[::7]), r"begin its step or end it.*to_period"),
        (lambda: best(lambda y: c.combine(WINDOWS, y=y)), "argument `dates`"),
        (lambda: best(structural(c.holidays(EVENTS, effects=np.ones(3)))), "holidays_effects"),
        (
            lambda: best(structural(c.holidays("US")), Y.shift(-50_000, freq="D")),
            "does not cover 1884",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("index", "steps"),
    [
        (pd.period_range("2021-03-01", periods=30, freq="D"), ["2021-03-14"]),
        (pd.bdate_range("2021-03-01", periods=30), []),
        (pd.period_range("2021-03-01", periods=4, freq="W-SAT"), ["2021-03-14/2021-03-20"]),
        (pd.period_range("2021-03-01", periods=4, freq="W-SUN"), ["2021-03-08/2021-03-14"]),
        (pd.date_range("2021-01-01", periods=5, freq="MS"), ["2021-03-01"]),
        (pd.date_range("2021-01-01", periods=5, freq="ME"), ["2021-03-31"]),
        (pd.period_range("2020Q3", periods=5, freq="Q"), ["2021Q1"]),
        (pd.period_range("2020-07", periods=3, freq="6M"), ["2021-01"]),
        (
            pd.period_range("2021-03-13", periods=6, freq="12h"),
            ["2021-03-14 00:00", "2021-03-14 12:00"],
        ),
    ],
)
def test_the_steps_that_hold_a_day(index, steps):
    assert steps_with("2021-03-14", index) == steps


def test_a_day_is_that_of_the_local_clock():
    hours = pd.date_range("2021-03-13", periods=72, freq="h", tz="America/New_York")
    evening = pd.Timestamp("2021-03-14 23:00", tz="America/New_York")
    for day in (
        evening,
        evening.date(),
        np.datetime64("2021-03-14", "ns"),
        pd.Period("2021-03-14"),
    ):
        assert len(steps := steps_with(day, hours)) == 23  # the clock skips an hour
        assert all(x.startswith("2021-03-14") for x in steps)


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        pd.bdate_range("2021-01-01", periods=70),
        pd.date_range("2021-01-01", periods=70, freq="6h", tz="Asia/Tokyo"),
        pd.date_range("2021-01-01", periods=70, freq="ME"),
        pd.period_range("2021-01-01", periods=70, freq="W-WED"),
        pd.period_range("2021-01-01", periods=70, freq="Q"),
    ],
)
@pytest.mark.parametrize("start", [0, 9], ids=["shared dates", "own dates"])
def test_each_trial_goes_on_from_its_own_last_date(index, start):
    y = pd.Series(1.0, index)
    data = read_data([y[:40], y[start : start + 30]], None, dated=True)
    found = with_future_dates(None, data.covariates, pd.RangeIndex(1, 13), np.array([40, 28]))
    expected = [day_spans(index)[end : end + 12] for end in (40, start + 28)]
    np.testing.assert_array_equal(found["dates"][..., 1:], np.array(expected)[..., 1:])


@pytest.mark.parametrize(("code", "options"), [("US", {}), ("DE-BY", {"subdiv": "BY"})])
def test_a_country_has_the_days_of_the_package(code, options):
    days, found = pd.date_range("2007-01-01", "2008-12-31"), public_holidays(code)
    calendar = holidays.country_holidays(code[:2], language="en_US", **options)
    counts = found.counts(day_spans(days))[..., 0]
    for day, row in zip(days, counts, strict=True):
        assert {found.names[x] for x in np.flatnonzero(row)} == set(calendar.get_list(day))


def test_an_estimated_date_is_of_the_same_holiday():
    assert not any("estimated" in name for name in public_holidays("TR").names)


def test_the_density_is_that_of_indicators_with_dates_known_or_traced():
    y, spans = Y.to_numpy()[:, None], day_spans(Y.index)
    plain = structural(c.level(0.1), c.regression(EFFECTS.ravel()), noise_sd=0.1)
    shifted = y - indicators(Y.index).to_numpy() @ EFFECTS.reshape(-1, 1)

    def given_path(model, y, **covariates):
        trace = handlers.trace(handlers.substitute(model, {"z": np.full((60, 1), 5.0)}))
        return trace.get_trace(y, **covariates)["y"]["fn"].log_prob(y)

    expected = dist.Normal(5.0, 0.1).log_prob(shifted[~np.isnan(shifted)]).sum()
    for found in (
        given_path(plain, y, inputs=indicators(Y.index).to_numpy()),
        given_path(KNOWN, y, dates=Y.index),
        jax.jit(lambda x: given_path(KNOWN, y, dates=x))(spans),
    ):
        assert found == pytest.approx(float(expected), rel=1e-12)


@pytest.fixture(scope="module")
def fit():
    return best(structural(c.level(0), WINDOWS, c.regression(), noise_sd=0.1), inputs=X)


def test_effects_are_labelled_and_near_least_squares(fit):
    design = indicators(Y.index).assign(price=X["price"], constant=1.0)[Y.notna()]
    expected = np.linalg.lstsq(design, Y.dropna())[0][:6].reshape(2, 3)
    found = fit.posterior["holidays_effects"].squeeze().to_pandas()
    assert (found.index.name, found.columns.name) == ("event", "offset")
    assert (list(found.index), list(found.columns)) == (["sale", "match"], [-1, 0, 1])
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert fit.posterior["input"].values.tolist() == ["price"]


def test_a_forecast_finds_its_dates(fit):
    parts = fit.components(num_steps=10, covariates={"inputs": X})["mean"].isel(channel=0)
    expected = indicators(DAYS[60:]) @ np.ravel(fit.params["holidays_effects"])
    assert parts["component"].values.tolist() == ["level", "holidays", "regression"]
    np.testing.assert_allclose(parts.sel(component="holidays"), expected, atol=1e-12)
    np.testing.assert_allclose(parts.sum("component"), WHOLE[60:], atol=0.4)
    with pytest.raises(ValueError, match=r"covariates \['inputs'\].* but got \[\]"):
        fit.forecast(3)


@slow
def test_new_data_brings_its_own_dates(fit):
    later = fit.predict(WHOLE[55:], covariates={"inputs": X})["mean"][:, 0]
    np.testing.assert_allclose(later, WHOLE[55:], atol=0.4)
    with pytest.raises(ValueError, match="y has none"):
        fit.predict(WHOLE.to_numpy(), covariates={"inputs": X.to_numpy()})


@slow
@pytest.mark.parametrize("family", ["normal", "student_t", "poisson", "negative_binomial"])
def test_each_family_matches_a_regression_on_indicators(family):
    y = pd.DataFrame(np.random.default_rng(1).poisson(np.exp(WHOLE / 2), (2, 70)).T, DAYS)[:60]
    prior = dist.Normal(0.0, 2.0)
    options = {"noise_sd": 3.0} if family in ("normal", "student_t") else {}

    def level(setting):  # whose start does not follow the inputs
        return c.Block([[1.0]], [1.0], [0.01], np.array([100.0]))

    make = lambda x: structural(c.Component("level", level), x, family=family, **options)  # noqa: E731
    ours = best(make(c.holidays(EVENTS, 1, 1, prior)), y)
    theirs = best(make(c.regression(prior)), y, inputs=indicators(DAYS))
    assert ours.posterior["holidays_effects"].dims[2:] == ("channel", "event", "offset")
    np.testing.assert_allclose(
        np.reshape(ours.params["holidays_effects"], (2, 6)),
        theirs.params["regression_weights"],
        atol=2e-3,
    )
    expected = theirs.forecast(10, covariates={"inputs": indicators(DAYS)})["mean"]
    np.testing.assert_allclose(ours.forecast(10)["mean"], expected, rtol=5e-3)


@slow
def test_trials_with_dates_of_their_own():
    found = best(KNOWN, [WHOLE[:60], WHOLE[5:28]])
    parts = found.components(num_steps=10)["mean"].sel(component="holidays")[..., 0]
    expected = [indicators(DAYS[end : end + 10]) @ EFFECTS.ravel() for end in (60, 28)]
    np.testing.assert_allclose(parts, expected, atol=1e-12)


@slow
def test_a_hand_written_model_with_two_calendars_and_a_bias():
    def model(y, dates):
        sale, match = ({name: EVENTS[name]} for name in EVENTS)
        parts = c.holidays(sale, 1, 1, name="sales"), c.holidays(match, 1, 1, name="sport")
        total = c.combine(c.level(0), *parts, y=y, dates=dates)
        z = numpyro.sample("z", total.dynamics)
        bias = ssm.per_step(total.offsets["bias"].values + 2)
        numpyro.sample(
            "y", ssm.GaussianEmission(z, total.loadings, noise_var=0.01, bias=bias), obs=y
        )

    found = best(model)
    parts = found.components()["mean"].isel(channel=0)
    assert found.posterior["sport_effects"].dims[2:] == ("sport_event", "sport_offset")
    np.testing.assert_allclose(parts.sel(component="offsets"), 2)
    np.testing.assert_allclose(parts.sum("component"), found.predict()["mean"][:, 0])
    np.testing.assert_allclose(found.forecast(10)["mean"][:, 0], WHOLE[60:], atol=0.4)


@slow
def test_an_event_that_training_never_saw():
    listed = {"sale": EVENTS["sale"], "fair": "2021-03-04"}
    make = lambda x: structural(c.level(0), c.holidays(listed, effects=x), noise_sd=0.5)  # noqa: E731
    point = best(make(None))
    point.forecast(2)
    with pytest.warns(ssm.FitWarning, match="says nothing of 'fair' in"):
        point.forecast(3)
    ahead = best(make([3.0, 4.0])).forecast(3)["mean"][:, 0]
    assert float(ahead[2] - ahead[1]) == pytest.approx(4)
    sampled = ssm.fit(make(dist.Normal(0, 2)), Y, num_chains=2, progress=False)
    assert float(sampled.forecast(3)["sd"][2, 0]) == pytest.approx(2, rel=0.1)


@slow
def test_a_country_through_files_pickles_and_a_new_release_of_the_package(tmp_path, monkeypatch):
    make = lambda: structural(c.level(), c.holidays("US", after=1))  # noqa: E731
    found = best(make())
    names = ["Martin Luther King Jr. Day", "New Year's Day", "Washington's Birthday"]
    assert found.posterior["event"].values.tolist() == names
    with pytest.warns(ssm.FitWarning, match="says nothing of 'Memorial Day' in"):
        found.forecast(100)
    found.save(tmp_path / "fit.nc")
    copied, old = pickle.loads(pickle.dumps(found)), public_holidays("US")
    new = old._replace(names=tuple(x.upper() for x in old.names), days=old.days + 1)
    monkeypatch.setattr(events, "public_holidays", lambda code: new)
    for other in (copied, ssm.load(tmp_path / "fit.nc", make())):
        assert other.posterior["event"].values.tolist() == names
        np.testing.assert_allclose(other.forecast(5)["mean"], found.forecast(5)["mean"])


@slow
def test_data_without_any_of_a_countrys_holidays():
    found = best(structural(c.level(), c.holidays("US")), WHOLE["2021-02-17":])
    assert not found.components()["mean"].sel(component="holidays").any()
    with pytest.warns(ssm.FitWarning, match="'Memorial Day'"):
        found.forecast(100)


@slow
@pytest.mark.parametrize("listed", ["US", EVENTS])
def test_fit_each_gives_each_series_its_own_dates(listed):
    model = structural(c.level(), c.holidays(listed))
    series = {"long": WHOLE, "short": WHOLE[:50], "late": WHOLE[10:60]}
    fits = ssm.fit_each(model, series, **MAP)
    for name, y in series.items():
        alone = best(model, y).posterior["holidays_effects"]
        assert fits[name].posterior["event"].equals(alone["event"])
        np.testing.assert_allclose(fits[name].posterior["holidays_effects"], alone, atol=1e-3)


@slow
def test_causal_impact_does_not_take_an_event_for_the_treatment():
    found = ssm.causal_impact(WHOLE + (DAYS >= "2021-03-02"), "2021-03-02", model=KNOWN)
    np.testing.assert_allclose(found.effects["effect"], 1, atol=0.4)


def test_simulate_takes_the_dates_as_a_covariate():
    model = structural(c.holidays(EVENTS, 1, 1, EFFECTS), noise_sd=1e-6)
    drawn = ssm.simulate(model, shape=(70, 1), covariates={"dates": DAYS})["y"][:, 0]
    np.testing.assert_allclose(drawn, indicators(DAYS) @ EFFECTS.ravel(), atol=1e-4)


@slow
@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_of_logs_with_events(refit):
    model, y = structural(c.level(), WINDOWS, transform="log"), np.exp(WHOLE)
    found = ssm.backtest(model, y, origins=DAYS[[49, 59]], horizon=10, refit=refit, **MAP)
    np.testing.assert_allclose(np.log(found.forecasts["mean"][1, :, 0]), WHOLE[60:], atol=0.4)
    first = best(model, y[:50]).forecast(10)["mean"]
    np.testing.assert_allclose(found.forecasts["mean"][0], first, rtol=1e-3)


@slow
def test_later_data_in_logs_goes_on_from_its_own_dates():
    y = np.exp(WHOLE)
    early = best(structural(c.level(), WINDOWS, transform="log"), y[:50])
    for ahead in (early.forecast(10, y=y[:60]), early.update(y[:60]).forecast(10)):
        np.testing.assert_allclose(np.log(ahead["mean"][:, 0]), WHOLE[60:], atol=0.4)
    for use in (early.update, lambda x: early.forecast(3, y=x)):
        with pytest.raises(ValueError, match=r"y holds 0 at .* row 2021-02-25"):
            use(y[:60].mask(DAYS[:60] == "2021-02-25", 0))
