"""Rules that integrate a function of a Gaussian: Taylor expansion, or weighted points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import back_substitute, matmul, psd_root, sandwich

Function = Callable[[Array], Array]

MAX_GRID_POINTS = 100_000
QUADRATURE_ORDER = 20


class Moments(NamedTuple):
    mean: Array  # E[f]
    cov: Array  # Cov(f)
    cross: Array  # Cov(f, z)
    slope: Array  # F of the best linear fit, f ≈ F z + b


@dataclass(frozen=True)
class Taylor:
    def __call__(self, function: Function, belief: Gaussian) -> Moments:
        slope, mean = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(belief.mean)
        return Moments(mean, sandwich(slope, belief.cov), matmul(slope, belief.cov), slope)


class PointRule:
    def points(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points for a standard normal, with their weights in the mean and in covariances."""
        raise NotImplementedError

    def __call__(self, function: Function, belief: Gaussian) -> Moments:
        root = psd_root(belief.cov)
        points, in_mean, in_cov = (jnp.asarray(x, root.dtype) for x in self.points(len(root)))
        values = jax.vmap(function)(belief.mean + matmul(points, root.T))
        mean = (in_mean[:, None] * values).sum(0)
        weighted = (values - mean).T * in_cov
        standard = matmul(weighted, points)
        slope = back_substitute(jnp.broadcast_to(root.T, (len(mean), *root.shape)), standard)
        return Moments(mean, matmul(weighted, values - mean), matmul(standard, root.T), slope)


@dataclass(frozen=True)
class Unscented(PointRule):
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 1.0

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spread = self.alpha**2 * (size + self.kappa)
        if spread <= 0:
            raise ValueError(
                f"The unscented rule needs alpha ≠ 0 and kappa > -{size}, but got {self}."
            )
        axes = np.sqrt(spread) * np.eye(size)
        in_mean = np.r_[1 - size / spread, np.full(2 * size, 0.5 / spread)]
        in_cov = np.r_[in_mean[0] + 1 - self.alpha**2 + self.beta, in_mean[1:]]
        return np.vstack([np.zeros(size), axes, -axes]), in_mean, in_cov


@dataclass(frozen=True)
class Cubature(PointRule):
    def points(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        axes, weights = np.sqrt(size) * np.eye(size), np.full(2 * size, 0.5 / size)
        return np.vstack([axes, -axes]), weights, weights


@dataclass(frozen=True)
class GaussHermite(PointRule):
    order: int = 5

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.order < 2:
            raise ValueError(f"The Gauss-Hermite rule needs order ≥ 2, but got {self.order}.")
        if self.order**size > MAX_GRID_POINTS:
            raise ValueError(
                f"The Gauss-Hermite grid for {size} states has {self.order}^{size} points, and the "
                f'limit is {MAX_GRID_POINTS:,}. Lower the order, or use rule="cubature".'
            )
        nodes, weights = (
            np.array(list(product(x, repeat=size))) for x in hermite_nodes(self.order)
        )
        return nodes, weights.prod(1), weights.prod(1)


Rule = Taylor | PointRule
RULES = {
    "extended": Taylor,
    "unscented": Unscented,
    "cubature": Cubature,
    "gauss_hermite": GaussHermite,
}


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
