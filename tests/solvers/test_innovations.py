"""Every filter tells of data that its model could not have given, and only of that."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive

import ssm_ppl as ssm
from ssm_ppl.handlers import (
    ensemble_kalman,
    ffbs,
    gaussian_filter,
    kalman,
    laplace,
    particle_filter,
)
from tests.helpers import log_joint, solve

slow = pytest.mark.slow


def walk(y, emission=partial(ssm.GaussianEmission, noise_var=1.0), q=1.0):  # noqa: B008
    dynamics = ssm.LinearDynamics(np.eye(1), noise_var=q, initial_cov=np.eye(1), num_steps=len(y))
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", emission(z, np.ones((y.shape[1], 1))), obs=y)


def walked(outlier=0.0):
    steps, noise = np.random.default_rng(0).normal(size=(2, 30, 1))
    y = steps.cumsum(0) + noise
    y[4], y[12] = np.nan, y[12] + outlier
    return y


def complaint(model, y):
    diagnostics = jax.jit(lambda: solve(model, y).diagnose())()
    return type(solve(model, y)).describe("z", diagnostics)


def test_innovations_are_standardised():
    y, mean, variance, expected = walked(80), 0.0, 1.0, np.zeros(30)
    for t, (value,) in enumerate(y):
        if not np.isnan(value):
            expected[t] = abs(value - mean) / np.sqrt(variance + 1)
            mean, variance = (mean + variance * value) / (variance + 1), variance / (variance + 1)
        variance += 1
    found = jax.jit(lambda: solve(kalman(walk), y).standardized_innovations())()
    np.testing.assert_allclose(found, expected, atol=1e-6)


@slow
@pytest.mark.parametrize(
    "handler", [kalman, laplace, gaussian_filter, ensemble_kalman, particle_filter]
)
def test_an_absurd_innovation_is_named(handler):
    assert complaint(handler(walk), walked()) is None
    message = complaint(handler(walk), walked(80))
    assert all(part in message for part in ("step 12", "angles=", "outlier", "too little noise"))


@slow
def test_channels_that_contradict_each_other():
    model = partial(walk, emission=partial(ssm.GaussianEmission, noise_var=1e-6))
    assert "absurd" in complaint(kalman(model), walked() + np.array([0, 0.5]))


@slow
@pytest.mark.parametrize("handler", [laplace, particle_filter])
def test_counts(handler):
    y = 1.0 * np.random.default_rng(0).poisson(5, (30, 1))
    model = handler(partial(walk, emission=ssm.PoissonEmission, q=0.01))
    assert complaint(model, y) is None
    y[12] = 5000
    assert "outlier" in complaint(model, y)
    rare = partial(walk, emission=partial(ssm.PoissonEmission, bias=-9.0), q=0.01)
    assert complaint(handler(rare), 1.0 * (y > 100)) is None


@slow
@pytest.mark.parametrize("handler", [laplace, partial(particle_filter, proposal="bootstrap")])
@pytest.mark.parametrize("family", [dist.Cauchy, partial(dist.StudentT, 4)])
def test_a_heavy_tail_expects_its_outliers(handler, family):
    model = partial(walk, emission=partial(ssm.GLMEmission, family=family))
    assert complaint(handler(model), walked(1000)) is None


def test_a_density_at_arbitrary_values_is_silent():
    assert np.isfinite(log_joint(kalman(walk), walked(1000)))


@slow
def test_results_and_path_draws_warn():
    fit = ssm.fit(walk, walked(80), method="map", progress=False)
    draw = partial(Predictive(ffbs(gaussian_filter(walk)), num_samples=2), jax.random.key(0))
    for result in (fit.states, fit.predict, fit.residuals, lambda: fit.forecast(2)):
        with pytest.warns(ssm.FitWarning, match="absurd.*step 12"):
            result()
    with pytest.warns(ssm.FitWarning, match="absurd.*step 12"):
        jax.block_until_ready(draw(walked(80)))
    with pytest.warns(ssm.FitWarning, match="absurd.*step 12"):
        numpyro.handlers.seed(ffbs(walk), 0)(walked(80))


@slow
def test_april_2020_is_no_fault_under_fitted_variances(shared_file):
    table = pd.read_csv(shared_file("fred_md.csv"), index_col=0).iloc[1:]
    growth = np.log(table[["PAYEMS", "INDPRO", "CE16OV", "UNRATE", "SRVPRD"]]).diff().dropna()
    for model, y in (
        (ssm.zoo.dynamic_factor(1), growth),
        (ssm.zoo.local_level(), growth.PAYEMS.cumsum()),
    ):
        fit = ssm.fit(model, y.to_numpy(), method="em", progress=False)
        assert 15 < np.abs(fit.residuals()).max() < 30
