"""Prior and posterior predictive draws, against their closed forms."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm

pytestmark = pytest.mark.slow


def walk(y):
    with numpyro.plate_stack("trial", y.shape[:-2]):
        dynamics = ssm.LinearDynamics(
            np.eye(1), noise_var=1.0, initial_cov=[[1e4]], num_steps=y.shape[-2]
        )
        z = numpyro.sample("z", dynamics, infer={"state_names": ["level"]})
        numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=0.5), obs=y)


def test_new_paths_go_on_from_the_posterior_of_the_first_state():
    y = np.array([[50.0, 52, 55, 60], [-20, -21, -19, -30]])[..., None]
    fit = ssm.fit(walk, y)
    start = fit.states().sel(time=0, state="level")
    idata = fit.sample_posterior_predictive(8000, new_states=True, keep_start=True)
    drawn = idata.posterior_predictive["y"].to_numpy()[0, ..., 0]
    variances = start["sd"].to_numpy()[:, None] ** 2 + np.arange(4) + 0.5
    np.testing.assert_allclose(drawn.mean(0), np.tile(start["mean"], (4, 1)).T, atol=0.1)
    np.testing.assert_allclose(drawn.var(0), variances, rtol=0.07)
    with pytest.raises(ValueError, match="Set new_states=True"):
        fit.sample_posterior_predictive(keep_start=True)


def test_the_prior_predictive_needs_no_fit_and_takes_its_scales_from_the_data():
    flow = ssm.datasets.nile()
    priors = {"state_noise_var": 0.0, "obs_noise_var": dist.Gamma(2, 1)}
    idata = ssm.sample_prior_predictive(ssm.zoo.local_level(priors=priors), flow, num_draws=4000)
    first = idata.prior_predictive["y"].sel(time=1871, channel="flow")
    mean, sd = flow["flow"].mean(), 5 * flow["flow"].std(ddof=0)
    np.testing.assert_allclose([first.mean(), first.std()], [mean, sd], atol=0.07 * sd)
    np.testing.assert_allclose(idata.prior["obs_noise_var"].mean(), 2, rtol=0.05)
    np.testing.assert_array_equal(idata.observed_data["y"], flow)
