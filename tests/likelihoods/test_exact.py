"""Corrected results against a grid, and sampled paths against what can be integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats
from scipy.special import expit

import ssm_ppl as ssm
from inference.likelihoods.grid import moments, run_grid
from inference.likelihoods.programs import matern
from ssm_ppl import components as c

ONE, slow = np.eye(1), pytest.mark.slow
POINTS, PHI, SD, START = np.linspace(-16, 16, 401), 0.95, 0.8, 2.0
QUIET = {"progress": False}


def path(y, sd=SD, name="z", **infer):
    dynamics = ssm.LinearDynamics(
        PHI * ONE, noise_var=sd**2, initial_cov=START**2 * ONE, num_steps=y.shape[-2]
    )
    return numpyro.sample(name, dynamics.expand(y.shape[:-2]), infer=infer)


def plain(y):
    numpyro.sample("y", dist.Bernoulli(logits=path(y)), obs=y)


def by_emission(y):
    numpyro.sample("y", ssm.GLMEmission(path(y), ONE, lambda x: dist.Bernoulli(logits=x)), obs=y)


def races(num_steps):
    y = ssm.simulate(plain, shape=(num_steps, 1), seed=1)["y"] * 1.0
    y[5:8] = np.nan
    return y


def on_grid(y, sd=SD):
    chances = np.where(y == 1, expit(POINTS), np.where(y == 0, expit(-POINTS), 1))
    return run_grid(POINTS, START, PHI, sd, chances)


def assert_states(found, probabilities, tolerance):
    mean, sd = moments(POINTS, probabilities)
    assert np.abs((found["mean"][:, 0] - mean) / sd).max() < tolerance
    assert np.abs(found["sd"][:, 0] / sd - 1).max() < tolerance


@pytest.mark.parametrize("model", [plain, pytest.param(by_emission, marks=slow)])
def test_corrected_states_are_exact_where_laplace_is_not(model):
    y = races(60)
    assert_states(ssm.fit(model, y, **QUIET).states(), on_grid(y).smoothed, 0.08)


@slow
@pytest.mark.parametrize("model", [plain, by_emission])
def test_every_result_of_a_long_series_is_corrected(model):
    y = races(2500)
    fit, exact = ssm.fit(model, y, **QUIET), on_grid(np.vstack([y, np.full((3, 1), np.nan)]))
    mean, sd = moments(POINTS, exact.smoothed[:-3])

    def error(found):
        return float(np.sqrt(np.mean(((found[:, 0] - mean) / sd) ** 2)))

    assert error(ssm.fit(model, y, method="map").states()["mean"]) > 0.2
    assert error(fit.states()["mean"]) < 0.05
    assert error(fit.sample_states(400).mean("draw")) < 0.07
    # The filter keeps a Gaussian with the right moments, and so is not exact.
    assert_states(fit.states(filtered=True), exact.filtered[:-3], 0.2)
    chances = exact.smoothed @ expit(POINTS)
    np.testing.assert_allclose(fit.predict()["mean"][:, 0], chances[:-3], atol=0.04)
    np.testing.assert_allclose(fit.forecast(3)["mean"][:, 0], chances[-3:], atol=0.02)
    residuals = fit.residuals().dropna("time")[:, 0].to_numpy()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 3 / np.sqrt(len(y))


@slow
def test_leave_one_out_and_one_step_terms():
    y = races(40)
    fit, exact = ssm.fit(plain, y, **QUIET), on_grid(y)
    seen = np.flatnonzero(~np.isnan(y))
    without = [on_grid(np.where(np.arange(len(y))[:, None] == t, np.nan, y)) for t in seen]
    expected = [exact.log_likelihood - x.log_likelihood for x in without]
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][0, 0], expected, atol=0.2)
    np.testing.assert_allclose(fit.step_log_likelihood().sum(), exact.log_likelihood, atol=0.2)


@slow
def test_a_plain_gaussian_site_has_the_kalman_filters_results():
    y = np.random.default_rng(0).normal(size=(2, 15, 2)).cumsum(1)
    y[0, 4, 0] = y[1, 11:] = np.nan
    sites = (
        lambda z: dist.Normal(z * np.array([1, 2]), 0.7),
        lambda z: ssm.GaussianEmission(z, np.array([[1], [2]]), noise_var=0.49),
    )
    fits = [
        ssm.fit(lambda y, x=x: numpyro.sample("y", x(path(y)), obs=y), y, method="map")
        for x in sites
    ]
    for result in (
        lambda x: x.idata["log_likelihood"]["y"],
        lambda x: x.step_log_likelihood(),
        lambda x: x.score(-y),
        lambda x: x.states(filtered=True).to_dataarray(),
        lambda x: x.predict(one_step=True).to_dataarray(),
        lambda x: x.predict().to_dataarray(),
    ):
        np.testing.assert_allclose(*map(result, fits), atol=1e-6)
    np.testing.assert_allclose(
        *(x.forecast(3)[["mean", "sd"]].to_dataarray() for x in fits), atol=0.12
    )


@slow
def test_each_channel_of_a_structural_model_is_corrected_by_itself():
    y = np.random.default_rng(0).poisson([0.2, 1.0], (50, 2)) * 1.0

    def model(y):
        total = c.combine(c.level(0.6), y=np.zeros_like(y))
        z = numpyro.sample("z", total.dynamics)
        numpyro.sample("y", ssm.PoissonEmission(z, total.loadings), obs=y)

    fit = ssm.fit(model, y, **QUIET)
    start = fit.record.model.path(None).dynamics.start()
    for i in range(2):
        chances = stats.poisson.pmf(y[:, [i]], np.exp(POINTS))
        exact = run_grid(POINTS, np.sqrt(start.cov[i, i]), 1.0, 0.6, chances)
        assert_states(fit.states().isel(state=[i]), exact.smoothed, 0.1)


def leverage(y, form="short", rho=-0.8):
    """Three ways to write one model."""
    h = path(np.zeros((len(y) + (form == "long"), 1)), 0.5)
    shocks, scale = (h[1:] - PHI * h[:-1]) / 0.5, jnp.exp(h / 2)
    given = dist.Normal(scale[:-1] * rho * shocks, scale[:-1] * np.sqrt(1 - rho**2))
    if form == "joined":
        given = dist.Normal(
            jnp.vstack([given.loc, np.zeros(1)]), jnp.vstack([given.scale, scale[-1]])
        )
    numpyro.sample("y", given, obs=y[:-1] if form == "short" else y)


@slow
@pytest.mark.parametrize("form", ["short", "long", "joined"])
def test_a_last_fall_raises_the_forecast_of_the_variance(form):
    """Given the data, each next state is normal about a known function of the last."""
    y = np.append(np.random.default_rng(0).normal(size=29), -3)[:, None]
    belief = stats.norm.pdf(POINTS, 0, START)
    for value in y[:, 0]:
        errors = value * np.exp(-POINTS / 2)
        centers = PHI * POINTS - 0.8 * 0.5 * errors
        belief = belief * stats.norm.pdf(errors) * np.exp(-POINTS / 2)
        belief = belief / belief.sum() @ stats.norm.pdf(POINTS, centers[:, None], 0.5 * 0.6)
    fit = ssm.fit(lambda y: leverage(y, form), y, **QUIET)
    future = fit.forecast(2, num_draws=4000)
    assert future["time"].to_numpy().tolist() == [30, 31]
    np.testing.assert_allclose(
        future["sd"][0] ** 2, belief @ np.exp(POINTS) / belief.sum(), rtol=0.06
    )
    assert np.isfinite(fit.residuals()[:29]).all()


def noisy_level(y, marginalize):
    sd = numpyro.sample("sd", dist.LogNormal(-0.5, 0.3))
    z = path(y, sd, marginalize=marginalize)
    numpyro.deterministic("doubled", 2 * z)
    numpyro.sample("y", ssm.GaussianEmission(z, ONE, noise_var=1.0), obs=y)


@slow
def test_a_sampled_path_has_the_posterior_of_one_that_is_integrated_out(tmp_path):
    y = np.random.default_rng(0).normal(size=(2, 20, 1)).cumsum(1)
    y[0, 4] = y[1, 15:] = np.nan
    models = [lambda y, x=x: noisy_level(y, x) for x in (False, True)]
    sampled, exact = (ssm.fit(model, y, **QUIET) for model in models)
    np.testing.assert_allclose(sampled.params["sd"], exact.params["sd"], atol=0.015)
    for result in (lambda x: x.states(), lambda x: x.predict(), lambda x: x.forecast(3)):
        found, expected = result(sampled), result(exact)
        assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.1
        assert abs(found["sd"] / expected["sd"] - 1).max() < 0.1
    assert sampled.summary().index.tolist() == ["sd"]
    assert "shocks[" not in repr(sampled)
    assert sampled.posterior["z"].dims == ("chain", "draw", *exact.states()["mean"].dims)
    np.testing.assert_allclose(
        sampled.sample_states(5, site="doubled"), 2 * sampled.sample_states(5)
    )
    for refused in (lambda: sampled.states(-y), lambda: sampled.states(filtered=True)):
        with pytest.raises(ValueError, match='"z" is sampled given all of the training data'):
            refused()
    sampled.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", models[0]).forecast(2).identical(sampled.forecast(2))


@slow
def test_a_likelihood_with_a_kink_is_sampled_by_itself():
    def model(y):
        sd = numpyro.sample("sd", dist.LogNormal(-0.5, 0.3))
        numpyro.sample("y", dist.Laplace(path(y, sd), 1.0), obs=y)

    y = np.random.default_rng(0).normal(size=(20, 1)).cumsum(0)
    fit = ssm.fit(model, y, **QUIET)
    assert "sampled through its shocks" in repr(fit)
    sds = np.linspace(0.15, 2, 38)
    runs = [run_grid(POINTS, START, PHI, x, stats.laplace.pdf(y, POINTS)) for x in sds]
    weights = np.exp([x.log_likelihood for x in runs]) * stats.lognorm.pdf(
        sds, 0.3, 0, np.exp(-0.5)
    )
    np.testing.assert_allclose(fit.params["sd"], weights @ sds / weights.sum(), atol=0.015)


@slow
def test_the_handler_works_under_numpyros_own_sampler():
    """With a Gaussian likelihood Laplace's method is exact, also for two paths in one site."""
    y = np.random.default_rng(0).normal(size=(20, 1)).cumsum(0)

    def model(y):
        sd = numpyro.sample("sd", dist.LogNormal(-0.5, 0.3))
        total = numpyro.deterministic("total", path(y, sd) + path(y, name="w"))
        with numpyro.plate("time", len(y)):
            numpyro.sample("y", dist.Normal(total[:, 0], 0.1), obs=y[:, 0])

    mcmc = MCMC(
        NUTS(ssm.handlers.laplace(model)), num_warmup=200, num_samples=800, progress_bar=False
    )
    mcmc.run(jax.random.key(0), y)
    lags, sds = np.subtract.outer(*[np.arange(20)] * 2), np.linspace(0.1, 2.5, 200)
    A = np.tril(PHI ** np.abs(lags))
    covs = (A * np.append(2 * START**2, [x**2 + SD**2] * 19) @ A.T + 0.01 * np.eye(20) for x in sds)
    weights = np.array([stats.multivariate_normal(cov=x).pdf(y[:, 0]) for x in covs])
    weights *= stats.lognorm.pdf(sds, 0.3, 0, np.exp(-0.5))
    draws = mcmc.get_samples()
    np.testing.assert_allclose(draws["sd"].mean(), weights @ sds / weights.sum(), atol=0.025)
    paths = Predictive(ssm.handlers.ffbs(model), draws)(jax.random.key(1), y)
    assert 0.08 < np.std(paths["total"] - y) < 0.12 < np.std(paths["w"], 0).min()


