"""Continuous time, against 50-digit exponentials, a dense Gaussian process and ctsem."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import stats

import ssm_ppl as ssm
from models import matern
from ssm_ppl.filtering.linear.discretize import discretize
from tests.helpers import log_joint

slow = pytest.mark.slow
VALUES = {"length": 5**0.5, "sd": 1.5, "noise_sd": 0.3}
KNOWN = numpyro.handlers.condition(matern.model, VALUES)


def known(y, times):
    KNOWN(y, times)


def kernel(left, right):
    lags = np.abs(np.subtract.outer(left, right))
    return 1.5**2 * (1 + lags + lags**2 / 3) * np.exp(-lags)


def dense_prediction(times, y, wanted):
    gain = np.linalg.solve(kernel(times, times) + 0.09 * np.eye(len(y)), kernel(times, wanted))
    return y @ gain, np.sqrt(1.5**2 + 0.09 - (gain * kernel(times, wanted)).sum(0))


@slow
def test_each_entry_keeps_its_digits_over_any_gap():
    F, b, Q = matern.COMPANION, np.array([0.0, 0, 2]), np.diag([0.0, 0, 1])
    gaps = np.array([0, 1e-6, 1e-2, 1, 30, 1e6])
    change, bias, cov = discretize(F, b, Q, gaps)
    with mpmath.workdps(80):
        S = mpmath.matrix([[3, 0, -1], [0, 1, 0], [-1, 0, 3]]) / 16
        rest = mpmath.matrix([2, 0, 0])
        for i, gap in enumerate(gaps):
            A = mpmath.expm(mpmath.matrix(F.tolist()) * gap)
            pairs = zip(
                (change, bias, cov),
                (A - mpmath.eye(3), rest - A * rest, S - A * S * A.T),
                strict=True,
            )
            for found, exact in pairs:
                exact = np.array(exact.tolist(), float).reshape(found[i].shape)
                np.testing.assert_allclose(found[i], exact, rtol=1e-11, atol=1e-15 * (gap >= 1))


@slow
@pytest.mark.parametrize("count", [40, 700])
def test_the_matern_program_is_the_dense_process(count):
    rng = np.random.default_rng(0)
    times = np.cumsum(np.append(10 ** rng.uniform(-6, 6, count - 3), [0, 1e-6, 1e6]))
    y = rng.normal(size=count)
    handled = ssm.handlers.kalman(matern.model)

    @jax.jit
    def density(values):
        return log_joint(handled, y[:, None], times, values=values)

    priors = (
        stats.lognorm.logpdf(5**0.5, 1, scale=np.e)
        + stats.halfnorm.logpdf([1.5, 0.3], 0, [2, 1]).sum()
    )
    exact = stats.multivariate_normal.logpdf(y, cov=kernel(times, times) + 0.09 * np.eye(count))
    np.testing.assert_allclose(density(VALUES), exact + priors, rtol=1e-9)
    check_grads(density, (VALUES,), order=1, modes=["rev"], eps=1e-6, rtol=1e-5)


@slow
def test_dates_predictions_and_forecasts(tmp_path):
    rng, origin = np.random.default_rng(0), pd.Timestamp("2024-03-01")
    days = np.sort(np.append(rng.integers(0, 24 * 20, 29), 100)) / 24
    days[5] = days[4]

    def dates(days):
        return origin + pd.to_timedelta(np.round(24 * np.asarray(days)), unit="h")

    y = pd.Series(rng.normal(size=30), dates(days))
    ssm.fit(known, y, progress=False).save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", known)
    for method, wanted in ((fit.predict, [-2, days[7], 10.5, 25]), (fit.forecast, [20.5, 21, 400])):
        found = method(times=dates(wanted)).isel(channel=0)
        assert found.get_index("time").equals(dates(wanted))
        expected = dense_prediction(days, y.to_numpy(), np.array(wanted))
        np.testing.assert_allclose([found["mean"], found["sd"]], expected, atol=1e-8)
    np.testing.assert_allclose(
        fit.predict(y[:9])["mean"][:, 0], dense_prediction(days[:9], y[:9], days[:9])[0]
    )
    for call, message in (
        (lambda: fit.forecast(3), "say which"),
        (lambda: fit.forecast(times=dates([3])), "must follow the data"),
        (lambda: fit.predict(times=[1.0]), "of the data's kind"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_trials_have_times_of_their_own():
    rng = np.random.default_rng(0)
    trials = [pd.Series(rng.normal(size=n), np.sort(rng.uniform(0, 9, n))) for n in (8, 13)]

    def model(y, times):
        with numpyro.plate("trial", len(y)):
            z = numpyro.sample(
                "z",
                ssm.ContinuousDynamics(
                    matern.COMPANION,
                    times=times,
                    diffusion_var=np.array([0, 0, 12.0]),
                    initial_cov="stationary",
                ),
            )
            numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1, 3), noise_var=0.09), obs=y)

    fit = ssm.fit(model, trials, progress=False)
    assert fit.idata["constant_data"]["times"].shape == (2, 13)
    for method, wanted in ((fit.predict, [1.0, 4.5, 12]), (fit.forecast, [9.5, 11.0])):
        found = method(times=wanted).isel(channel=0)
        for i, own in enumerate(trials):
            expected = dense_prediction(own.index.to_numpy(), own.to_numpy(), np.array(wanted))
            np.testing.assert_allclose([found["mean"][i], found["sd"][i]], expected, atol=1e-8)


@slow
def test_the_oscillator_of_ctsem(shared_file):
    table = pd.read_csv(shared_file("ctsem_oscillating.csv")).to_numpy()
    times, positive = (
        np.pad(table[:, 11:], ((0, 0), (1, 0))).cumsum(1),
        numpyro.distributions.constraints,
    )

    def model(y, times):
        dynamics = ssm.ContinuousDynamics(
            jnp.stack([jnp.array([0.0, 1]), numpyro.param("spring", jnp.array([-38.0, -0.5]))]),
            times=times,
            diffusion_var=jnp.array(
                [0, numpyro.param("shocks", 1.0, constraint=positive.positive)]
            ),
            initial_mean=numpyro.param("start", jnp.zeros(2)),
            initial_cov=numpyro.param("spread", jnp.eye(2), constraint=positive.positive_definite),
        )
        with numpyro.plate("trial", len(y)):
            z = numpyro.sample("z", dynamics)
            numpyro.sample(
                "y", ssm.GaussianEmission(z, np.eye(1, 2), noise_cov=np.zeros((1, 1))), obs=y
            )

    options = {"method": "map", "num_starts": 1, "progress": False}
    fit = ssm.fit(model, table[:, :11, None], covariates={"times": times}, **options)
    np.testing.assert_allclose(-2 * fit.objective[-1], -3461.936, atol=2e-3)
    np.testing.assert_allclose(fit.params["spring"], [-39.45, -0.505], atol=0.01)


@slow
@pytest.mark.parametrize("num_channels", [1, 3])
def test_the_zoo_finds_time_constants_in_the_unit_of_the_data(num_channels):
    rng = np.random.default_rng(0)
    times, drift = np.cumsum(rng.exponential(100, 300)), np.array([[-1, 6], [-6, -1]]) / 1000
    truth = ssm.ContinuousDynamics(drift, times=times, diffusion_var=2e-3, initial_cov="stationary")
    y = np.asarray(truth.sample(jax.random.key(0))) @ rng.normal(size=(2, num_channels))
    table = pd.DataFrame(50 + y + 0.2 * y.std() * rng.normal(size=y.shape), times)
    fit = ssm.fit(ssm.zoo.continuous_lds(2), table, num_chains=2, num_samples=500, progress=False)
    modes = fit.eigenvalues().isel(mode=0).quantile([0.005, 0.995], ("chain", "draw"))
    for name, true, widest in (("time_constant", 1000, 5), ("period", 2000 * np.pi / 6, 1.4)):
        lower, upper = modes[name].values
        assert lower < true < upper < widest * lower
    assert fit.posterior["loadings"].dims[2:] == ("channel", "state")


@pytest.mark.parametrize(
    ("y", "covariates", "message"),
    [
        (
            pd.Series(1.0, pd.to_datetime(["2024-01-01", "2024-01-09", "2024-01-04"])),
            None,
            "backwards: 2024-01-04",
        ),
        (np.ones(3), None, "only numbered rows"),
        (pd.Series(1.0, list("abc")), None, "labels such as 'a'"),
    ],
)
def test_bad_times_are_named(y, covariates, message):
    with pytest.raises(ValueError, match=message):
        ssm.fit(known, y, covariates=covariates)


def test_times_that_run_backwards_are_refused_as_arrays_too():
    with pytest.raises(ValueError, match="2 follows 3"):
        ssm.ContinuousDynamics(-np.eye(1), times=[1, 3, 2], diffusion_var=1.0, initial_cov=[[1.0]])
