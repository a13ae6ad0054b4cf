"""A random linear system, written for this library and for dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer.util import log_density

import ssm_ppl as ssm


def model(y, p):
    with numpyro.plate_stack("trial", y.shape[:-2]):
        dynamics = ssm.LinearDynamics(
            p["A"], noise_cov=p["Q"], initial_cov=jnp.eye(len(p["A"])), num_steps=y.shape[-2]
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, p["C"], noise_var=p["r"]), obs=y)


def system(num_states, num_channels, leading=(1000,), missing=0.0):
    """Parameters, and data drawn from them."""
    rng = np.random.default_rng(0)
    p = {
        "A": 0.9 * np.linalg.qr(rng.normal(size=(num_states, num_states)))[0],
        "Q": 0.1 * np.eye(num_states),
        "C": rng.normal(size=(num_channels, num_states)),
        "r": 0.5 + rng.random(num_channels),
    }
    y = ssm.simulate(lambda y: model(y, p), shape=(*leading, num_channels))["y"]
    return jax.tree.map(jnp.asarray, (p, np.where(rng.random(y.shape) < missing, np.nan, y)))


def our_gradient():
    """Compiled afresh. The data is an argument, so nothing about it is worked out in advance."""
    return jax.jit(
        jax.value_and_grad(lambda p, y: log_density(ssm.handlers.kalman(model), (y, p), {}, {})[0])
    )


def peer_params(p):
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    size = len(p["A"])
    return make_lgssm_params(jnp.zeros(size), jnp.eye(size), p["A"], p["Q"], p["C"], p["r"])


def peer_gradient():
    from dynamax.linear_gaussian_ssm import lgssm_filter

    def log_likelihood(p, y):
        one = lambda y: lgssm_filter(peer_params(p), y).marginal_loglik  # noqa: E731
        return one(y) if y.ndim == 2 else jax.vmap(one)(y).sum()

    return jax.jit(jax.value_and_grad(log_likelihood))


def assert_same(ours, theirs):
    """Up to dynamax's jitter of 1e-9, and to the symmetry of the gradient in Q."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-8)
    for name, gradient in theirs[1].items():
        gradient = (gradient + gradient.T) / 2 if name == "Q" else gradient
        np.testing.assert_allclose(ours[1][name], gradient, atol=1e-6 * np.abs(gradient).max())
