"""News, against dense conditioning and against statsmodels' `DynamicFactorMQ`."""

import numpy as np
import numpyro
import pandas as pd
import pytest
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import ssm_ppl as ssm
from ssm_ppl.data.dataset import read_data
from tests import oracle

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("full_noise", [False, True])
def test_impacts_add_up_to_the_change_of_the_dense_prediction(full_noise):
    p, new = oracle.random_system(0, 9, 2, 3, full_noise=full_noise)
    old = new[:8].copy()
    old[7, 1:], old[6, 2], new[8, 0] = np.nan, np.nan, np.nan
    new[2, 1], new[4, 0] = new[2, 1] + 1, np.nan  # one revised, one withdrawn
    fit = ssm.fit(oracle.model_of(p), old, progress=False)
    table = fit.news(new, channel=1, time=10)

    def dense(y):
        y = np.pad(y, ((0, 11 - len(y)), (0, 0)), constant_values=np.nan)
        return p["C"][1] @ oracle.posterior(p, y)[0][10] + p["d"][1]

    assert table.index.tolist() == [(6, 2), (7, 1), (7, 2), (8, 1), (8, 2)]
    revised = dense(np.where(np.isnan(old), np.nan, new[:8]))
    expected = {"before": dense(old), "revisions": revised - dense(old), "after": dense(new)}
    assert table.attrs == pytest.approx(expected, abs=1e-10)
    np.testing.assert_allclose(table["impact"].sum(), dense(new) - revised, atol=1e-10)
    nudged = new + (np.arange(27).reshape(9, 3) == 22)
    np.testing.assert_allclose(table.loc[(7, 1), "weight"], dense(nudged) - dense(new), atol=1e-10)
    assert fit.news(old, channel=1, time=3).empty
    with pytest.raises(ValueError, match="channel must be one of"):
        fit.news(new, channel="gdp", time=3)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
def test_a_mixed_frequency_factor_model_has_the_news_of_statsmodels():
    rng, months = np.random.default_rng(0), pd.period_range("2010-01", periods=48, freq="M")
    monthly = pd.DataFrame(rng.normal(size=(48, 3)), months, ["jobs", "sales", "orders"])
    quarterly = pd.DataFrame(
        {"gdp": rng.normal(size=15)}, pd.period_range("2010Q1", periods=15, freq="Q")
    )
    older = monthly[:47].copy()
    older.iloc[-1, 1:] = np.nan
    peers = [
        DynamicFactorMQ(x, endog_quarterly=quarterly, factor_orders=2, standardize=False)
        for x in (older, monthly)
    ]
    before, after = (peer.smooth(peers[0].start_params) for peer in peers)
    matrices = before.filter_results
    C, R = matrices.design[..., 0], matrices.selection[..., 0]

    def model(y):
        dynamics = ssm.LinearDynamics(
            matrices.transition[..., 0],
            noise_cov=R @ matrices.state_cov[..., 0] @ R.T,
            initial_cov="stationary",
            num_steps=len(y["monthly"]),
        )
        z = numpyro.sample("z", dynamics)
        for name, rows in (("monthly", C[:3]), ("quarterly", C[3:])):
            exact = np.zeros((len(rows),) * 2)
            numpyro.sample(name, ssm.GaussianEmission(z, rows, noise_cov=exact), obs=y[name])

    vintages = {
        label: {"monthly": x, "quarterly": quarterly}
        for label, x in (("old", older), ("new", monthly))
    }
    fit = ssm.fit(model, vintages["old"], progress=False)
    np.testing.assert_allclose(fit.objective[-1], before.llf, rtol=1e-8)
    ours = fit.news(vintages["new"], channel="gdp", time="2013Q4")
    theirs = after.news(
        before, impact_date="2013-12", impacted_variable="gdp", comparison_type="previous"
    )
    details = theirs.details_by_impact.droplevel([0, 1]).loc[ours.index]
    expected = details[["observed", "forecast (prev)", "weight", "impact"]]
    np.testing.assert_allclose(ours, expected, atol=1e-7)
    np.testing.assert_allclose(
        ours.attrs["after"], theirs.post_impacted_forecasts["gdp"].item(), atol=1e-7
    )
    assert abs(ours.loc[months[-1], "impact"]).min() > 0
    assert ssm.plots.news(fit, vintages, channel="gdp", time="2013Q4").get_xlabel() == "vintage"
    since = {"monthly": older.drop(columns="jobs"), "quarterly": quarterly}
    with pytest.raises(ValueError, match=r"In since.*lacks \['jobs'\]"):
        fit.news(vintages["new"], since=since, channel="gdp", time="2013Q4")


@pytest.mark.parametrize("as_dates", [False, True])
def test_a_coarser_value_sits_at_the_last_step_of_its_period(as_dates):
    months = pd.period_range("2024-02", periods=4, freq="M")
    monthly = pd.Series([1.0, 2, 3, 4], months.to_timestamp() if as_dates else months)
    quarterly = pd.Series([7.0, 8, 9], pd.period_range("2023Q4", periods=3, freq="Q"))
    panels = read_data({"monthly": monthly, "quarterly": quarterly}, None).observed
    assert panels["monthly"].time.equals(pd.period_range("2023-12", "2024-06", freq="M"))
    gap = np.nan
    np.testing.assert_array_equal(panels["monthly"].values[:, 0], [gap, gap, 1, 2, 3, 4, gap])
    np.testing.assert_array_equal(panels["quarterly"].values[:, 0], [7, gap, gap, 8, gap, gap, 9])


@pytest.mark.slow
def test_months_among_weeks_keep_their_own_values():
    def model(y):
        dynamics = ssm.LinearDynamics(
            np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y["w"])
        )
        z = numpyro.sample("z", dynamics)
        for name, variance in (("w", 1e6), ("m", 1e-8)):
            numpyro.sample(
                name, ssm.GaussianEmission(z, np.eye(1), noise_var=variance), obs=y[name]
            )

    months = pd.Series(np.arange(6.0), pd.period_range("2024-01", periods=6, freq="M"))
    weeks = pd.Series(0.0, pd.period_range("2024-01-01", periods=27, freq="W"))
    found = ssm.fit(model, {"w": weeks, "m": months}, progress=False).predict(site="m")["mean"]
    assert found.get_index("time").equals(months.index)
    np.testing.assert_allclose(found[:, 0], months, atol=1e-4)
