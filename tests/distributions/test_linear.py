import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from ssm_ppl.handlers import kalman
from tests import oracle
from tests.helpers import assert_gaussian_draws, log_joint
from tests.oracle import dynamics_of, emission_of, model_of, random_system, with_gaps

KEY = jax.random.key(0)


@pytest.mark.parametrize("varying", ["", "AbQ"])
def test_dynamics_is_the_dense_gaussian(varying):
    p, z = random_system(0, 4, 2, 2, varying=varying)
    dynamics, (mean, cov) = dynamics_of(p, 4), oracle.path_prior(p, 4)
    np.testing.assert_allclose(
        dynamics.log_prob(z), multivariate_normal.logpdf(z.ravel(), mean, cov)
    )
    np.testing.assert_allclose(
        [dynamics.mean.ravel(), dynamics.variance.ravel()], [mean, np.diag(cov)]
    )
    assert_gaussian_draws(np.asarray(dynamics.sample(KEY, (4000,))), mean, cov)


@pytest.mark.parametrize("full_noise", [False, True])
def test_emission_scores_the_seen_cells(full_noise):
    p, y = random_system(0, 4, 3, 3, full_noise)
    z, y, R = y[::-1], with_gaps(y, 0.3), p["R"] if full_noise else np.diag(p["r"])
    means, emission = z @ p["C"].T + p["d"], emission_of(p, z)
    seen, cov = ~np.isnan(y).ravel(), np.kron(np.eye(4), R)
    expected = multivariate_normal.logpdf(y.ravel()[seen], means.ravel()[seen], cov[seen][:, seen])
    np.testing.assert_allclose(emission.log_prob(y), expected)
    assert np.isfinite(jax.jit(jax.grad(lambda z: emission_of(p, z).log_prob(y)))(z)).all()
    assert_gaussian_draws(np.asarray(emission.sample(KEY, (4000,))), means, cov)


def test_batches_broadcast_and_cross_jit_as_pytrees():
    A = np.array([0.2, 0.5, 0.8])[:, None, None] * np.eye(2)
    variances = np.array([[[1.0]], [[2.0]]])
    batch = ssm.LinearDynamics(A, noise_var=variances, initial_cov=np.eye(2), num_steps=3)
    paths = batch.sample(KEY, (4,))
    assert (batch.batch_shape, batch.event_shape, paths.shape) == ((2, 3), (3, 2), (4, 2, 3, 3, 2))
    one = ssm.LinearDynamics(A[2], noise_var=2.0, initial_cov=np.eye(2), num_steps=3)
    np.testing.assert_allclose(
        jax.jit(lambda d: d.log_prob(paths))(batch)[:, 1, 2], one.log_prob(paths[:, 1, 2])
    )


def test_entry_zero_of_a_dynamics_array_is_not_used():
    p, y = random_system(0, 4, 2, 2, varying="AbQ")
    expected = oracle.log_likelihood(p, y)
    for name in "AbQ":
        p[name][0] = np.nan
    np.testing.assert_allclose(log_joint(kalman(model_of(p)), y), expected)


def stationary(A, **options):
    return ssm.LinearDynamics(A, noise_var=1.0, initial_cov="stationary", num_steps=3, **options)


def test_a_stationary_start_keeps_its_moments():
    np.testing.assert_allclose(
        stationary(np.array([[0.999999]])).variance, 1 / (1 - 0.999999**2), rtol=1e-8
    )
    A, b = np.array([[0.9, 3.0], [0, -0.5]]), np.array([1.0, 2.0])
    dynamics = stationary(A, bias=b)
    np.testing.assert_allclose(dynamics.start().cov, solve_discrete_lyapunov(A, np.eye(2)))
    np.testing.assert_allclose(dynamics.mean, [np.linalg.solve(np.eye(2) - A, b)] * 3)


@pytest.mark.parametrize("radius", [1.0, 1.01])
def test_an_unstable_stationary_start_raises_or_is_rejected(radius):
    with pytest.raises(ValueError, match=f"spectral radius below 1, but it is {radius:g}"):
        stationary(np.array([[radius]]))
    value, slope = jax.jit(jax.value_and_grad(lambda A: stationary(A).log_prob(np.ones((3, 1)))))(
        jnp.array([[radius]])
    )
    assert (value, slope) == (-np.inf, 0)


