"""Inputs that make a careless filter lose its digits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_ppl as ssm
from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.linalg import root_in_any_units
from ssm_ppl.filtering.linear.forward import filter_covariances
from ssm_ppl.filtering.linear.likelihood import log_likelihood
from ssm_ppl.filtering.linear.observations import Observations, reduce_observations
from ssm_ppl.handlers import ffbs, kalman
from tests import oracle
from tests.helpers import assert_trees_close, draw_paths, log_joint, solve
from tests.oracle import model_of, random_system, with_gaps


def vague_trend():
    p, y = random_system(0, 8, 2, 1)
    trend = {"A": np.array([[1.0, 1], [0, 1]]), "C": np.eye(1, 2), "Q": np.diag([0.1, 0.01])}
    return p | trend | {"P": 1e8 * np.eye(2), "r": np.ones(1)}, y


def far_from_zero(K, D):
    p, y = random_system(1, 7, K, D)
    p |= {"A": np.eye(K) + np.eye(K, k=1), "m": np.full(K, 100.0), "P": 1e8 * np.eye(K)}
    return p, y + p["C"][:, 0] * 1e6


def nearly_exact(K, D, gaps):
    p, y = random_system(2, 6, K, D)
    p["r"][0] = 1e-10
    return p, with_gaps(y, gaps)


CASES = {
    "vague trend": vague_trend,
    "far from zero, K > D": lambda: far_from_zero(3, 2),
    "far from zero, collapsed": lambda: far_from_zero(2, 4),
    "tiny noise, K > D": lambda: nearly_exact(3, 2, 0),
    "tiny noise, collapsed": lambda: nearly_exact(2, 4, 0),
    "tiny noise, collapsed with gaps": lambda: nearly_exact(2, 4, 0.3),
}


@pytest.mark.parametrize("name", CASES)
def test_extended_precision(name):
    p, y = CASES[name]()
    value, mean, cov = oracle.precise(p, y)
    solver = solve(kalman(model_of(p)), y)
    moments, variances = solver.moments(), np.einsum("tktk->tk", cov)
    assert_trees_close((solver.log_likelihood(), moments.log_normalizer), (value, value), rtol=1e-7)
    np.testing.assert_allclose(np.einsum("tkk->tk", moments.covs), variances, rtol=1e-6)
    np.testing.assert_allclose(moments.lag_covs[1:], oracle.step_covs(cov, 1), rtol=1e-6, atol=1e-7)
    assert (np.abs(moments.means - mean) < 1e-4 * np.sqrt(variances)).all()


@pytest.mark.parametrize(
    "name", ["vague trend", "far from zero, collapsed", "tiny noise, collapsed"]
)
def test_gradient_in_extended_precision(name):
    p, y = CASES[name]()
    gradient = jax.jit(jax.grad(lambda p: log_joint(kalman(model_of(p)), y)))(p)
    for key in "QCr":
        up, down = (oracle.precise(p | {key: p[key] * (1 + h)}, y)[0] for h in (1e-5, -1e-5))
        np.testing.assert_allclose((gradient[key] * p[key]).sum(), (up - down) / 2e-5, rtol=1e-4)


def test_trials_far_from_zero_keep_their_digits_beside_ordinary_ones():
    p, y = random_system(1, 7, 2, 4)
    p |= {"A": np.eye(2), "P": 1e4 * np.eye(2)}
    # Each trial starts at its own level, and the last two lie far beyond their noise.
    levels = np.array([0, 1, 1e3, 1e6])[:, None] * [1.0, -2.0]
    trials = y + (levels @ p["C"].T)[:, None]

    def one(m, y):
        chain = Chain(m, p["P"], p["A"], p["b"], p["Q"])
        data = partial(Observations, p["C"], p["d"], values=y, seen=None, diagonal=True)
        return jax.value_and_grad(lambda r: log_likelihood(chain, data(r)))(p["r"])

    dense = jax.value_and_grad(
        lambda r: oracle.log_likelihood(p | {"m": np.zeros(2), "r": r}, y, jnp)
    )
    expected = jax.jit(dense)(p["r"])
    for found in zip(*jax.jit(jax.vmap(one))(levels, trials), strict=True):
        assert_trees_close(found, expected, rtol=1e-7)


@pytest.mark.parametrize("Q", [1e-8 * np.eye(2), np.diag([1.0, 0])], ids=["tiny", "rank one"])
def test_float32_over_5000_steps(Q):
    p, y = random_system(0, 5000, 2, 1)
    p |= {"A": np.array([[1.2, -0.2], [1, 0]]), "Q": Q, "b": np.zeros(2)}
    expected = solve(kalman(model_of(p)), y).smoothed().cov
    with jax.enable_x64(False):
        covs = np.asarray(solve(kalman(model_of(p)), y).smoothed().cov)
        draws = draw_paths(ffbs(model_of(p)), y, 2)
    assert covs.dtype == draws.dtype == np.float32
    assert np.isfinite(draws).all()
    assert (covs == covs.mT).all()
    eigenvalues = np.linalg.eigvalsh(covs.astype(float))
    assert (eigenvalues[:, 0] > -1e-6 * eigenvalues[:, 1]).all()
    np.testing.assert_allclose(covs[:, 0, 0], expected[:, 0, 0], rtol=0.05)


def slow(q):
    p, y = random_system(0, 4000, 2, 1)
    return p | {"A": np.array([[1.0, 1], [0, 1]]), "Q": q * np.eye(2), "b": np.zeros(2)}, y


@pytest.mark.parametrize(
    "system",
    [random_system(0, 4000, 2, 4), slow(1e-6), slow(1e-14), slow(0)],
    ids=["fast", "slow unit root", "very slow", "never"],
)
def test_stopping_at_the_fixed_point_changes_nothing(system):
    p, y = system
    evaluate = jax.jit(jax.value_and_grad(lambda p: log_joint(kalman(model_of(p)), y)))
    value, gradient = evaluate(p)
    # A matrix given per step rules the short cut out.
    expected, slopes = evaluate(p | {"Q": np.tile(p["Q"], (len(y), 1, 1))})
    assert_trees_close((value, gradient), (expected, slopes | {"Q": slopes["Q"].sum(0)}), rtol=1e-8)


def test_the_recursion_does_stop():
    p, y = random_system(0, 4000, 2, 4)
    settled = solve(kalman(model_of(p)), y).over_sequences(
        lambda chain, data: filter_covariances(chain, reduce_observations(data).factors).settled
    )
    assert 3 < settled < 100


def program(T, D):
    p, y = random_system(0, T, 2, D)
    return str(jax.make_jaxpr(jax.grad(lambda p, y: log_joint(kalman(model_of(p)), y)))(p, y))


def test_the_program_does_not_grow_with_time_or_square_the_channels():
    short, long = program(100, 37), program(900, 37)
    assert short.count("\n") == long.count("\n")
    assert "900,37]" in long
    assert "37,37]" not in long


def test_exact_data_through_noise_var_is_refused():
    with pytest.raises(ValueError, match="Use noise_cov for exact data"):
        ssm.GaussianEmission(np.zeros((3, 1)), np.ones((2, 1)), noise_var=np.array([1.0, 0]))


def test_a_root_keeps_small_variances_beside_large_ones():
    units = np.array([1.0, 1e9, 1e-3, 0.0])
    correlations = 0.6 ** np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    root = root_in_any_units(correlations * np.outer(units, units))
    np.testing.assert_allclose(
        (root @ root.T)[:3, :3], (correlations * np.outer(units, units))[:3, :3]
    )
    rounded = np.array([[1.0, 1e-14], [1e-14, 1e-32]])
    np.testing.assert_allclose((root := root_in_any_units(rounded)) @ root.T, rounded, atol=1e-15)
