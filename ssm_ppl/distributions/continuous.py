"""Linear dynamics in continuous time, seen at any times."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import (
    SequenceDistribution,
    as_array,
    as_float,
    per_step,
    until_last,
)
from ssm_ppl.distributions.dynamics import LinearDynamics, is_choosing_values
from ssm_ppl.filtering.linalg import diagonal_matrix
from ssm_ppl.filtering.linear.discretize import discretize, stationary
from ssm_ppl.validation import first_index


class _Equation(SequenceDistribution):
    """The checked arguments of the differential equation."""

    axes: ClassVar = {
        "drift": ("state", "state"),
        "diffusion_cov": ("state", "state"),
        "diffusion_var": ("state",),
        "bias": ("state",),
    }

    def __init__(self, **arguments: Any) -> None:
        if (arguments["diffusion_cov"] is None) == (arguments["diffusion_var"] is None):
            raise self.error("give exactly one of diffusion_cov (a matrix) and diffusion_var")
        super().__init__(arguments, {"time": 1}, "state")

    def error(self, message: str) -> ValueError:
        return ValueError(f"ContinuousDynamics: {message}.")

    def arrays(self) -> tuple[Array, Array, Array]:
        is_full = "diffusion_cov" in self.given()
        diffusion = self.array("diffusion_cov" if is_full else "diffusion_var")
        return (
            self.array("drift"),
            self.array("bias"),
            diffusion if is_full else diagonal_matrix(diffusion),
        )


def time_gaps(times: Any, error: Callable[[str], Exception]) -> Array:
    """The time before each step. Known times are subtracted before any rounding to float32."""
    times = as_array(times)
    if np.ndim(times) == 0:
        raise error(f"times must have one entry for each step, but is {times}")
    # A covariate may come with an axis for its one column.
    times = times[..., 0] if times.ndim > 1 and times.shape[-1] == 1 < times.shape[-2] else times
    xp = np if is_concrete(times) else jnp
    gaps, is_known = xp.diff(times, prepend=times[..., :1]), ~xp.isnan(times)
    bad = (gaps < 0) | xp.isinf(times) | (~is_known & until_last(is_known))
    if xp is np and bad.any():
        *trial, step = cell = first_index(bad)
        raise error(
            f"times must be finite and must not run backwards, but {times[cell]:g} follows "
            f"{times[*trial, max(step - 1, 0)]:g} at {cell}. Sort the rows by time"
        )
    return as_float(xp.where(bad, np.nan, xp.where(is_known, gaps, 0)))


class ContinuousDynamics(LinearDynamics):
    """dz = (F z + b) dt + dW, discretised exactly. z[t] is the state at `times[t]`.

    Leading axes are batch axes. The arguments are constant in time.

    Args:
        drift: F, shaped (state, state), per unit of time.
        times: Shaped (time,), in order. They may repeat, and NaN pads a shorter trial.
        initial_cov: That of the state at the first time, or "stationary".
        diffusion_cov: The covariance of dW per unit of time, which may be singular.
        diffusion_var: That as a scalar or a diagonal. Give this or `diffusion_cov`.
        initial_mean: Zero by default, or -F⁻¹ b with a stationary start.
        bias: b.

    Example:
        An Ornstein–Uhlenbeck process with a time constant of 5:

        >>> times = np.array([0.0, 0.4, 3.0, 11.5])
        >>> dynamics = ssm.ContinuousDynamics(
        ...     -np.eye(1) / 5, times=times, diffusion_var=1.0, initial_cov="stationary"
        ... )
    """

    pytree_data_fields = ("drift", "is_stable")
    can_switch = False
    pytree_aux_fields = ("starts_stationary",)

    is_continuous = True

    def __init__(
        self,
        drift: Any,
        *,
        times: Any,
        initial_cov: Any,
        diffusion_cov: Any = None,
        diffusion_var: Any = None,
        initial_mean: Any = None,
        bias: Any = None,
    ) -> None:
        equation = _Equation(
            drift=drift, diffusion_cov=diffusion_cov, diffusion_var=diffusion_var, bias=bias
        )
        if varying := list(filter(equation.varies, equation.given())):
            raise self.error(f"{varying[0]} cannot be wrapped in ssm.per_step")
        arrays, gaps = equation.arrays(), time_gaps(times, self.error)
        self.drift, self.is_stable = arrays[0], True
        self.starts_stationary = isinstance(initial_cov, str) and initial_cov == "stationary"
        if self.starts_stationary:
            start = jnp.vectorize(stationary, signature="(k,k),(k),(k,k)->(k),(k,k),()")
            mean, initial_cov, self.is_stable = start(*arrays)
            initial_mean = mean if initial_mean is None else initial_mean
            if not is_choosing_values():
                self.is_proper()
        if equation.batch_shape:
            signature = "(k,k),(k),(k,k),(t)->(t,k,k),(t,k),(t,k,k)"
            steps = jnp.vectorize(lambda *x: tuple(discretize(*x)), signature=signature)(
                *arrays, gaps
            )
        else:
            steps = [x.reshape(gaps.shape + x.shape[1:]) for x in discretize(*arrays, gaps.ravel())]
        super().__init__(
            per_step(steps[0] + np.eye(equation.event_shape[1])),
            num_steps=gaps.shape[-1],
            initial_cov=initial_cov,
            noise_cov=per_step(steps[2]),
            initial_mean=initial_mean,
            bias=None if bias is None else per_step(steps[1]),
        )

    def is_proper(self) -> Array | bool:
        if is_concrete(self.is_stable) and not np.all(self.is_stable):
            raise self.error(
                "a stationary start needs a drift whose eigenvalues all have negative real parts. "
                "Give initial_cov as a matrix"
            )
        return True if is_concrete(self.is_stable) else self.is_stable
