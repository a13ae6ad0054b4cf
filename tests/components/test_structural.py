"""The components' rule, their families and their bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import integrate, stats

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.analysis.draws import MOST_DRAWS
from ssm_ppl.components.scales import pattern_size
from ssm_ppl.priors.polynomials import FromPartials
from tests.helpers import log_joint

slow, structural = pytest.mark.slow, ssm.zoo.structural
RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2001-01", periods=60, freq="M")
X = pd.DataFrame(RNG.normal(size=(60, 2)), MONTHS, ["price", "rain"])
Y = pd.Series(np.cumsum(RNG.normal(size=60)) / 3 + RNG.normal(size=60) / 2, MONTHS, name="sales")
Y += np.resize([2.0, 0, -1, -1], 60) + 2 * X["price"]
SEASONAL = structural(c.trend(damped=True), c.seasonal(4), c.regression())


def best(model, y=Y, **covariates):
    return ssm.fit(model, y, covariates=covariates, method="map", num_starts=1, progress=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.seasonal(1), "period must be .* at least 2"),
        (lambda: c.seasonal(12, 7), "harmonics must be at most 6"),
        (lambda: c.seasonal(52.18), "Set harmonics"),
        (lambda: c.trend(damping=0.9), "damped=True"),
        (lambda: c.arima((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: c.arima((1, 0, 0), ma=0.3), "ma is given"),
        (lambda: c.arima((0, 0, 0), (0, 1, 0, 1)), "period s"),
        (lambda: c.regression(1.0, sparse=True), "leave weights out"),
        (lambda: structural(c.seasonal(7), c.seasonal(24)), "another name="),
        (lambda: structural(c.level(), family="poisson", noise_sd=1.0), "has no noise_sd"),
        (lambda: best(structural(c.level(-1.0))), '"level_sd" must be finite and within'),
        (lambda: best(structural(c.level([1.0, 2.0]))), '"level_sd" must have one of the shapes'),
        (lambda: best(structural(c.arima((1, 0, 0), ar=1.1))), "the stationary region"),
        (lambda: structural(c.level(name="noise")), "own noise"),
        (lambda: best(structural(c.level(initial_sd=1e4))), "must lie between"),
        (lambda: best(structural(c.trend(initial_sd=dist.HalfNormal()))), "must be a number"),
        (lambda: best(structural(c.level(initial_sd=1), maximum_likelihood=True)), "is diffuse"),
        (
            lambda: best(
                structural(c.level(), c.regression(), maximum_likelihood=True),
                Y.mask(X["rain"] > 1),
                inputs=X.mask(X > [9, 1]),
            ),
            "inputs must be finite",
        ),
        (lambda: best(structural(c.regression())), "needs inputs"),
        (lambda: best(structural(c.level()), inputs=X), "Add regression"),
        (lambda: best(structural(c.level()), exposure=np.ones(60)), "has no exposure"),
        (
            lambda: best(structural(c.level(), family="binomial"), [3.0, 5], exposure=[4.0, 4]),
            "number of tries",
        ),
        (
            lambda: best(structural(c.trend(), c.seasonal(12), maximum_likelihood=True), Y[:10]),
            "too few observations for a diffuse start",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@slow
def test_a_distribution_is_a_prior_and_a_number_is_fixed():
    model = structural(c.trend(dist.HalfNormal(3.0), 0.0), c.seasonal(4, name="quarter"))
    sites = handlers.trace(handlers.seed(model, 0)).get_trace(Y.to_numpy()[:, None])
    names = [name for name, site in sites.items() if site["type"] == "sample"]
    assert names == ["trend_level_sd", "quarter_sd", "noise_sd", "z", "y"]
    assert sites["trend_level_sd"]["fn"].scale == 3


@slow
@pytest.mark.parametrize("drift_sd", [0, None])
def test_no_unit_or_origin_matters(drift_sd):
    model = structural(c.trend(damped=True), c.seasonal(4), c.cycle(), c.regression(None, drift_sd))
    # Weights that drift multiply the inputs as they are, so then their origin is part of the model.
    moved = 1e-3 * X + (50 if drift_sd == 0 else 0)
    one, other = best(model, inputs=X), best(model, 1e6 * Y - 3e8, inputs=moved)
    np.testing.assert_allclose(other.params["noise_sd"], 1e6 * one.params["noise_sd"], 1e-3)
    np.testing.assert_allclose(
        (other.predict()["mean"] + 3e8) / 1e6, one.predict()["mean"], 0, 1e-3
    )


@slow
def test_everything_on_a_fit_works(tmp_path):
    each = MOST_DRAWS // 4  # so that the moments take every draw of the four chains
    fit = ssm.fit(SEASONAL, Y, covariates={"inputs": X}, num_samples=each, progress=False)
    parts, future = fit.components(), {"inputs": np.ones((5, 2))}
    assert parts["component"].values.tolist() == ["trend", "seasonal", "regression"]
    np.testing.assert_allclose(parts["mean"].sum("component"), fit.predict()["mean"], atol=1e-8)
    weights = fit.posterior["regression_weights"]
    effect = (weights * X.rename_axis(index="time", columns="input").stack().to_xarray()).sum(
        "input"
    )
    own = parts.sel(component="regression", channel="sales")
    np.testing.assert_allclose(own["sd"], effect.std(("chain", "draw")), 1e-6)
    assert "trend_slope" in fit.states()["state"]
    assert np.isfinite(fit.score(Y, covariates={"inputs": X}))
    assert np.isfinite(fit.sample_prior_predictive(50)["prior_predictive"]["y"]).all()
    assert len(ssm.plots.components(fit, 5, covariates=future)) == 3
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", SEASONAL).components().equals(parts)
    with pytest.raises(ValueError, match="another model"):
        ssm.load(
            tmp_path / "fit.nc", structural(c.trend(damped=True), c.seasonal(5), c.regression())
        )


@slow
def test_channels_are_fitted_as_if_alone():
    table = pd.DataFrame({"a": Y, "b": 100 * Y.to_numpy()[::-1]}).mask(RNG.random((60, 2)) < 0.1)
    together = best(SEASONAL, table, inputs=X)
    for index, name in enumerate(table):
        alone = best(SEASONAL, table[name], inputs=X)
        for site, value in alone.params.items():
            np.testing.assert_allclose(together.params[site][index], value, 2e-3, err_msg=site)
        found, expected = (x.components()["mean"].sel(channel=name) for x in (together, alone))
        np.testing.assert_allclose(found, expected, atol=1e-3 * table[name].std())


@slow
def test_a_plate_pools_the_parameters_of_trials():
    sds = np.array([0.1, 0.3, 1.0, 3.0])
    y = np.cumsum(sds[:, None, None] * RNG.normal(size=(4, 200, 1)), 1)

    def model(y):
        center = numpyro.sample("center", dist.Normal(0, 3))
        with numpyro.plate("trial", len(y)):
            sd = numpyro.sample("sd", dist.LogNormal(center, 2))
        structural(c.level(sd), noise_sd=0.01)(y)

    fit = best(model, y)
    np.testing.assert_allclose(fit.params["sd"], np.sqrt(np.mean(np.diff(y[..., 0]) ** 2, 1)), 0.03)
    assert fit.components()["mean"].dims == ("trial", "time", "channel", "component")


@slow
def test_a_component_of_ones_own_in_ones_own_function():
    def decay(setting):
        sd = setting.sd("sd", 0.5)
        return c.Block([[0.7]], [1.0], sd[..., None] ** 2, initial_var=[0.25 / 0.51], diffuse=False)

    def model(y):
        total = c.combine(c.level(0.3), c.Component("decay", decay), y=y)
        z = numpyro.sample("z", total.dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, total.loadings, noise_var=1.0, bias=0.0), obs=y)

    own, ready = (
        best(model),
        best(structural(c.level(0.3), c.arima((1, 0, 0), ar=0.7, sd=0.5), noise_sd=1.0)),
    )
    np.testing.assert_allclose(own.objective, ready.objective)
    np.testing.assert_allclose(own.components()["sd"][..., :2], ready.components()["sd"])


FAMILIES = {
    "poisson": ({}, lambda y, x: stats.poisson.pmf(y, 30 * np.exp(x))),
    "binomial": ({}, lambda y, x: stats.binom.pmf(y, 30, 1 / (1 + np.exp(-x)))),
    "negative_binomial": (
        {"concentration": 4.0},
        lambda y, x: stats.nbinom.pmf(y, 4, 4 / (4 + 30 * np.exp(x))),
    ),
    "student_t": ({"df": 4.0, "noise_sd": 2.0}, lambda y, x: stats.t.pdf(y, 4, x, 2)),
}


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_its_density_and_no_other_noise(family):
    options, density = FAMILIES[family]
    y = np.random.default_rng(1).poisson(10, (40, 1)).astype(float)
    given = {} if family == "student_t" else {"exposure": np.full(40, 30.0)}
    model = structural(c.level(0), family=family, **options)
    start = handlers.trace(handlers.seed(model, 0)).get_trace(y, **given)["z"]["fn"].start()
    mean, sd = start.mean.item(), start.cov.item() ** 0.5
    grid = np.linspace(mean - 3, mean + 3, 4001)
    joint = density(y, grid).prod(0) * stats.norm.pdf(grid, mean, sd)
    found = log_joint(ssm.handlers.laplace(model), y, **given)
    drawn = ssm.simulate(
        model,
        {"z": np.zeros((400, 1))},
        shape=(400, 1),
        covariates={k: np.full(400, 30.0) for k in given},
    )["y"]
    expected = {"binomial": 15, "student_t": 0}.get(family, 30)
    assert abs(drawn.mean() - expected) < 4 * drawn.std() / 20
    np.testing.assert_allclose(found, np.log(integrate.trapezoid(joint, grid)), atol=0.02)


@slow
def test_sparse_regression_finds_three_of_forty():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(120, 40)), np.zeros(40)
    weights[[3, 17, 29]] = 1.0, -0.7, 2.0
    y = x @ weights + np.cumsum(0.2 * rng.normal(size=120)) + rng.normal(size=120)
    model = structural(c.level(), c.regression(sparse=True))
    fit = ssm.fit(model, y, covariates={"inputs": x}, progress=False)
    lower, upper = fit.posterior["regression_weights"].quantile([0.025, 0.975], ("chain", "draw"))
    assert np.flatnonzero(lower * upper > 0).tolist() == [3, 17, 29]
    assert np.median(np.abs(fit.params["regression_weights"])) < 0.02
    np.testing.assert_allclose(fit.params["regression_weights"], weights, atol=0.3)


@slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_partial_autocorrelations_give_roots_outside_the_circle(sign):
    transform, x = FromPartials(sign), jnp.array([1.5, -0.8, 0.3, 1.0])
    y = transform(x)
    assert np.abs(np.roots(np.append(1, sign * y))).max() < 1
    np.testing.assert_allclose(transform.inv(y), x)
    expected = np.linalg.slogdet(jax.jacobian(transform)(x))[1]
    np.testing.assert_allclose(transform.log_abs_det_jacobian(x, y), expected)


@pytest.mark.parametrize("size", [0.0, 3.0])
def test_the_start_of_a_season_follows_its_size_and_not_the_noise(size):
    rng, wave = np.random.default_rng(0), np.cos(np.arange(12.0) * np.pi / 6)
    y = size * np.resize(wave / wave.std(ddof=1), 72)[:, None] + rng.normal(size=(72, 200))
    y += np.arange(72)[:, None]
    found = pattern_size(y, 12, 100.0)
    # The mean of six cycles has a noise of 0.41.
    assert abs(found.mean() - size) < (0.1 if size else 0.25)
    padded = np.pad(y, ((0, 17), (0, 0)), constant_values=np.nan)
    np.testing.assert_allclose(pattern_size(padded, 12, 100.0), found)
    assert (pattern_size(y[:20], 12, 100.0) == 100).all()


def test_initial_sd_sets_the_start_of_each_channel():
    parts = c.trend(0.1, 0.1, initial_sd=[2, 3]), c.seasonal(3, sd=0.1, initial_sd=0.5)
    parts += (c.seasonal(7, 1, 0.1, initial_sd=0.2, name="week"),)
    start = c.combine(*parts, y=X.to_numpy()).dynamics.initial_cov
    sds = np.sqrt(np.diag(start)).reshape(2, -1)
    np.testing.assert_allclose(np.delete(sds, 1, 1), [[x, 0.5, 0.5, 0.2, 0.2] for x in (2, 3)])
