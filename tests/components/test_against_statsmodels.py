"""Each component at fixed parameters, under an exact diffuse start."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm_ppl as ssm
from ssm_ppl import components as c

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Care should be used")]

RNG, T, AHEAD = np.random.default_rng(0), 70, 6
X = RNG.normal(size=(T + AHEAD, 2))
X[:50, 1] = 0  # which keeps the diffuse phase open
Y = np.cumsum(RNG.normal(size=T)) + np.resize([3.0, 0, -1, -2], T) + X[:T, 0] + 20
Y[[2, 30, 31]] = np.nan


def unobserved(*arguments, **options):
    return UnobservedComponents(Y, *arguments, use_exact_diffuse=True, **options)


def sarimax(**options):
    return SARIMAX(Y, use_exact_diffuse=True, measurement_error=True, **options)


def damped():
    peer = unobserved("lltrend")
    peer["transition", 1, 1] = 0.8
    return peer


REGRESSION = {"exog": X[:T], "mle_regression": False}
# Our components; the peer and its parameters; and the peer's states that are in each component.
CASES = {
    "level": ([c.level(0.5)], lambda: unobserved("llevel"), [1, 0.25], [1]),
    "trend": ([c.trend(0.5, 0.1)], lambda: unobserved("lltrend"), [1, 0.25, 0.01], [2]),
    "smooth trend": ([c.trend(0, 0.1)], lambda: unobserved("strend"), [1, 0.01], [2]),
    "damped trend": ([c.trend(0.5, 0.1, True, 0.8)], damped, [1, 0.25, 0.01], [2]),
    "dummy season": (
        [c.trend(0.5, 0.1), c.seasonal(12, sd=0.2)],
        lambda: unobserved("lltrend", seasonal=12),
        [1, 0.25, 0.01, 0.04],
        [2, 11],
    ),
    "two seasons": (
        [c.level(0.5), c.seasonal(4, sd=0.2), c.seasonal(9.5, 2, 0.1, name="slow")],
        lambda: unobserved("llevel", seasonal=4, freq_seasonal=[{"period": 9.5, "harmonics": 2}]),
        [1, 0.25, 0.04, 0.01],
        [1, 3, 4],
    ),
    "cycle": (
        [c.level(0.5), c.cycle(8, 0.9, 0.2)],
        lambda: unobserved("llevel", cycle=True, stochastic_cycle=True, damped_cycle=True),
        [1, 0.25, 0.04, 2 * np.pi / 8, 0.9],
        [1, 2],
    ),
    "level and autoregression": (
        [c.level(0.5), c.arima((2, 0, 0), ar=[0.5, -0.3], sd=0.2)],
        lambda: unobserved("llevel", autoregressive=2),
        [1, 0.25, 0.04, 0.5, -0.3],
        [1, 2],
    ),
    "seasonal arima": (
        [c.arima((2, 1, 1), (1, 1, 1, 4), [0.5, -0.3], 0.4, -0.2, -0.6, 0.5)],
        lambda: sarimax(order=(2, 1, 1), seasonal_order=(1, 1, 1, 4)),
        [0.5, -0.3, 0.4, -0.2, -0.6, 1, 0.25],
        [11],
    ),
    "regression": (
        [c.level(0.5), c.regression()],
        lambda: unobserved("llevel", **REGRESSION),
        [1, 0.25],
        [1, 2],
    ),
    "drifting regression": (
        [c.arima((1, 0, 0), ar=0.3, sd=0.5), c.regression(drift_sd=[0.1, 0.2])],
        lambda: sarimax(order=(1, 0, 0), time_varying_regression=True, **REGRESSION),
        [0.3, 0.01, 0.04, 1, 0.25],
        [1, 2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_likelihood_parts_and_forecast(name):
    parts, make_peer, values, sizes = CASES[name]
    has_inputs, peer = name.split()[-1] == "regression", make_peer()
    past, future = ({"inputs": x} if has_inputs else None for x in (X[:T], X[T:]))
    model = ssm.zoo.structural(*parts, noise_sd=1.0, maximum_likelihood=True)
    fit, theirs = ssm.fit(model, Y, covariates=past, progress=False), peer.smooth(values)
    np.testing.assert_allclose(fit.objective[-1], theirs.llf_obs.sum(), rtol=1e-8)

    ours, loadings = fit.components().isel(channel=0), theirs.filter_results.design[0].T
    owners = np.repeat(np.arange(len(sizes)), sizes)
    for index in range(len(sizes)):
        own = np.broadcast_to(loadings * (owners == index), (T, len(owners)))
        variance = np.einsum("ti,ijt,tj->t", own, theirs.smoothed_state_cov, own)
        mean = (own * theirs.smoothed_state.T).sum(1)
        np.testing.assert_allclose(ours["mean"][:, index], mean, atol=1e-6)
        np.testing.assert_allclose(ours["sd"][:, index] ** 2, variance, atol=1e-5)

    ahead = fit.forecast(AHEAD, covariates=future).isel(channel=0)
    summed = fit.components(num_steps=AHEAD, covariates=future)["mean"].sum("component")
    np.testing.assert_allclose(summed[:, 0], ahead["mean"], atol=1e-7)
    # The peer's own forecast would rebuild its matrices, and lose the damping.
    expected = theirs.filter_results.predict(T, T + AHEAD) if name == "damped trend" else None
    expected = (
        expected
        or theirs.get_forecast(AHEAD, exog=X[T:] if has_inputs else None).prediction_results
    )
    np.testing.assert_allclose(ahead["mean"], expected.forecasts[0], atol=1e-6)
    np.testing.assert_allclose(ahead["sd"] ** 2, expected.forecasts_error_cov[0, 0], rtol=1e-6)
