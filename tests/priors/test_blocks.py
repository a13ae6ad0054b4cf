from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

from ssm_ppl import priors
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.priors.stable import StableTransform
from tests.helpers import log_joint


def draw(block):
    return {
        name: np.asarray(site["value"])
        for name, site in handlers.trace(handlers.seed(block, 0)).get_trace().items()
    }


def test_normal_inverse_wishart():
    scale = np.array([[2.0, 1], [1, 3]])
    block = lambda: priors.normal_inverse_wishart("x", np.ones(2), scale, strength=3.0, dof=5)  # noqa: E731
    v = {"x_cov": scale / 2 + np.eye(2), "x_mean": np.array([0.3, 2])}
    expected = stats.invwishart.logpdf(v["x_cov"], 5, scale) + stats.multivariate_normal.logpdf(
        v["x_mean"], np.ones(2), v["x_cov"] / 3
    )
    np.testing.assert_allclose(log_joint(block, values=v), expected)


def test_spike_and_slab():
    noise = np.array([1.0, 2, 3, 4])
    block = partial(
        priors.spike_and_slab,
        "w",
        (4, 3),
        noise_var=noise,
        concentration=2.0,
        rate=3.0,
        inclusion=(4, 5),
    )
    v = draw(block)
    included = v["w_included"] == 1
    assert 0 < included.sum() < 12
    assert ((v["w"] != 0) == included).all()
    expected = (
        stats.gamma.logpdf(v["w_precision"], 2, scale=1 / 3).sum()
        + stats.beta.logpdf(v["w_inclusion_rate"], 4, 5)
        + stats.bernoulli.logpmf(included, v["w_inclusion_rate"]).sum()
        + stats.norm.logpdf(v["w"], 0, np.sqrt(noise[:, None] / v["w_precision"]))[included].sum()
    )
    np.testing.assert_allclose(log_joint(block, values=v), expected)


def test_the_stable_map_is_a_bijection_with_the_stated_jacobian():
    W, transform = 2 * np.random.default_rng(0).normal(size=(3, 3)), StableTransform()
    A = transform(jnp.array(W))
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    np.testing.assert_allclose(transform.inv(A), W)
    jacobian = jax.jit(jax.jacfwd(transform))(W).reshape(9, 9)
    np.testing.assert_allclose(transform.log_abs_det_jacobian(W, A), np.linalg.slogdet(jacobian)[1])


def test_the_sweeps_gamma_and_beta_draws():
    @jax.jit
    def draws(shapes):
        random = Randomness(jax.random.key(0))
        return random.log_gamma(shapes), random.beta(shapes, 2.0)

    shapes = np.array([1e-3, 0.4, 1.0, 7.0, 500.0])
    log_gammas, betas = draws(np.tile(shapes, (20_000, 1)))
    for shape, log_gamma, beta in zip(shapes, log_gammas.T, betas.T, strict=True):
        assert stats.kstest(log_gamma, stats.loggamma(shape).cdf).pvalue > 1e-3
        assert shape < 0.1 or stats.kstest(beta, stats.beta(shape, 2).cdf).pvalue > 1e-3


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="square matrix"):
        priors.inverse_wishart("x", np.ones(3))
    with pytest.raises(ValueError, match=r"noise_var must have shape \(4,\)"):
        draw(
            lambda: priors.scaled_normal("w", np.zeros((4, 2)), precision=1.0, noise_var=np.ones(2))
        )
