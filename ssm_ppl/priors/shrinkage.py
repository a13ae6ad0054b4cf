"""A prior under which most weights are nearly zero, and a few are free."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Cauchy, constraints
from numpyro.distributions.transforms import Transform, biject_to


class _Scaled:
    def __init__(self, scale: Any) -> None:
        self.scale = scale

    def tree_flatten(self) -> tuple:
        return (self.scale,), (("scale",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and other.scale is self.scale


class _Compressed(_Scaled, constraints.Constraint):
    """The real line, which a sampler walks in asinh(x / scale)."""

    def __call__(self, x: Any) -> Any:
        return constraints.real(x)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


class _Sinh(_Scaled, Transform):
    def __call__(self, x: Any) -> Any:
        return self.scale * jnp.sinh(x)

    def _inverse(self, y: Any) -> Any:
        return jnp.arcsinh(y / self.scale)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.log(self.scale / 2) + jnp.logaddexp(x, -x)


class SparseWeights(Cauchy):
    """A Cauchy far narrower than the weights' standard errors: a horseshoe's tails, with no funnel.

    Its support gives samplers coordinates in which the peak and the tails have about one width.
    """

    def __init__(self, scale: Any) -> None:
        super().__init__(0.0, scale)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return _Compressed(self.scale)


biject_to.register(_Compressed, lambda support: _Sinh(support.scale))
