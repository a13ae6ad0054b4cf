"""Distributions over latent paths."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.compat.numpyro import active_handlers
from ssm_ppl.distributions.arguments import SequenceDistribution, Shape, as_array, as_float
from ssm_ppl.distributions.batching import over_batch, over_batch_with_keys
from ssm_ppl.distributions.functions import output_size
from ssm_ppl.distributions.gaussian import noise_log_prob, require_density
from ssm_ppl.filtering.chain import Chain, Gaussian, at_step
from ssm_ppl.filtering.linalg import diagonal, diagonal_matrix, matvec, psd_root
from ssm_ppl.filtering.linear.prior import is_stable, prior_moments, stationary_cov
from ssm_ppl.filtering.recursion import steps

_START_AND_NOISE = {
    "initial_mean": ("state",),
    "initial_cov": ("state", "state"),
    "noise_cov": ("state", "state"),
    "noise_var": ("state",),
}


class Dynamics(SequenceDistribution):
    """A Gaussian start, then z[t] = f(z[t-1], t) + Gaussian noise."""

    def __init__(self, arguments: dict[str, Any], num_steps: int) -> None:
        if not isinstance(num_steps, int | np.integer) or num_steps < 1:
            raise self.error(f"num_steps must be a positive integer, but is {num_steps!r}")
        self.require_one_noise(arguments["noise_cov"], arguments["noise_var"])
        super().__init__(arguments, {"time": int(num_steps)}, "state")

    def step_function(self) -> Callable[[Array, Array], Array]:
        """f, for one sequence."""
        raise NotImplementedError

    def start(self) -> Gaussian:
        return Gaussian(self.array("initial_mean"), self.array("initial_cov"))

    def draw_start(self, key: Array, count: int) -> Array:
        """Draws of z[0] for one sequence, with no K × K matrix if it was given none."""
        normals = jax.random.normal(key, (count, self.event_shape[1]))
        if "initial_var" in self.given():
            return self.array("initial_mean") + jnp.sqrt(self.array("initial_var")) * normals
        start = self.start()
        return start.mean + normals @ psd_root(start.cov).T

    def stepper(self) -> Callable[[Array, Array, Array], Array]:
        """For one sequence, `advance(key, states, t)`: a draw of z[t] for each row of z[t-1]."""
        f, noise = jax.vmap(self.step_function(), (0, None)), self.array(self.noise_name)
        independent = self.noise_name == "noise_var"
        roots = jnp.sqrt(noise) if independent else psd_root(noise)

        def advance(key: Array, states: Array, t: Array) -> Array:
            normals = jax.random.normal(key, states.shape, states.dtype)
            root = at_step(roots, t, 2 - independent)
            return f(states, t) + (normals * root if independent else normals @ root.T)

        return advance

    def is_proper(self) -> Array | bool:
        """False where traced arguments define no distribution. Known ones raise instead."""
        return True

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        proper = self.is_proper()
        paths = over_batch_with_keys(
            lambda index, key: self.sequence(index).draw_sequence(key),
            sample_shape + self.batch_shape,
            key,
        )
        if proper is True:
            return paths
        jax.debug.callback(_warn_of_improper_draws, proper)
        return jnp.where(jnp.asarray(proper)[..., None, None], paths, jnp.nan)

    def draw_sequence(self, key: Array) -> Array:
        start_key, noise_key = jax.random.split(key)
        advance, first = self.stepper(), self.draw_start(start_key, 1)

        def step(state: Array, t: Array) -> tuple[Array, Array]:
            state = advance(jax.random.fold_in(noise_key, t), state, t)
            return state, state[0]

        return jnp.concatenate(
            [first, jax.lax.scan(step, first, steps(self.event_shape[0])[1:])[1]]
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        require_density(self)
        if jnp.shape(value)[-2:] != self.event_shape:
            raise self.error(
                f"the path must end in shape {self.event_shape}: got {jnp.shape(value)}"
            )
        batch_shape = np.broadcast_shapes(self.batch_shape, jnp.shape(value)[:-2])
        paths = jnp.broadcast_to(as_float(value), batch_shape + self.event_shape)
        proper = self.is_proper()
        total = over_batch(lambda i: self.sequence(i).sequence_log_prob(paths[i]), batch_shape)
        return jnp.where(proper, total, -jnp.inf)

    def sequence_log_prob(self, path: Array) -> Array:
        start, noise = self.start(), self.array(self.noise_name)
        errors = path[1:] - jax.vmap(self.step_function())(path[:-1], steps(len(path))[1:])
        noise = noise[1:] if self.varies(self.noise_name) else noise
        later = noise_log_prob(errors, noise, self.noise_name == "noise_var")
        return noise_log_prob(path[0] - start.mean, start.cov, False) + later.sum()


class LinearDynamics(Dynamics):
    """z[0] ~ N(initial_mean, initial_cov), then z[t] = A z[t-1] + B u[t] + b + N(0, Q).

    Leading axes are batch axes. An argument varies in time only if wrapped in `per_step`; its
    entry 0 is then not used.

    Args:
        transition: A, shaped (state, state).
        num_steps: The length of the path.
        initial_cov: A matrix, or "stationary" for the covariance that the dynamics keep.
        noise_cov: Q as a matrix, which may be singular.
        noise_var: Q as a scalar or a diagonal. Give this or `noise_cov`.
        initial_mean: Zero by default, or (I - A)⁻¹ b with a stationary start.
        bias: b.
        input_weights: B, shaped (state, input).
        inputs: u, shaped (time, input).
    """

    axes: ClassVar = {
        "transition": ("state", "state"),
        **_START_AND_NOISE,
        "bias": ("state",),
        "inputs": ("time", "input"),
        "input_weights": ("state", "input"),
    }
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("stationary",)

    def __init__(
        self,
        transition: Any,
        *,
        num_steps: int,
        initial_cov: Any,
        noise_cov: Any = None,
        noise_var: Any = None,
        initial_mean: Any = None,
        bias: Any = None,
        input_weights: Any = None,
        inputs: Any = None,
    ) -> None:
        self.stationary = isinstance(initial_cov, str)
        if initial_cov is None or (self.stationary and initial_cov != "stationary"):
            raise self.error(
                f'initial_cov must be a matrix or "stationary", but is {initial_cov!r}'
            )
        arguments = {
            "transition": transition,
            "noise_cov": noise_cov,
            "noise_var": noise_var,
            "initial_cov": None if self.stationary else initial_cov,
            "initial_mean": initial_mean,
            "bias": bias,
            "inputs": self.prepare_inputs(input_weights, inputs),
            "input_weights": input_weights,
        }
        super().__init__(arguments, num_steps)
        if self.stationary:
            needed = ["transition", self.noise_name] + (["bias"] if initial_mean is None else [])
            for name in filter(self.varies, needed):
                remedy = "initial_mean" if name == "bias" else "initial_cov as a matrix"
                raise self.error(f"a stationary start needs a constant {name}. Give {remedy}")
            if not _choosing_values():
                self.is_proper()

    def is_proper(self) -> Array | bool:
        if not self.stationary:
            return True
        if not is_concrete(self.raw("transition")):
            return is_stable(self.array("transition"))
        radius = np.abs(np.linalg.eigvals(np.asarray(self.raw("transition"), float))).max()
        if radius > 1 - 1e-10:
            raise self.error(
                f"a stationary start needs a transition with spectral radius below 1, but it is "
                f"{radius:.8g}. Give initial_cov as a matrix, or use ssm.priors.stable_transition"
            )
        return True

    def start(self) -> Gaussian:
        if not self.stationary:
            return super().start()
        A = self.array("transition")
        # An unstable matrix is rejected through `is_proper`; this keeps its gradient finite.
        A = jnp.where(is_stable(A)[..., None, None], A, 0)
        mean = self.array("initial_mean")
        if "bias" in self.given() and "initial_mean" not in self.given():
            mean = jnp.linalg.solve(jnp.eye(A.shape[-1]) - A, self.array("bias")[..., None])[..., 0]
        return Gaussian(mean, stationary_cov(A, self.noise_matrix()))

    def chain(self) -> Chain:
        """The arrays of one sequence."""
        bias = self.sequence_offsets()
        return Chain(*self.start(), self.array("transition"), bias, self.noise_matrix())

    def step_function(self) -> Callable[[Array, Array], Array]:
        A, b = self.array("transition"), self.sequence_offsets()
        return lambda state, t: matvec(at_step(A, t), state) + at_step(b, t, 1)

    def _moments(self) -> Gaussian:
        self.is_proper()
        moments = lambda i: prior_moments(self.sequence(i).chain(), self.event_shape[0])  # noqa: E731
        return over_batch(moments, self.batch_shape)

    @property
    def mean(self) -> Array:
        return self._moments().mean

    @property
    def variance(self) -> Array:
        return diagonal(self._moments().cov)


class NonlinearDynamics(Dynamics):
    """z[0] ~ N(initial_mean, initial_cov), then z[t] = transition_fn(z[t-1], t) + N(0, Q).

    `transition_fn` takes one state vector and the step that it leads to, and may close over the
    model's sites. The other arguments are those of `LinearDynamics`. For a large state,
    `initial_var` gives the start's covariance as a scalar or a diagonal, in place of `initial_cov`.
    """

    axes: ClassVar = {**_START_AND_NOISE, "initial_var": ("state",)}
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("transition_fn",)

    def __init__(
        self,
        transition_fn: Callable[[Array, Array], Array],
        *,
        num_steps: int,
        initial_mean: Any,
        initial_cov: Any = None,
        initial_var: Any = None,
        noise_cov: Any = None,
        noise_var: Any = None,
    ) -> None:
        if isinstance(initial_cov, str) or (initial_cov is None) == (initial_var is None):
            raise self.error(
                "give exactly one of initial_cov (a matrix) and initial_var (a diagonal)"
            )
        if jnp.ndim(as_array(initial_mean)) == 0:
            raise self.error("initial_mean must have shape (..., state), but has shape ()")
        self.transition_fn = transition_fn
        arguments = {
            "noise_cov": noise_cov,
            "noise_var": noise_var,
            "initial_cov": initial_cov,
            "initial_var": initial_var,
            "initial_mean": initial_mean,
        }
        super().__init__(arguments, num_steps)
        size = self.event_shape[1]
        output_size(transition_fn, "transition_fn", size, expected=size)

    def start(self) -> Gaussian:
        if "initial_cov" in self.given():
            return super().start()
        return Gaussian(self.array("initial_mean"), diagonal_matrix(self.array("initial_var")))

    def step_function(self) -> Callable[[Array, Array], Array]:
        return lambda state, t: as_float(self.transition_fn(state, t))

    def captured(self) -> Any:
        return self.transition_fn(jnp.zeros(self.event_shape[1]), jnp.int32(0))


def _choosing_values() -> bool:
    """Whether an engine is trying out values, which it rejects by density and not by error."""
    return any(x.substitute_fn is not None for x in active_handlers(handlers.substitute))


def _warn_of_improper_draws(proper: Any) -> None:
    if not np.all(proper):
        warnings.warn(
            "LinearDynamics drew NaN: a stationary start needs a spectral radius below 1. "
            "Use ssm.priors.stable_transition, or give initial_cov as a matrix.",
            stacklevel=1,
        )
