"""Predictions that the data cannot support, and families that have no moments."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c

slow = pytest.mark.slow
T, rng = 30, np.random.default_rng(0)
Y, X = rng.normal(size=(T, 1)), rng.normal(size=T)
MAP = {"method": "map", "progress": False, "num_starts": 1}


def sample_path(y, noise_var=0.3):
    dynamics = ssm.LinearDynamics(
        0.7 * np.eye(1), noise_var=noise_var, initial_cov=np.eye(1), num_steps=y.shape[-2]
    )
    return numpyro.sample("z", dynamics)


def volatility(length):
    def model(y):
        shocks = numpyro.sample("shocks", dist.Normal().expand([length(y)]).to_event(1))
        variances = ssm.per_step(dist.transforms.ExpTransform()(0.1 * shocks.cumsum()))
        numpyro.sample(
            "y", ssm.GaussianEmission(sample_path(y), np.eye(1), noise_var=variances), obs=y
        )

    return model


@pytest.mark.parametrize("length", [len, pytest.param(lambda y: T, marks=slow)])
def test_a_site_for_each_step_serves_no_other_series(length):
    fit = ssm.fit(volatility(length), Y, **MAP)
    for result in (fit.states, fit.predict, fit.score):
        with pytest.raises(ValueError, match='"shocks" has entries for the steps of the training'):
            result(-Y)
    assert np.isfinite(fit.score(np.where(X[:, None] > 0, np.nan, Y)))


def regression(y, inputs):
    weights = numpyro.sample("weights", dist.Normal().expand([1, inputs.shape[1]]).to_event(2))
    own = ssm.GaussianEmission(
        sample_path(y), np.eye(1), noise_var=1.0, inputs=inputs, input_weights=weights
    )
    numpyro.sample("y", own, obs=y)


def test_inputs_that_move_as_they_never_did():
    inputs = pd.DataFrame({"price": X, "strike": 0.0, "a": X > 0, "b": X <= 0}).astype(float)
    fit = ssm.fit(regression, Y, covariates={"inputs": inputs}, **MAP)
    usual = pd.DataFrame({"price": [9.0], "strike": 0.0, "a": 0.0, "b": 1.0}, [T])
    fit.forecast(1, covariates={"inputs": usual})
    # The suite makes the warning an error, which spares these calls their compilation.
    for change, names in ({"strike": 1e-3}, "'strike'"), ({"a": 1.0}, "'a', 'b'"):
        with pytest.raises(ssm.FitWarning, match=rf"columns \[{names}\] of the covariate 'inputs'"):
            fit.forecast(1, covariates={"inputs": usual.assign(**change)})
    with pytest.raises(ssm.FitWarning, match="'strike'"):
        fit.predict(Y, covariates={"inputs": inputs.assign(strike=1.0)})


@slow
def test_a_mean_that_a_far_tail_carries():
    rng = np.random.default_rng(0)
    counts = (rng.random(96) > 0.85) * rng.poisson(5, 96)
    fit = ssm.fit(ssm.zoo.structural(c.level(), family="poisson"), counts, **MAP)
    with pytest.warns(ssm.FitWarning, match="carried by a far tail.*negative binomial"):
        fit.forecast(12)


@slow
def test_a_censored_family_takes_its_moments_from_draws(tmp_path):
    """With nothing censored, its posterior is the Kalman filter's."""

    def censored(y):
        family = lambda mean: dist.LeftCensoredDistribution(dist.Normal(mean, 1.0), y < -9)  # noqa: E731
        numpyro.sample("y", ssm.GLMEmission(sample_path(y), np.eye(1), family), obs=y)

    def plain(y):
        numpyro.sample("y", ssm.GaussianEmission(sample_path(y), np.eye(1), noise_var=1.0), obs=y)

    fit, exact = (ssm.fit(x, Y, **MAP) for x in (censored, plain))
    for result in (lambda x: x.predict(), lambda x: x.forecast(3)):
        for name in ("mean", "sd"):
            np.testing.assert_allclose(
                result(fit)[name], result(exact)[name], atol=4 * 1.3 / 4000**0.5
            )
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", censored).predict().identical(fit.predict())
