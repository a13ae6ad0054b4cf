"""The normal prior that engines recognise together with the sites that scale it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssm_ppl.distributions.arguments import Shape, as_array, as_float
from ssm_ppl.distributions.gaussian import noise_log_prob
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.priors.zeros import WithZeros


class ConjugateNormal(Distribution):
    """Weights w[i, j] ~ N(mean[i, j], noise[i] / precision[j]), exactly zero where not `included`.

    Entries that are zero for good go in `zeros`, which makes them part of the support.
    A vector is one column. With `noise_cov`, each column has that covariance over its precision.
    With `weights` and `center`, the vector is an offset, and this is the prior of its value there.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = (
        "given_loc",
        "precision",
        "noise_var",
        "noise_cov",
        "included",
        "weights",
        "center",
    )
    pytree_aux_fields = ("zeros",)

    def __init__(
        self,
        loc: Any,
        precision: Any = 1.0,
        noise_var: Any = None,
        noise_cov: Any = None,
        included: Any = None,
        weights: Any = None,
        center: Any = None,
        scale: Any = None,
        zeros: WithZeros | None = None,
    ) -> None:
        self.zeros, included = zeros, included if zeros is None else zeros.allowed
        # NumPyro's LocScaleReparam builds a vector's prior anew from `loc` and `scale`.
        noise_var = noise_var if scale is None else scale**2
        self.given_loc, self.precision, self.included = as_array(loc), as_array(precision), included
        self.weights, self.center = as_array(weights), as_array(center)
        self.noise_var, self.noise_cov = as_array(noise_var), as_array(noise_cov)
        shape = jnp.shape(self.given_loc)
        if len(shape) not in (1, 2):
            raise ValueError(
                f"A prior on weights is for a vector or a matrix, but got shape {shape}."
            )
        if noise_cov is not None and (noise_var is not None or included is not None):
            raise ValueError(
                "A prior scaled by noise_cov can have neither noise_var nor indicators."
            )
        if (weights is not None or center is not None) and not (
            len(shape) == np.ndim(self.center) == 1
            and np.shape(self.weights) == shape + np.shape(self.center)
        ):
            raise ValueError(
                "An offset's prior needs a mean shaped (row,), weights shaped (row, input) and a "
                f"center shaped (input,), but they have shapes {shape}, {np.shape(self.weights)} "
                f"and {np.shape(self.center)}."
            )
        allowed = {
            "precision": [(), (1,), shape[1:]],
            "noise_var": [(), (1,), shape[:1]],
            "noise_cov": [shape[:1] * 2],
        }
        for name, shapes in allowed.items():
            if getattr(self, name) is not None and jnp.shape(getattr(self, name)) not in shapes:
                raise ValueError(
                    f"For weights of shape {shape}, {name} must have shape {shapes[-1]}, but has "
                    f"shape {jnp.shape(getattr(self, name))}."
                )
        super().__init__((), shape, validate_args=False)

    @property
    def loc(self) -> Any:
        if self.weights is None:
            return self.given_loc
        return self.given_loc - self.weights @ self.center

    @property
    def scale(self) -> Array:
        if self.event_dim > 1 or self.noise_cov is not None or self.included is not None:
            raise AttributeError("Only a vector of independent normal entries has a scale.")
        variances = 1 / (self.row_precisions()[:, 0] * self.precision)
        return jnp.broadcast_to(jnp.sqrt(variances), self.event_shape)

    def at_center(self) -> "ConjugateNormal":
        return ConjugateNormal(self.given_loc, self.precision, self.noise_var, self.noise_cov)

    @property
    def support(self) -> Any:
        return self.zeros or constraints.independent(constraints.real, self.event_dim)

    @property
    def mean(self) -> Array:
        return as_float(self.loc)

    def columns(self, value: Any) -> Array:
        return as_float(value) if self.event_dim == 2 else as_float(value)[..., None]

    def kept(self) -> Array:
        shape = self.columns(self.loc).shape
        return jnp.ones(shape, bool) if self.included is None else self.columns(self.included) > 0

    def row_precisions(self) -> Array:
        """One over the noise variance, as a column."""
        return 1 / as_float(1.0 if self.noise_var is None else self.noise_var).reshape(-1, 1)

    def scaled_squares(self, value: Any, variances: Any = 0.0) -> Array:
        """Each column's squared distance from the mean, in units of the noise."""
        errors = self.columns(value) - self.columns(self.loc)
        if self.noise_cov is not None:
            return (errors * jnp.linalg.solve(as_float(self.noise_cov), errors)).sum(-2)
        return jnp.where(self.kept(), (errors**2 + variances) * self.row_precisions(), 0).sum(-2)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        loc = self.columns(self.loc)
        normals = jax.random.normal(key, sample_shape + loc.shape) / jnp.sqrt(self.precision)
        if self.noise_cov is not None:
            normals = jnp.linalg.cholesky(as_float(self.noise_cov)) @ normals
        value = jnp.where(self.kept(), loc + normals / jnp.sqrt(self.row_precisions()), 0)
        return value.reshape(sample_shape + self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        precision, kept = as_float(self.precision), self.kept()
        log_precisions = jnp.log(precision * self.row_precisions())
        if self.noise_cov is not None:
            errors = (self.columns(value) - self.columns(self.loc)) * jnp.sqrt(precision)
            total = noise_log_prob(errors.mT, as_float(self.noise_cov), False).sum(-1)
            return total + (kept * log_precisions).sum() / 2
        total = (kept * (log_precisions - LOG_2PI)).sum() - (
            precision * self.scaled_squares(value)
        ).sum(-1)
        stray = (~kept & (self.columns(value) != 0)).any((-2, -1))
        return jnp.where(stray, -jnp.inf, total / 2)
