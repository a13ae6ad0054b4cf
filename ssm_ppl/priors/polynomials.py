"""Coefficients of a lag polynomial whose roots lie outside the unit circle.

They correspond one to one with partial autocorrelations in (-1, 1), by the Durbin–Levinson
recursion. `sign` is that of the coefficients in the polynomial: -1 for an autoregression.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Normal, TransformedDistribution, constraints
from numpyro.distributions.transforms import Transform, biject_to

from ssm_ppl.compat.jax import is_concrete

# The prior sd of the inverse tanh of the first partial autocorrelation, and of the later ones.
FIRST_SD, LATER_SD = 1.0, 0.6


def _partials(ar: Any) -> Any:
    xp, found = np if is_concrete(ar) else jnp, []
    with np.errstate(all="ignore"):
        for _ in range(ar.shape[-1]):
            ar, last = ar[..., :-1], ar[..., -1:]
            ar = (ar + last * ar[..., ::-1]) / (1 - last**2)
            found.append(last)
    return xp.concatenate(found[::-1], -1)


class _Signed:
    def __init__(self, sign: int) -> None:
        self.polarity = sign

    def tree_flatten(self) -> tuple:
        return (), ((), {"polarity": self.polarity})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and other.polarity == self.polarity


class LagPolynomial(_Signed, constraints.Constraint):
    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return (abs(_partials(-self.polarity * x)) < 1).all(-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)

    def __repr__(self) -> str:
        return "the stationary region" if self.polarity < 0 else "the invertible region"


class FromPartials(_Signed, Transform):
    domain = constraints.real_vector

    @property
    def codomain(self) -> Any:
        return LagPolynomial(self.polarity)

    def __call__(self, x: Any) -> Any:
        partials, ar = jnp.tanh(x), x[..., :0]
        for k in range(x.shape[-1]):
            last = partials[..., k, None]
            ar = jnp.concatenate([ar - last * ar[..., ::-1], last], -1)
        return -self.polarity * ar

    def _inverse(self, y: Any) -> Any:
        return jnp.arctanh(_partials(-self.polarity * y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        """Step k applies I - r J to k coefficients, and the reversal J has eigenvalues ±1."""
        k = np.arange(x.shape[-1])
        below, above = (jnp.log(2.0) - jnp.logaddexp(0, side * 2 * x) for side in (1, -1))
        return ((1 + (k + 1) // 2) * below + (1 + k // 2) * above).sum(-1)


def lag_polynomial_prior(order: int, sign: int) -> Distribution:
    sds = np.where(np.arange(order) == 0, FIRST_SD, LATER_SD)
    return TransformedDistribution(Normal(0.0, sds).to_event(1), FromPartials(sign))


biject_to.register(LagPolynomial, lambda support: FromPartials(support.polarity))
