"""Priors for noise with no spike near zero: an inverse-Wishart whose own scale is Wishart."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution, Wishart, constraints
from scipy.special import gammaln

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import Shape, as_array, as_float
from ssm_ppl.filtering.linalg import diagonal, symmetrize

LOWER, UPPER = 1.5, 1.0
# The normaliser and the draws ignore the floor, which takes next to no mass if it is this low.
LARGEST_FLOOR = 1e-8


def positive_definite_root(matrix: Any, what: str) -> np.ndarray:
    matrix = np.asarray(matrix, float)
    sizes = np.sqrt(np.abs(np.linalg.diagonal(matrix)))
    with suppress(np.linalg.LinAlgError):
        if np.all(np.abs(matrix - matrix.mT) <= 1e-5 * sizes[..., None] * sizes[..., None, :]):
            return np.linalg.cholesky(matrix)
    raise ValueError(f"{what} must be symmetric and positive definite, but is {matrix}.")


class _ScaleMixture(Distribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("scale",)
    pytree_aux_fields = ("lower", "upper", "floor")

    def __init__(
        self, scale: Any, lower: float, upper: float, floor: float, event_dim: int
    ) -> None:
        for name, value in {"lower": lower, "upper": upper}.items():
            if not (is_concrete(value) and np.ndim(value) == 0 and 0 < value < np.inf):
                raise ValueError(f"{name} must be a known, positive number, but is {value!r}.")
        if not 0 <= floor <= LARGEST_FLOOR:
            raise ValueError(f"floor must lie between 0 and {LARGEST_FLOOR:g}, but is {floor!r}.")
        self.floor = float(floor)
        self.scale, self.lower, self.upper = as_float(scale), float(lower), float(upper)
        shape, split = self.scale.shape, self.scale.ndim - event_dim
        super().__init__(shape[:split], shape[split:], validate_args=False)

    def degrees_of_freedom(self) -> tuple[float, float]:
        """Of the Wishart scale, and of the inverse-Wishart noise given that."""
        extra = self.event_shape[0] - 1 if self.event_shape else 0
        return 2 * self.lower + extra, 2 * self.upper + extra

    def _log_beta(self) -> float:
        """The multivariate beta function of half the degrees of freedom."""
        size = self.event_shape[0] if self.event_shape else 1
        first, second = (x / 2 for x in self.degrees_of_freedom())
        logs = gammaln(np.array([[first], [second], [first + second]]) - np.arange(size) / 2)
        return float((logs[0] + logs[1] - logs[2]).sum() + size * (size - 1) / 4 * np.log(np.pi))


class BetaPrime(_ScaleMixture):
    """A variance v with density ∝ v^(lower - 1) (1 + v / scale)^-(lower + upper).

    It is inverse-gamma with shape `upper`, at a rate that is itself gamma with shape `lower`, so
    EM, VBEM and Gibbs keep their closed forms. With `lower` above one, no mode lies at zero. With
    both at one half, the standard deviation is half-Cauchy.

    `floor` adds the factor exp(-floor scale / v), so that data which the model can fit exactly
    still has a proper posterior.

    Example:
        >>> variance = numpyro.sample("variance", ssm.priors.BetaPrime(0.5))
    """

    support = constraints.positive

    def __init__(
        self, scale: Any, *, lower: float = LOWER, upper: float = UPPER, floor: float = 0.0
    ) -> None:
        if is_concrete(scale := as_array(scale)) and not np.all(np.asarray(scale) > 0):
            raise ValueError(f"A beta-prime scale must be positive, but is {scale}.")
        super().__init__(scale, lower, upper, floor, 0)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        shapes = np.array([self.lower, self.upper])
        logs = jax.random.loggamma(key, shapes, (*sample_shape, *self.batch_shape, 2))
        return self.scale * jnp.exp(logs[..., 0] - logs[..., 1])

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        ratio = value / self.scale
        kernel = (self.lower - 1) * jnp.log(ratio) - (self.lower + self.upper) * jnp.log1p(ratio)
        return kernel - self.floor / ratio - jnp.log(self.scale) - self._log_beta()


class MatrixF(_ScaleMixture):
    """`BetaPrime` for a covariance S of size k.

    Its density is ∝ det(S)^(lower - 1) det(scale + S)^-(lower + upper + k - 1).

    Example:
        >>> cov = numpyro.sample("cov", ssm.priors.MatrixF(np.eye(2)))
    """

    support = constraints.positive_definite

    def __init__(
        self, scale: Any, *, lower: float = LOWER, upper: float = UPPER, floor: float = 0.0
    ) -> None:
        shape = jnp.shape(as_float(scale))
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"A matrix-F scale must be a square matrix, but has shape {shape}.")
        if is_concrete(scale := as_array(scale)):
            positive_definite_root(scale, "A matrix-F scale")
        super().__init__(scale, lower, upper, floor, 2)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        identity, shape = jnp.eye(self.event_shape[0]), (*sample_shape, *self.batch_shape)
        above, below = (
            Wishart(dof, scale_tril=identity).sample(own, shape)
            for dof, own in zip(self.degrees_of_freedom(), jax.random.split(key), strict=True)
        )
        root = jnp.linalg.cholesky(self.scale) @ jnp.linalg.cholesky(above)
        return symmetrize(root @ jnp.linalg.solve(below, root.mT))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        first, second = self.degrees_of_freedom()
        matrices = jnp.stack(jnp.broadcast_arrays(value, self.scale, self.scale + value))
        roots = jnp.linalg.cholesky(matrices)
        own, scale, both = jnp.log(diagonal(roots)).sum(-1)
        ratio = (solve_triangular(roots[0], roots[1], lower=True) ** 2).sum((-2, -1))
        kernel = 2 * (self.lower - 1) * own + second * scale - (first + second) * both
        return kernel - self.floor * ratio - self._log_beta()
