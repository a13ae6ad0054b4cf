"""A prior under which most weights are nearly zero, and a few are free."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Cauchy, constraints
from numpyro.distributions.transforms import Transform, biject_to

# Beyond this, sinh is an exponential to rounding.
FAR = 20.0


class _Scaled:
    def __init__(self, scale: Any, ratio: float) -> None:
        self.scale, self.ratio = scale, ratio

    def tree_flatten(self) -> tuple:
        return (self.scale,), (("scale",), {"ratio": self.ratio})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and other.scale is self.scale and other.ratio == self.ratio


class _Stretched(_Scaled, constraints.Constraint):
    """The real line, in coordinates that are stretched near zero."""

    def __call__(self, x: Any) -> Any:
        return constraints.real(x)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


def _bend(x: Any, factor: float) -> Any:
    """asinh(factor · sinh x), whose slope goes from `factor` at zero to one far out."""
    near = jnp.clip(x, -FAR, FAR)
    return jnp.arcsinh(factor * jnp.sinh(near)) + (x - near)


class _Bend(_Scaled, Transform):
    def __call__(self, x: Any) -> Any:
        return self.scale * self.ratio * _bend(x, 1 / self.ratio)

    def _inverse(self, y: Any) -> Any:
        return _bend(y / (self.scale * self.ratio), self.ratio)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        squares = jnp.sinh(jnp.clip(x, -FAR, FAR)) ** 2
        return jnp.log(self.scale) + (jnp.log1p(squares) - jnp.log1p(squares / self.ratio**2)) / 2


class SparseWeights(Cauchy):
    """A Cauchy narrower than the weights' standard errors: a horseshoe's tails, with no funnel.

    Its support gives samplers coordinates whose unit is `scale` at the peak, and `ratio` times that
    in the tails. They stay linear there, so that correlated weights lie along straight ridges.
    """

    pytree_aux_fields = ("ratio",)

    def __init__(self, scale: Any, ratio: float) -> None:
        self.ratio = ratio
        super().__init__(0.0, scale)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return _Stretched(self.scale, self.ratio)


biject_to.register(_Stretched, lambda support: _Bend(support.scale, support.ratio))
