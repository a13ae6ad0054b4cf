"""The diffuse start, against a dense Gaussian in 60 digits whose start has a variance of 1e25."""

import jax
import numpy as np
import numpyro
import pytest
from jax.test_util import check_grads

import ssm_ppl as ssm
from tests import oracle
from tests.helpers import assert_gaussian_draws, draw_paths, log_joint, solve

HUGE = 1e25
CASES = [
    pytest.param(3, 1, [True, False, True], False, id="some states"),
    pytest.param(2, 4, [True, True], False, id="many channels", marks=pytest.mark.slow),
    pytest.param(3, 2, [False, True, True], True, id="full noise", marks=pytest.mark.slow),
    pytest.param(1, 1, [True], False, id="one state", marks=pytest.mark.slow),
]


def model_of(p, flat):
    def model(y):
        a = oracle.arguments(p)
        dynamics = ssm.LinearDynamics(
            a["A"],
            bias=a["b"],
            noise_cov=a["Q"],
            initial_mean=a["m"],
            initial_cov=None if all(flat) else a["P"],
            diffuse=flat,
            num_steps=len(y),
        )
        numpyro.sample("y", oracle.emission_of(p, numpyro.sample("z", dynamics)), obs=y)

    return model


def limit(p, y, flat):
    flat = np.array(flat)
    value, mean, cov = oracle.precise(
        p | {"P": p["P"] * np.outer(~flat, ~flat) + np.diag(HUGE * flat)}, y
    )
    return value + flat.sum() * np.log(HUGE) / 2, mean, cov


def system(K, D, full):
    p, y = oracle.random_system(3, 7, K, D, full_noise=full, varying=("C",) * full)
    y[1], y[4, 0] = np.nan, np.nan
    return p, y


@pytest.mark.parametrize(("K", "D", "flat", "full"), CASES)
def test_likelihood_and_smoother(K, D, flat, full):
    p, y = system(K, D, full)
    value, mean, cov = limit(p, y, flat)
    solver = solve(ssm.handlers.kalman(model_of(p, flat)), y)
    moments = solver.moments()
    np.testing.assert_allclose([solver.log_likelihood(), moments.log_normalizer], value, 1e-9)
    np.testing.assert_allclose(moments.means, mean, atol=1e-8)
    np.testing.assert_allclose(moments.covs, oracle.step_covs(cov), atol=1e-8)
    np.testing.assert_allclose(moments.lag_covs[1:], oracle.step_covs(cov, 1), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("K", "D", "flat", "full"), CASES)
def test_left_out_terms_filter_and_draws(K, D, flat, full):
    p, y = system(K, D, full)
    value, mean, cov = limit(p, y, flat)
    model, times = ssm.handlers.kalman(model_of(p, flat)), np.arange(len(y))[:, None]
    solver = solve(model, y)
    others = [limit(p, np.where(times == t, np.nan, y), flat)[0] for t in range(len(y))]
    np.testing.assert_allclose(solver.leave_one_out(), value - np.array(others), atol=1e-7)
    so_far = [limit(p, np.where(times > t, np.nan, y), flat) for t in range(len(y))]
    filtered, totals = solver.filtered().unbounded, np.cumsum(solver.step_terms())
    for t, (total, means, covs) in enumerate(so_far):
        is_open = np.diag(covs[t, :, t]) > 1e12
        assert (np.asarray(filtered.open[t]).any(-1) == is_open).all()
        if not is_open.any():
            np.testing.assert_allclose(totals[t], total, 1e-9)
            np.testing.assert_allclose(filtered.mean[t], means[t], atol=1e-8)
            np.testing.assert_allclose(filtered.cov[t], covs[t, :, t], atol=1e-8)
    assert_gaussian_draws(draw_paths(ssm.handlers.ffbs(model), y, 4000), mean, cov)


@pytest.mark.slow
@pytest.mark.parametrize(("K", "D", "flat", "full"), CASES)
def test_two_derivatives_in_every_argument(K, D, flat, full):
    p, y = system(K, D, full)

    @jax.jit
    def value(p):
        p = {name: (x + x.T) / 2 if name in "PQR" else x for name, x in p.items()}
        return log_joint(ssm.handlers.kalman(model_of(p, flat)), y)

    check_grads(value, (p,), order=2, modes=["rev"], eps=1e-5, atol=1e-4, rtol=1e-4)


def nile_model(y):
    level, noise = (
        numpyro.param(name, 1000.0, constraint=numpyro.distributions.constraints.positive)
        for name in ("level", "noise")
    )
    dynamics = ssm.LinearDynamics(np.eye(1), noise_var=level, diffuse=True, num_steps=len(y))
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=noise), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "em"])
def test_the_nile_has_the_estimates_of_kfas(method):
    fit = ssm.fit(nile_model, ssm.datasets.nile(), method=method, tol=1e-12, progress=False)
    np.testing.assert_allclose(
        [fit.params["noise"], fit.params["level"]], [15098.65, 1469.16], 2e-3
    )
    assert np.isinf(fit.predict(one_step=True)["sd"]).sum() == fit.residuals().isnull().sum() == 1
    for refused in (fit.sample_prior_predictive, lambda: fit.score(ssm.datasets.nile())):
        with pytest.raises(ValueError, match="a diffuse start has no"):
            refused()


@pytest.mark.slow
def test_laplace_has_the_limit_of_a_vague_start():
    y = np.random.default_rng(0).poisson(4, (30, 1)).astype(float)
    y[[0, 9]] = np.nan

    def value(sd, **start):
        def model(y):
            A = np.array([[1.0, 1.0], [0.0, 0.8]])
            z = numpyro.sample("z", ssm.LinearDynamics(A, noise_var=sd**2, num_steps=30, **start))
            numpyro.sample("y", ssm.PoissonEmission(z, np.eye(1, 2)), obs=y)

        return log_joint(ssm.handlers.laplace(model), y)

    exact = jax.jit(jax.value_and_grad(lambda sd: value(sd, diffuse=True)))(0.1)
    vague = jax.jit(jax.value_and_grad(lambda sd: value(sd, initial_cov=1e6 * np.eye(2))))(0.1)
    np.testing.assert_allclose(exact, np.add(vague, [np.log(1e6), 0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffuse": [True]}, "one known boolean for each"),
        ({"diffuse": [0, 1]}, "one known boolean for each"),
        ({"diffuse": [True, False]}, "initial_cov must be a matrix"),
        ({"diffuse": True, "initial_cov": np.eye(2)}, "would be ignored"),
        ({"diffuse": [False, True], "initial_cov": "stationary"}, "cannot depend on a diffuse"),
    ],
)
def test_bad_starts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.LinearDynamics([[0.5, 1.0], [0.0, 1.0]], noise_var=1.0, num_steps=5, **options)
