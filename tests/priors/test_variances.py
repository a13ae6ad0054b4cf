import jax
import numpy as np
import numpyro
import pytest
from scipy import integrate, stats

import ssm_ppl as ssm
from ssm_ppl.priors import BetaPrime, MatrixF

SCALE = np.array([[2.0, 0.5], [0.5, 1.0]])


def test_beta_prime_is_scipys():
    values = np.array([1e-6, 0.3, 40.0])
    expected = stats.betaprime(1.2, 2.5, scale=3.0).logpdf(values)
    np.testing.assert_allclose(BetaPrime(3.0, lower=1.2, upper=2.5).log_prob(values), expected)


def test_matrix_f_is_the_mixture_of_inverse_wisharts():
    value = np.array([[1.0, -0.2], [-0.2, 0.7]])
    scales = stats.wishart(5, SCALE).rvs(4000, random_state=0)
    expected = np.mean([stats.invwishart.pdf(value, 4, x) for x in scales])
    found = np.exp(MatrixF(SCALE, lower=2, upper=1.5).log_prob(value))
    np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.slow
def test_draws_have_beta_prime_margins():
    key = jax.random.key(0)
    variances = BetaPrime(3.0, lower=1.2, upper=2.5).sample(key, (4000,))
    assert stats.kstest(variances, stats.betaprime(1.2, 2.5, scale=3.0).cdf).pvalue > 0.01
    matrices = MatrixF(SCALE, lower=2, upper=1.5).sample(key, (4000,))
    for axis in np.array([[1.0, 0], [1, -1]]):
        margin = stats.betaprime(2.5, 1.5, scale=axis @ SCALE @ axis)
        assert stats.kstest(axis @ matrices @ axis, margin.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BetaPrime([1.0, 0.0]), "scale must be positive"),
        (lambda: BetaPrime(1.0, lower=0), "lower must be"),
        (lambda: MatrixF(np.ones(2)), "square matrix"),
        (lambda: MatrixF(np.ones((2, 2))), "positive definite"),
        (lambda: ssm.priors.inverse_wishart("Q", [[1.0, 0.5], [0, 1]]), "symmetric"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("is_matrix", [False, True])
def test_em_finds_the_mode_and_vbem_bounds_the_evidence(is_matrix):
    def model(y):
        prior = MatrixF(4 * np.eye(1)) if is_matrix else BetaPrime(4.0)
        noise = {"noise_cov" if is_matrix else "noise_var": numpyro.sample("r", prior)}
        still = ssm.LinearDynamics(
            np.eye(1), noise_var=1.0, initial_cov=np.eye(1), num_steps=len(y)
        )
        z = numpyro.sample("z", still)
        numpyro.sample("y", ssm.GaussianEmission(z, np.zeros((1, 1)), **noise), obs=y)

    y, grid = np.random.default_rng(0).normal(size=20), np.geomspace(0.05, 30, 20_000)
    joint = stats.norm.logpdf(y[:, None], 0, grid**0.5).sum(0)
    joint += stats.betaprime(1.5, 1, scale=4).logpdf(grid)
    em, vbem = (ssm.fit(model, y, method=x, tol=1e-12, progress=False) for x in ("em", "vbem"))
    np.testing.assert_allclose(em.params["r"], grid[joint.argmax()], rtol=1e-3)
    evidence = np.log(integrate.trapezoid(np.exp(joint), grid))
    assert evidence - 0.1 < vbem.objective[-1] < evidence
