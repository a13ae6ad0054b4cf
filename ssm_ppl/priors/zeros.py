"""The support of a real array in which some entries are fixed at zero."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to


class WithZeros(constraints.Constraint):
    """Zero wherever `allowed` is false. Gradient methods move only the other entries."""

    def __init__(self, allowed: Any) -> None:
        self.allowed = np.asarray(allowed, bool)

    @property
    def event_dim(self) -> int:
        return self.allowed.ndim

    def __call__(self, x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        inside = xp.where(self.allowed, xp.isfinite(x), x == 0)
        return inside.all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WithZeros) and np.array_equal(self.allowed, other.allowed)

    def __hash__(self) -> int:
        return hash((self.allowed.shape, self.allowed.tobytes()))

    def __repr__(self) -> str:
        return f"the arrays with {(~self.allowed).sum()} fixed zeros"

    def tree_flatten(self) -> tuple:
        return (), (self.allowed.shape, self.allowed.tobytes())

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> "WithZeros":
        return cls(np.frombuffer(aux_data[1], bool).reshape(aux_data[0]))


class _Scatter(Transform):
    domain = constraints.real_vector

    def __init__(self, zeros: WithZeros) -> None:
        self.zeros = zeros

    @property
    def codomain(self) -> WithZeros:  # type: ignore[override]
        return self.zeros

    def __call__(self, x: Any) -> Array:
        blank = jnp.zeros(self.forward_shape(jnp.shape(x)), jnp.result_type(x))
        return blank.at[..., *np.nonzero(self.zeros.allowed)].set(x)

    def _inverse(self, y: Any) -> Array:
        return y[..., *np.nonzero(self.zeros.allowed)]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(x)[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1] + self.zeros.allowed.shape

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[: -self.zeros.event_dim], int(self.zeros.allowed.sum()))

    def tree_flatten(self) -> tuple:
        return (self.zeros,), (("zeros",), {})


biject_to.register(WithZeros, _Scatter)
