"""Laplace's method on whole dense matrices, from NumPyro's own density of the plain model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.optimize import minimize


def dense_laplace(model, y, params, shapes):
    """The log marginal, its gradient in `params`, and the mode and covariance of the paths."""
    flat, unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})

    def energy(z, params):
        return -log_density(model, (y,), {}, params | unravel(z))[0]

    slope, curvature = jax.grad(energy), jax.hessian(energy)
    fast = jax.jit(lambda z: (energy(z, params), slope(z, params), curvature(z, params)))
    start = minimize(
        lambda z: fast(z)[:2], flat, jac=True, hess=lambda z: fast(z)[2], method="trust-exact"
    ).x

    def value(params):
        def newton(z, _):
            return z - jnp.linalg.solve(curvature(z, params), slope(z, params)), None

        z = jax.lax.scan(newton, start, length=3)[0]
        precision = curvature(z, params)
        volume = len(z) * np.log(2 * np.pi) - jnp.linalg.slogdet(precision)[1]
        return volume / 2 - energy(z, params), (unravel(z), jnp.linalg.inv(precision))

    (found, moments), gradient = jax.jit(jax.value_and_grad(value, has_aux=True))(params)
    return found, gradient, *moments


def value_and_gradient(marginal, y, params):
    def value(params, y):
        return log_density(handlers.seed(marginal, 0), (y,), {}, params)[0]

    return jax.jit(jax.value_and_grad(value))(params, y)
