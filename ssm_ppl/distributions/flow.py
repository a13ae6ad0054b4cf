"""An invertible map on top of an emission with Gaussian noise."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.emissions import Emission, split_gaps
from ssm_ppl.distributions.gaussian_emissions import GaussianNoiseEmission
from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import eigen_root, matvec, outer
from ssm_ppl.filtering.quadrature import gaussian_average, normal_points
from ssm_ppl.validation import first_index


class FlowEmission(Emission):
    """y[t] = transform(x[t]), with x drawn from `emission`.

    Inference on the path is that of the inner emission at x = transform⁻¹(y), so it stays exact.

    Args:
        emission: A `GaussianEmission` or a `NonlinearEmission`.
        transform: A NumPyro transform or a FlowJAX bijection, of one cell or of one row. With a map
            of rows, a row must be wholly seen or wholly missing.

    Example:
        >>> logs = ssm.GaussianEmission(z, np.eye(1), noise_var=0.1)
        >>> log_normal = ssm.FlowEmission(logs, dist.transforms.ExpTransform())
    """

    pytree_data_fields = ("emission", "transform")

    def __init__(self, emission: GaussianNoiseEmission, transform: Any) -> None:
        if not isinstance(emission, GaussianNoiseEmission):
            raise self.error(
                f"emission must be a GaussianEmission or a NonlinearEmission, but is {emission!r}"
            )
        if emission.angles:
            raise self.error(
                "the emission has angles, which a transform would not keep periodic. Give the "
                "angles in radians, in an emission of their own"
            )
        if hasattr(transform, "inverse_and_log_det"):
            transform = _Bijection(transform)
        if not isinstance(transform, Transform) or transform.domain.event_dim > 1:
            raise self.error(
                "transform must be a NumPyro transform or a FlowJAX bijection of one cell or one "
                f"row, but is {transform!r}"
            )
        if (shape := transform.forward_shape(emission.event_shape))[-2:] != emission.event_shape:
            raise self.error(
                f"transform must keep the shape {emission.event_shape}, but gives {shape}"
            )
        self.emission, self.transform = emission, transform
        self.set_shape(np.broadcast_shapes(emission.batch_shape, shape[:-2]), emission.event_shape)

    @property
    def states(self) -> Any:
        return self.emission.states

    @property
    def support(self) -> Any:
        codomain = self.transform.codomain
        return constraints.independent(codomain, 2 - codomain.event_dim)

    @property
    def couples_channels(self) -> bool:
        return self.transform.domain.event_dim == 1

    @property
    def inner(self) -> Emission:
        return self.emission

    @property
    def has_moments(self) -> bool:
        return True

    def map_inner(self, change: Callable[[Any], Any]) -> Self:
        return self.replace(emission=change(self.emission))

    def is_loaded_by(self, dynamics: Any) -> bool:
        return not self.couples_channels and self.emission.is_loaded_by(dynamics)

    def given_regimes(self, regimes: Any) -> Self:
        return self.map_inner(lambda own: own.given_regimes(regimes))

    def signature(self, states: Array, value: Any) -> list[Array]:
        return [*self.emission.signature(states, value), *self.invert(value)]

    def captured(self) -> Any:
        return self.emission.captured(), self.transform(jnp.ones(self.event_shape))

    def with_states(self, states: Any) -> Self:
        return self.replace(emission=self.emission.with_states(states))

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self.transform(self.emission.expand(self.batch_shape).sample(key, sample_shape))

    def invert(self, value: Any) -> tuple[Array, Array]:
        """x, with the gaps of y, and the log-determinant of dx/dy at each step."""
        filler = jax.lax.stop_gradient(self.transform(jnp.full(self.event_shape, 0.5)))
        filled, seen = split_gaps(value, filler)
        inner = self.transform.inv(filled)
        log_det = -self.transform.log_abs_det_jacobian(inner, filled)
        if self.couples_channels:
            log_det = jnp.where(seen.all(-1), log_det, jnp.where(seen.any(-1), jnp.nan, 0))
        else:
            log_det = jnp.where(seen, log_det, 0).sum(-1)
        # A cell outside the map's range inverts to NaN, which must not pass for a gap.
        lost = (seen & ~jnp.isfinite(inner)).any(-1)
        return jnp.where(seen, inner, jnp.nan), jnp.where(lost, -jnp.inf, log_det)

    def step_log_prob(self, value: Any) -> Array:
        inner, log_det = self.invert(value)
        return self.emission.step_log_prob(inner) + log_det

    def check_data(self, value: Any) -> None:
        self.emission.check_data(value)
        if not is_concrete(value):
            return
        seen = ~np.isnan(value)
        if self.couples_channels and (partial := seen.any(-1) & ~seen.all(-1)).any():
            raise self.error(
                f"row {first_index(partial)} is partly missing, and the transform couples "
                "channels. Use an elementwise transform, or mark the whole row missing"
            )
        with jax.ensure_compile_time_eval():
            allowed = self.transform.codomain(np.asarray(value))
        present = seen.all(-1) if np.ndim(allowed) < seen.ndim else seen
        if is_concrete(allowed) and (bad := present & ~np.asarray(allowed)).any():
            raise self.error(
                f"the data at {first_index(bad)} lies outside the transform's range, "
                f"{self.transform.codomain}. Choose another transform, or mark the cell missing"
            )

    def moments_given(self, states: Array) -> tuple[Array, Array]:
        return self.moments(Gaussian(states, 0 * outer(states, states)))

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        mean, variance = self.emission.moments(states)
        center = self.transform(mean)

        def powers(inner: Array) -> Array:
            shift = self.transform(inner) - center
            return jnp.stack([shift, shift**2])

        if self.couples_channels or "loadings" not in self.emission.axes:
            first, second = self._average_over_points(powers, states)
        else:
            first, second = gaussian_average(powers, mean, variance)
        return center + first, second - first**2

    def _average_over_points(self, function: Any, states: Gaussian) -> Array:
        num_states, noise = states.mean.shape[-1], self.emission.noise_matrix()
        noise = noise if self.emission.varies(self.emission.noise_name) else noise[..., None, :, :]
        state_roots, noise_roots = eigen_root(states.cov), eigen_root(noise)
        points = as_float(normal_points(num_states + self.event_shape[1]))

        def at(point: Array) -> Array:
            given = self.emission.with_states(states.mean + matvec(state_roots, point[:num_states]))
            return function(given.mean + matvec(noise_roots, point[num_states:]))

        total, _ = jax.lax.scan(
            lambda sum, point: (sum + at(point), None), at(points[0]), points[1:]
        )
        return total / len(points)


class _Bijection(Transform):
    """A FlowJAX bijection, applied to each cell or each row."""

    def __init__(self, bijection: Any) -> None:
        if len(bijection.shape) > 1 or bijection.cond_shape is not None:
            raise ValueError(
                "FlowEmission: a FlowJAX bijection must be unconditional and of shape () or "
                f"(channel,), but has shape {bijection.shape} and condition {bijection.cond_shape}."
            )
        self.bijection = bijection

    @property
    def domain(self) -> Any:
        return constraints.real_vector if self.bijection.shape else constraints.real

    @property
    def codomain(self) -> Any:
        return self.domain

    def _apply(self, method: Any, value: Any) -> tuple[Array, Array]:
        signature = "(d)->(d),()" if self.bijection.shape else "()->(),()"
        return jnp.vectorize(lambda cell: method(cell), signature=signature)(as_float(value))

    def __call__(self, x: Any) -> Array:
        return self._apply(self.bijection.transform_and_log_det, x)[0]

    def _inverse(self, y: Any) -> Array:
        return self._apply(self.bijection.inverse_and_log_det, y)[0]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return -self._apply(self.bijection.inverse_and_log_det, y)[1]

    def forward_shape(self, shape: Shape) -> Shape:
        return shape[:-1] + self.bijection.shape if self.bijection.shape else shape

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.bijection,), (("bijection",), {})
