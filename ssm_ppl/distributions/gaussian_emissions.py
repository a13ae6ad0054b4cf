"""Emissions with Gaussian noise, about a linear or any other function of the states."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import Index, Shape, as_array, as_float
from ssm_ppl.distributions.emissions import (
    LINEAR_AXES,
    Cells,
    Emission,
    LinearEmission,
    StepDensity,
    split_gaps,
)
from ssm_ppl.distributions.functions import output_size
from ssm_ppl.distributions.gaussian import draw_noise, inverse_root, noise_log_prob, require_density
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import diagonal, matvec
from ssm_ppl.filtering.linear.observations import LOG_2PI, fill_gaps
from ssm_ppl.filtering.nonlinear.angles import Angles
from ssm_ppl.filtering.recursion import steps

_NOISE_AXES = {"noise_cov": ("channel", "channel"), "noise_var": ("channel",)}


class GaussianNoiseEmission(Emission):
    """y[t] = h(z[t], t) + N(0, R)."""

    has_gaussian_noise = True

    def signature(self, states: Array, value: Any) -> list[Array]:
        given = self.with_states(states)
        return [given.mean, given.variance]

    def step_function(self) -> Callable[[Array, Array], Array]:
        """h, for one sequence."""
        raise NotImplementedError

    @property
    def variance(self) -> Array:
        noise = self.timed(self.noise_name)
        variance = noise if self.noise_name == "noise_var" else diagonal(noise)
        return jnp.broadcast_to(variance, self.shape())

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return self.wrap(self.mean + draw_noise(key, self, self.shape(sample_shape)))

    def step_log_prob(self, value: Any) -> Array:
        require_density(self)
        filled, seen = split_gaps(value)
        complete = is_concrete(value) and not np.isnan(value).any()
        noise, is_diagonal = self.timed(self.noise_name), self.noise_name == "noise_var"
        errors = self.difference(filled, self.mean)
        return noise_log_prob(errors, noise, is_diagonal, None if complete else seen)

    def step_density(self, index: Index, value: Array) -> StepDensity:
        require_density(self)
        own, (filled, seen) = self.sequence(index), split_gaps(value)
        h, noise = jax.vmap(own.step_function(), (0, None)), own.array(own.noise_name)
        is_diagonal = own.noise_name == "noise_var"

        def density(states: Array, t: Array) -> Array:
            errors = self.difference(filled[t], h(states, t))
            return noise_log_prob(errors, at_step(noise, t, 2 - is_diagonal), is_diagonal, seen[t])

        return density


class GaussianEmission(LinearEmission, GaussianNoiseEmission):
    """y[t] = C z[t] + D u[t] + d + N(0, R). NaN marks a missing cell.

    Leading axes are batch axes. An argument varies in time only if wrapped in `per_step`.

    Args:
        states: The value of the path site, shaped (time, state).
        loadings: C, shaped (channel, state).
        noise_cov: R as a matrix, which may be singular.
        noise_var: R as a positive scalar or diagonal, which keeps the cost linear in the channels.
            Give this or `noise_cov`.
        bias: d.
        input_weights: D, shaped (channel, input).
        inputs: u, shaped (time, input).

    Example:
        >>> two_sensors = ssm.GaussianEmission(z, np.ones((2, 1)), noise_var=np.array([0.1, 1.0]))
        >>> numpyro.sample("y", two_sensors).shape
        (50, 2)
    """

    axes: ClassVar = {**LINEAR_AXES, **_NOISE_AXES}
    pytree_data_fields = tuple(axes)
    regression = "emission"

    def __init__(
        self,
        states: Any,
        loadings: Any,
        *,
        noise_cov: Any = None,
        noise_var: Any = None,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
    ) -> None:
        self.require_one_noise(noise_cov, noise_var)
        values = (states, loadings, bias, inputs, input_weights, noise_cov, noise_var)
        super().__init__(dict(zip(self.axes, values, strict=True)))
        variances = self.raw("noise_var")
        if variances is not None and is_concrete(variances) and np.any(np.asarray(variances) == 0):
            raise self.error(
                "noise_var must be positive, but holds 0. Use noise_cov for exact data"
            )

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.predictor(), self.shape())

    def moments(self, states: Gaussian) -> tuple[Array, Array]:
        return self.cell_moments(*self.predictor_moments(states))

    def cell_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance + self.variance

    def covariance(self, state_cov: Array) -> Array:
        C, noise = self.timed("loadings"), self.noise_matrix()
        noise = noise if self.varies(self.noise_name) else noise[..., None, :, :]
        return C @ state_cov @ C.mT + noise

    def behaviour(self, value: Any) -> Any:
        return None

    def cells(self, value: Any) -> Cells:
        require_density(self)
        filled, seen = split_gaps(value)
        centered = jnp.where(seen, filled - self.offsets(), 0)
        C, noise = self.timed("loadings"), self.timed(self.noise_name)
        if self.noise_name == "noise_var":
            scale = jax.lax.rsqrt(noise)
            C, whitened = C * scale[..., None], centered * scale
        else:
            whitener = inverse_root(fill_gaps(noise, seen))
            C, whitened, scale = whitener @ C, matvec(whitener, centered), diagonal(whitener)

        def log_prob(predictor: Array) -> Array:
            return jnp.where(seen, jnp.log(scale) - ((whitened - predictor) ** 2 + LOG_2PI) / 2, 0)

        return Cells(C, log_prob, whitened, concave=True)


class NonlinearEmission(GaussianNoiseEmission):
    """y[t] = emission_fn(z[t], t) + N(0, R). NaN marks a missing cell.

    `emission_fn` takes one state vector and its step, and may close over the model's sites.
    `angles` marks the channels that are angles in radians, by their indices or by one boolean per
    channel: their errors go the shorter way round, and their means and draws lie in [-π, π]. The
    other arguments are those of `GaussianEmission`.

    Example:
        >>> sine = ssm.NonlinearEmission(z, lambda state, t: jnp.sin(state), noise_var=0.05)
    """

    axes: ClassVar = {"states": ("time", "state"), **_NOISE_AXES}
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("emission_fn", "angles")
    has_function = True

    def __init__(
        self,
        states: Any,
        emission_fn: Callable[[Array, Array], Array],
        *,
        noise_cov: Any = None,
        noise_var: Any = None,
        angles: Any = None,
    ) -> None:
        self.require_one_noise(noise_cov, noise_var)
        self.emission_fn = emission_fn
        shape = jnp.shape(as_array(states))
        sizes = {"channel": output_size(emission_fn, "emission_fn", shape[-1])} if shape[1:] else {}
        arguments = {"states": states, "noise_cov": noise_cov, "noise_var": noise_var}
        super().__init__(arguments, sizes, "channel")
        self.angles = () if angles is None else self._read_angles(angles)

    def _read_angles(self, angles: Any) -> Angles:
        count = self.event_shape[1]
        if not all(map(is_concrete, jax.tree.leaves(angles))):
            raise self.error("angles must be known before the model is compiled. Pass a list")
        try:
            given = np.atleast_1d(angles)
            chosen = np.arange(count)[given] if given.size else given
        except (IndexError, ValueError):
            chosen = None
        if chosen is None or given.ndim > 1 or len(set(chosen)) < len(chosen):
            raise self.error(
                f"angles must hold distinct channel indices below {count}, or one boolean for each "
                f"channel, but is {angles!r}"
            )
        return tuple(sorted(chosen.tolist()))

    def step_function(self) -> Callable[[Array, Array], Array]:
        return lambda state, t: as_float(self.emission_fn(state, t))

    def captured(self) -> Any:
        return self.emission_fn(jnp.zeros(self.states.shape[-1]), jnp.int32(0))

    def check_data(self, value: Any) -> None:
        if jnp.ndim(value) > 1 and jnp.shape(value)[-1] != self.event_shape[1]:
            output_size(self.emission_fn, "emission_fn", self.states.shape[-1], value.shape[-1])
        super().check_data(value)

    @property
    def mean(self) -> Array:
        h = jnp.vectorize(self.step_function(), signature="(k),()->(d)")
        mean = h(self.array("states"), steps(self.event_shape[0]))
        return jnp.broadcast_to(self.wrap(mean), self.shape())