def autoregression(y):
    a = numpyro.sample("a", dist.Normal(0, 2))
    z = numpyro.sample(
        "z",
        ssm.LinearDynamics(
            a.reshape(1, 1), noise_var=1.0, initial_cov="stationary", num_steps=len(y)
        ),
    )
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1), noise_var=0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("handler", [kalman, pytest.param(lambda model: model, id="no handler")])
def test_nuts_finds_the_posterior_and_rejects_unstable_proposals(handler):
    y = with_gaps(np.random.default_rng(0).normal(size=(12, 1)).cumsum(0), 0.2)
    grid, ones = np.linspace(-0.995, 0.995, 200), np.ones((1, 1))
    fixed = {
        "Q": ones,
        "C": ones,
        "r": np.array([0.5]),
        "b": np.zeros(1),
        "d": np.zeros(1),
        "m": np.zeros(1),
    }
    weights = np.exp(
        [
            oracle.log_likelihood(fixed | {"A": a * ones, "P": ones / (1 - a**2)}, y) - a**2 / 8
            for a in grid
        ]
    )
    mcmc = MCMC(
        NUTS(handler(autoregression), target_accept_prob=0.95),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    mcmc.run(KEY, y)
    draws = mcmc.get_samples()["a"]
    assert np.abs(draws).max() < 1
    assert abs(draws.mean() - np.average(grid, weights=weights)) < 0.15 * draws.std()


def test_predictive_draws_new_data_with_no_handler():
    p, y = random_system(0, 3, 2, 2)
    draws = Predictive(numpyro.handlers.uncondition(model_of(p)), num_samples=4000, parallel=True)(
        KEY, y
    )["y"]
    _, _, errors, cov, _ = oracle.joint(p, y)
    assert_gaussian_draws(np.asarray(draws), y.ravel() - errors, cov)


GOOD = {"transition": np.eye(2), "num_steps": 4, "initial_cov": np.eye(2), "noise_var": 1.0}
GAPPY = np.array([[0.0], [np.nan], [1], [1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"transition": np.ones((2, 3))},
            r"transition must have shape \(..., state=2, state=2\), but has shape \(2, 3\)",
        ),
        ({"transition": 0.9}, r"transition must have shape .* but has shape \(\)"),
        ({"bias": ssm.per_step(np.ones((3, 2)))}, r"bias must have shape \(..., time=4, state=2\)"),
        ({"noise_cov": np.eye(2)}, "exactly one of noise_cov .* got both"),
        ({"noise_var": None}, "got neither"),
        ({"noise_var": -1.0}, "noise_var must not be negative"),
        (
            {"initial_cov": np.array([[1.0, 2], [2, 1]])},
            "initial_cov must be positive semi-definite, .* -1",
        ),
        ({"initial_cov": np.tril(np.ones((2, 2)))}, "must be symmetric"),
        ({"initial_cov": "diffuse"}, 'matrix or "stationary"'),
        ({"inputs": np.ones((4, 1))}, "got only inputs"),
        (
            {"inputs": np.ones((3, 1)), "input_weights": np.ones((2, 1))},
            r"inputs must have shape \(..., time=4",
        ),
        (
            {"inputs": GAPPY, "input_weights": np.ones((2, 1))},
            r"inputs must be finite, but holds nan at \(1, 0\)",
        ),
        ({"transition": np.ones((3, 2, 2)), "bias": np.ones((4, 2))}, "do not broadcast.*per_step"),
        ({"num_steps": 0}, "num_steps must be a positive integer"),
    ],
)
def test_bad_dynamics_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        ssm.LinearDynamics(**GOOD | change)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.zeros((4, 2)), r"\(..., time=4, channel=1\), but has shape \(4, 2\)"),
        (np.zeros(4), r"y\[:, None\]"),
        (np.array([[0], [0], [np.inf], [0]]), r"inf at \(2, 0\)"),
        (np.ones((4, 1)), r"inputs holds NaN at \(3, 0\)"),
    ],
)
def test_bad_data_is_named(y, message):
    inputs = np.array([[1.0], [1], [1], [np.nan]])
    emission = ssm.GaussianEmission(
        np.zeros((4, 1)), np.eye(1), noise_var=1.0, inputs=inputs, input_weights=np.eye(1)
    )
    with pytest.raises(ValueError, match=message):
        emission.log_prob(y)


def test_singular_noise_has_draws_but_no_density():
    dynamics = ssm.LinearDynamics(**GOOD | {"noise_var": np.array([1.0, 0])})
    path = dynamics.sample(KEY)
    assert np.ptp(path[:, 1]) == 0 < np.ptp(path[:, 0])
    with pytest.raises(ValueError, match=r"noise_var is singular.*kalman"):
        dynamics.log_prob(path)
