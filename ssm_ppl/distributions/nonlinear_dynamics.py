"""Paths that move through any function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import as_array, as_float
from ssm_ppl.distributions.dynamics import START_AND_NOISE, Dynamics
from ssm_ppl.distributions.functions import output_size
from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import diagonal_matrix


class NonlinearDynamics(Dynamics):
    """z[0] ~ N(initial_mean, initial_cov), then z[t] = transition_fn(z[t-1], t) + N(0, Q).

    `transition_fn` takes one state vector and the step that it leads to, and may close over the
    model's sites. The other arguments are those of `LinearDynamics`. For a large state,
    `initial_var` gives the start's covariance as a scalar or a diagonal, in place of `initial_cov`.

    Example:
        >>> def ricker(z, t):  # the log of a population
        ...     return z + 0.5 * (1 - jnp.exp(z))
        >>> dynamics = ssm.NonlinearDynamics(
        ...     ricker, initial_mean=np.zeros(1), initial_var=1.0, noise_var=0.01, num_steps=50
        ... )
    """

    axes: ClassVar = {**START_AND_NOISE, "initial_var": ("state",)}
    pytree_data_fields = tuple(axes)
    pytree_aux_fields = ("transition_fn",)
    has_function = True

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

    def behaviour(self, value: Any) -> Any:
        path = value.reshape(-1, *self.event_shape)[0]
        return jax.vmap(self.step_function())(path, jnp.arange(len(path), dtype=jnp.int32))

    def captured(self) -> Any:
        return self.transition_fn(jnp.zeros(self.event_shape[1]), jnp.int32(0))
