"""A distribution over stable matrices.

Ansley and Kohn's map takes any square W to A = W L⁻¹, where L Lᵀ = I + W Wᵀ. Then P = L Lᵀ solves
P = A P Aᵀ + I, so A is stable; and each stable A comes from exactly one W.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform, biject_to

from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear.prior import is_stable, stationary_cov


class _Stable(constraints.ParameterFreeConstraint):
    event_dim = 2

    def __call__(self, x: Any) -> Array:
        return is_stable(jnp.asarray(x))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


stable = _Stable()


class StableTransform(ParameterFreeTransform):
    domain = constraints.real_matrix
    codomain = stable

    def __call__(self, x: Any) -> Array:
        return solve_triangular(_root(x).mT, x.mT, lower=False).mT

    def _inverse(self, y: Any) -> Array:
        identity = jnp.eye(y.shape[-1], dtype=y.dtype)
        return y @ jnp.linalg.cholesky(stationary_cov(y, identity))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        """|dA/dW| = det(L)⁻ᴷ ∏(1 - λᵢλⱼ) over i ≤ j, for the eigenvalues λ of A."""
        size = x.shape[-1]
        pairs = jnp.einsum("...ij,...kl->...ikjl", y, y).reshape(*y.shape[:-2], size**2, size**2)
        products = sum(jnp.linalg.slogdet(jnp.eye(m.shape[-1]) - m)[1] for m in (pairs, y @ y))
        return products / 2 - size * jnp.log(diagonal(_root(x))).sum(-1)


def _root(x: Array) -> Array:
    return jnp.linalg.cholesky(jnp.eye(x.shape[-1], dtype=x.dtype) + x @ x.mT)


biject_to.register(stable, lambda _: StableTransform())
