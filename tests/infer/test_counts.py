"""Laplace-EM, and count models on real data."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from inference.benchmarks import van_drivers
from models import spike_trains
from tests.infer.models import normal

slow = pytest.mark.slow


@slow
def test_laplace_em_recovers_rates_and_returns_its_best_iterate():
    rng = np.random.default_rng(0)
    z = np.sin(np.arange(60) / 5 + 6 * rng.random((6, 1)))[..., None]
    exposure = np.tile([[1.0], [10.0]], (30, 1))
    rates = exposure * np.exp(z * rng.normal(size=8) - 0.5)
    y = rng.poisson(rates).astype(float)
    y[0, 40:], y[1, ::7, 2], y[..., 7] = np.nan, np.nan, 0
    fit = ssm.fit(
        ssm.zoo.poisson_lds(1),
        y,
        covariates={"exposure": exposure},
        method="em",
        tol=1e-6,
        progress=False,
    )
    errors = np.log(fit.predict()["mean"].to_numpy() / rates)[1:, :, :7]
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert fit.objective.max() > fit.objective[0]
    np.testing.assert_allclose(fit.idata.sample_stats["lp"], fit.objective.max(), rtol=1e-7)


@slow
def test_negative_binomial_dispersion_is_learned_by_em_and_map():
    def model(y):
        A, C, d = normal("A", 1, 1), normal("C", 6, 1, loc=0.5), normal("d", 6, scale=3.0)
        shape = numpyro.sample("shape", dist.LogNormal(1, 2))
        z = numpyro.sample(
            "z", ssm.LinearDynamics(A, noise_var=0.1, initial_cov=np.eye(1), num_steps=len(y))
        )
        family = lambda x: dist.NegativeBinomial2(jnp.exp(x), shape)  # noqa: E731
        numpyro.sample("y", ssm.GLMEmission(z, C, family, bias=d), obs=y)

    y = ssm.simulate(
        model,
        {"A": [[0.9]], "C": np.ones((6, 1)), "d": np.full(6, 2.0), "shape": 4.0},
        shape=(300, 6),
    )["y"]
    em, mode = (ssm.fit(model, y, method=method, progress=False) for method in ("em", "map"))
    np.testing.assert_allclose([em.params["shape"], mode.params["shape"]], 4, rtol=0.2)
    assert mode.objective[-1] - 0.5 < em.objective.max() <= mode.objective[-1] + 1e-6


@slow
def test_the_van_drivers():
    y, regressors = van_drivers.load()
    options = {"covariates": {"regressors": regressors}, "progress": False}
    mode, fit = (
        ssm.fit(van_drivers.model, y, method=method, **options) for method in ("map", "nuts")
    )
    assert abs(mode.params["law"] + 0.278) < 0.01
    assert abs(mode.params["level_sd"] - 0.0245) < 0.002
    assert fit.converged
    assert fit.correction.applied
    assert abs(fit.params["law"] - mode.params["law"]) < 0.05


@slow
def test_the_hippocampus_laps_need_no_tuning(shared_file):
    counts = spike_trains.read_spikes(shared_file("spikes_hippocampus_laps.npz"))
    fit = ssm.fit(ssm.zoo.poisson_lds(3, ard=True), counts, method="em", progress=False)
    rates = np.where(np.isnan(counts), np.nan, fit.predict()["mean"])
    assert fit.converged
    assert np.isfinite(fit.objective).all()
    assert spike_trains.bits_per_spike(rates, counts, counts) > 0.5
