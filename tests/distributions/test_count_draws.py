"""A drawn count is one that the family could give, or is marked as lost."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

import ssm_ppl as ssm

KEY = jax.random.key(0)
FAMILIES = {
    "poisson": lambda x: dist.Poisson(jnp.exp(x)),
    "negative binomial": lambda x: dist.NegativeBinomial2(jnp.exp(x), 5.0),
    "by logits": lambda x: dist.NegativeBinomialLogits(5.0, x),
    "gamma-poisson": lambda x: dist.GammaPoisson(5.0, jnp.exp(-x)),
    "zero-inflated": lambda x: dist.ZeroInflatedPoisson(0.2, jnp.exp(x)),
    "geometric": lambda x: dist.Geometric(logits=-x),
}


def emission(predictors, family):
    return ssm.GLMEmission(
        np.zeros((50, 1)), np.ones((len(predictors), 1)), family, bias=predictors
    )


def model(y, log_rate=0.0):
    dynamics = ssm.LinearDynamics(
        np.eye(1), noise_var=1e-4, initial_cov=1e-4 * np.eye(1), num_steps=10
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.PoissonEmission(z, np.eye(1), bias=log_rate), obs=y)


@pytest.mark.parametrize("log_rate", [64.0, 128.0])
def test_simulate_warns_of_counts_that_overflow(log_rate):
    with pytest.warns(ssm.FitWarning, match="not finite"):
        y = ssm.simulate(lambda y: model(y, log_rate), shape=(10, 1))["y"]
    assert np.isposinf(y).all()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", FAMILIES)
def test_only_the_cells_that_overflow_are_lost(name, x64):
    predictors = np.array([2.0, 64 if x64 else 25, 128, 1000])
    with jax.enable_x64(x64):
        with pytest.warns(ssm.FitWarning, match="overflowed"):
            draws = np.asarray(emission(predictors, FAMILIES[name]).sample(KEY))
        cells = emission(predictors, FAMILIES[name]).cell_distribution(
            jnp.tile(predictors, (50, 1))
        )
        np.testing.assert_array_equal(draws[:, 0], cells.sample(KEY)[:, 0])
    assert np.isposinf(draws[:, 1:]).all()


@pytest.mark.slow
def test_compiled_draws_in_float32_warn():
    with jax.enable_x64(False), pytest.warns(ssm.FitWarning, match="enable_x64"):
        y = np.asarray(Predictive(model, num_samples=3)(KEY, None, 25.0)["y"])
    assert np.isposinf(y).all()


def test_large_poisson_counts_have_their_spread():
    rates = np.exp([18.0, 40.0])
    given = ssm.PoissonEmission(np.zeros((4000, 1)), np.ones((2, 1)), bias=np.log(rates))
    scores = (np.asarray(given.sample(KEY)) - rates) / np.sqrt(rates)
    np.testing.assert_allclose([scores.mean(0), scores.std(0) - 1], 0, atol=0.06)


def test_a_binomial_count_is_kept_at_any_predictor_but_nan():
    given = emission(np.array([-128.0, 128, 0]), lambda x: dist.Binomial(7, logits=x))
    with pytest.warns(ssm.FitWarning, match="not finite"):
        draws = given.replace(bias=np.array([-128.0, 128, np.nan])).sample(KEY)
    np.testing.assert_array_equal(draws, np.tile([0, 7, np.nan], (50, 1)))


@pytest.mark.slow
def test_a_family_with_no_mean_keeps_its_draws():
    family = lambda x: dist.BetaNegativeBinomial(0.9, 0.9, jnp.exp(x))  # noqa: E731
    assert np.isfinite(emission(np.zeros(1), family).sample(KEY)).all()


@pytest.mark.slow
def test_forecast_draws_that_overflow_warn():
    def growing(y):
        dynamics = ssm.LinearDynamics(
            np.eye(1), bias=1.0, noise_var=1e-4, initial_cov=np.eye(1), num_steps=len(y)
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.PoissonEmission(z, np.eye(1)), obs=y)

    fit = ssm.fit(growing, np.round(np.exp(np.arange(6.0))), method="map", progress=False)
    with pytest.warns(ssm.FitWarning, match="not finite"):
        draws = fit.forecast(100)["draws"].values
    assert (draws >= 0).all()
    assert draws[np.isfinite(draws)].max() < 2.0**63