@slow
def test_an_argument_made_from_the_data_has_no_future():
    def model(y, total=None):
        logits = jnp.pad(path(y), ((0, 0), (0, 1)))
        total = y.sum(-1) if total is None else total
        numpyro.sample("y", dist.Multinomial(total, logits=logits), obs=y)

    y = np.random.default_rng(0).integers(9, size=(15, 2)) * 1.0
    y[4] = np.nan
    made, given = (
        ssm.fit(model, y, **QUIET),
        ssm.fit(model, y, covariates={"total": np.nansum(y, 1)}),
    )
    np.testing.assert_allclose(made.objective, given.objective)
    with pytest.raises(ValueError, match=r"total_count .* made from the data.*a covariate"):
        made.forecast(2)
    assert (given.forecast(2, covariates={"total": [5, 7]})["draws"].sum("channel") == [5, 7]).all()


@slow
def test_angles_are_averaged_round_the_circle():
    def model(y):
        numpyro.sample("y", dist.VonMises(np.pi + 0.05 * path(y), 8.0), obs=y)

    y = np.random.default_rng(0).vonmises(np.pi, 8, (20, 1))
    found = ssm.fit(model, y, method="map").predict()
    assert np.abs(found["mean"]).min() > np.pi - 0.25
    np.testing.assert_allclose(found["sd"], 8**-0.5, atol=0.05)


