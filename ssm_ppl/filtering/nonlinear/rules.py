"""Rules that integrate a function of a Gaussian: Taylor expansion, or weighted points."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import back_substitute, matmul, psd_root, sandwich
from ssm_ppl.filtering.quadrature import hermite_nodes

Function = Callable[[Array], Array]

MAX_GRID_POINTS = 100_000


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
