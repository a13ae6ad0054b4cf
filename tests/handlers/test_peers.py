"""Agreement with statsmodels, dynamax and published values."""

import numpy as np
import numpyro
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import ssm_ppl as ssm
from inference.benchmarks import systems
from tests.helpers import assert_trees_close
from tests.oracle import model_of, random_system, with_gaps


@pytest.mark.slow
def test_statsmodels_smoother_and_forecast():
    p, y = random_system(0, 60, 2, 4)
    y = with_gaps(y, 0.2)
    peer = MLEModel(
        y, k_states=2, initialization="known", initial_state=p["m"], initial_state_cov=p["P"]
    )
    matrices = {
        "transition": p["A"],
        "state_intercept": p["b"],
        "state_cov": p["Q"],
        "selection": np.eye(2),
    }
    for name, value in (
        matrices | {"design": p["C"], "obs_intercept": p["d"], "obs_cov": np.diag(p["r"])}
    ).items():
        peer[name] = value
    theirs, fit = peer.smooth([]), ssm.fit(model_of(p), y)
    states = fit.states(cov=True)
    ahead = theirs.get_forecast(5)
    future = fit.forecast(5, num_draws=4000)
    assert_trees_close(
        [
            fit.score(y),
            states["mean"].data,
            states["cov"].data,
            fit.states(filtered=True)["mean"].data,
        ],
        [theirs.llf, theirs.smoothed_state.T, theirs.smoothed_state_cov.T, theirs.filtered_state.T],
    )
    assert_trees_close(
        [future["mean"].data, future["sd"].data], [ahead.predicted_mean, ahead.se_mean]
    )
    np.testing.assert_allclose(future["draws"].std("draw"), ahead.se_mean, rtol=0.06)
    errors = theirs.forecasts_error.T / np.sqrt(np.diagonal(theirs.forecasts_error_cov))
    seen = ~np.isnan(y).any(1)
    np.testing.assert_allclose(fit.residuals()[seen], errors[seen])


@pytest.mark.slow
def test_dynamax_value_and_gradient():
    p, y = systems.system(3, 5, (200,))
    systems.assert_same(systems.our_gradient()(p, y), systems.peer_gradient()(p, y))


def test_the_nile_maximum():
    fit = ssm.fit(
        ssm.zoo.local_level(maximum_likelihood=True),
        ssm.datasets.nile(),
        method="map",
        progress=False,
    )
    assert fit.converged
    assert np.diff(fit.objective).min() >= 0
    np.testing.assert_allclose(
        [fit.params["obs_noise_var"][0], fit.params["state_noise_var"][0]],
        [15098.65, 1469.16],
        rtol=1e-4,
    )


def test_the_new_york_fed_nowcast(shared_file):
    file = np.load(shared_file("nyfed_nowcast.npz"))

    def model(y):
        start = {name: file[name] for name in ("initial_mean", "initial_cov")}
        dynamics = ssm.LinearDynamics(
            file["transition"], noise_cov=file["state_noise_cov"], num_steps=len(y), **start
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample(
            "y", ssm.GaussianEmission(z, file["loadings"], noise_var=file["obs_noise_var"]), obs=y
        )

    fit = ssm.fit(model, file["y"])
    np.testing.assert_allclose(fit.objective, -5474.5758, atol=1e-4)
    np.testing.assert_allclose(fit.states()["mean"], file["smoothed_states"], atol=1e-6)