@slow
def test_two_spellings_of_a_lag_agree():
    """Done in place, the first would overwrite what it has yet to read."""
    y = np.random.default_rng(0).normal(size=(20, 1))
    spellings = (
        lambda z: z.at[1:].add(0.5 * z[:-1]),
        lambda z: z + 0.5 * jnp.concatenate([np.zeros((1, 1)), z[:-1]]),
    )
    models = [
        lambda y, f=f: numpyro.sample("y", dist.Normal(f(path(y)), 1), obs=y) for f in spellings
    ]
    fits = [ssm.fit(model, y, method="map") for model in models]
    np.testing.assert_allclose(*(x.states()["mean"] for x in fits), atol=1e-8)
    np.testing.assert_allclose(*(x.predict()["mean"] for x in fits), atol=1e-8)


@slow
def test_a_scan_over_the_steps_is_sampled():
    def model(y):
        def step(_, inputs):
            return None, numpyro.sample("y", dist.Bernoulli(logits=inputs[0]), obs=inputs[1])

        scan(step, None, (path(y), y))

    y = races(15)
    fit = ssm.fit(model, y, **QUIET)
    assert_states(fit.states(), on_grid(y).smoothed, 0.1)
    assert np.isfinite(fit.forecast(2)["mean"]).all()


@slow
def test_a_scale_path_in_a_funnel_is_sampled_even_with_no_parameters(shared_file):
    """The reference is an approximation's held-out score on the same fold."""
    table = pd.read_csv(shared_file("mcycle.csv"))
    standard, is_held = (table - table.mean()) / table.std(), table["fold"] == 0

    def model(y, times):
        f, g = matern("f", 1.25, 0.67, times), matern("g", 5.04, 0.58, times)
        sd = numpyro.deterministic("sd", jax.nn.softplus(g - 0.5))
        numpyro.sample("y", dist.Normal(f, sd), obs=y)

    y, run = standard["accel"], {"num_chains": 2, "num_warmup": 300, "num_samples": 400}
    fit = ssm.fit(model, y.mask(is_held), covariates={"times": standard["time"]}, **run, **QUIET)
    assert "f, integrated out by laplace" in repr(fit)
    assert "g, sampled through its shocks" in repr(fit)
    mean, sd = (fit.sample_states(800, site=x).to_numpy()[..., 0] for x in ("f", "sd"))
    scores = -np.log(stats.norm.pdf(y, mean, sd).mean(0))
    np.testing.assert_allclose(scores[is_held].mean(), 0.34, atol=0.1)
