"""Points that stand for a normal distribution, and averages over them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

QUADRATURE_ORDER = 20


def hermite_nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(order)
    return nodes, weights / weights.sum()


@cache
def normal_points(size: int) -> np.ndarray:
    """Evenly spread, equally weighted points with a standard normal's first three moments."""
    from scipy.stats import qmc  # here, because it takes most of a second to import

    count = max(256, 2 ** int(np.ceil(np.log2(2 * size))))
    half = qmc.MultivariateNormalQMC(np.zeros(size), rng=0).random(count)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / count)).T
    return np.vstack([half, -half])


@cache
def normal_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal: Gauss-Hermite's, where those are the fewer."""
    if size > 2:
        return (points := normal_points(size)), np.full(len(points), 1 / len(points))
    nodes, weights = hermite_nodes(16 // size)
    chosen = np.indices((len(nodes),) * size).reshape(size, -1).T
    return nodes[chosen], weights[chosen].prod(1)


def gaussian_average(function: Callable[[Array], Any], mean: Array, variance: Array) -> Any:
    """E[function(η)] for independent η ~ N(mean, variance), by Gauss-Hermite quadrature."""
    sd = jnp.sqrt(variance + jnp.finfo(mean.dtype).tiny ** 0.25)

    def add(total: Any, node: tuple[Array, ...]) -> tuple[Any, None]:
        value = function(mean + sd * node[0])
        return jax.tree.map(lambda sum, term: sum + node[1] * term, total, value), None

    nodes = tuple(jnp.asarray(x, sd.dtype) for x in hermite_nodes(QUADRATURE_ORDER))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, function(mean)), nodes)[0]
