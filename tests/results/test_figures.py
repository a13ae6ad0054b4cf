"""What the figures and displays show, against the fit's own numbers and closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl import plots
from ssm_ppl.plots.fans import smooth_quantile

NILE = ssm.datasets.nile()
KNOWN = ssm.zoo.local_level(priors={"state_noise_var": 1500.0, "obs_noise_var": 15000.0})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def assert_legend_is_clear(ax):
    ax.figure.canvas.draw()
    bottom = ax.get_legend().get_window_extent().transformed(ax.transData.inverted()).y0
    heights = [np.nanmax(np.asarray(line.get_ydata(), float)) for line in ax.lines]
    heights += [x.get_paths()[0].vertices[:, 1].max() for x in ax.collections]
    assert max(heights) < bottom


def test_a_fit_with_nothing_to_fit_claims_no_sampler():
    fit = ssm.fit(KNOWN, NILE)
    for text in (repr(fit), fit._repr_html_()):
        assert "Nothing to fit" in text
        assert "nuts" not in text.lower()
        assert "local_level" in text
        assert "100 steps from 1871 to 1970" in text
    for ax in (plots.states(fit, data=True), plots.forecast(fit, 10)):
        assert_legend_is_clear(ax)


def ahead_of(draws, law):
    moments = {"mean": ("time", law.mean()), "sd": ("time", law.std())}
    return xr.Dataset({"draws": (("draw", "time"), draws)} | moments)


@pytest.mark.parametrize(
    "law", [stats.norm(0, np.arange(1, 61) ** 0.5), stats.gamma(np.linspace(3, 6, 60))]
)
@pytest.mark.parametrize("level", [0.05, 0.75])
def test_a_fans_edge_is_nearer_the_true_quantile_than_that_of_the_draws(law, level):
    draws = law.rvs((1000, 60), random_state=0)
    edges = smooth_quantile(ahead_of(draws, law), level), np.quantile(draws, level, axis=0)
    smooth, rough = (np.sqrt(np.mean(((x - law.ppf(level)) / law.std()) ** 2)) for x in edges)
    assert smooth < rough / 2


def test_the_fan_of_counts_does_not_go_below_zero():
    law = stats.poisson(np.tile([0.01, 0.3, 40], 10))
    edge = smooth_quantile(ahead_of(law.rvs((1000, 30), random_state=0), law), 0.05)
    np.testing.assert_array_equal(edge.reshape(10, 3)[:, :2], 0)


def test_a_predictive_check_counts_the_replicates_above_the_data():
    dims, data = ("time", "channel"), np.array([[1.0], [np.nan], [2], [3]])
    drawn = np.arange(10.0)[None, :, None, None] + np.array([[0], [99], [0], [0]])
    groups = {
        "observed_data": xr.Dataset({"y": (dims, data)}),
        "posterior_predictive": xr.Dataset({"y": (("chain", "draw", *dims), drawn)}),
    }
    idata = xr.DataTree.from_dict({k: x.assign_coords(channel=["a"]) for k, x in groups.items()})
    assert plots.predictive(idata, statistics={"top": np.max})[1].get_title() == "p = 0.65"
    with pytest.raises(ValueError, match="no replicates in prior_predictive"):
        plots.predictive(idata, prior=True)


@pytest.mark.slow
def test_states_get_panels_and_names_that_a_file_keeps(sampled, tmp_path):
    assert "log_likelihood" in dir(sampled.idata)
    named = sampled.name_states(["slow", "fast"])
    panels = plots.states(named).figure.axes
    assert [ax.get_ylabel() for ax in panels] == ["slow", "fast"]
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), sampled.states()["mean"][:, 1])
    assert len(plots.states(named, ax=plt.subplots()[1]).lines) == 2
    named.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", ssm.zoo.lds(2))
    assert list(loaded.factors().index) == list(loaded.posterior["other_state"]) == ["slow", "fast"]
    assert list(loaded.align().loadings()["state"]) == [0, 1]
    for names in (["one"], ["same", "same"]):
        with pytest.raises(ValueError, match="needs 2 different state names"):
            sampled.name_states(names)


@pytest.mark.slow
def test_the_intervals_of_loadings_are_quantiles_of_the_draws(sampled):
    segments = np.array(plots.loadings(sampled, prob=0.8)[1].collections[0].get_segments())
    expected = sampled.posterior["loadings"].sel(state=1).quantile([0.1, 0.9], ("chain", "draw"))
    np.testing.assert_allclose(segments[..., 0], expected.T)


@pytest.mark.slow
def test_a_fit_shows_its_scalars_and_time_constants(sampled):
    rows = {x[:21]: x[21:].split() for x in repr(sampled).splitlines()}
    slowest = sampled.eigenvalues()["time_constant"].sel(mode=0).median().item()
    np.testing.assert_allclose(float(rows["time constant, mode 0"][0]), slowest, rtol=0.01)
    assert "obs_noise_var[a]" in repr(sampled)
    assert "loadings[" not in repr(sampled)
    assert f"R-hat {sampled.summary()['r_hat'].max():.3f}" in repr(sampled)


@pytest.mark.slow
def test_arviz_puts_each_entry_under_its_own_label(sampled):
    import arviz as az

    table = pd.DataFrame(az.summary(sampled.idata, kind="stats", round_to="none"))
    for state in range(2):
        rows = [f"loadings[{channel}, {state}]" for channel in sampled.posterior["channel"].values]
        np.testing.assert_allclose(table.loc[rows, "mean"], sampled.params["loadings"][:, state])


@pytest.mark.slow
def test_the_trial_is_named():
    fit = ssm.fit(KNOWN, pd.concat({"ann": NILE, "bob": NILE[:50]}))
    assert plots.states(fit).get_title().startswith("trial ann")
    assert plots.forecast(fit, 3, trial="bob").get_title() == "trial bob"
    assert "2 trials of 50 to 100 steps" in repr(fit)
    assert "missing" not in repr(fit)
    assert len(plots.states(fit, trial="bob").lines[0].get_xdata()) == 50


@pytest.mark.slow
def test_trials_are_drawn_at_their_own_times():
    def model(y, times):
        with numpyro.plate("trial", len(y)):
            dynamics = ssm.ContinuousDynamics(
                -np.eye(1), times=times, diffusion_var=1.0, initial_cov="stationary"
            )
            z = numpyro.sample("z", dynamics)
            numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=0.1), obs=y)

    own = [0.1, 0.5, 2.0]
    fit = ssm.fit(model, [pd.Series([1.0, 2, 0, 1], [0, 1, 1.5, 4]), pd.Series([0.0, 1, 3], own)])
    fan = plots.forecast(fit, fit.forecast(times=[5, 7.5]), trial=1, probs=0.9)
    check = plots.predictive(fit.sample_posterior_predictive(20), trial=1)[0]
    for line in (plots.states(fit, trial=1).lines[0], fan.lines[0], check.lines[-1]):
        np.testing.assert_array_equal(line.get_xdata(), own)
    np.testing.assert_array_equal(fan.lines[-1].get_xdata(), [5, 7.5])
    np.testing.assert_array_equal(plots.residuals(fit)[0].lines[1].get_xdata()[:3], own)


@pytest.mark.slow
def test_a_raster_names_its_rows_and_shows_values_below_zero():
    fit = ssm.fit(KNOWN, NILE - 900)
    ax = plots.raster(fit)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["flow"]
    assert ax.images[0].get_clim()[0] == fit.predict()["mean"].min() < 0


@pytest.mark.slow
def test_counts_get_their_own_panel_and_a_drift_says_that_it_is_one():
    data, parts = ssm.datasets.seatbelts()[:40], (c.level(0.1), c.regression(0.0, drift_sd=0.1))
    model = ssm.zoo.structural(*parts, family="poisson")
    fit = ssm.fit(model, data["VanKilled"], covariates={"inputs": data[["PetrolPrice"]]})
    labels = [ax.get_ylabel() for ax in plots.states(fit, data=True).figure.axes]
    assert labels == ["data", "level", "regression_PetrolPrice_drift"]
    assert len(plots.states(fit, state="level", data=True).figure.axes) == 2


@pytest.mark.slow
def test_replicates_without_noise_of_their_own_name_the_remedy():
    fit = ssm.fit(ssm.zoo.structural(c.level(150.0), noise_sd=0), NILE)
    with pytest.raises(ValueError, match="new_states=True, keep_start=True"):
        plots.predictive(fit.sample_posterior_predictive(20))
    fresh = fit.sample_posterior_predictive(20, new_states=True, keep_start=True)
    assert len(plots.predictive(fresh, statistics={"first": lambda y: y[0]})) == 2
    with pytest.raises(TypeError, match="each give one number"):
        plots.predictive(fresh, statistics={"changes": np.diff})
