"""Data that the components fit exactly, on which their variances have nothing to stop them."""

import numpy as np
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c
from tests.program.walk import fit

pytestmark = pytest.mark.slow
X = np.random.default_rng(0).normal(size=(42, 1))
MODELS = {
    "level": ssm.zoo.structural(c.level(), c.regression()),
    "season": ssm.zoo.structural(c.trend(), c.seasonal(4), c.regression(drift_sd=None)),
    "arima": ssm.zoo.structural(
        c.arima((0, 1, 1)), c.regression(), noise_sd=0, maximum_likelihood=True
    ),
}


@pytest.mark.filterwarnings("ignore::ssm_ppl.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_forecast_goes_on_exactly(name):
    for constant, weight in ((5.0, 0), (0.0, 0), (1e6, 0), (5.0, 2)):
        y = constant + weight * X
        found = fit(MODELS[name], y[:40], covariates={"inputs": X[:40]})
        ahead = found.forecast(2, covariates={"inputs": X[40:]})
        np.testing.assert_allclose(ahead["mean"], y[40:], rtol=1e-6, atol=1e-6)
        assert (ahead["sd"] < 1e-3 * max(constant, 1)).all()
