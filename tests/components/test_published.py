"""Published estimates, and default fits of real data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssm_ppl as ssm
from ssm_ppl import components as c

pytestmark = pytest.mark.slow
structural, BELTS = ssm.zoo.structural, ssm.datasets.seatbelts()
CAUSES = {"inputs": pd.DataFrame({"petrol": np.log(BELTS["PetrolPrice"]), "law": BELTS["law"]})}


def test_the_airline_model(shared_file):
    y = np.log(pd.read_csv(shared_file("airline.csv"), index_col=0))
    model = structural(c.arima((0, 1, 1), (0, 1, 1, 12)), noise_sd=0, maximum_likelihood=True)
    fit = ssm.fit(model, y, method="map", progress=False)
    found = [*fit.params["arima_ma"], *fit.params["arima_seasonal_ma"], fit.params["arima_sd"] ** 2]
    np.testing.assert_allclose(found, [-0.401889, -0.556942, 0.00134788], rtol=3e-4)
    np.testing.assert_allclose(fit.objective[-1], 232.750285, atol=1e-5)


def test_the_seat_belt_law():
    model = structural(c.level(), c.seasonal(12, 6), c.regression(), maximum_likelihood=True)
    fit = ssm.fit(model, np.log(BELTS["drivers"]), covariates=CAUSES, method="map", progress=False)
    variances = [fit.params[name] ** 2 for name in ("noise_sd", "level_sd", "seasonal_sd")]
    np.testing.assert_allclose(variances, [0.00378618, 0.00026769, 1.1614e-6], rtol=1e-3)
    weights = fit.posterior["regression_weights"].sel(input=["petrol", "law"]).squeeze()
    np.testing.assert_allclose(weights, [-0.291394, -0.237737], atol=1e-5)
    np.testing.assert_allclose(fit.objective[-1], 175.779, atol=1e-3)
    law = fit.states(filtered=True)["sd"].sel(state="regression_law")
    assert np.isinf(law).sum() == 169


def test_the_van_drivers():
    model = structural(c.level(), c.seasonal(12, sd=0), c.regression(), family="poisson")
    options = {"covariates": {"inputs": BELTS["law"]}, "method": "map", "progress": False}
    found = ssm.fit(model, BELTS["VanKilled"], **options).params
    assert abs(found["regression_weights"].item() + 0.278) < 0.01
    assert abs(found["level_sd"] - 0.0245) < 0.002


def test_the_vignette_of_causalimpact(shared_file):
    table = pd.read_csv(shared_file("causalimpact_vignette.csv"), index_col=0)
    impact = ssm.causal_impact(table["y"], 71, controls=table[["x1"]], progress=False)
    total = impact.summary().loc["cumulative"]
    assert abs(total["effect"] - 315) < 10
    # Its level may drift by at most about 1% of the data's sd, and ours by more.
    assert 280 < total["lower"] < 294.5 + 3
    assert 336 - 3 < total["upper"] < 355


@pytest.mark.parametrize("name", ["airline", "ukgas", "seatbelts", "iclaims", "co2"])
def test_default_nuts_passes_its_checks(name, shared_file):
    covariates = None
    if name == "seatbelts":
        y, parts, covariates = (
            np.log(BELTS["drivers"]),
            (c.level(), c.seasonal(12), c.regression()),
            CAUSES,
        )
    elif name == "co2":
        y, parts = sm.datasets.co2.load_pandas().data, (c.trend(), c.seasonal(52.18, 3))
    elif name == "iclaims":
        table = pd.read_csv(shared_file("iclaims.csv"), index_col=0)
        y, covariates = table.iloc[:, 0], {"inputs": table.iloc[:, 1:]}
        parts = c.trend(), c.seasonal(52), c.regression(sparse=True)
    else:
        y = np.log(pd.read_csv(shared_file(f"{name}.csv"), index_col=0))
        parts = c.trend(), c.seasonal(12 if name == "airline" else 4)
    assert ssm.fit(structural(*parts), y, covariates=covariates, progress=False).problems == ()
