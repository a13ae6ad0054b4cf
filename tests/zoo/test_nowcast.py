"""The mixed-frequency factor model, against statsmodels and across engines."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import ssm_ppl as ssm
from tests.helpers import log_joint
from tests.infer.test_samplers import assert_same_posterior

slow = pytest.mark.slow
BLOCKS = {"all": ["gdp", "a", "b", "c", "d", "e", "f"], "some": ["gdp", "d", "e", "f"]}


def economy(num_months=120, seed=0):
    """A late start, a hole and a ragged edge. The last quarter is not out."""
    rng, state = np.random.default_rng(seed), np.zeros((num_months + 4, 9))
    for t in range(1, len(state)):
        state[t] = np.r_[0.7, 0.4, np.linspace(-0.4, 0.5, 7)] * state[t - 1] + rng.normal(size=9)
    x = 0.3 + state[:, :2] @ [[1, 1, 1, 1, -1, 1, 1], [0, 0, 0, 1, 1, -1, 1]] + 0.7 * state[:, 2:]
    months = pd.period_range("2010-01", periods=num_months, freq="M")
    monthly = pd.DataFrame(x[4:, :6], months, list("abcdef"))
    monthly.iloc[:7, 0] = monthly.iloc[20:23, 1] = monthly.iloc[-1, 2:] = np.nan
    gdp = np.convolve(x[:, 6], [1, 2, 3, 2, 1], "valid")[2:-1:3]
    return {"monthly": monthly, "quarterly": pd.DataFrame({"gdp": gdp}, months[2:-1:3].asfreq("Q"))}


def fit(model, y, method, **options):
    return ssm.fit(model, y, method=method, progress=False, **options)


def at_parameters_of(peer, params, has_ar):
    """Ours has shocks of unit variance, so their size goes into the loadings."""
    part = lambda prefix: params.filter(regex=f"^{prefix}").to_numpy()  # noqa: E731
    allowed = peer.endog_factor_map.to_numpy()
    loadings = np.zeros(allowed.shape)
    loadings[allowed] = part("loading")
    by_channel = {"loadings": loadings * part(r"fb.*cov"), "noise_var": part("sigma2")}
    by_channel |= {"bias": np.zeros(7)} | ({"noise_ar": part("L1.eps")} if has_ar else {})
    fixed = {f"monthly_{k}": x[:6] for k, x in by_channel.items()}
    fixed |= {f"quarterly_{k}": x[6:] for k, x in by_channel.items()}
    steps = part(r"L\d\.(all|some)").reshape(2, 2).T
    fixed["transition"] = np.concatenate([np.diag(x) for x in steps], 1)
    return ssm.zoo.nowcast(
        2, lags=2, blocks=BLOCKS, idiosyncratic_ar=has_ar, stationary=True, priors=fixed
    )


@slow
@pytest.mark.parametrize("has_ar", [True, False])
def test_likelihood_nowcast_and_news_are_those_of_statsmodels(has_ar):
    y = economy(48)
    older = y | {"monthly": y["monthly"][:-1]}
    factors = {x: [k for k, own in BLOCKS.items() if x in own] for x in BLOCKS["all"]}
    options = {"factor_orders": 2, "idiosyncratic_ar1": has_ar, "standardize": False}
    peers = [
        DynamicFactorMQ(x["monthly"], endog_quarterly=x["quarterly"], factors=factors, **options)
        for x in (older, y)
    ]
    before, after = (peer.smooth(peers[0].start_params) for peer in peers)
    ours = fit(at_parameters_of(peers[0], before.params, has_ar), older, "map")
    np.testing.assert_allclose(ours.objective[-1], before.llf, rtol=1e-9)

    news = after.news(before, impact_date="2013-12", impacted_variable="gdp")
    table = ours.news(y, channel="gdp", time="2013Q4")
    ahead = ours.forecast(1, site="quarterly")["mean"].sel(time="2013Q4").item()
    now = ours.predict(y, site="quarterly")["mean"].sel(time="2013Q4").item()
    expected = (
        news.prev_impacted_forecasts["gdp"].item(),
        news.post_impacted_forecasts["gdp"].item(),
    )
    np.testing.assert_allclose([ahead, now], expected, atol=1e-7)
    np.testing.assert_allclose([table.attrs["before"], table.attrs["after"]], expected, atol=1e-7)
    np.testing.assert_allclose(table["impact"], news.details_by_impact["impact"], atol=1e-7)
    assert table["weight"].abs().min() > 0.01  # the quarter's last month moves the nowcast


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"blocks": BLOCKS, "independent_blocks": True, "lags": 2, "maximum_likelihood": True},
        {"blocks": BLOCKS},
        {"blocks": BLOCKS, "stationary": True},
        {"idiosyncratic_ar": False},
        {"outliers": True},
    ],
    ids=lambda x: "-".join(x),
)
def test_em_ends_at_a_mode_of_the_marginal(options):
    model, y = ssm.zoo.nowcast(2, **options), economy()
    y["monthly"].iloc[60] *= 1 + 9 * ("outliers" in options)
    em = fit(model, y, "em", tol=1e-10, num_starts=1)
    gradient = fit(model, y, "map", init=em)
    assert em.converged
    assert 0 <= gradient.objective[-1] - em.objective[-1] + 1e-8 < 1e-3


@slow
def test_gibbs_draws_what_nuts_does():
    """On so short a series the priors, and with them the Jacobians of the moves, matter."""
    y = {name: x.iloc[:, :3] for name, x in economy(27).items()}
    model = ssm.zoo.nowcast(1, lags=2)

    def draws(method, **options):
        found = fit(model, y, method, num_chains=2, **options).record.draws.values
        logs = {k: np.log(x**2) for k, x in found.items() if k.endswith(("loadings", "var"))}
        return {k: x for k, x in found.items() if "precision" not in k} | logs

    # As ρ nears one the bias comes loose. At its usual step size, NUTS sticks in that funnel.
    nuts = draws("nuts", num_samples=4000, target_accept_prob=0.98)
    assert_same_posterior(nuts, draws("gibbs", num_samples=2000, thinning=8))


@slow
def test_the_elbo_lies_just_below_the_evidence():
    """With so small a loading, the path and ρ are all but independent, as q takes them."""
    y = {"monthly": economy(60)["monthly"][["a"]]}
    fixed = {"transition": [[0.7]], "monthly_loadings": [[0.02]], "monthly_bias": 0.3}
    model = ssm.zoo.nowcast(1, priors=fixed | {"monthly_noise_var": 2.0})
    grid, arrays = np.linspace(-0.99, 0.99, 100), {"monthly": y["monthly"].to_numpy()}

    def density(ar):
        return log_joint(ssm.handlers.kalman(model), arrays, values={"monthly_noise_ar": ar})

    heights = np.asarray(jax.jit(jax.vmap(density))(grid[:, None]))
    found = fit(model, y, "vbem", num_starts=1, num_samples=4000)
    assert 0 < logsumexp(heights) + np.log(0.02) - found.objective[-1] < 0.002
    probs = np.exp(heights - logsumexp(heights))
    drawn = found.posterior["monthly_noise_ar"]
    np.testing.assert_allclose(drawn.mean(), probs @ grid, atol=0.01)
    np.testing.assert_allclose(
        drawn.std(), np.sqrt(probs @ grid**2 - (probs @ grid) ** 2), rtol=0.06
    )


@slow
def test_an_extreme_month_hardly_moves_the_parameters():
    calm, wild = economy(), economy()
    wild["monthly"].iloc[60] -= 40 * np.array([1, 0.2, 1, 2, -1, 0])
    wild["monthly"].iloc[61] += 20

    def gap(**options):
        one, other = (
            fit(ssm.zoo.nowcast(2, blocks=BLOCKS, **options), x, "vbem") for x in (calm, wild)
        )
        return np.abs(
            np.log(one.params["monthly_noise_var"] / other.params["monthly_noise_var"])
        ).max()

    assert gap(outliers=True) < 0.25
    assert gap(mean_drift=0) > 2


@slow
def test_the_nowcast_follows_a_lasting_change_in_the_mean():
    """The monthly series know nothing of the slowdown. The last five years are left to predict."""
    y = economy(480)
    fall = y["quarterly"]["gdp"].std() / 2
    y["quarterly"].iloc[80:] -= fall
    known = y | {"quarterly": y["quarterly"][:-20]}

    def mean_error(**options):
        found = fit(ssm.zoo.nowcast(2, blocks=BLOCKS, **options), known, "em", num_starts=1)
        predicted = found.predict(site="quarterly")["mean"].squeeze().to_pandas()
        return (predicted - y["quarterly"]["gdp"])[-20:].mean() / fall

    assert mean_error(mean_drift=0) > 0.4
    assert abs(mean_error()) < 0.2


def test_bad_drifts():
    for value in (-0.1, 1.0, True, np.nan, "slow"):
        with pytest.raises(ValueError, match="mean_drift is a share"):
            ssm.zoo.nowcast(1, mean_drift=value)
    with pytest.raises(ValueError, match=r'acts on y\["quarterly"\], which is missing'):
        fit(ssm.zoo.nowcast(1, mean_drift=0.1), {"monthly": economy(30)["monthly"]}, "em")


@slow
def test_dates_labels_and_saving(tmp_path):
    y, model = economy(60), ssm.zoo.nowcast(2, blocks=BLOCKS)
    dated = {name: x.to_timestamp().iloc[:, ::-1] for name, x in y.items()}
    one, other = (fit(model, x, "em", num_starts=1, tol=1e-10) for x in (y, dated))
    np.testing.assert_allclose(one.objective[-1], other.objective[-1], rtol=1e-6)
    assert (
        other.loadings(site="monthly").sel(monthly_channel=list("abc"), state="some") == 0
    ).all()
    quarters = pd.period_range("2010Q1", "2014Q4", freq="Q")
    assert other.predict(dated, site="quarterly").get_index("time").equals(quarters)
    assert other.residuals(site="quarterly").get_index("time").equals(quarters)
    ahead = other.forecast(2, site="quarterly")
    assert ahead.get_index("time").equals(quarters[-2:] + 2)
    other.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", model).forecast(2, site="quarterly").identical(ahead)
    assert ssm.plots.forecast(other, ahead, site="quarterly").lines[0].get_ydata().size == 20


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (BLOCKS | {"some": []}, "The block 'some' names no channel"),
        (BLOCKS | {"some": ["d", "jobs"]}, "The block 'some' holds 'jobs', which is no channel"),
        (BLOCKS | {"all": ["b", "c"]}, r"The channels \['a'\] are in no block"),
        (BLOCKS | {"more": ["a"]}, "Set num_factors=3"),
        (np.ones((6, 2)), "blocks has 6 rows, but y has 7 channels"),
        (pd.DataFrame({"name": ["a"], "all": [1]}), "its column 'name' does not"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(ValueError, match=message):
        fit(ssm.zoo.nowcast(2, blocks=blocks), economy(30), "em")


def test_bad_calendars():
    y = economy(30)
    early = y["quarterly"].set_axis(y["quarterly"].index.asfreq("M", how="start"))
    cases = {
        "is no dict": y["monthly"],
        "month 1 of the year, which ends no quarter": y | {"quarterly": early},
        "must have a row for each month": y | {"monthly": y["quarterly"]},
        "Index both by date": {name: x.to_numpy() for name, x in y.items()},
    }
    for message, data in cases.items():
        with pytest.raises(ValueError, match=message):
            fit(ssm.zoo.nowcast(1), data, "em")


def test_named_blocks_are_never_applied_by_position():
    y = economy(30)
    with pytest.raises(ValueError, match="Only one part of y has named channels"):
        fit(
            ssm.zoo.nowcast(2, blocks=BLOCKS),
            y | {"quarterly": y["quarterly"]["gdp"].rename(None)},
            "em",
        )
    with pytest.raises(ValueError, match="holds 'gdp', which is no channel"):
        fit(ssm.zoo.nowcast(2, blocks=BLOCKS), {"monthly": np.ones((9, 7))}, "em")


@slow
def test_news_and_forecasts_follow_the_labels_of_trials_and_dates():
    def stacked(order, stops):
        each = {name: economy(30, seed) for seed, name in enumerate(("UK", "US"))}
        return {
            "monthly": pd.concat({name: each[name]["monthly"][: stops[name]] for name in order}),
            "quarterly": pd.concat({name: each[name]["quarterly"] for name in order}),
        }

    old, new = stacked(["UK", "US"], {"UK": 29, "US": 28}), {"UK": 30, "US": 30}
    found = fit(ssm.zoo.nowcast(1), old, "em", num_starts=1)
    one = found.news(stacked(["UK", "US"], new), channel="gdp", time="2012Q2", trial="US")
    other = found.news(
        stacked(["US", "UK"], new), channel="gdp", time=pd.Timestamp("2012-04-01"), trial="US"
    )
    pd.testing.assert_frame_equal(one, other)
    ahead = found.forecast(1, site="quarterly")["mean"].sel(trial="US", time="2012Q2")
    np.testing.assert_allclose(ahead, one.attrs["before"])


@slow
@pytest.mark.parametrize("independent", [True, False])
def test_blocks_name_their_factors_and_drive_each_other_unless_independent(independent):
    model = ssm.zoo.nowcast(2, blocks=BLOCKS, independent_blocks=independent)
    found = fit(model, economy(60), "em", tol=1e-5, num_starts=1)
    assert list(found.factors().index) == list(BLOCKS)
    assert (found.params["transition"][[0, 1], [1, 0]] == 0).all() == independent


def test_a_quarterly_channel_with_one_value_is_named():
    y = economy()
    y["quarterly"].iloc[1:] = np.nan
    with pytest.raises(ssm.FitWarning, match=r"\['gdp'\] of \"quarterly\" have one value or none"):
        fit(ssm.zoo.nowcast(1), y, "em")
