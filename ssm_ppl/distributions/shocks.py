"""A path as a function of standard normal shocks, in which a sampler finds no funnel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssm_ppl.distributions.arguments import Shape, as_float
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.filtering.linalg import matvec, psd_root
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.filtering.recursion import steps


class Shocks(Distribution):
    """Standard normal, but flat for a diffuse start. Dynamics that are not proper have none."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support: Any = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("is_proper",)
    pytree_aux_fields = ("diffuse",)

    def __init__(self, dynamics: Dynamics) -> None:
        self.is_proper, self.diffuse = dynamics.is_proper(), tuple(dynamics.diffuse)
        super().__init__(dynamics.batch_shape, dynamics.event_shape, validate_args=False)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        is_normal = np.ones(self.event_shape, bool)
        is_normal[0, list(self.diffuse)] = False
        squares = jnp.where(is_normal, value, 0) ** 2 if self.diffuse else value**2
        return jnp.where(self.is_proper, -(squares + LOG_2PI).sum((-2, -1)) / 2, -jnp.inf)


def path_from_shocks(dynamics: Dynamics, shocks: Any) -> Array:
    shocks = as_float(shocks)
    return over_batch(lambda i: _sequence(dynamics.sequence(i), shocks[i]), dynamics.batch_shape)


def _sequence(dynamics: Dynamics, shocks: Array) -> Array:
    start, f, noise = (
        dynamics.start(),
        dynamics.step_function(),
        dynamics.array(dynamics.noise_name),
    )
    is_flat = np.isin(range(shocks.shape[1]), dynamics.diffuse)
    first = start.mean + _scaled(start.cov, shocks[0], False) + is_flat * shocks[0]
    noise = noise[1:] if dynamics.varies(dynamics.noise_name) else noise
    moves = _scaled(noise, shocks[1:], dynamics.noise_name == "noise_var")

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (f(state, inputs[0]) + inputs[1],) * 2

    later = jax.lax.scan(step, first, (steps(len(shocks))[1:], moves))[1]
    return jnp.concatenate([first[None], later])


def _scaled(noise: Array, shocks: Array, is_diagonal: bool) -> Array:
    if not is_diagonal and shocks.shape[-1] > 1:
        return matvec(psd_root(noise), shocks)
    variances = noise if is_diagonal else noise[..., 0]
    # A state with no noise must not give the root's infinite slope to the gradient.
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances))) * shocks
