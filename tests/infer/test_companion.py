"""EM, VBEM and Gibbs where some states only copy earlier ones."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.linalg import block_diag

import ssm_ppl as ssm
from inference.calibration.geweke import largest_z_score
from ssm_ppl.infer.starts.first import at_start
from ssm_ppl.program.binding import bind
from ssm_ppl.program.companion import companion_of
from tests.infer.test_samplers import Z_LIMIT, assert_same_posterior, posterior

slow = pytest.mark.slow


def normal(name, *shape):
    return numpyro.sample(name, dist.Normal(0, 0.5).expand(shape).to_event())


def variance(name, *shape):
    return numpyro.sample(name, dist.InverseGamma(3.0, 1.0).expand(shape).to_event())


def emit(y, A, loadings, **noise):
    dynamics = ssm.LinearDynamics(A, initial_cov=np.eye(len(A)), num_steps=len(y), **noise)
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, loadings, noise_var=variance("r")), obs=y)


def assigned(y, change=lambda x: x):
    """Two autoregressions of order two, each beside its own lag."""
    A = jnp.diag(jnp.array([1.0, 0, 1]), -1).at[0, :2].set(change(normal("a", 2)))
    Q = jnp.zeros((4, 4)).at[0, 0].set(variance("q")).at[2, 2].set(variance("p"))
    emit(y, A.at[2, 2:].set(normal("b", 2)), np.eye(4)[::2], noise_cov=Q)


def stacked(y):
    """A vector autoregression with a matrix for each lag, and correlated shocks."""
    A = jnp.concatenate([jnp.concatenate(list(normal("A", 2, 2, 2)), 1), np.eye(2, 4)])
    Q = block_diag(ssm.priors.inverse_wishart("Q", 3 * np.eye(2), dof=7), np.zeros((2, 2)))
    emit(y, A, np.eye(2, 4), noise_cov=Q)


def with_sds(y):
    A = jnp.concatenate([normal("A", 2, 4), np.eye(2, 4)])
    sd = numpyro.sample("sd", dist.LogNormal(0, 0.5).expand((2,)).to_event())
    emit(y, A, np.eye(2, 4), noise_var=jnp.pad(sd**2, (0, 2)))


def series(num_steps=200):
    rng, z = np.random.default_rng(0), np.zeros((num_steps, 2))
    for t in range(2, num_steps):
        z[t] = [1.1, 0.2] * z[t - 1] + [-0.6, 0.5] * z[t - 2] + rng.normal(size=2)
    y = z + 0.6 * rng.normal(size=z.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    return y


def placed(model, **options):
    found = companion_of(at_start(bind(model, (series(20),), options, "fit")), "z")
    return found.noisy, found.num_lags, {x.site for x in found.places}


def test_parts_of_a_matrix_are_found_unless_they_are_changed():
    assert placed(assigned) == ((0, 2), None, {"a", "b", "p", "q"})
    assert placed(assigned, change=lambda x: jnp.clip(x, -50, 50))[2] == {"b", "p", "q"}
    assert placed(with_sds) == ((0, 1), 2, {"A"})


@slow
@pytest.mark.parametrize("model", [assigned, stacked, with_sds])
def test_each_engine_agrees_with_one_that_integrates_the_path_out(model):
    def fit(method, **options):
        return ssm.fit(model, series(), method=method, progress=False, **options)

    mode = fit("map", num_starts=1)
    for name, value in fit("em", tol=1e-11, num_starts=1).params.items():
        np.testing.assert_allclose(value, mode.params[name], atol=2e-3)
    exact = posterior(fit("nuts", num_chains=2))
    assert_same_posterior(exact, posterior(fit("gibbs", num_chains=2)))
    if model is with_sds:
        with pytest.raises(ValueError, match='VBEM cannot update the site "sd"'):
            fit("vbem")
        return
    for name, value in fit("vbem", num_starts=1).params.items():
        assert (np.abs(value - exact[name].mean((0, 1))) < exact[name].std((0, 1))).all()


@slow
@pytest.mark.parametrize("method", ["em", "vbem", "gibbs"])
def test_ard_switches_off_a_lag(method):
    rng, z = np.random.default_rng(0), np.zeros((500, 2))
    for t in range(2, 500):
        z[t] = [1.1, 0.2] * z[t - 1] + [-0.6, 0.5] * z[t - 2] + rng.normal(size=2)
    y = z @ rng.normal(size=(2, 12)) + 0.5 * rng.normal(size=(500, 12))
    options = {"num_chains": 2, "num_samples": 400} if method == "gibbs" else {}
    fit = ssm.fit(ssm.zoo.dynamic_factor(2, lags=4), y, method=method, progress=False, **options)
    assert fit.converged
    sizes = np.linalg.norm(fit.params["transition"].reshape(2, 4, 2), axis=(0, 2))
    assert sizes[:2].min() > 0.6
    assert sizes[2:].max() < 0.1
    periods = fit.eigenvalues()["period"].to_numpy().reshape(-1, 8)
    assert np.median(np.abs(periods - 2 * np.pi / np.arccos(0.55 / 0.6**0.5)).min(1)) < 0.5
    assert fit.loadings().shape == (12, 2)
    assert fit.factors()["active"].tolist() == [True] * 2
    assert fit.impulse_response(3)["mean"].shape == (3, 12, 2)

    turned = fit.align("varimax")
    states = turned.states()["mean"].to_numpy()
    np.testing.assert_allclose(states[1:, 2:], states[:-1, :-2], atol=1e-6)
    shown = {name: x[0, 0].to_numpy() for name, x in turned.posterior.items()}
    again = ssm.fit(
        ssm.zoo.dynamic_factor(
            2, lags=4, priors={k: x for k, x in shown.items() if "precision" not in k}
        ),
        y,
    )
    np.testing.assert_allclose(
        again.step_log_likelihood().sum(), fit.step_log_likelihood()[0, 0].sum(), rtol=1e-8
    )


@slow
@pytest.mark.parametrize("sparse", [False, True])
def test_a_sweep_with_lags_keeps_the_joint_distribution(sparse):
    options = {"center": 0.0, "scale": 1.0, "ard_concentration": 4.0, "ard_rate": 1.0}
    model = ssm.zoo.dynamic_factor(2, lags=2, sparse=sparse, **options)
    assert largest_z_score(model, (4, 6)) < Z_LIMIT
