"""Leave-one-out terms under Laplace's posterior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.laplace.steps import expand
from ssm_ppl.filtering.linalg import diagonal, matmul, matvec, psd_root, signed_root
from ssm_ppl.filtering.quadrature import normal_nodes


def left_out_terms(log_data: Callable[[Array], Array], mode: Array, covs: Array) -> Array:
    """log p(y[t] | every other step), and -inf where the other steps leave the state open.

    The posterior without the expansion q of a step's own term is that given the others. So the
    result is the posterior mean of p(y[t] | z) / q, over that of 1 / q, which has a closed form.
    """
    (_, slope, curvature), heights = expand(log_data, mode), log_data(mode)
    roots, size = psd_root(covs), mode.shape[-1]
    g, J = matvec(roots.mT, slope), matmul(matmul(roots.mT, curvature), roots)

    def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        point, weight = node
        expected = heights + (point * (g - matvec(J, point) / 2)).sum(-1)
        error = log_data(mode + matvec(roots, point)) - expected
        return total + jnp.where(jnp.isnan(error), 0, weight * jnp.exp(error)), None

    nodes = tuple(jnp.asarray(x, mode.dtype) for x in normal_nodes(size))
    ratio = jax.lax.scan(add, jnp.zeros_like(heights), nodes)[0]
    root, signs, whitened = signed_root(jnp.eye(size, dtype=mode.dtype) - J, g)
    pivots = signs * diagonal(root) ** 2
    terms = heights + jnp.log(ratio) + (jnp.log(pivots) - whitened**2).sum(-1) / 2
    return jnp.where((pivots <= jnp.finfo(mode.dtype).eps ** 0.5).any(-1), -jnp.inf, terms)
