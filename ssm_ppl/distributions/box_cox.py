"""Data whose logarithm, or Box–Cox power, has Gaussian noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.flow import FlowEmission
from ssm_ppl.filtering.chain import Gaussian


def box_cox(y: Any, power: float) -> Any:
    """(y^power - 1) / power, or log y for a power of 0. Known data stays in NumPy."""
    xp: Any = np if is_concrete(y) else jnp
    return xp.expm1(power * xp.log(y)) / power if power else xp.log(y)


class InverseBoxCox(Transform):
    """Past the end of its range it gives 0; or the `ceiling`, which a negative power needs."""

    codomain = constraints.positive

    def __init__(self, power: float, ceiling: Any = np.inf) -> None:
        self.power, self.ceiling = power, ceiling

    def __call__(self, x: Any) -> Array:
        if not self.power:
            return jnp.exp(x)
        y = jnp.exp(jnp.log1p(jnp.maximum(self.power * x, -1)) / self.power)
        return jnp.minimum(y, self.ceiling)

    def _inverse(self, y: Any) -> Array:
        return box_cox(jnp.asarray(y), self.power)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return (1 - self.power) * jnp.log(y)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.ceiling,), (("ceiling",), {"power": self.power})


class BoxCoxEmission(FlowEmission):
    """A `GaussianEmission` under `InverseBoxCox`, with exact moments for the logarithm."""

    is_rescaled = True

    @property
    def ceiling(self) -> Any:
        return self.transform.ceiling if self.transform.power < 0 else None

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        if self.transform.power:
            return super().moments(states)
        center, variance = self.emission.moments(states)
        mean = jnp.exp(center + variance / 2)
        return mean, mean**2 * jnp.expm1(variance)
